"""Refits on parts of the data: the half-panel jackknife and the cluster bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._messages import InputError
from .._solver.newton import TOL, newton
from .._solver.objective import Objective, Point
from .._solver.problem import Layout, Problem
from .._types import Array, Mask
from .covariance import Influence, cluster_covariance, influence, is_identified
from .record import BY_SIMULATION
from .replicates import REPLICATE_TOL

# A half with less than this share of some covariate says too little of it to count equally.
_SLIGHT = 0.05


def halves(layout: Layout) -> list[Mask]:
    """Split each cluster in time order; both ways round if any has an odd size."""
    sizes, place = np.repeat(layout.sizes, layout.sizes), layout.places
    cuts = [sizes // 2, (sizes + 1) // 2] if (sizes[sizes > 1] % 2).any() else [sizes // 2]
    # A cluster of one row cannot be split, and goes into both halves.
    return [side | (sizes == 1) for cut in cuts for side in (place < cut, place >= cut)]


def check_splittable(layout: Layout) -> None:
    """Refuse a jackknife whose halves would mostly be single rows."""
    if np.median(layout.sizes) < 4:
        raise InputError(
            "The jackknife halves each group, so most groups need at least 4 rows. " + BY_SIMULATION
        )


@dataclass(frozen=True)
class _Half:
    """Half of each cluster's rows, in the parameters that they can tell apart."""

    problem: Problem
    axes: Array
    """Orthonormal columns in `eta`. A half has nothing to say of the other's period effects."""
    shares: Array
    """Along each axis, the half's share of the covariates' variation."""

    @classmethod
    def of(cls, whole: Problem, rows: Mask) -> _Half:
        problem = whole.take(rows)
        layout, level = problem.layout, problem.layout.row_level
        gram = (level.x.T * level.weights) @ level.x / whole.layout.row_level.weights.sum()
        cells = np.kron(gram, np.eye(len(level.basis.mean)))
        shares, axes = np.linalg.eigh(level.span.T @ cells @ level.span)
        shares, axes = shares[shares > 1e-10], np.ascontiguousarray(axes[:, shares > 1e-10])
        location = None if layout.location is None else layout.location @ axes
        layout = replace(
            layout, row_level=replace(level, span=level.span @ axes), location=location
        )
        others = len(whole.layout.counts) - whole.layout.split
        axes, shares = block_diag(axes, np.eye(others)), np.append(shares, np.ones(others))
        return cls(Problem(problem.y, layout), axes, shares)

    def is_identified(self, point: Point) -> bool:
        """Tell whether the loss curves, other than where the half has next to no weight."""
        return is_identified(self.problem.layout, point, self.shares > _SLIGHT)


def _halves_and_maps(problem: Problem) -> list[tuple[_Half, Array]]:
    """Return the halves, each with the map that takes its estimate to its part of their mean."""
    parts = [_Half.of(problem, rows) for rows in halves(problem.layout)]
    if all(len(part.shares) == len(part.axes) and part.shares.min() > _SLIGHT for part in parts):
        return [(part, part.axes / len(parts)) for part in parts]
    weighted = [part.axes * part.shares for part in parts]
    total = sum(weight @ part.axes.T for weight, part in zip(weighted, parts, strict=True))
    inverse = np.linalg.pinv(total, hermitian=True)
    return [(part, inverse @ weight) for part, weight in zip(parts, weighted, strict=True)]


def jackknife(
    problem: Problem, point: Point, whole: Influence, threads: int
) -> tuple[Array, Array, bool]:
    """Return the corrected `eta`, its covariance, and whether every half converged."""
    eta, moves, converged = 2 * point.eta, 2 * (whole.within + whole.between), True
    for part, to_mean in _halves_and_maps(problem):
        objective = Objective(part.problem, threads)
        half = newton(objective, point.eta @ part.axes, point.alpha, TOL)
        if not part.is_identified(half.point):
            raise InputError(
                "The jackknife cannot fit half of the periods alone: the effects absorb a "
                f"covariate there, or too few rows have it. {BY_SIMULATION}"
            )
        found = influence(objective, half.point)
        eta = eta - to_mean @ half.point.eta
        moves -= (found.within + found.between) @ to_mean.T
        converged &= half.converged
    return eta, cluster_covariance(problem.layout, moves), converged


@dataclass(frozen=True)
class BootstrapDraw:
    """One resample of the clusters: its estimate, then its jackknifed one if asked for."""

    problem: Problem
    eta: Array
    alpha: Array
    with_jackknife: bool

    def __call__(self, rng: np.random.Generator) -> Array | None:
        layout = self.problem.layout
        units = np.arange(len(layout.sizes)) if layout.units is None else layout.units
        count = units.max() + 1
        copies = np.bincount(rng.integers(count, size=count), minlength=count)[units]
        sample = self.problem.take(np.repeat(copies > 0, layout.sizes), copies)
        alpha = self.alpha[copies > 0] if layout.has_effects else self.alpha
        whole = newton(Objective(sample), self.eta, alpha, REPLICATE_TOL)
        if not (whole.converged and is_identified(sample.layout, whole.point)):
            return None
        if not self.with_jackknife:
            return np.array([whole.point.eta])
        corrected = 2 * whole.point.eta
        for part, to_mean in _halves_and_maps(sample):
            half = newton(Objective(part.problem), self.eta @ part.axes, alpha, REPLICATE_TOL)
            if not (half.converged and part.is_identified(half.point)):
                return None
            corrected = corrected - to_mean @ half.point.eta
        return np.array([whole.point.eta, corrected])
