"""Bias correction by indirect inference: solve M(eta) = the estimate.

M(eta) is the mean estimate over data sets simulated from eta, with the same draws for
every eta. Its Jacobian comes from differentiating each fit's estimating equations, which
costs one pass where differences would cost a fit for each parameter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.objective import Point
from .._solver.problem import Layout, outer_rows
from .._types import Array
from .covariance import chunk_terms, inverse_hessian
from .replicates import run_replicates
from .simulation import Refit, simulate_and_fit

_ROUNDS = 20
# In standard errors. One more Newton step follows, which leaves far less.
_CLOSE = 0.3


@dataclass(frozen=True)
class Indirect:
    """The solution, and the matrix that carries a covariance over to it."""

    eta: Array
    stretch: Array
    converged: bool
    failed: int


@dataclass(frozen=True)
class SimulatedEstimate:
    """One draw from `eta`: its estimate, and that estimate's derivative in `eta`."""

    layout: Layout
    eta: Array
    effects: Array
    start: Array

    def __call__(self, rng: np.random.Generator) -> tuple[Array, Array] | None:
        refit = simulate_and_fit(self.layout, self.eta, self.effects, self.start, rng)
        return None if refit is None else (refit.point.eta, estimate_derivative(refit))


def estimate_derivative(refit: Refit) -> Array:
    """Return d estimate / d eta = inverse(A) sum w (h1 (x) x - density K) (dy / d eta)'."""
    layout, point = refit.objective.layout, refit.point
    first, size, split = layout.row_level, len(point.eta), layout.split
    total, mean_shift = np.zeros((size, size)), np.zeros(size)
    for chunk in layout.chunks:
        x, weights, starts = first.x[chunk.rows], first.weights[chunk.rows], chunk.starts[:-1]
        terms = chunk_terms(refit.objective, point, chunk)[0]
        dy = outer_rows(x, refit.bases[0][chunk.rows]) @ first.span
        push = outer_rows(x * weights[:, None], terms.h1) @ first.span
        total[:split, :split] += push.T @ dy
        # The floor defines a mean shift in clusters that have no root.
        density = weights * (terms.density + 1e-100)
        curvature = np.add.reduceat(density, starts)[:, None]
        pull, shift = point.pull[chunk.clusters], np.add.reduceat(dy * density[:, None], starts)
        total[:, :split] -= pull.T @ shift
        mean_shift[:split] += layout.cluster_weights[chunk.clusters] @ (shift / curvature)
        for second, basis in zip(layout.effect_levels, refit.bases[1:], strict=True):
            da = outer_rows(second.x[chunk.clusters], basis[chunk.clusters]) @ second.span
            total[:split, split:] += np.add.reduceat(push, starts).T @ da
            total[:, split:] -= (pull * curvature).T @ da
    derivative = inverse_hessian(layout, point) @ total
    if layout.location is not None:
        derivative += np.outer(layout.location, mean_shift / layout.cluster_weights.sum())
    return derivative


def correct_by_simulation(
    layout: Layout, point: Point, errors: Array, reps: int, seed: int, n_jobs: int | None
) -> Indirect:
    """Solve M(eta) = ``point.eta`` by Newton's method; `errors` are its standard errors."""
    errors = errors + 1e-3 * errors.mean()
    best, step = point.eta, np.zeros_like(point.eta)
    stretch, distance, failed = np.eye(len(best)), np.inf, 0
    for number in range(1, _ROUNDS + 1):
        task = SimulatedEstimate(layout, best + step, point.alpha, point.eta)
        label = f"Bias correction, round {number}"
        runs = run_replicates(task, reps, seed, n_jobs=n_jobs, rows=layout.starts[-1], label=label)
        if 2 * runs.failed > reps:
            step /= 2
            failed = max(failed, runs.failed if distance == np.inf else 0)
            continue
        mean, jacobian = (np.mean(values, axis=0) for values in zip(*runs.values, strict=True))
        gap = point.eta - mean
        if not np.linalg.norm(gap / errors) < distance:
            step /= 2
            continue
        best, distance, failed = best + step, float(np.linalg.norm(gap / errors)), runs.failed
        inverse = np.linalg.pinv(jacobian, 1e-8)
        step, stretch = inverse @ gap, inverse * np.sqrt(1 + 1 / len(runs.values))
        if np.abs(gap / errors).max() < _CLOSE:
            # Where M is flat in some direction, the data do not pin the parameter down.
            flat = np.linalg.svd(jacobian, compute_uv=False)[-1] < 1e-4
            return Indirect(best if flat else best + step, stretch, not flat, failed)
    return Indirect(best, stretch, False, failed)
