"""Draw a data set from the model, and fit it, in the solver's coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.newton import newton
from .._solver.objective import Objective, Point
from .._solver.problem import Layout, Problem
from .._types import Array
from .replicates import REPLICATE_TOL


@dataclass(frozen=True)
class Refit:
    """The fit of one simulated data set."""

    objective: Objective
    point: Point
    bases: list[Array]
    """b(U) for each row, and c(V) for each cluster."""


def simulate_and_fit(
    layout: Layout,
    eta: Array,
    effects: Array,
    start: Array,
    rng: np.random.Generator,
) -> Refit | None:
    """Fit from `start` a draw from `eta`. `effects` are reused if there is no level 2."""
    draws = [level.basis.kernel.values(rng.random(len(level.x))) for level in layout.levels]
    parts = [
        np.einsum("ij,ij->i", level.x @ coef, basis)
        for level, coef, (basis, _) in zip(layout.levels, layout.coefs(eta), draws, strict=True)
    ]
    y, alpha = parts[0], parts[1] if layout.effect_levels else effects
    if layout.has_effects:
        y += np.repeat(alpha, layout.sizes)
    objective = Objective(Problem(y, layout), hints=[cells for _, cells in draws])
    solution = newton(objective, start, alpha, REPLICATE_TOL)
    bases = [basis for basis, _ in draws]
    return Refit(objective, solution.point, bases) if solution.converged else None
