"""What a cell's constant does when it is fitted to only a few rows, and how to mend that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import orth

from qrcm_sm._common.types import Array
from qrcm_sm._estimation.cov_types import Uncertainty
from qrcm_sm._estimation.record import Fit
from qrcm_sm._postestimation.analysis import Analysis
from qrcm_sm._specification.setup import Setup

from .policy import Policy, alone, mostly_alone, policy_of
from .terms import curve_regression

# Taking out two sets of means in turn is close enough after so many times.
_SWEEPS = 5


def with_full_spread(setup: Setup, fit: Fit) -> Fit:
    """Give the treated rows back the spread that their cells' constants took up.

    A constant that is fitted to n rows leaves them sqrt(1 - 1/n) of their spread. Cells are smaller
    than the groups of untreated rows, so that would pass for an effect of the policy.
    """
    policy, level, sample = policy_of(setup.spec), setup.spec.row_level, setup.sample
    blocks, weights = policy.blocks, policy.blocks["weight"].to_numpy()
    kept_spread = np.sqrt(np.maximum(1 - blocks["leverage"], 0))
    untreated = kept_spread.mask(blocks["exposed"]).groupby(blocks["period"]).transform("mean")
    kept_spread = (kept_spread / untreated).where(blocks["exposed"], 1).to_numpy()
    # Regress each block's lost spread on the policy's terms, for each parameter in turn.
    free = level.mask & level.basis.varies & policy.block_effects.T.any(1, keepdims=True)
    used, (rows, functions) = np.flatnonzero(free.any(axis=1)), np.nonzero(level.mask)
    effects = policy.effects[:, used]
    gram = effects.T * (weights * kept_spread) @ effects
    lost = effects.T * (1 - kept_spread) @ policy.block_totals(sample)
    products = lost[:, None, rows] * np.diag(level.basis.varies)[:, functions]
    change = np.eye(len(fit.params))
    change[free[level.mask]] += curve_regression(level.basis, free[used], gram, products)
    return Analysis(setup, fit).transformed(change)


def with_lone_noise(setup: Setup, uncertainty: Uncertainty) -> Uncertainty:
    """Give a cell of one cluster the noise of a typical cluster, since its own cannot be seen.

    One cluster's cells are taken to move together, which errs on the safe side.
    """
    policy = policy_of(setup.spec)
    lone = alone(policy.blocks)
    if not lone.any():
        return uncertainty
    cells = policy.blocks[lone].groupby("cell")["cluster"].first()
    raising, reading = _cell_constants(setup, policy, cells.index)
    by_cluster = pd.DataFrame(raising).groupby(cells.to_numpy()).sum().to_numpy()
    noise = by_cluster.T @ by_cluster * _cluster_noise(setup, policy) ** 2
    uncertainty = replace(uncertainty, covariance=uncertainty.covariance + noise)
    if uncertainty.adjusted is not None:
        uncertainty = replace(uncertainty, adjusted=uncertainty.adjusted + noise)
    if mostly_alone(policy.blocks):
        return replace(uncertainty, unknown=orth(raising.T))
    if uncertainty.unknown is None:
        return uncertainty
    # What the jackknife cannot measure is now only what leaves those constants alone.
    others = uncertainty.unknown - raising.T @ (reading @ uncertainty.unknown)
    left, singular_values, _ = np.linalg.svd(others, full_matrices=False)
    return replace(uncertainty, unknown=left[:, singular_values > 1e-3])


def _cell_constants(setup: Setup, policy: Policy, cells: pd.Index) -> tuple[Array, Array]:
    """Return two arrays of shape (n_cells, n_params), in the solver's `eta`.

    The first has the change that raises each cell's rows alone by 1, and the second the gradient of
    each cell's mean effect.
    """
    level, prepared = setup.spec.row_level, setup.prepared
    constants = level.gradient(policy.block_effects, level.basis.means[None])
    in_cell = np.equal.outer(policy.blocks["cell"].to_numpy(), cells.to_numpy()).astype(float)
    params = np.linalg.lstsq(constants, in_cell, rcond=1e-9)[0]
    gradients = (in_cell / in_cell.sum(axis=0)).T @ constants @ prepared.jacobian
    return (prepared.triangle @ params).T / prepared.start.unit, gradients


def _cluster_noise(setup: Setup, policy: Policy) -> float:
    """Return the standard deviation of a cluster's mean in an untreated period, about its trend."""
    sample = setup.sample
    rows = policy.blocks.iloc[policy.block_codes(sample)].assign(
        y=sample.modelled, cluster=sample.cluster_codes
    )
    means = rows[~rows["exposed"]].groupby(["cluster", "period"])["y"].mean()
    residual_df = len(means) - sum(means.index.levshape) + 1
    for level in ("period", "cluster") * _SWEEPS:
        means = means - means.groupby(level).transform("mean")
    return (
        float(np.sqrt(means @ means / residual_df))
        if residual_df > 0
        else setup.prepared.start.unit
    )
