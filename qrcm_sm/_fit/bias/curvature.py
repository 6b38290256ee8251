"""Standard errors for equations that bend sharply in one parameter, a variance near its bound.

Derivatives at the solution then mislead in both directions. Away from the bound, the other
parameters move ever faster as the variance falls. At the bound the equations are nearly flat, but
only for a short way. So that direction is measured by a secant, over about two standard errors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._solver.bounded import Found, Linear, least_squares
from ..._types import Array
from ..covariance.inverse import pseudo_inverse

# Between so many standard errors from the bound, the secant gives way to the derivatives.
_NEAR, _FAR = 2.0, 5.0


def influence_near_a_bound(
    found: Found, equations: Callable[[Array], Linear], place: int, bound: float
) -> Array:
    """Return the change in a solution for a change in its residuals, which have unit variance."""
    moves = pseudo_inverse(found.linear.jacobian, 1e-9)
    error = float(np.linalg.norm(moves[place]))
    if not (distance := (found.x[place] - bound) / (error + 1e-300)) < _FAR or not error:
        return moves
    along, reach = moves @ moves[place] / error, min(distance, _NEAR)
    if distance > 1:
        secant = _towards(found, equations, place, reach * along) / reach
    else:
        secant = along * _reach_away(found, equations, place, along) / 2
    share = min(1, (_FAR - distance) / (_FAR - _NEAR))
    return moves + share * np.outer(secant - along, moves[place] / error)


def _towards(found: Found, equations: Callable[[Array], Linear], place: int, step: Array) -> Array:
    """Return how far the best of the other parameters fall, as the variance falls by its `step`."""
    x, free = found.x - step, np.where(np.arange(len(step)) == place, 1e-12, np.inf)
    best = least_squares(equations, x, x - free, x + free, 0.5, 6)
    return found.x - best.final if best.converged else step


def _reach_away(
    found: Found, equations: Callable[[Array], Linear], place: int, along: Array
) -> float:
    """Return the multiple of `along`, up to two, at which the equations reject."""

    def misfit(now: Linear) -> float:
        others = np.delete(now.jacobian, place, axis=1)
        left = now.residual - others @ np.linalg.lstsq(others, now.residual, 1e-9)[0]
        return float(left @ left)

    # No parameter is tried further away than the spread of the residuals.
    reach, start = min(2, 1 / np.abs(along).max()), misfit(found.linear)
    for _ in range(8):
        if (rise := misfit(equations(found.x + reach * along)) - start) < 6:
            break
        reach *= max(0.3, (4 / rise) ** (1 / 3))
    # If they do not reject there yet, the rise is taken to be quadratic from there on.
    return float(min(2, reach * max(1, 4 / max(rise, 1e-9)) ** 0.5))
