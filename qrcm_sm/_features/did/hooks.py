"""How a policy takes part in a fit, and what it warns of."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._fit.hooks import Hooks
from ..._fit.record import Fit
from ..._messages import Note
from ..._spec.setup import Setup
from ..._spec.specification import Specification
from .leads import Leads
from .policy import FEWEST_CLUSTERS, Policy, mostly_alone, policy_of
from .small_cells import with_full_spread, with_lone_noise


class PolicyHooks(Hooks):
    """The hooks of a model that `did` built."""

    uncertainty, amended = staticmethod(with_lone_noise), staticmethod(with_full_spread)
    learnt = staticmethod(Leads.of)

    def applies(self, spec: Specification) -> bool:
        return isinstance(spec.extension, Policy)

    def notes(self, setup: Setup, fit: Fit) -> Iterator[Note]:
        policy = policy_of(setup.spec)
        if mostly_alone(policy.blocks):
            yield Note(
                "Most treated rows are in cells that have only one cluster, so the effect has no "
                "standard error. That needs several clusters that adopt the policy."
            )
        elif (count := _fewest_clusters(setup, policy)) < FEWEST_CLUSTERS:
            yield Note(
                f"The treated rows, or those that they are compared with, come in effect from "
                f"{count:.1f} clusters. So the standard errors and tests are rough."
            )
        level = setup.spec.row_level
        if not (level.mask[level.design.names.index(policy.name)] & level.basis.varies).any():
            yield Note(
                "The policy's effect on the spread is not estimated, so the same effect is "
                "reported at every quantile. To estimate it, did needs three or more periods "
                "and several clusters that adopt."
            )

    def table_facts(self, spec: Specification, fit: Fit) -> Iterator[tuple[str, str]]:
        yield f"{spec.roles.get('time', ['Period'])[0]} effects", "Yes"
        yield "Staggered adoption", f"{policy_of(spec).treated['start'].nunique()} cohorts"


def _fewest_clusters(setup: Setup, policy: Policy) -> float:
    """Count the treated clusters and the untreated ones beside them by weight; return the fewer."""
    blocks, sample = policy.blocks, setup.sample
    beside = ~blocks["exposed"] & blocks["period"].isin(policy.treated["period"])
    counts, codes = [], policy.block_codes(sample)
    for side in (blocks["event"] >= 0, beside):
        totals = np.bincount(sample.cluster_codes, sample.weights * side.to_numpy()[codes])
        counts.append(totals.sum() ** 2 / (totals @ totals))
    return float(min(counts))
