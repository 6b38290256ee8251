"""The summary of a policy, and its effects as the user gets them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._basis.statistics import is_quantile, stub
from ..._fitted.analysis import Analysis
from ..._keywords import spelling_hints
from ..._report.estimates import Heading, MarginalEffects, fit_facts
from ..._report.notes import notes
from ..._report.summary import estimates_table
from ..._report.tables import Report, Table, value_label
from ..._types import Array
from .effects import MEANINGS, treatment_effects
from .leads import Leads
from .policy import FEWEST_CLUSTERS, Policy, policy_of, usual_cov_type

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"event": "Periods since adoption", "cohort": "Date of adoption", "period": "Period"}


@spelling_hints
class TreatmentEffects(MarginalEffects):
    """The result of ``att``. Do not call the class yourself."""

    _title = "Effect of the Policy on the Treated"

    def _figure(self, frame: pd.DataFrame, against: str | None, bands: bool, ax: Any) -> Figure:
        from ..._report.axes import NEUTRAL

        against = next(iter(self._margins.groups), None) if against in (None, "by") else against
        figure = super()._figure(frame, against, bands, ax)
        drawn = figure.axes[0] if ax is None else np.ravel(ax)[0]
        if against in _AXES:
            drawn.set_xlabel(_AXES[against])
        if against == "event" and len(self._margins.groups) > 2:
            drawn.axvline(-0.5, color=NEUTRAL, lw=0.8)
        return figure


def att(
    analysis: Analysis, q: Array, by: str | None, which: str, scale: str | None = None
) -> TreatmentEffects:
    """Return the effects with their heading."""
    found = treatment_effects(analysis, q, by, which, scale)
    facts = fit_facts(analysis, ("Treated rows:", str(found.rows)))
    remarks = [*analysis.fit.notes, *found.notes, *_on_pools(policy_of(analysis.spec))]
    facts += [("In units of:", found.scale.name)] if found.scale else []
    response = found.scale.name if found.scale else analysis.spec.response.label
    return TreatmentEffects(found, Heading(response, facts, remarks))


def policy_summary(analysis: Analysis, q: Array, alpha: float, title: str | None) -> Report:
    """Report the cohorts, the effect at each quantile, and the tests of pre-trends."""
    spec, fit, policy = analysis.spec, analysis.fit, policy_of(analysis.spec)
    own = [
        ("b(u):", " + ".join(piece.label for piece in spec.row_level.basis.pieces)),
        ("Converged:", "Yes" if fit.converged else "No"),
        ("No. Observations:", str(spec.nobs)),
        ("No. Subjects:", str(spec.n_groups)),
        ("No. Clusters:", str(spec.n_independent)),
        ("No. Periods:", str(len(policy.periods))),
    ]
    own += [("Weights:", spec.weights_name)] if spec.weighted else []
    own += [("Anticipation:", str(policy.anticipation))] if policy.anticipation else []
    effects = att(analysis, q, None, "subject")
    rows, labels = effects.summary_frame(alpha), [*map(stub, q)]
    if len(plain := [*filter(is_quantile, q)]) > 1:
        rows = pd.concat([rows, effects.contrast(max(plain), min(plain), alpha=alpha)])
        labels.append(f"spread, {max(plain):g} less {min(plain):g}")
    leads: Leads = analysis.summaries.of_feature
    tests = [
        [name, *(["-"] * 3 if np.isnan(p) else [f"{statistic:.2f}", str(df), f"{p:.4f}"])]
        for name, statistic, df, p in leads.frame().itertuples()
    ]
    tables = [
        Table(title or "Quantile Difference in Differences", None, fit_facts(analysis, *own)),
        Table("Cohorts, by date of adoption", ["subjects", "treated rows"], [*_cohorts(policy)]),
        estimates_table("Effect on the treated", labels, rows, alpha, fit.cov.use_t, "effect"),
        Table("Tests of parallel trends before the policy", ["F", "df", "P>F"], tests),
    ]
    return Report(tables, [*_on_design(analysis, leads), *notes(analysis)])


def _cohorts(policy: Policy) -> Iterator[list[str]]:
    rows = policy.treated.groupby("start")["rows"].sum()
    for start, count in rows.items():
        yield [value_label(policy.dates[start]), str((policy.starts == start).sum()), str(count)]
    yield ["not in these periods", str((~np.isin(policy.starts, rows.index)).sum()), "0"]


def _on_design(analysis: Analysis, leads: Leads) -> Iterator[str]:
    spec, fit = analysis.spec, analysis.fit
    yield (
        f"{MEANINGS['subject']} It assumes that, without the policy, the cohorts' means would have "
        "moved in parallel, and their spreads in proportion."
    )
    pvalues = leads.frame()["pvalue"]
    if rejected := list(pvalues.index[pvalues < 0.05]):
        yield (
            f"The cohorts' trends in {' and '.join(rejected)} differ before the policy, so they "
            "may differ afterwards too. See att(by='event').plot(), and consider anticipation= or "
            "more controls."
        )
    if pvalues.isna().any():
        yield "A test shown as '-' needs more untreated periods, or more subjects that adopt."
    yield from _on_pools(policy_of(spec))
    if fit.cov_type == usual_cov_type(spec) == "jackknife":
        yield "The standard errors are the jackknife's, which is the default with so few clusters."
    if spec.short and not fit.bias_correction:
        yield "Without a bias correction, a short panel understates any change in spread."
    yield "summary(keep=...) shows the controls, or added terms such as 'period' and 'cell'."


def _on_pools(policy: Policy) -> Iterator[str]:
    counts = policy.treated.groupby("pool")["start"].nunique()
    if (counts > 1).any():
        yield (
            f"{counts[counts > 1].sum()} cohorts are pooled, since they have under "
            f"{FEWEST_CLUSTERS} clusters each or make too many cells. The cohorts of a pool share "
            "their effect at each event time."
        )
