"""The mean of the estimating equations over data sets simulated from given parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qrcm_sm._common.types import Array
from qrcm_sm._core import latin_hypercube
from qrcm_sm._estimation.dependence.copulas import Dependence
from qrcm_sm._estimation.row_terms import RowTerms, chunk_terms
from qrcm_sm._estimation.simulate import Draw, recorded
from qrcm_sm._solver.chunks import Chunk, even_count, split_subjects
from qrcm_sm._solver.objective import Objective
from qrcm_sm._solver.problem import Layout, Recording
from qrcm_sm._solver.threads import added_up

from .controls import controls
from .equations import Equations, EquationTerms, to_equations

# Data sets are drawn and solved in blocks, stacked, some rows at a time.
BLOCK = 8
_PIECE_ROWS, _NARROW = 2048, 64
# Steps on one piece are so short that threads would wait for the GIL, so pieces are joined. The
# derivative of a wide model is the exception.
_JOINED_ROWS = 8192
# The steps of differences: in a parameter of dependence, and across a censored row's limit.
_STEP, _STRETCH = 1e-5, 0.15

Uniforms = list[tuple[Array, Array]]
"""For each of some pieces, what is drawn for its rows and for its effects."""


def _stratified(uniforms: Uniforms) -> list[Array]:
    """Join some pieces' draws, for their rows and for their effects, into Latin hypercube samples.

    Those are across the data sets (McKay, Beckman and Conover 1979). That takes out of the noise
    all that adds up over single ranks, which is the gradient at the true effects: it is a control
    variate with no coefficient to estimate.
    """
    return [latin_hypercube(np.concatenate(draws, 2)) for draws in zip(*uniforms, strict=True)]


def squares_within(terms: Array) -> Array:
    """Return the products of terms (n_data_sets, n_subjects, n), about each subject's mean."""
    centred = (terms - terms.mean(axis=0)).reshape(-1, terms.shape[-1])
    return centred.T @ centred * (len(terms) / (len(terms) - 1))


@dataclass(frozen=True)
class Sums:
    """Over some data sets: the sums of each subject's terms, and of what else was asked for."""

    count: int
    total: Array
    by_subject: Array
    """In the form of `EquationTerms.by_subject`."""
    squares: Array
    """Of the terms, each less its subject's mean over the block."""
    squared: int
    """The data sets in `squares`."""
    jacobian: Array

    @classmethod
    def of(
        cls,
        layout: Layout,
        count: int,
        terms: list[Array],
        total: Array,
        squares: Array,
        jacobian: Array,
    ) -> Sums:
        """Join the parts of a block, which are in the kernels' cells. `squares` may be a zero."""
        if squares.ndim:
            squares = to_equations(layout, to_equations(layout, squares).T)
        total, squared = to_equations(layout, total[None])[0], count if squares.ndim else 0
        return cls(count, total, np.concatenate(terms), squares, squared, jacobian)

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def noise(self) -> Array:
        """The covariance of one data set's (g, s)."""
        return self.squares / self.squared

    @property
    def mean(self) -> Array:
        """The mean of (g, s) over the data sets."""
        return self.total / self.count


@dataclass(frozen=True)
class SimulatedEquations:
    """One block of data sets from a model. Its draws depend only on its generator."""

    layout: Layout
    gaps: Array
    equations: Equations
    eta: Array
    dependence: Dependence
    count: int
    with_jacobian: bool
    recording: Recording | None = None

    def __call__(self, rng: np.random.Generator, threads: int = 1) -> Sums:
        return Sums.of(self.layout, self.count, *added_up(self._sums, self._draws(rng), threads))

    def in_estimate(self, rng: np.random.Generator, threads: int = 1) -> Array:
        """Return the derivative of the same data sets' mean in the estimate."""

        def work(run: tuple[Chunk, Uniforms]) -> list[Array]:
            return [self._terms(*run, with_jacobian=False)[0].in_estimate()]

        return added_up(work, self._draws(rng), threads)[0] / self.count

    def with_controls(self, rng: np.random.Generator, threads: int = 1) -> tuple[Sums, Array]:
        """Return the same data sets' sums, without squares, and each subject's control variates."""

        def work(run: tuple[Chunk, Uniforms]) -> tuple[list[Array], list[Array]]:
            (terms, _, u), chunk = self._terms(*run, with_jacobian=False), run[0]
            variates = controls(self.layout, chunk, self.dependence, self.gaps[chunk.rows], u)
            return [terms.by_subject(summed=True)], [variates]

        by_subject, variates = added_up(work, self._draws(rng), threads)
        total, none = np.sum([part.sum(axis=0) for part in by_subject], axis=0), np.zeros(())
        sums = Sums.of(self.layout, self.count, by_subject, total, none, none)
        return sums, np.concatenate(variates)

    def _draws(self, rng: np.random.Generator) -> Iterator[tuple[Chunk, Uniforms]]:
        """Yield runs of pieces. Each piece is drawn in turn, so runs and threads do not matter."""
        layout, noises = self.layout, self.dependence.structure.noises
        pieces = split_subjects(layout.starts, _PIECE_ROWS)
        is_slow = self.with_jacobian and len(layout.row_level.cells) > _NARROW
        parts = len(pieces) if is_slow else even_count(layout.starts[-1], _JOINED_ROWS)
        # Absorbed effects tie all the pieces together.
        parts = 1 if layout.fixed_effects else parts
        for numbers in np.array_split(np.arange(len(pieces)), min(parts, len(pieces))):
            run = pieces[numbers[0] : numbers[-1] + 1]
            drawn = [
                (
                    rng.random((2, noises, piece.starts[-1], self.count)),
                    rng.random((2, len(layout.effect_levels), len(piece.sizes), self.count)),
                )
                for piece in run
            ]
            yield Chunk.of(layout.starts, run[0].subjects.start, run[-1].subjects.stop), drawn

    def _sums(self, work: tuple[Chunk, Uniforms]) -> tuple[list[Array], Array, Array, Array]:
        """Return a chunk's terms by subject, total, squares and derivative; zero if not wanted.

        The first comes in a list, so that adding up the chunks joins them.
        """
        terms, slopes, _ = self._terms(*work, self.with_jacobian)
        summed = terms.by_subject(summed=True)
        # In a wide model the squares cost more than the draws, and the first blocks' will do.
        if not self.with_jacobian and summed.shape[1] > _NARROW:
            return [summed], summed.sum(axis=0), np.zeros(()), slopes
        squares = squares_within(terms.by_subject().reshape(self.count, *summed.shape))
        return [summed], summed.sum(axis=0), squares, slopes

    def _terms(
        self, chunk: Chunk, uniforms: Uniforms, with_jacobian: bool
    ) -> tuple[EquationTerms, Array, Array]:
        """Return the stacked data sets' terms, the derivative of their sum, and the rows' ranks."""
        layout, gaps = self.layout.stacked(chunk, self.count), self.gaps[chunk.rows]
        count, model = self.count, self.dependence
        by_row, by_effect = _stratified(uniforms)
        by_effect = by_effect.reshape(len(layout.effect_levels), len(layout.sizes))

        def drawn(dependence: Dependence) -> tuple[Draw, Array]:
            u, v = dependence.row_ranks(gaps, by_row), dependence.effect_ranks(by_effect)
            return Draw.at(layout, self.eta, u.ravel(), v), u

        draw, u = drawn(model)
        rows = np.arange(chunk.rows.start, chunk.rows.stop)
        rule = self.recording and self.recording.take(np.tile(rows, count))
        start = draw.rough_effects(self.equations.eta)
        terms = self.equations.at(recorded(draw.y, layout, rule), start, draw.hints)
        if not with_jacobian:
            return terms, np.zeros(()), u
        dy = [np.empty((len(draw.y), 0))]
        for step in _STEP * np.eye(len(model.params)):
            nudged, _ = drawn(model.with_params(model.params + step))
            dy.append((nudged.y - draw.y)[:, None] / _STEP)
        rates = self._rates(draw, terms, rule) if rule else None
        return terms, terms.derivative(draw.bases, np.hstack(dy), rates), u

    def _rates(self, draw: Draw, terms: EquationTerms, rule: Recording) -> RowTerms:
        """Return how a censored row's terms follow its true value, over a stretch of it.

        They jump at a limit, so the derivative at the value itself would miss that.
        """
        layout, equations = terms.layout, self.equations
        low, high = (
            chunk_terms(
                Objective(recorded(draw.y + h, layout, rule), hints=draw.hints),
                equations.eta,
                terms.alpha,
                equations.smoothing,
                layout.whole,
            )[0]
            for h in (-_STRETCH, _STRETCH)
        )
        density, m1 = (high.cdf - low.cdf) / (2 * _STRETCH), (low.m - high.m) / (2 * _STRETCH)
        return low._replace(density=density, m1=m1)
