"""The summary of a policy, and its effects as the user gets them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qrcm_sm._common.keywords import spelling_hints
from qrcm_sm._common.messages import AbsentError, InputError, check_choice, warn_of
from qrcm_sm._common.types import Array
from qrcm_sm._formulas.basis.statistics import MEAN, is_quantile, label, stub
from qrcm_sm._output.report.estimates import (
    Estimates,
    Heading,
    MarginalEffects,
    fit_counts,
    fit_facts,
)
from qrcm_sm._output.report.notes import notes_on_data, notes_on_model
from qrcm_sm._output.report.overview import (
    HOW_TO_READ,
    QUANTILES,
    cells,
    quantiles_table,
    short_report,
)
from qrcm_sm._output.report.summary import estimates_table
from qrcm_sm._output.report.tables import Report, Table, value_label
from qrcm_sm._postestimation.advice import Advice
from qrcm_sm._postestimation.analysis import Analysis

from .adoption import CROSS_SECTIONS
from .changes import REPS
from .effects import Question, only_population, treatment_effects
from .leads import leads_of
from .policy import FEWEST_CLUSTERS, Policy, policy_of, usual_cov_type
from .population import SUMMARY_STATISTICS, population_summary_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"event": "Periods since adoption", "cohort": "Date of adoption", "period": "Period"}
_MEANINGS = {
    "subject": "An effect is the change in a subject's own quantile, averaged over treated rows.",
    "population": "An effect is a quantile of all the treated rows, less that without the policy.",
}
_ASSUMPTIONS = {
    "parallel": "The effects assume parallel trends: without the policy, the cohorts' means would "
    "have moved in parallel, and their spreads in proportion.",
    "changes": "The effects are by changes-in-changes, which assumes that, without the policy, "
    "equal responses would have changed equally in every cohort.",
}
_STUBS = {"population": "Population", "subject": "Subject's own"}
_TITLES = {
    "population": "Effect on the population's quantiles",
    "subject": "Effect on a subject's own quantiles",
}
# The size of the tests of pre-trends on which a summary remarks.
_LEVEL = 0.05


@spelling_hints
class TreatmentEffects(MarginalEffects):
    """The result of ``att``. Do not call the class yourself."""

    _title = "Effect of the Policy on the Treated"
    _whiskers_along = ("event", "period")

    def _figure(self, frame: pd.DataFrame, against: str | None, bands: bool, ax: Any) -> Figure:
        from qrcm_sm._output.report.axes import NEUTRAL

        against = next(iter(self._margins.groups), None) if against in (None, "by") else against
        figure = super()._figure(frame, against, bands, ax)
        drawn = figure.axes[0] if ax is None else np.ravel(ax)[0]
        if against in _AXES:
            drawn.set_xlabel(_AXES[against])
        if against == "event" and len(self._margins.groups) > 2:
            drawn.axvline(-0.5, color=NEUTRAL, lw=0.8)
        return figure


def answered_for(analysis: Analysis, which: str) -> str:
    """Return whose quantiles answer the user's `which`."""
    check_choice("which", which, tuple(_MEANINGS))
    return "population" if only_population(analysis) else which


def att(analysis: Analysis, question: Question) -> TreatmentEffects:
    """Return the effects with their heading, and warn of any doubts."""
    effects, doubts = treatment_effects(analysis, question)
    warn_of(doubts)
    assumed = "parallel trends" if question.assume == "parallel" else "changes-in-changes"
    own = {"Quantile:": question.which, "Assumes:": assumed, "Treated rows:": str(effects.rows)}
    facts = dict(fit_facts(analysis, *own.items()))
    if question.which == "population":
        facts.pop("Bias correction:", None)
        facts.pop("Serial correlation:", None)
        facts["Covariance Type:"] = "jackknife" if effects.cov.use_t else "cluster"
    if question.assume == "changes" and question.replication:
        facts["Covariance Type:"] = f"bootstrap ({question.replication.reps or REPS})"
    elif not analysis.spec.panel:
        facts["Covariance Type:"] = analysis.fit.cov_type
    facts |= {"In units of:": effects.scale.name} if effects.scale else {}
    remarks = [_MEANINGS[question.which], _ASSUMPTIONS[question.assume], *analysis.fit.notes]
    remarks += [*effects.notes, *_on_pools(policy_of(analysis.spec))]
    response = effects.scale.name if effects.scale else analysis.spec.response.label
    heading = Heading(response, list(facts.items()), remarks, counts=fit_counts(analysis))
    return TreatmentEffects(effects, heading)


def pretrends(analysis: Analysis, which: str) -> pd.DataFrame:
    """Return the tests of pre-trends in the subjects' model, or in the population's."""
    if which == "subject" or not analysis.spec.panel:
        return leads_of(analysis).frame()
    population = population_summary_of(analysis)
    if population is None:
        raise AbsentError(
            "An earlier release saved this fit without its rows, so it has no model of the "
            "population. Fit it again."
        )
    if population.leads is None:
        raise InputError(population.doubt)
    return population.leads.frame()


def policy_overview(analysis: Analysis, advice: Advice) -> Report:
    """Report on one screen the effects at three quantiles, the mean effect and the pre-trends."""
    models, doubts = _models(analysis)
    frames, q = [], QUANTILES.astype(object)
    for which in models:
        effects, notes = treatment_effects(analysis, Question(q, which=which, in_summary=True))
        frames += [effects.frame(0.05), effects.difference(0.9, 0.1).frame(0.05)]
        doubts += [note.message for note in notes if note.category]
    at_mean = Question(np.array([MEAN], object), which=models[-1], in_summary=True)
    mean = treatment_effects(analysis, at_mean)[0].frame(0.05)
    title = f"Effect of the policy on the quantiles of {analysis.spec.response.label}"
    table = quantiles_table(title, [_STUBS[which] for which in models], pd.concat(frames))
    lines = [f"The mean effect is {next(cells(mean['estimate'], mean['std_err']))}."]
    lines += [HOW_TO_READ, _meaning(models)]
    doubts += _on_pretrends(pd.concat({which: pretrends(analysis, which) for which in models}))
    warnings = tuple(dict.fromkeys([*advice.warnings, *doubts]))
    return short_report(analysis, replace(advice, warnings=warnings), [table], lines)


def _models(analysis: Analysis) -> tuple[list[str], list[str]]:
    """Return whose quantiles a fit can report, and any doubt about the population's."""
    population = population_summary_of(analysis)
    models = ["population"] if population and population.effects else []
    models += [] if only_population(analysis) else ["subject"]
    doubts = [population.doubt] if population and population.doubt else []
    if not models:
        raise InputError(doubts[0])
    return models, doubts


def policy_summary(
    analysis: Analysis, advice: Advice, q: Array, alpha: float, title: str | None
) -> Report:
    """Report the mean effect, the effects at each quantile, the pre-trends and the cohorts."""
    policy, at_mean = policy_of(analysis.spec), np.array([MEAN], object)
    models, remarks = _models(analysis)
    is_kept = {*map(label, q)} <= {*map(label, SUMMARY_STATISTICS)}

    def effects_table(title: str, which: str, q: Array) -> Table:
        effects, _ = treatment_effects(analysis, Question(q, which=which, in_summary=True))
        remarks.extend(effects.notes)
        return _effects_table(title, effects, alpha)

    tables = [
        Table(title or "Quantile Difference in Differences", None, _facts(analysis)),
        effects_table("Mean effect on the treated", models[-1], at_mean),
    ]
    for which in models:
        if which == "subject" or is_kept or analysis.setup.kept is not None:
            tables.append(effects_table(_TITLES[which], which, q))
        else:
            remarks.append("The population's effects at these quantiles need the discarded rows.")
    tests = pd.concat({which: pretrends(analysis, which) for which in models})
    tables += [_pretrends_table(tests), _cohorts_table(policy)]
    remarks = [*_on_design(analysis, models, tests), *remarks, *notes_on_data(analysis, advice)]
    if reports_own_fit(analysis):
        remarks += notes_on_model(analysis, advice)
    remarks.append("summary(keep=...) shows the controls, or added terms such as 'period'.")
    return Report(tables, list(dict.fromkeys(remarks)), advice)


def reports_own_fit(analysis: Analysis) -> bool:
    """Tell whether the fit is reported. Of two periods, only the population's model is."""
    return not (analysis.spec.panel and only_population(analysis))


def _facts(analysis: Analysis) -> list[tuple[str, str]]:
    spec, policy = analysis.spec, policy_of(analysis.spec)
    facts = [
        ("b(u):", " + ".join(piece.label for piece in spec.row_level.basis.pieces)),
        ("Converged:", "Yes" if analysis.fit.converged else "No"),
        ("No. Observations:", str(spec.nobs)),
        ("No. Subjects:", str(spec.n_groups) if spec.panel else "none"),
        ("No. Clusters:", str(spec.n_independent)),
        ("No. Periods:", str(len(policy.periods))),
    ]
    facts += [("Weights:", spec.weights_name)] if spec.weighted else []
    facts += [("Anticipation:", str(policy.anticipation))] if policy.anticipation else []
    return fit_facts(analysis, *facts)


def _effects_table(title: str, effects: Estimates, alpha: float) -> Table:
    rows, labels = effects.frame(alpha), [*map(stub, effects.q)]
    if len(quantiles := [*filter(is_quantile, effects.q)]) > 1:
        rows = pd.concat([rows, effects.difference(max(quantiles), min(quantiles)).frame(alpha)])
        labels.append(f"spread, {max(quantiles):g} less {min(quantiles):g}")
    return estimates_table(title, labels, rows, alpha, effects.cov.use_t, "effect")


def _pretrends_table(tests: pd.DataFrame) -> Table:
    rows = [
        [", ".join(name), *(["-"] * 3 if np.isnan(p) else [f"{value:.2f}", str(df), f"{p:.4f}"])]
        for name, value, df, p in tests.itertuples()
    ]
    return Table("Tests of parallel trends before the policy", ["F", "df", "P>F"], rows)


def _cohorts_table(policy: Policy) -> Table:
    """Count each cohort's subjects, or without any its rows, and its treated rows."""
    treated, blocks = policy.treated.groupby("start")["rows"].sum(), policy.blocks
    sizes = blocks.groupby("start")["rows"].sum()
    sizes = pd.Series(policy.starts).value_counts() if policy.has_subjects else sizes
    rows = [
        [value_label(policy.dates[start]), str(sizes[start]), str(count)]
        for start, count in treated.items()
    ]
    rows.append(["not in these periods", str(sizes.drop(treated.index).sum()), "0"])
    header = ["subjects" if policy.has_subjects else "rows", "treated rows"]
    return Table("Cohorts, by date of adoption", header, rows)


def _meaning(models: list[str]) -> str:
    if len(models) == 1:
        return _MEANINGS[models[0]]
    return (
        "The population's quantiles are those of all treated rows together, and measure "
        "inequality, while a subject's own are its bad and good periods, and measure risk."
    )


def _on_pretrends(tests: pd.DataFrame) -> Iterator[str]:
    if rejected := tests.index[tests["pvalue"] < _LEVEL].get_level_values(1).unique().tolist():
        yield (
            f"The cohorts' trends in {' and '.join(rejected)} differ before the policy, which "
            "speaks against parallel trends. See att(by='event').plot(). Consider anticipation=, "
            "more controls, or att(which='population', assume='changes'), which takes no "
            "controls."
        )


def _on_design(analysis: Analysis, models: list[str], tests: pd.DataFrame) -> Iterator[str]:
    spec, fit = analysis.spec, analysis.fit
    yield from (_meaning(models), _ASSUMPTIONS["parallel"], *_on_pretrends(tests))
    if tests["pvalue"].isna().any():
        yield "A test shown as '-' needs more untreated periods, or more clusters that adopt."
    yield from _on_pools(policy_of(spec))
    if spec.panel and spec.tied_row:
        yield f"A subject has several rows in a period, as a state's survey would. {CROSS_SECTIONS}"
    if fit.cov_type == usual_cov_type(spec) == "jackknife":
        yield "The standard errors are the jackknife's, which is the default with so few clusters."


def _on_pools(policy: Policy) -> Iterator[str]:
    counts = policy.treated.groupby("pool")["start"].nunique()
    if (counts > 1).any():
        yield (
            f"{counts[counts > 1].sum()} cohorts are pooled, since they have under "
            f"{FEWEST_CLUSTERS} clusters each or make too many cells. The cohorts of a pool share "
            "their effect at each event time."
        )
