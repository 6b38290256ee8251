"""Quantiles, distribution functions and draws from a fit, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fit.record import Fit
from .._messages import InputError, check_choice, show
from .._solver.objective import Objective
from .._solver.threads import serial_blas
from .._spec.new_rows import NewRows, Request
from .._spec.sample import row_gaps
from .._spec.setup import Setup
from .._spec.specification import Specification
from .._types import Array
from .distribution import Fitted, Mixture, blocks, shift_basis, sums

_LEVELS = {"level1": (1,), "level2": (2,), "subject": (1,), "marginal": (1, 2)}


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


def request_for(spec: Specification, which: Any, y: Any = None) -> Request:
    """Return what a kind of prediction needs, refusing one that the model cannot make."""
    check_choice("which", which, tuple(_LEVELS))
    if which == "marginal" and not spec.panel:
        return Request((1,), None, y)
    if which == "subject" and not spec.panel:
        raise InputError("iqr estimates no subject effects. Use which='level1', or fit iqrL.")
    spec.level(max(_LEVELS[which]))
    return Request(_LEVELS[which], "fitted" if which == "subject" else None, y)


def effect_noise(setup: Setup, fit: Fit) -> Array:
    """Return each effect's standard error, were theta and phi known.

    At the true effect, equation 15 is a weighted sum of centred uniforms. This is half the
    range of effects that keeps it within one standard deviation of zero. Unlike a
    formula in the curvature, it holds where a cluster has no root.
    """
    assert fit.effects is not None
    prepared = setup.prepared
    layout, weights = prepared.problem.layout, prepared.problem.layout.row_level.weights
    pairs = fit.dependence.pair_covariances(setup.sample.gaps, weights)
    variance = layout.sum_by_cluster(weights**2 + 24 * pairs)
    variance += sum(level.weights**2 for level in layout.effect_levels)
    objective, eta = Objective(prepared.problem), prepared.eta(fit.params)
    with serial_blas():
        upper, lower = (
            objective.effects(eta, fit.effects / fit.unit, target=side * np.sqrt(variance / 12))
            for side in (1, -1)
        )
    return fit.unit * (upper - lower) / 2


@dataclass(frozen=True)
class Predictor:
    """One kind of prediction for some rows."""

    spec: Specification
    fit: Fit
    rows: NewRows
    request: Request

    @property
    def _count(self) -> int:
        return int(self.rows.keep.sum())

    def fitted(self, number: int, rows: slice = slice(None)) -> Fitted:
        """Return the quantile functions of a level."""
        level = self.spec.level(number)
        coef = level.matrix(self.fit.params[self.spec.place(number)])
        return Fitted(level, self.rows.designs[number][rows] @ coef, self.fit.unit)

    def _shift(self, rows: slice = slice(None)) -> Any:
        """Return what is added at every quantile: any offset, and a fitted subject's effect."""
        offset = 0.0 if self.rows.offset is None else self.rows.offset[rows]
        if self.request.groups != "fitted":
            return offset
        assert self.fit.effects is not None and self.rows.codes is not None
        return offset + self.fit.effects[self.rows.codes[rows]]

    def quantiles(
        self, q: Array, rearrange: bool, noise: Array | None = None, with_errors: bool = False
    ) -> tuple[Array, Array]:
        """Return quantiles and, if asked for, standard errors: a column for each `q`."""
        values = np.empty((self._count, len(q)))
        errors = np.empty_like(values) if with_errors else np.empty((0, 0))
        for rows in blocks(len(values)):
            fitted = [self.fitted(number, rows) for number in self.request.levels]
            for column, quantile in enumerate(q):
                if len(fitted) == 2:
                    found, slopes = _of_sum(fitted[0], fitted[1], quantile, with_errors)
                else:
                    found, slopes = _of_level(fitted[0], quantile, rearrange)
                values[rows, column] = found + self._shift(rows)
                if with_errors:
                    errors[rows, column] = self._errors(rows, slopes, noise)
        return values, errors

    def _errors(self, rows: slice, slopes: dict[int, Array], noise: Array | None) -> Array:
        """Carry the covariance to a quantile whose derivatives in each `a` are `slopes`."""
        designs = {number: self.rows.designs[number][rows] for number in slopes}
        gradient = np.zeros((len(designs[min(designs)]), len(self.fit.params)))
        for number, x in designs.items():
            gradient[:, self.spec.place(number)] = self.spec.level(number).gradient(
                x, slopes[number]
            )
        if noise is None:
            return self.fit.cov.through(gradient).errors()
        assert self.fit.pull is not None and self.rows.codes is not None
        codes = self.rows.codes[rows]
        return np.hypot(
            self.fit.cov.through(gradient - self.fit.pull[codes]).errors(), noise[codes]
        )

    def cdf_and_pdf(self, y: Array) -> Array:
        """Return two columns: the distribution function and the density at `y`."""
        out = np.empty((self._count, 2))
        for rows in blocks(len(out)):
            fitted = [self.fitted(number, rows) for number in self.request.levels]
            r = y[rows] - self._shift(rows)
            if len(fitted) == 1:
                out[rows] = Mixture.of(fitted[0]).cdf_and_pdf(r)
                continue
            for some, mixture, _ in sums(*fitted):
                out[rows][some] = mixture.cdf_and_pdf(r[some])
        return out

    def draws(self, reps: int, rng: np.random.Generator) -> Array:
        """Return a column for each simulated data set. A group shares one V in each."""
        codes = np.arange(self._count) if self.rows.codes is None else self.rows.codes
        fitted = [self.fitted(number) for number in self.request.levels]
        out = np.zeros((self._count, reps))
        times = self.rows.time
        order = np.argsort(codes, kind="stable") if times is None else np.lexsort((times, codes))
        starts = np.append(np.flatnonzero(np.diff(codes[order], prepend=-1)), len(codes))
        gaps = row_gaps(np.arange(float(len(codes))) if times is None else times[order], starts)
        for column in out.T if self._count else ():
            for one in fitted:
                if one.level.number == 2:
                    ranks = rng.random(codes.max() + 1)[codes]
                elif self.fit.dependence.serial:
                    ranks = np.empty(len(codes))
                    ranks[order] = self.fit.dependence.draw(gaps, rng)
                else:
                    ranks = rng.random(len(codes))
                column += one.each_at(ranks)
            column += self._shift()
        return out


def _of_level(fitted: Fitted, q: float, rearrange: bool) -> tuple[Array, dict[int, Array]]:
    b = fitted.level.basis(np.array([q]))
    values = fitted.a @ b[0]
    if rearrange and (crossing := fitted.falls()[:, 0] > 0).any():
        mixture, b = Mixture.of(fitted.take(crossing)), np.repeat(b, len(values), axis=0)
        values[crossing] = mixture.quantile(q, values[crossing])
        b[crossing] = mixture.sensitivity(values[crossing])[0]
    return values, {fitted.level.number: b}


def _of_sum(
    first: Fitted, second: Fitted, q: float, with_slopes: bool
) -> tuple[Array, dict[int, Array]]:
    # Exact for two normal distributions, and a good start for others.
    (m1, q1), (m2, q2) = (one.at(np.array([0.5, q])).T for one in (first, second))
    values = m1 + m2 + np.sign(q - 0.5) * np.hypot(q1 - m1, q2 - m2)
    slopes = {1: np.empty_like(first.a), 2: np.empty_like(second.a)}
    for rows, mixture, other in sums(first, second):
        values[rows] = mixture.quantile(q, values[rows])
        if with_slopes:
            own, by_shift = mixture.sensitivity(values[rows])
            slopes[mixture.main.level.number][rows] = own
            slopes[other.level.number][rows] = by_shift @ shift_basis(other)
    return values, slopes
