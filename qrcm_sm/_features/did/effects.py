"""``att``: the policy's effect on the treated rows, in all or by event time, cohort or period."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._fitted.analysis import Analysis
from ..._formula.scale import Scale
from ..._messages import InputError, check_choice, listing
from ..._report.estimates import Estimates
from ..._report.tables import value_label
from ..._solver.threads import serial_blas
from ..._types import Array, Indices
from ..population import (
    Clusters,
    Linearised,
    Members,
    Population,
    joint_covariance,
    population_request,
)
from .curves import Curves
from .leads import LeadFit, Leads
from .policy import Policy, alone, discounts, policy_of

_COLUMNS = {"event": "event", "cohort": "pool", "period": "period"}
MEANINGS = {
    "subject": "An effect is the change in a subject's own quantile, averaged over treated rows.",
    "population": "An effect is a quantile of all the treated rows, less that without the policy.",
}


@serial_blas()
def treatment_effects(
    analysis: Analysis, q: Array, by: str | None, which: str, scale: str | None
) -> Estimates:
    """Work out what ``att`` reports."""
    check_choice("by", by, (None, *_COLUMNS))
    check_choice("which", which, tuple(MEANINGS))
    own_scale = Scale.of(scale, analysis.spec.response, analysis.fit.unit)
    if own_scale and which == "subject":
        raise InputError(
            "att takes scale='response' only for a population. Add which='population'."
        )
    policy = policy_of(analysis.spec)
    blocks, weights = policy.blocks, policy.blocks["weight"].to_numpy()
    groups = blocks[_COLUMNS[by]] if by else pd.Series(0.0, blocks.index)
    groups = groups.where(blocks["exposed"] if by == "event" else blocks["event"] >= 0)
    leads: Leads | None = analysis.summaries.of_feature if by == "event" else None
    keys = np.append(leads.events if leads else [], np.unique(groups.dropna()))
    if which == "population":
        found = _in_population(analysis, groups, q, own_scale, with_leads=bool(leads))
    else:
        found = Curves.of(analysis, policy.effects, groups, weights)
        found = leads.curves.followed_by(found) if leads else found
        found = found.at(analysis.spec.row_level.basis.at(q))

    lone = blocks["weight"].where(alone(blocks), 0).groupby(groups).sum()
    unknown = np.isin(keys, lone.index[lone > blocks["weight"].groupby(groups).sum() / 2])
    root = np.where(unknown[:, None, None], np.nan, found.cov.root)
    labels = pd.DataFrame({by: _labels(policy, by, keys)} if by else {}, range(len(keys)))
    notes = [MEANINGS[which], *(_on_leads(leads) if leads else ())]
    if unknown.any():
        where = f" for {by} {listing(map(value_label, labels[by][unknown]))}" if by else ""
        notes.append(
            f"There is no standard error{where}, since the effect rests on cells that have only "
            "one cluster."
        )
    cov, rows = replace(found.cov, root=root[None]), int(policy.treated["rows"].sum())
    return Estimates(
        [policy.name], labels, q, found.values[None], cov, rows, notes, scale=own_scale
    )


def _labels(policy: Policy, by: str, keys: Array) -> pd.Series:
    if by == "event":
        return pd.Series(keys.astype(int))
    if by == "period":
        return policy.dates[keys].reset_index(drop=True)
    return pd.Series(cohort_labels(policy)[keys].tolist())


def cohort_labels(policy: Policy) -> pd.Series:
    """Return for each pool its cohort's date, or a text with those of its several cohorts."""
    starts = policy.treated.groupby("pool")["start"].unique()
    dates = (policy.dates[own].tolist() for own in starts)
    found = [own[0] if len(own) == 1 else ", ".join(map(value_label, own)) for own in dates]
    return pd.Series(found, starts.index, object)


def _on_leads(leads: Leads) -> Iterator[str]:
    if not len(leads.events):
        yield "There are no leads, since no cohort is seen in two periods before it adopts."
        return
    yield (
        f"The events up to {leads.events[-1]:g} are leads, from a second fit that is not corrected "
        "for bias. Each is measured from the adopters' mean over all their untreated rows, and "
        "should be near zero."
    )
    if not leads.converged:
        yield "The fit of the leads did not converge, so do not rely on them. Use a smaller basis."


def _in_population(
    analysis: Analysis, groups: pd.Series, q: Array, scale: Scale | None, with_leads: bool
) -> Curves:
    policy, clusters = policy_of(analysis.spec), Clusters()
    parts, numbers = [(analysis, groups, policy.effects)], clusters.of_fit(analysis)
    if with_leads and (leads := LeadFit.of(analysis.setup, analysis.fit)):
        parts.insert(0, (leads.analysis, leads.shown, leads.effects))
    found = [
        one
        for place, part in enumerate(parts)
        for one in _differences(*part, q, scale, numbers, place)
    ]
    cov = joint_covariance(found, [(part[0], numbers) for part in parts], clusters.count)
    values = np.array([one.values for one in found])
    return Curves(values, replace(cov, root=cov.root.reshape(*values.shape, -1)))


def _differences(
    analysis: Analysis,
    groups: pd.Series,
    effects: Array,
    q: Array,
    scale: Scale | None,
    numbers: Indices,
    place: int,
) -> Iterator[Linearised]:
    """Yield for each group the quantiles of its rows, less those without the `effects`."""
    request = replace(population_request(analysis.spec, "att"), scale=scale)
    members, policy = Members.fitted(analysis, request, numbers), policy_of(analysis.spec)
    codes = policy.block_codes(analysis.setup.sample)
    members = replace(members, weights=members.weights / discounts(policy.blocks)[codes])
    without = replace(members.rows, designs={1: members.rows.designs[1] - effects[codes]})
    for key in np.unique(groups.dropna()):
        chosen = members.some(groups.to_numpy()[codes] == key)
        population = Population(analysis, request, members, chosen, q, numbers, place)
        yield population.statistics() - population.statistics(without)
