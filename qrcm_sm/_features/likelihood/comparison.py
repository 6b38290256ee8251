"""Information criteria and likelihood-ratio tests, between fits by likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._fit.record import Likelihood
from ..._fitted.analysis import Analysis
from ..._fitted.criteria import refuse_other_rows
from ..._messages import InputError, listing, warn
from ..._spec.specification import Specification
from ..._types import Array, Indices


def information_criteria(spec: Specification, found: Likelihood) -> dict[str, float]:
    """Return the log-likelihood, the parameters, AIC and BIC. BIC counts the rows, as nlme does."""
    deviance, count = -2 * found.llf, found.parameters
    bic = deviance + count * float(np.log(spec.nobs))
    return {"llf": found.llf, "parameters": count, "aic": deviance + 2 * count, "bic": bic}


def likelihood_table(fits: Mapping[Any, Analysis]) -> pd.DataFrame:
    """Return the fits in order of size, each with its test against the one before."""
    records = {name: one.fit.likelihood for name, one in fits.items() if one.fit.likelihood}
    if others := [name for name in fits if name not in records]:
        raise InputError(
            f"A likelihood cannot be compared with a loss, and {listing(others)} was fitted by the "
            'loss. Fit every model with method="likelihood", or none.'
        )
    refuse_other_rows(fits)
    rows = {name: information_criteria(fits[name].spec, one) for name, one in records.items()}
    names = sorted(rows, key=lambda name: rows[name]["parameters"])
    tests = [(np.nan,) * 3]
    for small, large in pairwise(names):
        gain, df = (rows[large][key] - rows[small][key] for key in ("llf", "parameters"))
        nested = df > 0 and _is_nested(fits[small], fits[large])
        tests.append((2 * gain, df, special.chdtrc(df, max(2 * gain, 0))) if nested else tests[0])
    if any(one.spec.weighted or one.spec.n_clusters for one in fits.values()):
        warn(
            "Likelihood-ratio tests, AIC and BIC take the subjects to be independent and equally "
            "weighted, and these are not. Use the larger fit's wald_test instead.",
            SpecificationWarning,
        )
    table = pd.DataFrame([rows[name] for name in names])
    table[["statistic", "df", "pvalue"]] = tests
    return table.set_axis(pd.Index(names, name="model", tupleize_cols=False))


def _is_nested(small: Analysis, large: Analysis) -> bool:
    """Tell whether one model is a special case of another. Without the rows, assume so."""
    effects, serial = small.spec.effect_names, small.fit.dependence.serial
    if not {*effects} <= {*large.spec.effect_names} or serial not in (
        None,
        large.fit.dependence.serial,
    ):
        return False
    if small.setup.kept is None or large.setup.kept is None:
        return True
    if not np.array_equal(small.setup.sample.y, large.setup.sample.y):
        return True
    rng = np.random.default_rng(0)
    rows, u = rng.integers(small.spec.nobs, size=4000), rng.uniform(0.001, 0.999, 4000)
    for effect in (None, *effects):
        inner, outer = (_columns(one, effect, rows, u) for one in (small, large))
        if np.abs(inner - outer @ np.linalg.lstsq(outer, inner, rcond=1e-12)[0]).max() > 1e-6:
            return False
    return True


def _columns(analysis: Analysis, effect: str | None, rows: Indices, u: Array) -> Array:
    """Return what each parameter adds to some rows' quantiles, at level 1 or in an effect."""
    sample, level = analysis.setup.sample, analysis.spec.level(2 if effect else 1, effect)
    x = np.asarray(sample.z)[sample.subjects[rows]] if effect else sample.x[rows]
    found = level.gradient(x, level.basis(u))
    return found / (np.abs(found).max(axis=0) + 1e-300)
