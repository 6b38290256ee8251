"""The minimisation problem, in coordinates free of the data's units.

Rows are sorted by subject. Covariates and bases are orthonormal, and the response is
in units of its spread within subjects. The parameter vector `eta` holds level 1's free
coordinates, then level 2's for each effect. The effects have shape (n_effects, n_subjects).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qrcm_sm._common.types import Array, Hints, Indices, Mask

from .arrays import some_rows
from .chunks import CHUNK_ROWS, Chunk, cached_rows, split_evenly
from .fixed_effects import FixedEffects
from .level import Level


def stand_in(lo: Array, hi: Array) -> Array:
    """Return one value for each interval: its middle, or its one finite end."""
    below, above = np.where(np.isfinite(lo), lo, hi), np.where(np.isfinite(hi), hi, lo)
    return below + (above - below) / 2


@dataclass(frozen=True)
class Recording:
    """How a response is censored and rounded. Every field has shape (n_rows,)."""

    lower: Array
    upper: Array
    origin: Array
    """One edge of the grid."""
    step: Array

    def take(self, rows: Indices | Mask | slice) -> Recording:
        """Return the rule of some rows."""
        return Recording(*(array[rows] for array in vars(self).values()))

    def rescaled(self, centre: Array, unit: float) -> Recording:
        """Return the rule for the response less `centre`, over `unit`."""
        lower, upper, origin = (
            (edge - centre) / unit for edge in (self.lower, self.upper, self.origin)
        )
        return Recording(lower, upper, origin, self.step / unit)

    def record(self, y: Array) -> tuple[Array, Array]:
        """Return what would be seen of some values, as a problem's `y` and `limits`."""
        steps = np.floor((y - self.origin) / np.where(self.step > 0, self.step, 1))
        start = np.where(self.step > 0, self.origin + self.step * steps, y)
        lo, hi = (np.clip(end, self.lower, self.upper) for end in (start, start + self.step))
        lo, hi = np.where(y <= self.lower, -np.inf, lo), np.where(y >= self.upper, np.inf, hi)
        seen = stand_in(lo, hi)
        return seen, np.column_stack([lo - seen, hi - seen, np.full(len(y), -np.inf)])


@dataclass(frozen=True)
class Layout:
    """The design of a problem: all of it but the response. Simulated data sets share one."""

    row_level: Level
    effect_levels: tuple[Level, ...]
    """For each effect, the level that penalises it; none if they are unpenalised."""
    starts: Indices
    """The first row of each subject, then the number of rows."""
    subject_weights: Array
    panel: bool
    """False for the cross-sectional model, where subjects only shape the covariance."""
    slopes: Array
    """Shape (n_slopes, n_rows): what each random slope multiplies, centred and scaled."""
    location: Array | None = None
    """Shape (n_effects, n_params): the `eta` that acts as adding one to an unpenalised effect."""
    clusters: Indices | None = None
    """For each subject, the cluster that holds it, if standard errors go by wider units."""
    fixed_effects: FixedEffects | None = None
    """If there are absorbed effects: their categories, and any subjects."""

    @property
    def levels(self) -> tuple[Level, ...]:
        """All levels, in the order of their parameters."""
        return (self.row_level, *self.effect_levels)

    @property
    def penalised(self) -> bool:
        """Whether there is a level 2."""
        return bool(self.effect_levels)

    @property
    def split(self) -> int:
        """The number of the rows' parameters, which come first in `eta`."""
        return self.row_level.span.shape[1]

    @property
    def constant(self) -> Array | None:
        """The `eta` that adds one to every quantile of level 1, if there is such."""
        in_level1 = self.row_level.constant
        return None if in_level1 is None else np.pad(in_level1, (0, len(self.counts) - self.split))

    @property
    def n_effects(self) -> int:
        """The effects of one subject: its intercept, and its slopes."""
        return 1 + len(self.slopes)

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each level's parameters lie in `eta`."""
        ends = np.cumsum([0, *(level.span.shape[1] for level in self.levels)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def sizes(self) -> Indices:
        """Rows in each subject."""
        return np.diff(self.starts)

    @cached_property
    def whole(self) -> Chunk:
        """All the subjects, as one chunk."""
        return Chunk.of(self.starts, 0, len(self.sizes))

    @cached_property
    def has_slopes(self) -> Mask:
        """Shape (n_slopes, n_subjects): False where an unpenalised slope is held at zero."""
        return np.logical_or.reduceat(self.slopes != 0, self.starts[:-1], axis=1)

    @cached_property
    def centring(self) -> Array:
        """The subjects' weights in the mean of the effects: zero for one that lacks a slope."""
        return self.subject_weights * self.has_slopes.all(axis=0)

    @cached_property
    def positions(self) -> Indices:
        """Shape (n_rows,): each row's position within its subject, from 0."""
        return np.arange(self.starts[-1]) - np.repeat(self.starts[:-1], self.sizes)

    @cached_property
    def chunks(self) -> list[Chunk]:
        """The units of work of a pass."""
        if self.row_level.x.copies > 1:
            return [self.whole]
        # Each chunk writes a whole Hessian, so a very wide model takes fewer.
        return split_evenly(self.starts, max(CHUNK_ROWS, len(self.row_level.cells) ** 2 // 100))

    @property
    def mean_weights(self) -> Array:
        """For each subject with an effect, the weight that its rows' mean loses to that effect."""
        # Level 2 holds an effect with the weight of about one row.
        lost = self.sizes / (self.sizes + 1.0) if self.penalised else 0.9999
        return (lost * self.subject_weights * self.sizes)[: (len(self.sizes) if self.panel else 0)]

    @cached_property
    def short_chunks(self) -> list[Chunk]:
        """Units of work for passes that write the covariates out in full."""
        return split_evenly(self.starts, cached_rows(self.row_level.x.width))

    def to_eta(self, sums: Array, equations: bool = False) -> Array:
        """Take the last axis of some sums from the kernels' cells to `eta`, or its `equations`."""
        out, start = np.empty((*sums.shape[:-1], len(self.counts))), 0
        for level, block in zip(self.levels, self.blocks, strict=True):
            out[..., block] = level.to_eta(sums[..., start : start + len(level.cells)], equations)
            start += len(level.cells)
        return out

    def to_cells(self, eta: Array, equations: bool = False) -> Array:
        """Return the kernels' cells at `eta`, or for those weights of the `equations`."""
        maps = (level.equations if equations else level.cells for level in self.levels)
        return np.concatenate([m @ eta[block] for m, block in zip(maps, self.blocks, strict=True)])

    def to_jacobian(self, hessian: Array) -> Array:
        """Take a Hessian in the kernels' cells to the derivative of the equations in `eta`."""
        if self.row_level.sparse_cells and not self.effect_levels:
            return self.row_level.to_hessian(hessian)
        return self.to_eta(self.to_eta(hessian).T, equations=True).T

    @cached_property
    def counts(self) -> Array:
        """Shape (n_params,): the total weight of each parameter's level, its sample size."""
        return np.concatenate([np.full(lv.span.shape[1], lv.weights.sum()) for lv in self.levels])

    def coefs(self, eta: Array) -> list[Array]:
        """Return each level's coefficient matrix."""
        pairs = zip(self.levels, self.blocks, strict=True)
        return [level.span.dot(eta[block]).reshape(level.x.width, -1) for level, block in pairs]

    def new_hints(self) -> list[Hints]:
        """Return hints that start every row's search at the median."""
        half = np.array([0.5])
        return [np.repeat(lv.basis.kernel.values(half)[1], len(lv.x)) for lv in self.levels]

    def stacked(self, chunk: Chunk, copies: int) -> Layout:
        """Return a chunk's subjects by themselves, repeated for so many data sets."""
        rows, subjects = chunk.rows, chunk.subjects
        return replace(
            self,
            row_level=self.row_level.stacked(rows, copies),
            effect_levels=tuple(level.stacked(subjects, copies) for level in self.effect_levels),
            starts=np.append(0, np.cumsum(np.tile(chunk.sizes, copies))).astype(np.intp),
            subject_weights=np.tile(self.subject_weights[subjects], copies),
            slopes=np.tile(self.slopes[:, rows], copies),
            clusters=None,
            # Absorbed effects tie the subjects together, so a part of them cannot solve those.
            fixed_effects=self.fixed_effects.stacked(copies)
            if self.fixed_effects and len(chunk.sizes) == len(self.sizes)
            else None,
        )

    @property
    def cluster_codes(self) -> Indices:
        """Each subject's cluster."""
        return np.arange(len(self.sizes)) if self.clusters is None else self.clusters

    def sum_by_cluster(self, values: Array) -> Array:
        """Sum subjects over each cluster. Unless there are wider ones, a subject is a cluster."""
        if self.clusters is None:
            return values
        totals = np.zeros((self.clusters.max() + 1, *values.shape[1:]))
        np.add.at(totals, self.clusters, values)
        return totals

    def sum_by_subject(self, values: Array) -> Array:
        """Sum rows over each subject."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def mean_effect(self, values: Array) -> Array:
        """Return the weighted mean over subjects, of shape (n_effects, n_subjects, ...)."""
        return np.tensordot(values, self.centring, (1, 0)) / self.centring.sum()

    def to_rows(self, values: Array, chunk: Chunk) -> Array:
        """Return w'alpha for a chunk's rows, where `values` are its subjects' alpha."""
        at_rows, *slopes = (np.repeat(effect, chunk.sizes, axis=0) for effect in values)
        for w, slope in zip(self.slopes[:, chunk.rows], slopes, strict=True):
            at_rows += (w * slope.T).T
        return at_rows

    def to_effects(self, values: Array, chunk: Chunk) -> Array:
        """Sum w times `values` by subject, into shape (n_effects, n_subjects, ...)."""
        parts = [values, *((w * values.T).T for w in self.slopes[:, chunk.rows])]
        return np.array([np.add.reduceat(part, chunk.starts[:-1]) for part in parts])

    def outer_sums(self, values: Array) -> Array:
        """Sum w w' `values` by subject, into shape (n_effects, n_effects, n_subjects)."""
        parts = [values, *(self.slopes * values)]
        return np.array([self.to_effects(part, self.whole) for part in parts])


@dataclass(frozen=True)
class Problem:
    """A response and its layout."""

    y: Array
    layout: Layout
    limits: Array | None = None
    """Shape (n_rows, 3), if any row is censored: lower limit, upper limit and entry, less `y`."""
    psi: Array | None = None
    """Where to start any absorbed effects, if not at zero."""

    @property
    def censored(self) -> bool:
        """Whether any row is censored or truncated."""
        return self.limits is not None

    @property
    def has_loss(self) -> bool:
        """Whether the equations are the gradient of a loss."""
        return not self.censored and self.layout.row_level.instrumented is None

    def take(self, rows: Mask, copies: Array | None = None) -> Problem:
        """Return the problem on some rows, with each subject counted `copies` times."""
        old = self.layout
        sizes = old.sum_by_subject(rows.astype(np.intp))
        kept = sizes > 0
        factor = np.ones(kept.sum()) if copies is None else copies[kept]
        layout = replace(
            old,
            row_level=old.row_level.take(rows, np.repeat(factor, sizes[kept])),
            effect_levels=tuple(level.take(kept, factor) for level in old.effect_levels),
            starts=np.append(0, np.cumsum(sizes[kept])).astype(np.intp),
            subject_weights=old.subject_weights[kept] * factor,
            slopes=old.slopes[:, rows],
            clusters=None if old.clusters is None else old.clusters[kept],
            fixed_effects=old.fixed_effects and old.fixed_effects.take(rows),
        )
        return Problem(self.y[rows], layout, some_rows(self.limits, rows), self.psi)


def neighbours(
    centred: Array, positions: Indices, lags: Sequence[int], both: bool = False
) -> Array:
    """Sum for each row its subject's values some `lags` before it; with `both`, after it too."""
    total = np.zeros_like(centred)
    for lag in (lag for lag in lags if lag < len(centred)):
        paired = positions[lag:] >= lag
        total[lag:] += paired * centred[:-lag]
        if both:
            total[:-lag] += paired * centred[lag:]
    return total
