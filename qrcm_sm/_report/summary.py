"""What `summary` reports, in the order of R's ``summary.iqrL``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._messages import listing
from .._post.analysis import Analysis
from .._post.predict import check_quantiles
from .._post.wald import term_constraints, wald_table
from .._spec.level import SYMBOL, LevelSpec
from .._types import Quantiles
from .tables import Report, Table

FUNCTION = {1: "beta", 2: "gamma"}
# In the paper's simulation 2 the bias is still most of a standard error at 20 rows.
_SHORT_GROUPS = 20
_FEW_GROUPS = 30
# Crossing over less than this share of the quantiles is too far in the tails to matter.
_NOTABLE_CROSSING = 0.001


def number(value: float) -> str:
    """Format an estimate, in scientific notation where decimals would hide it."""
    if np.isnan(value):
        return "nan"
    if 1e-4 <= abs(value) < 1e-3:
        return f"{value:.5f}"
    return f"{value + 0.0:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def model_summary(analysis: Analysis, levels: Sequence[LevelSpec], title: str | None) -> Report:
    """Return the report on theta and phi."""
    spec, fit = analysis.spec, analysis.fit
    tables = [_header(analysis, title)]
    for level in levels:
        for what, values in (("Coefficients", fit.params), ("Standard errors", fit.cov.errors())):
            cells = level.matrix(values[spec.place(level.number)])
            rows = [
                [
                    name,
                    *(number(cell) if free else "-" for cell, free in zip(row, mask, strict=True)),
                ]
                for name, row, mask in zip(level.design.names, cells, level.mask, strict=True)
            ]
            tables.append(Table(f"{what}: {SYMBOL[level.number]}", level.basis.names, rows))
    for level in levels:
        for axis, what in enumerate(("rows", "columns")):
            tests = wald_table(term_constraints(spec, level, axis), fit.params, fit.cov)
            rows = [[t, f"{s:.2f}", str(df), f"{p:.4f}"] for t, s, p, df in tests.itertuples()]
            name = f"Wald tests: {what} of {SYMBOL[level.number]}"
            tables.append(Table(name, ["chi2", "df", "P>chi2"], rows))
    rows = [
        [f"Level {level}", number(loss), str(free), f"{aic:.4f}", f"{bic:.4f}"]
        for level, loss, free, aic, bic in analysis.criteria().itertuples()
    ]
    if spec.effect_levels:
        rows.append(["Total", number(sum(fit.losses)), str(len(fit.params)), "", ""])
    tables.append(Table("Minimized loss", ["loss", "parameters", "AIC", "BIC"], rows))
    return Report(tables, _notes(analysis))


def quantile_summary(
    analysis: Analysis, levels: Sequence[LevelSpec], q: Quantiles, alpha: float, title: str | None
) -> Report:
    """Return the coefficient table at each quantile."""
    tables = [_header(analysis, title)]
    for level in levels:
        for quantile in check_quantiles(q):
            found = analysis.coefficients(level.number).at_quantiles(np.array([quantile]), alpha)
            rows = [
                [name, number(value), number(se), *_z_test(z, p, se), number(lo), number(hi)]
                for name, _, value, se, z, p, lo, hi in found.itertuples(index=False)
            ]
            header = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
            name = f"Level {level.number}: {FUNCTION[level.number]}({quantile:g})"
            tables.append(Table(name, header, rows))
    return Report(tables, _notes(analysis))


def _z_test(z: float, pvalue: float, error: float) -> tuple[str, str]:
    return ("-", "-") if error == 0 else (f"{z:.3f}", f"{pvalue:.3f}")


def _header(analysis: Analysis, title: str | None) -> Table:
    spec, fit = analysis.spec, analysis.fit
    facts = [("Formula:", spec.formula) if spec.formula else ("Response:", spec.response.label)]
    for level, name in zip(spec.levels, ("b(u):", "c(v):"), strict=False):
        facts.append((name, " + ".join(piece.label for piece in level.basis.pieces)))
    if spec.unpenalised:
        facts.append(("c(v):", "none (unpenalized effects)"))
    facts += [
        ("Converged:", "Yes" if fit.converged else "No"),
        ("Iterations:", str(fit.iterations)),
        ("No. Observations:", str(spec.nobs)),
    ]
    if spec.n_groups < spec.nobs:
        facts.append(("No. Clusters:", str(spec.n_groups)))
    facts += [
        ("Free parameters:", str(len(fit.params))),
        ("Covariance Type:", fit.cov_type),
        ("Method:", fit.method),
    ]
    default = "Quantile Regression Coefficients Model"
    if spec.panel:
        facts.append(("Bias correction:", fit.bias_correction or "none"))
        default += " for Panel Data"
    return Table(title or default, None, facts)


def _notes(analysis: Analysis) -> list[str]:
    spec, fit = analysis.spec, analysis.fit
    notes = list(fit.notes)
    for reason, count in spec.dropped.items():
        if count:
            notes.append(f"{count} {'row' if count == 1 else 'rows'} dropped for {reason}.")
    if spec.aliased:
        notes.append(f"Not identified, and fixed at zero: {listing(spec.aliased)}.")
    if spec.dynamic:
        notes.append(f"Made from the response, outside the theory: {listing(spec.dynamic)}.")
    if len(fit.params) < spec.n_groups < _FEW_GROUPS:
        notes.append(f"With only {spec.n_groups} clusters, standard errors may be too small.")
    for level, (share, length) in enumerate(analysis.crossing_lengths, 1):
        if length >= _NOTABLE_CROSSING:
            notes.append(
                f"Level-{level} quantiles cross in {share:.1%} of {('rows', 'clusters')[level - 1]}"
                f" (mean length {length:.3f}): see crossing(level={level})."
            )
    if fit.bias_correction:
        notes.append("The loss, AIC and BIC are those of the uncorrected fit.")
    elif spec.panel and spec.nobs < _SHORT_GROUPS * spec.n_groups:
        method = "jackknife" if spec.dynamic else "simulation"
        notes.append(f'Short clusters bias the estimates: use fit(bias_correction="{method}").')
    return notes
