"""The loss with the effects eliminated, and its derivatives: one pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core import Clusters, Curves
from .._types import Array, Hints
from .problem import Chunk, Problem
from .threads import in_order


@dataclass(frozen=True)
class Point:
    """What one pass learns at `eta`."""

    eta: Array
    alpha: Array
    smoothing: float
    loss: float
    blur: float
    """The part of `loss` that is forecast from the effects' last steps, not summed."""
    gradient: Array
    hessian: Array
    """A = H - sum C C' / D."""
    pull: Array
    """K = C / D by cluster: a step in `eta` moves the effects by ``-pull @ step``."""
    u: Array
    v: Array
    error: float
    """The gradient's size, in units near its own sampling error."""
    slack: float
    """How much of `error` the effects, solved only so far, could account for."""

    def is_minimum(self, tol: float) -> bool:
        """Tell whether the gradient vanishes, which in a convex loss is enough."""
        return max(self.error, self.slack) <= tol


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped."""

    point: Point
    converged: bool
    iterations: int
    method: str = "newton"


class Objective:
    """A problem with the state that warm-starts each row's root."""

    def __init__(
        self, problem: Problem, threads: int = 1, hints: list[Hints] | None = None
    ) -> None:
        self.y, self.layout, self.threads = problem.y, problem.layout, threads
        self.hints = hints or self.layout.new_hints()

    def curves(
        self, coefs: list[Array], chunk: Chunk, smoothing: float
    ) -> tuple[Curves, Curves | None]:
        """Return the kernels' workspaces for a chunk's rows, and for its effects if penalised."""
        rows = self.layout.row_level.curves(coefs[0], chunk.rows, self.hints[0], smoothing)
        if not self.layout.effect_levels:
            return rows, None
        (level,) = self.layout.effect_levels
        return rows, level.curves(coefs[1], chunk.clusters, self.hints[1], smoothing)

    def _clusters(self, coefs: list[Array], chunk: Chunk, smoothing: float) -> Clusters:
        starts = chunk.starts if self.layout.has_effects else chunk.starts[[0, -1]]
        return Clusters(*self.curves(coefs, chunk, smoothing), self.y[chunk.rows], starts)

    def effects(
        self,
        eta: Array,
        start: Array,
        *,
        target: Array | None = None,
        tol: float = 1e-11,
        reach: float = 1.0,
        bisect: bool = False,
        smoothing: float = 0.0,
    ) -> Array:
        """Solve equation 15 for the effects, or set its left side equal to `target`."""
        coefs = self.layout.coefs(eta)
        slopes = np.zeros(len(start)) if target is None else target

        def work(chunk: Chunk) -> Array:
            part = chunk.clusters
            clusters = self._clusters(coefs, chunk, smoothing)
            return clusters.solve_effects(start[part], slopes[part], tol, reach, bisect)

        return np.concatenate(list(in_order(work, self.layout.chunks, self.threads)))

    def at(self, eta: Array, alpha: Array, tol: float, smoothing: float = 0.0) -> Point:
        """Evaluate at `eta`, solving the effects from `alpha` to within `tol`."""
        layout = self.layout
        coefs, span = layout.coefs(eta), layout.span
        solved, v = np.empty_like(alpha), np.empty_like(alpha)
        pull, u = np.empty((len(alpha), len(eta))), np.empty(len(self.y))

        def work(chunk: Chunk) -> tuple[Array, Array, Array]:
            clusters, part = self._clusters(coefs, chunk, smoothing), chunk.clusters
            start, within = (alpha[part], tol) if layout.has_effects else (np.zeros(1), np.inf)
            loss, gradient, hessian, cross, effects, u[chunk.rows] = clusters.sweep(start, within)
            gradient, hessian = gradient @ span, span.T @ hessian @ span
            if not layout.has_effects:
                return np.array([loss, 0, 0]), gradient, hessian
            found, slope, curvature, weight, step, v[part] = effects
            cross = cross @ span
            # A cluster with no root has no curvature, and then its C is zero too.
            np.divide(cross, np.maximum(curvature, 1e-300)[:, None], out=pull[part])
            np.add(found, step, out=solved[part])
            sums = np.array([loss, -slope @ step / 2, slope @ (slope / weight)])
            return sums, gradient - slope @ pull[part], hessian - cross.T @ pull[part]

        parts = in_order(work, layout.chunks, self.threads)
        sums, gradient, hessian = next(parts)
        for part in parts:
            sums, gradient, hessian = sums + part[0], gradient + part[1], hessian + part[2]
        loss, blur, slack = sums.tolist()
        if layout.location is not None:
            # The effects undo any shift, so give that direction a curvature to invert.
            hessian += layout.counts[0] * np.outer(layout.location, layout.location)
        error = float(np.sqrt(gradient @ (gradient / layout.counts)))
        slack = float(slack / np.sqrt(layout.counts[0]))
        return Point(
            eta, solved, smoothing, loss - blur, blur, gradient, hessian, pull, u, v, error, slack
        )
