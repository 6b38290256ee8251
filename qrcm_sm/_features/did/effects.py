"""``att``: the average effect of the treatment on the treated rows, in all or in groups of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from qrcm_sm._common.messages import InputError, Note, check_choice, listing, show, suggestion
from qrcm_sm._common.types import Array
from qrcm_sm._data.labels import labelled_codes
from qrcm_sm._data.values import plain
from qrcm_sm._estimation.replicates import Replication
from qrcm_sm._formulas.basis.statistics import MEAN, label
from qrcm_sm._formulas.model.scale import Scale
from qrcm_sm._output.report.estimates import Estimates
from qrcm_sm._output.report.tables import value_label
from qrcm_sm._postestimation.analysis import Analysis
from qrcm_sm._solver.threads import serial_blas

from .changes import changes_in_changes, named_controls, refuse_controls
from .controls import control_columns
from .curves import Curves
from .leads import LeadFit, leads_of
from .policy import Policy, alone, fitted_weights, policy_of
from .population import (
    NOT_CONVERGED,
    SUMMARY_STATISTICS,
    Removal,
    population_effects,
    population_fit,
    population_summary_of,
)
from .screens import COMPOSITION, UNEVEN, WRONG_SCALE, screens_of

_BLOCK_COLUMNS = {"event": "event", "cohort": "pool", "period": "period"}


@dataclass(frozen=True)
class Question:
    """The arguments of ``att``."""

    q: Array
    by: str | None = None
    which: str = "subject"
    scale: str | None = None
    assume: str = "parallel"
    replication: Replication | None = None
    in_summary: bool = False
    """Whether to take the population's effects from those that a summary keeps, if they are."""


class Grouping(NamedTuple):
    """The groups of rows that ``by`` asks for."""

    units: pd.DataFrame
    """The policy's blocks; or for a control, each fitted row's block with the row's own weight."""
    keys: pd.Series
    """By unit, the number of its group; NaN if it is in none."""
    labels: pd.Series | None
    """By number, where the numbers are not the labels themselves."""
    by_row: bool = False


def only_population(analysis: Analysis) -> bool:
    """Tell whether the rows cannot show a subject's own quantiles: it has two at most."""
    spec = analysis.spec
    # A file of an earlier release that lacks its rows has only the subjects' model.
    has_population = analysis.setup.kept is not None or population_summary_of(analysis) is not None
    return not spec.panel or (spec.most_rows <= 2 and has_population)


@serial_blas()
def treatment_effects(analysis: Analysis, question: Question) -> tuple[Estimates, list[Note]]:
    """Return what ``att`` reports, and the doubts about it."""
    policy, q, by = policy_of(analysis.spec), question.q, question.by
    scale = _checked_scale(analysis, question)
    grouping = _grouping(analysis, by)
    screens = screens_of(analysis.fit)
    if question.which == "subject":
        keys, effects, notes = _on_subjects(analysis, grouping, question)
        if screens.uneven and any(statistic != MEAN for statistic in q):
            notes.append(Note(UNEVEN))
    else:
        estimate = _by_changes if question.assume == "changes" else _on_population
        keys, effects, notes = estimate(analysis, grouping, question, scale)
        notes += [Note(COMPOSITION)] if screens.composition else []
    if screens.scale_matters and question.assume == "parallel":
        notes.append(_on_scale(analysis))

    units = grouping.units
    lone_weights = units["weight"].where(alone(units), 0).groupby(grouping.keys).sum()
    is_lone = lone_weights > units["weight"].groupby(grouping.keys).sum() / 2
    unknown = np.isin(keys, is_lone.index[is_lone])
    if question.assume == "changes":
        unknown |= np.isnan(effects.cov.root).any(axis=(1, 2))
    names = keys.astype(int) if grouping.labels is None else grouping.labels[keys].tolist()
    labels = pd.DataFrame({by: names} if by else {}, range(len(keys)))
    if unknown.any() and by:
        message = (
            f"There is no standard error for {by} {listing(map(value_label, labels[by][unknown]))}"
            ", since the effect rests on cells that have only one cluster."
        )
        notes.append(Note(message, None))
    root = np.where(unknown[:, None, None], np.nan, effects.cov.root)
    cov, rows = replace(effects.cov, root=root[None]), int(policy.treated["rows"].sum())
    messages = [note.message for note in notes]
    estimates = Estimates([policy.name], labels, q, effects.values[None], cov, rows, messages)
    return replace(estimates, scale=scale), notes


def _checked_scale(analysis: Analysis, question: Question) -> Scale | None:
    check_choice("assume", question.assume, ("parallel", "changes"))
    scale = Scale.of(
        question.scale, analysis.spec.response, analysis.fit.unit, analysis.spec.limits
    )
    if question.which == "subject" and (scale or question.assume == "changes"):
        what = "scale='response'" if scale else "assume='changes'"
        raise InputError(f"att takes {what} only for a population. Add which='population'.")
    if question.assume == "changes":
        refuse_controls(analysis)
    return scale


def _grouping(analysis: Analysis, by: str | None) -> Grouping:
    policy = policy_of(analysis.spec)
    blocks, treated = policy.blocks, policy.blocks["event"] >= 0
    if by is None:
        return Grouping(blocks, pd.Series(0.0, blocks.index).where(treated), None)
    if not (isinstance(by, str) and by in _BLOCK_COLUMNS):
        return _by_control(analysis, by)
    keys = blocks[_BLOCK_COLUMNS[by]].where(blocks["exposed"] if by == "event" else treated)
    labels = {"event": None, "cohort": cohort_labels(policy), "period": policy.dates}
    return Grouping(blocks, keys, labels[by])


def cohort_labels(policy: Policy) -> pd.Series:
    """Return for each pool its cohort's date, or a text with those of its several cohorts."""
    starts = policy.treated.groupby("pool")["start"].unique()
    dates = (policy.dates[cohorts].tolist() for cohorts in starts)
    labels = [
        of_pool[0] if len(of_pool) == 1 else ", ".join(map(value_label, of_pool))
        for of_pool in dates
    ]
    return pd.Series(labels, starts.index, object)


def _by_control(analysis: Analysis, name: str) -> Grouping:
    """Group the treated rows by the values of a control that has categories, or two values."""
    spec, policy, design = analysis.spec, policy_of(analysis.spec), analysis.spec.row_level.design
    controls = control_columns(spec.as_given(spec.row_level), policy.name)
    factors = {factor for column in controls for factor, _ in design.parts(column)}
    names = {f.expression.variables[0]: f for f in factors if len(f.expression.variables) == 1}
    if not isinstance(name, str) or name not in names:
        raise InputError(
            f"by={show(name)} is not 'event', 'cohort', 'period' or a control."
            f"{suggestion(name, [*_BLOCK_COLUMNS, *names])} For the effect within each value of a "
            f"column, add C({name}) to the formula."
        )
    sample = analysis.setup.sample
    values, labels = labelled_codes(plain(sample.with_record[name]))
    categories = [f.levels for f in factors if f.expression.variables == [name]]
    if len(labels) > max(2, *(0 if levels is None else len(levels) for levels in categories)):
        raise InputError(
            f"by={name!r} needs a categorical control, and that is a number with {len(labels):,} "
            f"values. Write C({name}) in the formula, or cut it into a column of a few classes."
        )
    units = policy.blocks.iloc[policy.block_codes(sample)].reset_index(drop=True)
    units["weight"] = fitted_weights(spec, sample)
    keys = pd.Series(values, dtype=float).where(units["event"] >= 0)
    clusters = pd.Series(sample.cluster_codes).groupby(keys).nunique()
    if clusters.min() < 2 or not policy.slope_columns:
        raise InputError(
            f"by={name!r} needs treated rows of two or more clusters in each category, and "
            "categories that differ within a cohort. Merge the rare ones, or use by='cohort'. A "
            "fit that an earlier release saved must be made again with qr.did."
        )
    return Grouping(units, keys, pd.Series(labels, np.arange(len(labels), dtype=float)), True)


Answer = tuple[Array, Curves, list[Note]]
"""The groups' keys, their effects, and any notes."""


def _on_subjects(analysis: Analysis, grouping: Grouping, question: Question) -> Answer:
    policy, keys = policy_of(analysis.spec), np.unique(grouping.keys.dropna())
    terms = analysis.setup.sample.x * policy.columns if grouping.by_row else policy.effects
    curves = Curves.of(analysis, terms, grouping.keys, grouping.units["weight"].to_numpy())
    notes = [*_on_shared_spread(analysis, question.by)] if grouping.by_row else []
    if question.by == "event":
        leads = leads_of(analysis)
        keys, curves = np.append(leads.events, keys), leads.curves.followed_by(curves)
        notes += _on_leads(leads.events, leads.converged)
    return keys, curves.at(analysis.spec.row_level.basis.at(question.q)), notes


def _on_population(
    analysis: Analysis, grouping: Grouping, question: Question, scale: Scale | None
) -> Answer:
    keys = np.unique(grouping.keys.dropna())
    use_kept = (question.in_summary or analysis.setup.kept is None) and not (question.by or scale)
    if use_kept and (answer := _from_summary(analysis, question.q)):
        return keys, *answer
    fitted = population_fit(analysis.setup, analysis.fit)
    policy = policy_of(fitted.spec)
    codes = policy.block_codes(fitted.setup.sample)
    row_keys = grouping.keys.to_numpy()[slice(None) if grouping.by_row else codes]
    removals = [Removal(fitted, row_keys, policy.columns)]
    notes = [] if fitted.fit.converged else [Note(NOT_CONVERGED, ConvergenceWarning)]
    notes += _on_shared_spread(fitted, question.by) if grouping.by_row else ()
    if question.by == "event":
        leads, events = LeadFit.of(fitted.setup, fitted.fit), np.empty(0)
        if leads:
            events, columns = np.unique(leads.shown.dropna()), np.abs(leads.effects).sum(axis=0) > 0
            removals.insert(0, Removal(leads.analysis, leads.shown.to_numpy()[codes], columns))
        keys = np.append(events, keys)
        notes += _on_leads(events, not leads or leads.analysis.fit.converged)
    return keys, population_effects(removals, question.q, scale), notes


def _from_summary(analysis: Analysis, q: Array) -> tuple[Curves, list[Note]] | None:
    """Return the population's effects as a summary keeps them, if it has all of `q`."""
    kept = population_summary_of(analysis)
    wanted, available = (np.array([*map(label, some)], object) for some in (q, SUMMARY_STATISTICS))
    picks = np.equal.outer(wanted, available)
    if not (kept and kept.effects and picks.any(axis=1).all()):
        return None
    notes = [Note(kept.doubt, ConvergenceWarning)] if kept.doubt else []
    return kept.effects.at(picks.astype(float)), notes


def _by_changes(
    analysis: Analysis, grouping: Grouping, question: Question, scale: Scale | None
) -> Answer:
    assert question.replication is not None
    keys, notes = grouping.keys, []
    if question.by == "event":
        keys = grouping.units["event"].where(np.isfinite(grouping.units["event"]))
        message = (
            "The events before the policy are leads, and should be near zero. Each is measured "
            "from its cohort's last untreated period, which therefore has none."
        )
        notes.append(Note(message, None))
    group_keys, effects, doubts = changes_in_changes(
        analysis, keys, question.q, scale, question.replication
    )
    return group_keys, effects, doubts + notes


def _on_scale(analysis: Analysis) -> Note:
    without_controls = f"update({analysis.spec.response.typed + ' ~ 1'!r})."
    return Note(WRONG_SCALE.format(fit=without_controls if named_controls(analysis) else ""))


def _on_leads(events: Array, converged: bool) -> Iterator[Note]:
    if not len(events):
        message = "There are no leads, since no cohort is seen in two periods before it adopts."
    else:
        message = (
            f"The events up to {events[-1]:g} are leads, from a second fit that is not corrected "
            "for bias. Each is measured from the adopters' mean over all their untreated rows, and "
            "should be near zero."
        )
    yield Note(message, None)
    if not converged:
        message = "The fit of the leads did not converge, so do not rely on them."
        yield Note(f"{message} Use fewer controls, or bu='qlogis(u)'.", ConvergenceWarning)


def _on_shared_spread(analysis: Analysis, name: str | None) -> Iterator[Note]:
    """Say so if the model lets a control change the policy's effect on the mean alone."""
    design = analysis.spec.row_level.design
    columns = design.columns_where(lambda term: any(name in f.expression.variables for f in term))
    if not any(f"treated_spread({design.names[column]})" in design.names for column in columns):
        yield Note(
            f"The policy's change in spread is taken to be the same for every value of {name!r}. "
            f"It can differ only if C({name}) is a term by itself, with enough treated rows.",
            None,
        )
