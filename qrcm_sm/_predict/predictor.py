"""Quantiles, distribution functions and draws from a fit, on arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._fit.covariance.factored import Covariance
from .._fit.record import Fit
from .._messages import InputError, check_choice, refuse, show
from .._spec.kinds import Penalised
from .._spec.level import LevelSpec
from .._spec.sample import row_gaps
from .._spec.specification import Specification
from .._types import Array, Indices
from .distributions.fitted import Fitted, blocks
from .distributions.sums import Distribution, distributions
from .rows.request import NewRows, Request


def check_quantiles(q: Any) -> Array:
    """Return `q` as a vector, refusing anything outside (0, 1)."""
    try:
        values = np.atleast_1d(np.asarray(q, float))
    except (ValueError, TypeError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size:
        raise InputError(f"q must be a number or a list of numbers between 0 and 1, not {show(q)}.")
    for value in values[~((values > 0) & (values < 1))]:
        cure = f" For that percentile, write {value / 100:g}." if 1 < value < 100 else ""
        raise InputError(f"q={value:g} is not strictly between 0 and 1.{cure}")
    return values


def request_for(spec: Specification, which: Any, y: Any = None, effect: Any = None) -> Request:
    """Return what a kind of prediction needs, refusing one that the model cannot make."""
    check_choice("which", which, tuple(Penalised.predictions))
    if effect is not None and which != "level2":
        raise InputError("effect= picks among the effects of level 2. Add which='level2'.")
    if which not in spec.kind.predictions:
        refuse(spec.kind.no_effects if which in ("subject", "forecast") else spec.kind.no_level2)
    if which == "forecast":
        refuse(spec.why_not_exogenous("A forecast"), "To forecast, fit without the brackets.")
    levels = spec.kind.predictions[which]
    level = spec.level(max(levels), effect)
    groups = {"subject": "fitted", "forecast": "any"}.get(which)
    return Request(levels, groups, y, effect=level.slope, slopes=not which.startswith("level"))


EffectErrors = Callable[[NewRows, Indices], tuple[Array, Array]]
"""Returns for some rows how fast their effects fall as the parameters rise, and their own noise."""


class RowDistributions(Protocol):
    """The distributions of the response in some rows: predictions, forecasts or paths."""

    @property
    def rows(self) -> NewRows:
        """The rows."""

    def quantiles(self, q: Array) -> Array:
        """Return a column for each quantile."""

    def cdf_and_pdf(self, y: Array) -> Array:
        """Return two columns: the distribution function and the density at `y`."""

    def draws(self, reps: int, rng: np.random.Generator) -> Array:
        """Return a column for each simulated data set."""


@dataclass(frozen=True)
class Predictor:
    """One kind of prediction for some rows."""

    spec: Specification
    fit: Fit
    rows: NewRows
    request: Request

    def fitted(self, level: LevelSpec, rows: slice | Indices = slice(None)) -> Fitted:
        """Return the quantile functions of a level."""
        return Fitted.of(self.spec, self.fit, level, self.rows.designs[level.number][rows])

    def _parts(self, rows: slice = slice(None)) -> list[Fitted]:
        """Return the levels that the prediction adds up."""
        numbers, levels = self.request.levels, self.spec.levels
        if len(numbers) == 1:
            levels = (self.spec.level(max(numbers), self.request.effect),)
        return [self.fitted(level, rows) for level in levels]

    def shift(self, rows: slice | Indices = slice(None)) -> Array:
        """Return what is added at every quantile: any offset, and the effects that are known."""
        offset = np.broadcast_to(
            0.0 if self.rows.offset is None else self.rows.offset, self.rows.count
        )
        offset, absorbed = offset[rows], self.spec.absorbed
        if absorbed and self.rows.categories is not None and self.fit.absorbed is not None:
            offset = offset + absorbed.to_rows(self.fit.absorbed, self.rows.categories[rows].T)
        if self.request.groups != "fitted":
            return offset
        assert self.fit.effects is not None
        effects = self.fit.effects[:, self.rows.subjects[rows]]
        return offset + np.einsum("ij,ji->i", self.rows.w[rows], effects)

    def _distributions(self, rearrange: bool = False) -> Iterator[tuple[Indices, Distribution]]:
        """Yield the rows, a few at a time, with their distribution less `shift`."""
        for block in blocks(self.rows.count, 256 if self.spec.slopes else 2048):
            parts, w = self._parts(block), self.rows.w[block]
            for some, found in distributions(parts, w, self.fit.dependence.correlation, rearrange):
                yield block.start + np.flatnonzero(some), found

    def quantiles(self, q: Array, rearrange: bool = False) -> Array:
        """Return a column for each quantile."""
        values = np.empty((self.rows.count, len(q)))
        for rows, found in self._distributions(rearrange):
            values[rows] = np.transpose([found.quantile(one) for one in q])
        return values + self.shift()[:, None]

    @cached_property
    def joint_cov(self) -> Covariance:
        """That of theta and phi, and then of the effects' correlations."""
        return self.fit.dependence.beside(self.fit.cov)

    def gradients(
        self, q: Array, rearrange: bool = False
    ) -> Iterator[tuple[Indices, int, Array, Array]]:
        """Yield rows, a place in `q`, their quantiles less `shift`, and the gradients of those."""
        size = len(self.fit.params)
        for rows, found in self._distributions(rearrange):
            for column, one in enumerate(q):
                gradient = np.zeros((len(rows), size + len(self.fit.dependence.pairs)))
                in_a, gradient[:, size:] = found.derivatives(one, values := found.quantile(one))
                for part, slopes in zip(found.parts, in_a, strict=True):
                    x = self.rows.designs[part.level.number][rows]
                    gradient[:, self.spec.param_slice(part.level)] = part.level.gradient(x, slopes)
                yield rows, column, values, gradient

    def with_errors(
        self,
        q: Array,
        rearrange: bool,
        effects: EffectErrors | None = None,
    ) -> tuple[Array, Array]:
        """Return `quantiles` and their errors; with those of any fitted `effects` in them."""
        values, errors = np.empty((2, self.rows.count, len(q)))
        for rows, column, found, gradient in self.gradients(q, rearrange):
            own: Array | float = 0.0
            if effects is not None:
                jacobian, own = effects(self.rows, rows)
                gradient[:, : len(self.fit.params)] -= jacobian
            values[rows, column] = found
            errors[rows, column] = np.hypot(self.joint_cov.through(gradient).errors(), own)
        return values + self.shift()[:, None], errors

    def cdf_and_pdf(self, y: Array) -> Array:
        """Return two columns: the distribution function and the density at `y`."""
        out, rest = np.empty((self.rows.count, 2)), y - self.shift()
        for rows, found in self._distributions():
            out[rows] = found.cdf_and_pdf(rest[rows])
        return out

    def draws(self, reps: int, rng: np.random.Generator) -> Array:
        """Return a column for each simulated data set. A group shares its effects in each."""
        out = np.tile(self.shift()[:, None], reps)
        if not len(out):
            return out
        codes, times, dependence = self.rows.subjects, self.rows.time, self.fit.dependence
        order = np.argsort(codes, kind="stable") if times is None else np.lexsort((times, codes))
        starts = np.append(np.flatnonzero(np.diff(codes[order], prepend=-1)), len(codes))
        gaps = row_gaps(np.arange(float(len(codes))) if times is None else times[order], starts)
        parts = self._parts()
        first = parts.pop(0) if 1 in self.request.levels else None
        noises, subjects = dependence.structure.noises if first else 0, codes.max() + 1
        split = noises * len(codes)
        for sets in blocks(reps, 1 + 100_000 // len(codes)):
            block = out[:, sets].T
            uniforms = rng.random((len(block), split + len(parts) * subjects))
            if first:
                by_noise = uniforms[:, :split].reshape(len(block), noises, -1).swapaxes(0, 1)
                ranks = np.empty(block.shape)
                ranks[:, order if dependence.serial else ...] = dependence.row_ranks(gaps, by_noise)
                block += first.each_at(ranks)
            v = uniforms[:, split:].reshape(len(block), len(parts), subjects)
            v = dependence.effect_ranks(v) if len(parts) > 1 else v
            for j, part in enumerate(parts):
                block += self.rows.w[:, j] * part.each_at(v[:, j, codes])
        return out
