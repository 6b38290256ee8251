"""Refits on parts of the data: the half-panel jackknife and the cluster bootstrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._messages import InputError
from .._solver.newton import TOL, newton
from .._solver.objective import Objective, Point
from .._solver.problem import Layout, Problem
from .._types import Array, Mask
from .covariance import Influence, cluster_covariance, influence, is_identified
from .replicates import REPLICATE_TOL


def halves(layout: Layout) -> list[Mask]:
    """Split each cluster in time order; both ways round if any has an odd size."""
    sizes = np.repeat(layout.sizes, layout.sizes)
    place = np.arange(len(sizes)) - np.repeat(layout.starts[:-1], layout.sizes)
    cuts = [sizes // 2, (sizes + 1) // 2] if (sizes[sizes > 1] % 2).any() else [sizes // 2]
    # A cluster of one row cannot be split, and goes into both halves.
    return [side | (sizes == 1) for cut in cuts for side in (place < cut, place >= cut)]


def check_splittable(layout: Layout) -> None:
    """Refuse a jackknife whose halves would mostly be single rows."""
    if np.median(layout.sizes) < 4:
        raise InputError(
            "The jackknife halves each group, so most groups need at least 4 rows. "
            "Use bias_correction='simulation'."
        )


def jackknife(
    problem: Problem, point: Point, whole: Influence, threads: int
) -> tuple[Array, Array, bool]:
    """Return the corrected `eta`, its covariance, and whether every half converged."""
    parts = halves(problem.layout)
    eta, moves, converged = 2 * point.eta, 2 * (whole.within + whole.between), True
    for rows in parts:
        objective = Objective(problem.take(rows), threads)
        half = newton(objective, point.eta, point.alpha, TOL)
        if not is_identified(objective.layout, half.point):
            raise InputError(
                "The jackknife cannot fit half of the periods alone: a covariate, such as a period "
                "dummy, does not vary there. Use bias_correction='simulation'."
            )
        found = influence(objective, half.point)
        eta = eta - half.point.eta / len(parts)
        moves -= (found.within + found.between) / len(parts)
        converged &= half.converged
    return eta, cluster_covariance(moves), converged


@dataclass(frozen=True)
class BootstrapDraw:
    """One resample of the clusters: its estimate, then its jackknifed one if asked for."""

    problem: Problem
    eta: Array
    alpha: Array
    with_jackknife: bool

    def __call__(self, rng: np.random.Generator) -> Array | None:
        layout = self.problem.layout
        count = len(layout.sizes)
        copies = np.bincount(rng.integers(count, size=count), minlength=count)
        sample = self.problem.take(np.repeat(copies > 0, layout.sizes), copies)
        alpha = self.alpha[copies > 0] if layout.has_effects else self.alpha
        parts = [sample.take(rows) for rows in halves(sample.layout)] if self.with_jackknife else []
        estimates = []
        for problem in (sample, *parts):
            fit = newton(Objective(problem), self.eta, alpha, REPLICATE_TOL)
            if not (fit.converged and is_identified(problem.layout, fit.point)):
                return None
            estimates.append(fit.point.eta)
        whole = estimates[0]
        return np.array([whole, 2 * whole - np.mean(estimates[1:], axis=0)] if parts else [whole])
