"""The loss with the effects eliminated, and its derivatives: one pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core import Clusters, Curves
from .._types import Array, Hints
from .chunks import Cholesky, Chunk
from .cuts import Cuts
from .problem import Problem
from .threads import added_up, in_order


@dataclass(frozen=True)
class Point:
    """What one pass learns at `eta`."""

    eta: Array
    alpha: Array
    smoothing: float
    loss: float
    """NaN for a censored response, whose equations are no gradient."""
    blur: float
    """The part of `loss` that is forecast from the effects' last steps, not summed."""
    gradient: Array
    hessian: Array
    """A = H - sum C' inverse(D) C."""
    pull: Array
    """K = inverse(D) C: a step in the kernels' cells moves the effects by ``-pull @ step``."""
    push: Array
    """What takes the effects' gradient out of the coefficients'. It is `pull` if A is symmetric."""
    u: Array
    v: Array
    residual: Array
    """The gradient, less what any constraints hold."""
    error: float
    """The residual's size, in units near its own sampling error."""
    slack: float
    """How much of `error` the effects, solved only so far, could account for."""

    @property
    def symmetric(self) -> bool:
        """Whether the equations are the gradient of a loss."""
        return self.push is self.pull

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
        self,
        problem: Problem,
        threads: int = 1,
        hints: list[Hints] | None = None,
        cuts: Cuts | None = None,
    ) -> None:
        self.problem, self.y, self.layout = problem, problem.y, problem.layout
        self.threads, self.cuts = threads, cuts
        self.hints = hints or self.layout.new_hints()

    def curves(self, coefs: list[Array], chunk: Chunk, smoothing: float) -> list[Curves]:
        """Return the kernels' workspaces for a chunk: its rows', then each penalised effect's."""
        (first, coef, hints), *others = zip(self.layout.levels, coefs, self.hints, strict=True)
        rows = first.curves(coef, chunk.rows, hints, smoothing, self.problem.limits)
        return [rows, *(lv.curves(c, chunk.clusters, h, smoothing) for lv, c, h in others)]

    def _clusters(self, coefs: list[Array], chunk: Chunk, smoothing: float) -> Clusters:
        layout, (rows, *effects) = self.layout, self.curves(coefs, chunk, smoothing)
        starts = chunk.starts if layout.has_effects else chunk.starts[[0, -1]]
        return Clusters(rows, effects, self.y[chunk.rows], starts, layout.slopes[:, chunk.rows])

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
        wanted = np.zeros_like(start) if target is None else target

        def work(chunk: Chunk) -> Array:
            part = chunk.clusters
            clusters = self._clusters(coefs, chunk, smoothing)
            return clusters.solve_effects(start[:, part], wanted[:, part], tol, reach, bisect)

        return np.hstack(list(in_order(work, self.layout.chunks, self.threads)))

    def forecast(self, point: Point, step: Array) -> Array:
        """Return the effects after a step in `eta`, to first order."""
        cells = self.layout.to_cells(step)

        def work(chunk: Chunk) -> Array:
            return point.alpha[:, chunk.clusters] - point.pull[:, chunk.clusters] @ cells

        return np.hstack(list(in_order(work, self.layout.chunks, self.threads)))

    def at(
        self,
        eta: Array,
        alpha: Array,
        tol: float,
        smoothing: float = 0.0,
        spent: Point | None = None,
    ) -> Point:
        """Evaluate at `eta`, solving the effects from `alpha` to within `tol`.

        The largest arrays of a `spent` point are written over.
        """
        layout = self.layout
        coefs, cells = layout.coefs(eta), sum(len(level.cells) for level in layout.levels)
        solved, v = np.empty(alpha.shape), np.empty(alpha.shape)
        pull, u = spent.pull if spent else np.empty((*alpha.shape, cells)), np.empty(len(self.y))
        push = pull if self.problem.limits is None else spent.push if spent else np.empty_like(pull)

        def work(chunk: Chunk) -> tuple[Array, Array, Array]:
            clusters, part = self._clusters(coefs, chunk, smoothing), chunk.clusters
            start = (alpha[:, part], tol) if layout.has_effects else (np.zeros((1, 1)), np.inf)
            loss, gradient, hessian, cross, curvature, effects, weight, u[chunk.rows] = (
                clusters.sweep(*start)
            )
            if not layout.has_effects:
                return np.array([loss, 0, 0]), gradient, hessian
            found, force, step, v[:, part] = effects
            solved[:, part] = found + step
            factor = Cholesky.of(curvature)
            for side, out in zip(cross, (pull, push), strict=False):
                factor.back(factor.forward(side), out[:, part])
            for j, own in enumerate(force):
                gradient -= own.dot(push[j, part])
                # With one side this is a matrix times itself, which NumPy does in half the time.
                hessian -= cross[-1, j].T @ cross[0, j]
            sums = np.array([loss, -np.vdot(force, step) / 2, np.vdot(force, force / weight)])
            return sums, gradient, hessian

        sums, gradient, hessian = added_up(work, layout.chunks, self.threads)
        loss, blur, slack = sums.tolist()
        gradient, hessian = layout.to_eta(gradient), layout.to_eta(layout.to_eta(hessian).T).T
        if layout.location is not None:
            # The effects undo any shift, so give that direction a curvature to invert.
            hessian += layout.counts[0] * layout.location.T @ layout.location
        residual = self.cuts.residual(eta, gradient, layout.counts) if self.cuts else gradient
        return Point(
            eta=eta,
            alpha=solved,
            smoothing=smoothing,
            loss=loss - blur,
            blur=blur,
            gradient=gradient,
            hessian=hessian,
            pull=pull,
            push=push,
            u=u,
            v=v,
            residual=residual,
            error=float(np.sqrt(residual @ (residual / layout.counts))),
            slack=float(slack / np.sqrt(layout.counts[0])),
        )
