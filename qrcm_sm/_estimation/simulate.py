"""Draw a data set from the model, and fit it, in the solver's coordinates.

Each row keeps all that is known of it: its entry, the spacing of its visits, and the end of its
follow-up if it reached that. Otherwise the end is drawn, given that it came later, from a Cox
model of the censored rows. The same serves the first visit, in reversed time.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.duration.hazard_regression import PHReg

from qrcm_sm._common.types import Array, Hints, Mask
from qrcm_sm._solver.absorbing import objective_for
from qrcm_sm._solver.newton import newton
from qrcm_sm._solver.problem import Layout, Problem, Recording

from .dependence.copulas import Dependence
from .ranks import Ranks, rank_limits
from .replicates import REPLICATE_TOL

# The Cox model is fitted to at most so many rows, and needs so many censored ones a covariate.
_COX_ROWS, _CASES = 2000, 10
# In the solver's units, a residual beyond this is an outlier.
_FAR = 3.0


@dataclass(frozen=True)
class _Ends:
    """The distribution of each row's end of follow-up, given what was seen."""

    seen: Array
    reached: Mask
    risk: Array
    times: Array
    hazard: Array
    """Breslow's cumulative hazard: before the first of `times`, and then at each."""

    @classmethod
    def of(cls, seen: Array, reached: Mask, x: Array) -> _Ends:
        # Breslow's estimate. PHReg has it too, but in a loop that takes 0.5 s for 20,000 rows.
        risk, order = _relative_risks(seen, reached, x), np.argsort(seen, kind="stable")
        times, counts = np.unique(seen[reached], return_counts=True)
        at_risk = np.cumsum(risk[order][::-1])[::-1][np.searchsorted(seen[order], times)]
        return cls(seen, reached, risk, times, np.append(0, np.cumsum(counts / at_risk)))

    def draw(self, rng: np.random.Generator) -> Array:
        survived = self.hazard[np.searchsorted(self.times, self.seen)]
        index = np.searchsorted(self.hazard[1:], survived + rng.exponential(1 / self.risk))
        return np.where(self.reached, self.seen, np.append(self.times, np.inf)[index])


def _relative_risks(seen: Array, reached: Mask, x: Array) -> Array:
    rows = slice(None, None, 1 + len(seen) // _COX_ROWS)
    axes, singular_values, directions = np.linalg.svd(
        x[rows] - x[rows].mean(axis=0), full_matrices=False
    )
    x = (x - x[rows].mean(axis=0)) @ directions[singular_values > 1e-6 * np.sqrt(len(axes))].T
    if not x.size or reached[rows].sum() < _CASES * x.shape[1]:
        return np.ones(len(seen))
    with warnings.catch_warnings(action="ignore"):
        model = PHReg(seen[rows] - seen.min(), x[rows], reached[rows])
        params = model.fit(method="bfgs").params
    return np.exp(np.clip(np.nan_to_num(x @ params), -20, 20))


@dataclass(frozen=True)
class FollowUp:
    """A cross-section's entries, visits and ends."""

    problem: Problem
    entry_ranks: Array
    origin: Array
    """From which follow-up is timed: the entry, where there is one."""
    visit: Array
    spacing: Array
    first: _Ends
    last: _Ends

    @classmethod
    def of(cls, problem: Problem, eta: Array) -> FollowUp:
        """Learn from a sample, and the model that it will be drawn from."""
        assert problem.limits is not None
        y, x = problem.y, problem.layout.row_level.x.array()
        lo, hi, entry = y + problem.limits.T
        left, right = np.isinf(lo), np.isinf(hi)
        lo, hi = np.where(left, y, lo), np.where(right, y, hi)
        earliest = min(lo.min(), entry[entry > -np.inf].min(initial=np.inf))
        origin = np.where(np.isfinite(entry), entry, earliest)
        # A row with one limit takes the spacing of a row that has two.
        spacing, open_ended = hi - lo, left | right
        spacing[open_ended] = np.resize(spacing[~open_ended], open_ended.sum())
        ends = _Ends.of(-lo, left, x), _Ends.of(hi - origin, right, x)
        entry_ranks = rank_limits(problem, eta, np.empty((1, 0)))[2]
        return cls(problem, entry_ranks, origin, lo, spacing, *ends)

    def after_entry(self, u: Array) -> Array:
        """Turn uniforms into the ranks of rows that lasted until their entry."""
        return self.entry_ranks + u * (1 - self.entry_ranks)

    def observe(self, y: Array, rng: np.random.Generator) -> Problem:
        """Return what would be seen of some true values."""
        assert self.problem.limits is not None
        entry = self.problem.y + self.problem.limits[:, 2]
        ends = -self.first.draw(rng), self.origin + self.last.draw(rng)
        seen, limits = Recording(*ends, self.visit, self.spacing).record(np.maximum(y, entry))
        limits[:, 2] = entry - seen
        return Problem(seen, self.problem.layout, limits)


@dataclass(frozen=True)
class Draw:
    """The data set that some ranks make."""

    layout: Layout
    ranks: list[Array]
    """By level."""
    y: Array
    alpha: Array
    """Zero if the effects are unpenalised, which is all the same to a fit."""
    hints: list[Hints]

    @classmethod
    def at(cls, layout: Layout, eta: Array, u: Array, v: Array) -> Draw:
        """Evaluate each level at its ranks, of shapes (n_rows,) and (n_effects, n_subjects)."""
        ranks = [np.ascontiguousarray(of_level) for of_level in (u, *v)]
        levels = zip(layout.levels, layout.coefs(eta), ranks, strict=True)
        found = [level.quantiles(coef, at) for level, coef, at in levels]
        (y, *effects), hints = [values for values, _ in found], [cells for _, cells in found]
        if effects:
            alpha = np.array(effects)
            return cls(layout, ranks, y + layout.to_rows(alpha, layout.whole), alpha, hints)
        shape = layout.n_effects, len(layout.sizes) if layout.panel else 0
        return cls(layout, ranks, y, np.zeros(shape), hints)

    @cached_property
    def bases(self) -> list[Array]:
        """By level, the basis at each rank."""
        return [level.basis(at) for level, at in zip(self.layout.levels, self.ranks, strict=True)]

    def rough_effects(self, eta: Array) -> Array:
        """Return a start for the effects at `eta`: the true ones, moved by the mean residual."""
        layout, level, start = self.layout, self.layout.row_level, self.alpha.copy()
        if layout.panel:
            residuals = self.y - level.x @ (layout.coefs(eta)[0] @ level.basis.mean)
            residuals -= layout.to_rows(start, layout.whole) if layout.effect_levels else 0
            start[0] += layout.sum_by_subject(residuals.clip(-_FAR, _FAR)) / layout.sizes
        return start


def recorded(y: Array, layout: Layout, rule: Recording | None) -> Problem:
    """Return the problem that some true values make, once any rule has censored them."""
    if rule is None:
        return Problem(y, layout)
    seen, limits = rule.record(y)
    return Problem(seen, layout, limits)


@dataclass(frozen=True)
class Simulator:
    """A model to draw from."""

    layout: Layout
    eta: Array
    dependence: Dependence
    gaps: Array
    censor: Recording | FollowUp | None = None

    def _draw(self, rng: np.random.Generator) -> tuple[Problem, Draw]:
        layout, u = self.layout, self.dependence.draw(self.gaps, rng)
        v = self.dependence.effect_ranks(rng.random((len(layout.effect_levels), len(layout.sizes))))
        if not isinstance(self.censor, FollowUp):
            draw = Draw.at(layout, self.eta, u, v)
            return recorded(draw.y, layout, self.censor), draw
        draw = Draw.at(layout, self.eta, self.censor.after_entry(u), v)
        return self.censor.observe(draw.y, rng), draw

    def refit(self, rng: np.random.Generator) -> Ranks | None:
        """Return the ranks in a fit of one draw, unless the solver fails."""
        problem, draw = self._draw(rng)
        objective = objective_for(problem, hints=draw.hints)
        solution = newton(objective, self.eta, draw.alpha, REPLICATE_TOL)
        return Ranks.at(problem, solution.point) if solution.converged else None
