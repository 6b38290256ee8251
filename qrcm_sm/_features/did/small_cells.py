"""What a cell's constant does when it is fitted to only a few rows, and how to mend that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from ..._fit.cov_types import Uncertainty
from ..._fit.record import Fit
from ..._spec.setup import Setup
from ..._types import Array
from .policy import Policy, alone, mostly_alone, policy_of


def with_full_spread(setup: Setup, fit: Fit) -> Fit:
    """Give the treated rows back the spread that their cells' constants took up.

    A constant that is fitted to n rows leaves them sqrt(1 - 1/n) of their spread. Cells are smaller
    than the groups of untreated rows, so that would pass for an effect of the policy.
    """
    policy, level, sample = policy_of(setup.spec), setup.spec.row_level, setup.sample
    blocks, weights = policy.blocks, policy.blocks["weight"].to_numpy()
    left = np.sqrt(np.maximum(1 - blocks["leverage"], 0))
    untreated = left.mask(blocks["exposed"]).groupby(blocks["period"]).transform("mean")
    left = (left / untreated).where(blocks["exposed"], 1).to_numpy()
    entries = sample.weights, (policy.block_codes(sample), np.arange(len(sample.y)))
    totals = sparse.csr_matrix(entries) @ sample.x
    change, (rows, functions) = np.eye(len(fit.params)), np.nonzero(level.mask)
    for function in np.flatnonzero(level.basis.varies):
        cells = np.flatnonzero(functions == function)
        own = cells[policy.effects[:, rows[cells]].any(axis=0)]
        effects = policy.effects[:, rows[own]]
        # Regress each block's lost spread on the policy's terms.
        gram, lost = effects.T * (weights * left) @ effects, (1 - left) * totals[:, rows[cells]].T
        change[np.ix_(own, cells)] += np.linalg.pinv(gram, 1e-9) @ effects.T @ lost.T
    return _through(fit, change)


def _through(fit: Fit, change: Array) -> Fit:
    return replace(
        fit,
        params=change @ fit.params,
        cov=fit.cov.through(change),
        influences=None if fit.influences is None else fit.influences @ change.T,
        uncorrected=fit.uncorrected and _through(fit.uncorrected, change),
    )


def with_lone_noise(setup: Setup, found: Uncertainty) -> Uncertainty:
    """Give a cell of one cluster the noise of a typical row, since its own cannot be seen.

    One cluster's cells are taken to move together, which errs on the safe side.
    """
    policy = policy_of(setup.spec)
    if not (lone := alone(policy.blocks)).any():
        return found
    cells = policy.blocks[lone].groupby("cell")["cluster"].first()
    moves = _raising(setup, policy, cells.index)
    by_cluster = pd.DataFrame(moves).groupby(cells.to_numpy()).sum().to_numpy()
    noise, axes, unknown = by_cluster.T @ by_cluster, orth(moves.T), found.unknown
    found = replace(found, covariance=found.covariance + noise)
    if found.adjusted is not None:
        found = replace(found, adjusted=found.adjusted + noise)
    if mostly_alone(policy.blocks):
        return replace(found, unknown=axes)
    if unknown is None:
        return found
    left, sizes, _ = np.linalg.svd(unknown - axes @ (axes.T @ unknown), full_matrices=False)
    return replace(found, unknown=left[:, sizes > 1e-3])


def _raising(setup: Setup, policy: Policy, cells: pd.Index) -> Array:
    """Return for each cell the change in `eta` that raises its rows alone, by one unit."""
    level = setup.spec.row_level
    constants = level.gradient(policy.effects, level.basis.means[None])
    wanted = np.equal.outer(policy.blocks["cell"].to_numpy(), cells.to_numpy()).astype(float)
    return (setup.prepared.triangle @ np.linalg.lstsq(constants, wanted, rcond=1e-9)[0]).T
