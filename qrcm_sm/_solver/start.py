"""Starting values: least squares for the location, residual quantiles for the shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .problem import Chunk, Layout, Level
from .whiten import null_space

_GRID = (np.arange(40) + 0.5) / 40
_GRID_WEIGHT = 6 * _GRID * (1 - _GRID) / len(_GRID)


@dataclass(frozen=True)
class Start:
    """Starting values, for the response divided by `unit`."""

    eta: Array
    alpha: Array
    unit: float
    """The mean absolute residual within clusters."""


def sample_quantiles(values: Array, q: Array) -> Array:
    """Return rough quantiles, from an even sample where there are many values."""
    sample = np.sort(values[:: 1 + len(values) // 20011])
    return np.interp(q, (np.arange(len(sample)) + 0.5) / len(sample), sample)


def within_moments(layout: Layout, y: Array) -> tuple[Array, Array]:
    """Return the cluster means of (x, y), and the mean products of what is left."""
    level = layout.row_level

    def work(chunk: Chunk) -> tuple[Array, Array]:
        # With the rows along the last axis, NumPy's inner loops are long.
        data = np.empty((level.x.shape[1] + 1, chunk.starts[-1]))
        data[:-1], data[-1] = level.x[chunk.rows].T, y[chunk.rows]
        weights, starts = level.weights[chunk.rows], chunk.starts[:-1]
        means = np.zeros((len(data), 0))
        if layout.has_effects:
            means = np.add.reduceat(data * weights, starts, 1) / np.add.reduceat(weights, starts)
            data = data - np.repeat(means, np.diff(chunk.starts), axis=1)
        return means.T, (data * weights) @ data.T

    means, products = zip(*map(work, layout.chunks), strict=True)
    return np.concatenate(means), np.sum(products, axis=0) / level.weights.sum()


def tame(y: Array) -> Array:
    """Pull gross outliers in, so that least squares is not led astray."""
    lo, hi = sample_quantiles(y, np.array([0.05, 0.95]))
    return np.clip(y, lo - 5 * (hi - lo), hi + 5 * (hi - lo)) if hi > lo else y


def least_squares_start(layout: Layout, y: Array, means: Array, products: Array) -> Start:
    """Project a location-shift fit onto the model, given `within_moments` of `y`."""
    first = layout.row_level
    slope = _solve(products[:-1, :-1], products[:-1, -1])
    alpha = means[:, -1] - means[:, :-1] @ slope
    residuals = y - first.x @ slope
    if layout.has_effects:
        residuals -= np.repeat(alpha, layout.sizes)
    # Rows alone in their cluster have no residual, and would understate the spread.
    if layout.has_effects and layout.sizes.min() == 1:
        residuals = residuals[np.repeat(layout.sizes > 1, layout.sizes)]
    unit = float(np.abs(residuals).mean()) or 1.0
    others = []
    for second in layout.effect_levels:
        # What the effects share with a covariate goes to the level with a constant for it.
        fixed = fixed_shifts(first, products[:-1, :-1])
        design = np.hstack([means[:, :-1] @ fixed, second.x @ second.shifts])
        between = _solve(design.T @ design / len(design), alpha @ design / len(design))
        moved, kept = fixed @ between[: fixed.shape[1]], second.shifts @ between[fixed.shape[1] :]
        slope, alpha = slope + moved, alpha - means[:, :-1] @ moved
        others.append(second.shift(kept) + _shape(second, alpha - second.x @ kept))
    eta = np.concatenate([first.shift(slope) + _shape(first, residuals), *others])
    return Start(eta / unit, alpha / unit, unit)


def fixed_shifts(level: Level, within: Array) -> Array:
    """Return the level's shifts that are constant within every cluster."""
    return level.shifts @ null_space(level.shifts.T @ within @ level.shifts)


def _solve(gram: Array, right: Array) -> Array:
    """Solve normal equations, leaving at zero what the data do not move."""
    return np.linalg.solve(gram + 1e-10 * np.eye(len(gram)), right)


def _shape(level: Level, values: Array) -> Array:
    """Return the parameters nearest to giving every row the quantiles of `values`."""
    basis = level.basis(_GRID)
    weighted = basis.T * _GRID_WEIGHT
    # The ridge holds still what a coarse grid cannot see.
    gram = weighted @ basis + 1e-3 * np.eye(len(weighted))
    curve = np.linalg.solve(gram, weighted @ sample_quantiles(values, _GRID))
    return np.outer(level.mean_x, curve).ravel() @ level.span
