"""What a policy adds to a fit: the noise of lone cells, its warnings, and its facts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import orth

from ..._fit.cov_types import Uncertainty
from ..._fit.hooks import Hooks
from ..._fit.record import Fit
from ..._messages import Note
from ..._spec.setup import Setup
from ..._spec.specification import Specification
from ..._types import Array
from .leads import Leads
from .policy import FEWEST_CLUSTERS, Policy, alone, policy_of


class PolicyHooks(Hooks):
    """The hooks of a model that `did` built."""

    learnt = staticmethod(Leads.of)

    def applies(self, spec: Specification) -> bool:
        return isinstance(spec.extension, Policy)

    def uncertainty(self, setup: Setup, found: Uncertainty) -> Uncertainty:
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
        if _lone_share(policy) > 0.5:
            return replace(found, unknown=axes, notes=())
        if unknown is None:
            return found
        left, sizes, _ = np.linalg.svd(unknown - axes @ (axes.T @ unknown), full_matrices=False)
        rest = left[:, sizes > 1e-3]
        return replace(found, unknown=rest, notes=found.notes if rest.size else ())

    def notes(self, setup: Setup, fit: Fit) -> Iterator[Note]:
        policy, sample = policy_of(setup.spec), setup.sample
        treated = (policy.blocks["event"] >= 0).to_numpy()[policy.block_codes(sample)]
        if _lone_share(policy) > 0.5:
            yield Note(
                "Most treated rows are in cells that have only one cluster, so the effect has no "
                "standard error. That needs several clusters that adopt the policy."
            )
        elif (count := len(np.unique(sample.cluster_codes[treated]))) < FEWEST_CLUSTERS:
            yield Note(
                f"Only {count} clusters adopt the policy, so the standard errors and tests are "
                "rough. Do not rest a finding on them."
            )
        level = setup.spec.row_level
        if not (level.mask[level.design.names.index(policy.name)] & level.basis.varies).any():
            yield Note(
                "The policy's effect on the spread is not estimated, so the same effect is "
                "reported at every quantile. To estimate it, did needs three or more periods, "
                "several subjects that adopt, and a basis that varies.",
                None,
            )

    def table_facts(self, spec: Specification, fit: Fit) -> Iterator[tuple[str, str]]:
        yield f"{spec.roles.get('time', ['Period'])[0]} effects", "Yes"
        yield "Staggered adoption", f"{policy_of(spec).treated['start'].nunique()} cohorts"


def _lone_share(policy: Policy) -> float:
    return float(np.average(alone(policy.treated), weights=policy.treated["weight"]))


def _raising(setup: Setup, policy: Policy, cells: pd.Index) -> Array:
    """Return for each cell the change in `eta` that raises its rows alone, by one unit."""
    level, prepared = setup.spec.row_level, setup.prepared
    constants = level.gradient(policy.effects, level.basis.means[None])
    wanted = policy.blocks["cell"].to_numpy()[:, None] == cells.to_numpy()
    return (prepared.triangle @ np.linalg.lstsq(constants, wanted * 1.0, rcond=1e-9)[0]).T
