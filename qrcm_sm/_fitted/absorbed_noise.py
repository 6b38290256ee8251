"""The error in all the estimated effects of a model that absorbs some.

An effect's noise depends on the whole network of rows that links it to the others, and the inverse
that holds it is too large to form. So it is measured on random draws of the rows' ranks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._fit.record import Fit
from .._predict.distributions.fitted import Fitted
from .._solver.absorbing import Absorbing
from .._solver.fixed_effects import RIDGE, Elimination, FixedEffects
from .._solver.threads import serial_blas
from .._spec.setup import Setup
from .._types import Array, Indices

# These draws give each standard error to about 4%.
_DRAWS, _AT_ONCE = 320, 16
_GRID = (np.arange(16) + 0.5) / 16


@dataclass(frozen=True)
class AbsorbedNoise:
    """A fit with its rows. Arrays by effect have any subjects' first, in the user's units."""

    setup: Setup
    fit: Fit

    @cached_property
    def _objective(self) -> Absorbing:
        assert self.fit.absorbed is not None
        return Absorbing(
            replace(self.setup.prepared.problem, psi=self.fit.absorbed / self.fit.unit)
        )

    @property
    def ways(self) -> FixedEffects:
        """Those of the sorted rows."""
        return self._objective.ways

    @cached_property
    @serial_blas()
    def jacobian(self) -> Array:
        """By effect and parameter, how fast the one falls as the other rises."""
        prepared, fit = self.setup.prepared, self.fit
        values = prepared.solver_values(fit.params, fit.effects)
        point = self._objective.at(*values, 1e-6, fit.smoothing)
        assert point.absorbed is not None
        cells = np.vstack([point.effect_jacobian[0], point.absorbed.jacobian])
        return prepared.problem.layout.to_eta(cells) @ prepared.triangle

    @cached_property
    def _densities(self) -> list[Array]:
        """By level. A category's few rows tell its curvature badly, so these are expectations."""
        return [
            _mean_density(Fitted.of_sample(self.setup, self.fit, lv))
            for lv in self.setup.spec.levels
        ]

    @cached_property
    def system(self) -> Elimination:
        """What takes forces on the effects to their moves, in the solver's units."""
        layout, (first, *upper) = self._objective.layout, self._densities
        extra = RIDGE * self.ways.totals(layout.row_level.weights)
        for density in upper:
            extra[: self.ways.split] += layout.subject_weights * density
        return Elimination(
            self.ways, layout.row_level.weights * first[self.setup.sample.order], extra
        )

    def sums(self, values: Array, categories: Indices, subjects: Indices | None) -> Array:
        """Return for some rows the sum of their effects' `values`, and of any subject's."""
        assert self.setup.spec.absorbed is not None
        total = self.setup.spec.absorbed.to_rows(values[self.ways.split :], categories.T)
        return total if subjects is None else total + values[subjects]

    @cached_property
    def variances(self) -> Array:
        """By effect, its rough part in the variance of a row's sum of free effects.

        Each is that of a category by itself, scaled so that they count the degrees of freedom.
        """
        spec, layout, ways = self.setup.spec, self._objective.layout, self.ways
        weights, density = layout.row_level.weights, self._densities[0][self.setup.sample.order]
        found = ways.totals(weights**2 / 12) / ways.totals(weights * density) ** 2
        assert spec.absorbed is not None
        found[ways.split :] *= (spec.absorbed.n_free + (not spec.panel)) / sum(spec.absorbed.sizes)
        return self.fit.unit**2 * found

    @cached_property
    @serial_blas()
    def errors(self) -> Array:
        """By effect: the `jacobian`, and then a root of its noise, as the effects are reported."""
        ways, both = self.ways, np.hstack([self.jacobian, self.fit.unit * self._draws()])
        if self._objective.layout.constant is not None:
            # Their mean is level 1's constant, whose error is among the parameters'.
            both[ways.blocks[ways.panel]] -= self._objective.shares @ both
        assert self.setup.spec.absorbed is not None
        return np.vstack(self.setup.spec.absorbed.normalised(*np.split(both, [ways.split])))

    def parts(self, errors: Array) -> tuple[Array, Array]:
        """Return the jacobian and the size of the noise, given some sums of `errors`."""
        jacobian, noise = np.split(errors, [len(self.fit.params)], axis=1)
        return jacobian, np.linalg.norm(noise, axis=1)

    def _draws(self) -> Array:
        """Return draws of the effects' errors, over the root of their number."""
        layout, ways, gaps = self._objective.layout, self.ways, self.setup.sample.gaps
        # This is a numerical integral, so it has a fixed seed.
        rng, found = np.random.default_rng(0), []
        for _ in range(_DRAWS // _AT_ONCE):
            u = np.column_stack([self.fit.dependence.draw(gaps, rng) for _ in range(_AT_ONCE)])
            forces = ways.totals(layout.row_level.weights[:, None] * (u - 0.5))
            if layout.penalised:
                v = rng.random((ways.split, _AT_ONCE))
                forces[: ways.split] += layout.subject_weights[:, None] * (v - 0.5)
            found.append(self.system.solve(forces, 1e-3))
        return np.hstack(found) / np.sqrt(_DRAWS)


def _mean_density(fitted: Fitted) -> Array:
    """Return each row's mean density at its own response, in the solver's units."""
    basis = fitted.level.basis
    slopes = fitted.a @ ((basis(_GRID + 0.01) - basis(_GRID - 0.01)) / (0.02 * fitted.unit)).T
    return (1 / np.maximum(np.abs(slopes), 1e-2)).mean(axis=1)
