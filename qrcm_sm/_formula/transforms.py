"""Functions of covariates, among them those that learn from the data they are fitted on.

What a transform learns is a dict of plain values, so that it can be saved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .. import _limits as limits
from .._language.functions import COMMON, check_degree, check_knots, knot_places, natural_splines
from .._messages import InputError
from .._types import Array

State = dict[str, Any]


@dataclass(frozen=True)
class Transform:
    """``learn(x, ...)`` returns a state, and ``apply(state, x, ...)`` uses it."""

    learn: Callable[..., State]
    apply: Callable[..., Any]


@dataclass(frozen=True)
class Categories:
    """Values that ``C(...)`` marked as categorical."""

    values: Any
    contrast: Any = None
    levels: Any = None


def from_patsy(function: Any) -> Transform:
    """Wrap one of patsy's stateful transforms, or a user's."""
    kind = function.__patsy_stateful_transform__

    def learn(*args: Any, **options: Any) -> State:
        for size in (*args[1:], options.get("df"), options.get("degree")):
            if isinstance(size, int | float):
                limits.check_limit(size, limits.COLUMNS, "spline columns", "Use a smaller df.")
        transform = kind()
        transform.memorize_chunk(*args, **options)
        transform.memorize_finish()
        return dict(vars(transform))

    def apply(state: State, *args: Any, **options: Any) -> Any:
        transform = kind.__new__(kind)
        vars(transform).update(state)
        try:
            return transform.transform(*args, **options)
        except NotImplementedError:
            raise InputError(
                "a value lies outside the range that the spline was fitted on. Refit with "
                "lower_bound= and upper_bound=, or with ns(), which extrapolates."
            ) from None

    return Transform(learn, apply)


def _learn_scale(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    x = np.asarray(x, float)
    return {"mean": x.mean(0) if center else 0.0, "sd": x.std(0, ddof=ddof) if rescale else 1.0}


def _apply_scale(state: State, x: Any, *_: Any, **__: Any) -> Array:
    return (np.asarray(x, float) - state["mean"]) / state["sd"]


def _learn_poly(x: Any, degree: int = 1, raw: bool = False) -> State:
    """Orthonormalise the powers of x, as R's ``poly`` does."""
    degree = check_degree(degree)
    if raw:
        return {"mean": 0.0, "sd": 1.0, "mix": np.eye(degree + 1)[:, 1:]}
    state = _learn_scale(x)
    triangle = np.linalg.qr(np.vander(_apply_scale(state, x), degree + 1, True), mode="r")
    return {**state, "mix": (np.linalg.inv(triangle) * np.sign(np.diag(triangle)))[:, 1:]}


def _apply_poly(state: State, x: Any, *_: Any, **__: Any) -> Array:
    return np.vander(_apply_scale(state, x), len(state["mix"]), True) @ state["mix"]


def _learn_ns(x: Any, df: int | None = None, knots: Any = None) -> State:
    x = np.asarray(x, float)
    inner = np.quantile(x, knot_places(df, 1)) if knots is None else knots
    return {"inner": check_knots(inner, x.min(), x.max()), "lo": x.min(), "hi": x.max()}


def _apply_ns(state: State, x: Any, *_: Any, **__: Any) -> Array:
    return natural_splines(np.asarray(x, float), **state, intercept=False)


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    if isinstance(data, Categories):
        contrast = data.contrast if contrast is None else contrast
        return Categories(data.values, contrast, data.levels if levels is None else levels)
    return Categories(data, contrast, levels)


_SCALE = Transform(_learn_scale, _apply_scale)

COVARIATE: dict[str, Any] = {
    **COMMON,
    **{name: from_patsy(getattr(patsy, name)) for name in ("bs", "cr", "cc", "te")},
    **{name: getattr(patsy, name) for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    "C": _categories,
    "as_factor": _categories,
    "as_numeric": lambda x: np.asarray(x, float),
    "center": Transform(lambda x: _learn_scale(x, rescale=False), _apply_scale),
    "factor": lambda x, levels=None: _categories(x, levels=levels),
    "is_na": pd.isna,
    "max": lambda x: np.max(x),
    "mean": lambda x: np.mean(x),
    "median": lambda x: np.median(x),
    "min": lambda x: np.min(x),
    "ns": Transform(_learn_ns, _apply_ns),
    "poly": Transform(_learn_poly, _apply_poly),
    "relevel": lambda x, ref: _categories(x, patsy.Treatment(ref)),
    "scale": _SCALE,
    "sd": lambda x: np.std(x, ddof=1),
    "standardize": _SCALE,
}
