"""Draw a data set from the model, and fit it, in the solver's coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.newton import newton
from .._solver.objective import Objective, Point
from .._solver.problem import Layout, Problem
from .._types import Array
from .dependence import Dependence
from .replicates import REPLICATE_TOL


@dataclass(frozen=True)
class Truth:
    """A model to draw from."""

    layout: Layout
    eta: Array
    effects: Array
    """Used as they are, if there is no level 2."""
    dependence: Dependence
    gaps: Array

    def refit(self, rng: np.random.Generator) -> Point | None:
        """Return the minimum of the loss on one draw, unless the solver fails."""
        layout = self.layout
        ranks = [self.dependence.draw(self.gaps, rng)]
        ranks += [rng.random(len(level.x)) for level in layout.effect_levels]
        parts, hints = [], []
        for level, coef, rank in zip(layout.levels, layout.coefs(self.eta), ranks, strict=True):
            basis, cells = level.basis.kernel.values(np.ascontiguousarray(rank))
            parts.append(np.einsum("ij,ij->i", level.x @ coef, basis))
            hints.append(cells)
        y, alpha = parts[0], parts[-1] if layout.effect_levels else self.effects
        if layout.has_effects:
            y += np.repeat(alpha, layout.sizes)
        solution = newton(
            Objective(Problem(y, layout), hints=hints), self.eta, alpha, REPLICATE_TOL
        )
        return solution.point if solution.converged else None
