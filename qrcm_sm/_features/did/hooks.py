"""How a policy takes part in a fit, and what it warns of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qrcm_sm._common.messages import Note
from qrcm_sm._estimation.cov_types import Uncertainty
from qrcm_sm._estimation.hooks import Hooks
from qrcm_sm._estimation.record import Fit
from qrcm_sm._specification.setup import Setup
from qrcm_sm._specification.specification import Specification

from .controls import control_notes
from .leads import Leads
from .policy import FEWEST_CLUSTERS, Policy, mostly_alone, policy_of
from .population import PopulationSummary
from .scales import with_scale_errors
from .screens import PolicyScreens
from .small_cells import with_full_spread, with_lone_noise


class PolicyHooks(Hooks):
    """The hooks of a model that `did` built."""

    auxiliary, summary_auxiliary = staticmethod(Leads.of), staticmethod(PopulationSummary.of)

    def applies(self, spec: Specification) -> bool:
        return isinstance(spec.extension, Policy)

    def uncertainty(self, setup: Setup, uncertainty: Uncertainty) -> Uncertainty:
        if not setup.spec.panel:
            # The constant of a cohort of one cluster has no jackknife error, and needs none:
            # a population's errors also count which clusters it happens to have.
            uncertainty = replace(uncertainty, unknown=None)
        return with_lone_noise(setup, uncertainty)

    def amended(self, setup: Setup, fit: Fit) -> Fit:
        screens = PolicyScreens.of(setup, fit)
        # What a constant takes from its rows' spread stays in the spread of the population.
        fit = with_full_spread(setup, fit) if setup.spec.panel else fit
        return with_scale_errors(setup, fit).with_diagnostics(screens)

    def notes(self, setup: Setup, fit: Fit) -> Iterator[Note]:
        policy, level = policy_of(setup.spec), setup.spec.row_level
        # The user was warned of these when the model was built.
        yield from (Note(note.message, None) for note in control_notes(setup.spec, setup.sample))
        is_flat = not (level.mask[level.design.names.index(policy.name)] & level.basis.varies).any()
        if mostly_alone(policy.blocks):
            yield Note(
                "Most treated rows are in cells that have only one cluster, so the effect has no "
                f"standard error{', and is taken to be the same at every quantile' * is_flat}. "
                "That needs several clusters that adopt the policy."
            )
            return
        if (count := _fewest_clusters(setup, policy)) < FEWEST_CLUSTERS:
            yield Note(
                f"The treated rows, or those that they are compared with, come in effect from "
                f"{count:.1f} clusters. So the standard errors and tests are rough."
            )
        if is_flat and setup.spec.panel and setup.spec.most_rows <= 2:
            yield Note(
                "Two periods cannot show a change in a subject's own spread, so the coefficient of "
                f"{policy.name!r} is the same at every quantile. att() answers for the population.",
                None,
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
