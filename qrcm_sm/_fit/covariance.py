"""Sandwich covariances, from the scores with the effects projected out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from .._solver.chunks import Chunk, outer_rows
from .._solver.objective import Objective, Point
from .._solver.problem import Layout
from .._solver.threads import added_up
from .._types import Array, Mask

# In the solver's units a density is near one, so this is a scale of zero.
_POINT_MASS = 1e6


class RowTerms(NamedTuple):
    """What the kernels report for each row of a level, unweighted."""

    cdf: Array
    loss: Array
    density: Array
    m: Array
    h1: Array
    m1: Array

    @property
    def point_masses(self) -> int:
        """The rows whose fitted scale is zero."""
        return int(np.count_nonzero(self.density > _POINT_MASS))


def chunk_terms(
    objective: Objective, eta: Array, alpha: Array, smoothing: float, chunk: Chunk
) -> tuple[RowTerms, list[RowTerms]]:
    """Evaluate a chunk: its rows, and its effects at each of their levels."""
    layout, alpha = objective.layout, np.ascontiguousarray(alpha[:, chunk.clusters])
    rows, *effects = objective.curves(layout.coefs(eta), chunk, smoothing)
    shift = layout.to_rows(alpha, chunk) if layout.has_effects else 0
    terms = RowTerms(*rows.row_terms(objective.y[chunk.rows] - shift))
    return terms, [RowTerms(*one.row_terms(a)) for one, a in zip(effects, alpha, strict=False)]


def pseudo_inverse(matrix: Array, cutoff: float, hermitian: bool = False) -> Array:
    """Return ``pinv``, without its slow decomposition where no singular value is near `cutoff`."""
    if 0 < len(matrix) == matrix.shape[1]:
        # NumPy's inv solves for the identity instead, which takes half as long again.
        inverse, singular = dgetri(*dgetrf(matrix)[:2], lwork=64 * len(matrix))
        with np.errstate(over="ignore", invalid="ignore"):
            condition = np.linalg.norm(matrix) * np.linalg.norm(inverse)
        if not singular and condition < min(0.1 / cutoff, 1e10):
            return inverse
    return np.linalg.pinv(matrix, cutoff, hermitian)


def inverse_hessian(layout: Layout, point: Point) -> Array:
    """Return what turns a gradient into a step, the centring of the effects included."""
    size = np.sqrt(np.abs(np.diag(point.hessian))) + 1e-150
    inverse = pseudo_inverse(point.hessian / size / size[:, None], 1e-15, point.symmetric)
    inverse = inverse / size / size[:, None]
    if layout.location is None:
        return inverse
    return inverse - layout.location.T @ layout.to_eta(layout.mean_effect(point.pull)) @ inverse


def is_identified(layout: Layout, point: Point, among: Mask | slice = slice(None)) -> bool:
    """Tell whether the loss curves in every direction, or in all `among` some parameters."""
    size = np.sqrt(layout.counts)
    matrix = (point.hessian / size / size[:, None])[among][:, among]
    values = np.sort(
        np.linalg.eigvalsh(matrix) if point.symmetric else np.linalg.eigvals(matrix).real
    )
    return bool(values[0] > max(1e-11, 1e-15 * values[-1]))


@dataclass(frozen=True)
class Influence:
    """How each cluster moves `eta`, and what else the last pass over the rows finds."""

    scores: Array | None
    """By cluster, s_i + t_i in the kernels' cells; then its terms of any effects' mean."""
    squares: Array
    """The sum of their squares, if the scores themselves are not kept."""
    bread: Array
    """What takes a score to its influence on `eta`."""
    independent: Array | None
    """The sum of the rows' and the effects' squared scores, each over its weight."""
    cross: Array | None
    """The same of the products of s_i and t_i."""
    u: Array
    v: Array | None
    losses: list[float]
    point_masses: list[int]
    """By level, the rows whose fitted scale is zero."""

    def moves(self) -> Array:
        """Return each cluster's influence on `eta`."""
        assert self.scores is not None
        return self.scores @ self.bread


def influence(
    objective: Objective, point: Point, *, by_row: bool = False, by_cluster: bool = False
) -> Influence:
    """Pass over the rows once more, at the solution. `by_cluster` asks for `Influence.moves`."""
    layout, first, cells = objective.layout, objective.layout.row_level, point.pull.shape[2]
    bread = layout.to_cells(-inverse_hessian(layout, point).T)
    if layout.location is not None:
        # A constant that is the mean of some effects shares their sampling error.
        bread = np.vstack([bread, layout.location])
    # With few clusters the rank matters, and the product of the influences keeps it exact.
    by_cluster |= layout.units is not None or len(layout.sizes) < 4 * len(bread)
    scores = np.empty((len(layout.sizes), len(bread))) if by_cluster else None
    u, v = np.empty(len(objective.y)), np.empty(point.alpha.shape)
    ends = np.cumsum([len(level.cells) for level in layout.levels])

    def work(chunk: Chunk) -> list[Any]:
        rows, part, push = chunk.rows, chunk.clusters, point.push[:, chunk.clusters]
        terms, uppers = chunk_terms(objective, point.eta, point.alpha, point.smoothing, chunk)
        weights, w = first.weights[rows], layout.cluster_weights[part]
        u[rows], totals = terms.cdf, [(weights @ terms.loss, terms.point_masses)]
        force, own = weights * (0.5 - terms.cdf), np.zeros((len(w), len(bread)))
        # The effects' terms t_i come first, and the rows' s_i are added to them.
        forces = layout.to_effects(force, chunk) if layout.has_effects else np.empty((0, 0))
        for j, (level, upper) in enumerate(zip(layout.effect_levels, uppers, strict=True)):
            v[j, part] = upper.cdf
            totals.append((w @ upper.loss, upper.point_masses))
            own[:, ends[j] : ends[j + 1]] = outer_rows(level.x[part].array(), w[:, None] * upper.m)
        held = [w * (upper.cdf - 0.5) for upper in uppers]
        if layout.location is not None:
            shares = layout.centring[part] / layout.centring.sum()
            own[:, cells:] = (point.alpha[:, part] * shares).T
        between = own.copy() if by_row else own
        own[:, : ends[0]] += first.cluster_sums(terms.m, weights, chunk)
        for one, moves in zip(forces + held if held else forces, push, strict=False):
            own[:, :cells] -= one[:, None] * moves
        if scores is not None:
            scores[part] = own
        sums = [np.array(totals), own.T @ own if scores is None else 0]
        if not by_row:
            return sums
        for one, moves in zip(held, push, strict=False):
            between[:, :cells] -= one[:, None] * moves
        return [*sums, *_as_independent(layout, chunk, terms, push, own - between, between)]

    totals, squares, *others = added_up(work, layout.chunks, objective.threads)
    independent, cross = others or (None, None)
    return Influence(
        scores,
        squares,
        bread,
        independent,
        cross,
        u,
        v if layout.effect_levels else None,
        totals[:, 0].tolist() if point.symmetric else [],
        totals[:, 1].astype(int).tolist(),
    )


def _as_independent(
    layout: Layout, chunk: Chunk, terms: RowTerms, push: Array, within: Array, between: Array
) -> Array:
    """Return a chunk's parts of `Influence.independent` and `Influence.cross`."""
    level, rows = layout.row_level, chunk.rows
    weights, singles = level.weights[rows], np.arange(chunk.starts[-1] + 1, dtype=np.intp)
    each = np.zeros((len(weights), within.shape[1]))
    each[:, : len(level.cells)] = level.cluster_sums(terms.m, weights, Chunk(rows, rows, singles))
    if layout.has_effects:
        force = weights * (0.5 - terms.cdf)
        each[:, : push.shape[2]] -= layout.to_rows(push, chunk) * force[:, None]
    scaled = between / layout.cluster_weights[chunk.clusters, None]
    return np.array([each.T @ (each / weights[:, None]) + between.T @ scaled, within.T @ scaled])


def cluster_covariance(layout: Layout, moves: Array) -> Array:
    """Return the covariance of a sum of the clusters' influences."""
    moves = layout.sum_by_unit(moves)
    return moves.T @ moves * (len(moves) / (len(moves) - 1))


def sandwich(layout: Layout, found: Influence, cov_type: str) -> Array:
    """Return the covariance of `eta` under "cluster", "iqrL" or "asymptotic"."""
    if found.independent is None or found.cross is None:
        if found.scores is not None:
            return cluster_covariance(layout, found.moves())
        meat = found.squares * (len(layout.sizes) / (len(layout.sizes) - 1))
    else:
        meat = found.independent + (found.cross + found.cross.T if cov_type == "iqrL" else 0)
    return found.bread.T @ meat @ found.bread
