"""Functions that formulas and bases may call, under R's names and arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import BSpline

from .. import _limits as limits
from .._messages import InputError, check_count, listing
from .._types import Array


def numeric(value: Any) -> Any:
    """Return integer and boolean arrays as floats, which add and multiply as in R."""
    if isinstance(value, list | tuple):
        value = np.asarray(value)
    if isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "biu":
        return value.astype(float)
    return value


def _one_argument(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    # A ufunc would take a second argument for its output, and overwrite it.
    return lambda x: function(numeric(x))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(numeric(x)) / np.log(base)


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> Array:
    """Return R's ``seq``: evenly spaced numbers, both ends included."""
    step = by if by is not None else 1.0 if to >= start else -1.0
    count = length_out if length_out is not None else int((to - start) / step + 1e-10) + 1
    limits.check_limit(count, limits.SEQUENCE_LENGTH, "numbers in a sequence", "Shorten it.")
    if length_out is not None:
        return np.linspace(start, to, int(count))
    return start + step * np.arange(float(count))


def _combine(*values: Any) -> Array:
    return np.concatenate([np.atleast_1d(value) for value in values]) if values else np.empty(0)


_ELEMENTWISE = (np.log1p, np.log2, np.log10, np.exp, np.expm1, np.sqrt, np.sign, np.floor)
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

COMMON: dict[str, Any] = {
    **{function.__name__: _one_argument(function) for function in _ELEMENTWISE},
    **{name: _one_argument(getattr(np, name)) for name in ("abs", *_TRIGONOMETRIC)},
    **{
        prefix + name: _one_argument(getattr(np, "arc" + name))
        for name in _TRIGONOMETRIC
        for prefix in ("a", "arc")
    },
    "I": lambda x: x,
    "c": _combine,
    "ceiling": _one_argument(np.ceil),
    "ifelse": np.where,
    "log": _log,
    "pmax": lambda a, b: np.maximum(a, b),
    "pmin": lambda a, b: np.minimum(a, b),
    "round": lambda x, digits=0: np.round(x, digits),
    "seq": seq,
}
CONSTANTS: dict[str, Any] = {"pi": np.pi, "np": np, "T": True, "F": False}


def _quantile_function(function: Callable[..., Array]) -> Callable[..., Array]:
    """Add R's ``lower.tail`` to a quantile function."""

    def with_tail(p: Array, *args: Any, lower_tail: bool = True, **options: Any) -> Array:
        return function(p if lower_tail else 1 - p, *args, **options)

    return with_tail


def _qgamma(p: Array, shape: float, rate: float = 1, scale: float | None = None) -> Array:
    return special.gammaincinv(shape, p) * (1 / rate if scale is None else scale)


def _qt(p: Array, df: float) -> Array:
    # From the beta function, since older SciPy's stdtrit is good to only eight digits.
    tail = 2 * np.minimum(p, 1 - p)
    ratio = special.betaincinv(0.5, df / 2, 1 - tail) / special.betaincinv(df / 2, 0.5, tail)
    return np.sign(p - 0.5) * np.sqrt(df * ratio)


_QUANTILE_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "qbeta": lambda p, shape1, shape2: special.betaincinv(shape1, shape2, p),
    "qchisq": lambda p, df: _qgamma(p, df / 2, 0.5),
    "qexp": lambda p, rate=1: -np.log1p(-p) / rate,
    "qgamma": _qgamma,
    "qlnorm": lambda p, meanlog=0, sdlog=1: np.exp(meanlog + sdlog * special.ndtri(p)),
    "qlogis": lambda p, location=0, scale=1: location + scale * special.logit(p),
    "qnorm": lambda p, mean=0, sd=1: mean + sd * special.ndtri(p),
    "qt": _qt,
    "qweibull": lambda p, shape, scale=1: scale * (-np.log1p(-p)) ** (1 / shape),
}


def check_degree(degree: Any) -> int:
    """Refuse a polynomial degree that is not a small whole number."""
    degree = check_count("A degree", degree, 1)
    limits.check_limit(degree, limits.DEGREE, "polynomial degrees", "Use plf or a spline.")
    return degree


def _legendre(p: Array, degree: Any) -> Array:
    return np.polynomial.legendre.legvander(2 * p - 1, check_degree(degree))[:, 1:]


def _slp(p: Array, k: int = 3, intercept: bool = False) -> Array:
    values = _legendre(p, k)
    return values if intercept else values - _legendre(np.zeros(1), k)


def _poly(p: Array, degree: int = 1, raw: bool = False) -> Array:
    orders = np.arange(1, check_degree(degree) + 1)
    return p[:, None] ** orders if raw else _legendre(p, degree) * np.sqrt(2 * orders + 1)


def check_knots(knots: Any, lo: float = 0, hi: float = 1) -> Array:
    """Return knots in order, refusing any that are not inside the range."""
    inner = np.sort(np.asarray([] if knots is None else knots, float).ravel())
    limits.check_limit(len(inner), limits.BASIS_FUNCTIONS, "knots", "Use fewer.")
    if not np.all((lo < inner) & (inner < hi)):
        raise InputError(f"Knots must lie strictly between {lo} and {hi}, not {listing(inner)}.")
    return inner


def _plf(p: Array, knots: Any = None) -> Array:
    edges = np.unique([0, *check_knots(knots), 1])
    return np.clip(p[:, None] - edges[:-1], 0, np.diff(edges))


def knot_places(df: int | None, without_knots: int) -> Array:
    """Return the even spacing in (0, 1) that gives a spline `df` columns."""
    if df is None:
        return np.empty(0)
    count = check_count("df", df, without_knots) - without_knots
    limits.check_limit(count, limits.BASIS_FUNCTIONS, "knots", "Use a smaller df.")
    return np.arange(1, count + 1) / (count + 1)


def _b_splines(inner: Array, degree: int, lo: float, hi: float) -> BSpline:
    knots = np.concatenate([[lo] * (degree + 1), inner, [hi] * (degree + 1)])
    return BSpline(knots, np.eye(len(inner) + degree + 1), degree)


def _bs(
    p: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    include_intercept: bool = False,
    lower_bound: float = 0,
    upper_bound: float = 1,
) -> Array:
    """Return B-splines, under R's argument names or, the last three, patsy's."""
    degree, intercept = check_degree(degree), intercept or include_intercept
    lo, hi = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    inner = lo + (hi - lo) * knot_places(df, degree + intercept) if knots is None else knots
    return _b_splines(check_knots(inner, lo, hi), degree, lo, hi)(p)[:, int(not intercept) :]


def natural_splines(x: Array, inner: Array, lo: float, hi: float, intercept: bool) -> Array:
    """Return cubic splines that are straight at `lo` and `hi`, and beyond them."""
    splines, first = _b_splines(inner, 3, lo, hi), int(not intercept)
    inside = np.clip(x, lo, hi)
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    straight = np.linalg.qr(splines([lo, hi], 2)[:, first:].T, mode="complete")[0][:, 2:]
    return values[:, first:] @ straight


def _ns(
    p: Array,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (0, 1),
) -> Array:
    lo, hi = Boundary_knots
    inner = lo + (hi - lo) * knot_places(df, 1 + intercept) if knots is None else knots
    return natural_splines(p, check_knots(inner, lo, hi), lo, hi, intercept)


BASIS: dict[str, Any] = {
    **COMMON,
    **{name: _quantile_function(function) for name, function in _QUANTILE_FUNCTIONS.items()},
    "bs": _bs,
    "cr": _ns,
    "ns": _ns,
    "plf": _plf,
    "poly": _poly,
    "slp": _slp,
}
