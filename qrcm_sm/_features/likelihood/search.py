"""Maximise the likelihood, with as many nodes as it needs, and measure its curvature."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from ..._solver.problem import Layout
from ..._types import Array
from .bounds import Bounds
from .integral import Evaluation, Integral

# By the number of effects, the nodes along each. A rule is used once the next one agrees with it.
_NODES = {1: (11, 25, 61, 151), 2: (5, 9, 17, 31), 3: (4, 7, 11)}
# The lengths of steps are in standard errors: one that finer nodes may ask for, and a refit's last.
AGREEMENT, _REFIT_TOL = 0.1, 1e-2


@dataclass(frozen=True)
class Climb:
    """A point on the way up, with an estimate of the information there."""

    integral: Integral
    nodes: int
    point: Array
    found: Evaluation
    information: Array
    iterations: int = 0
    converged: bool = False

    @classmethod
    def start(cls, integral: Integral, point: Array) -> Climb:
        """Begin at the allowed values nearest to some."""
        point = Bounds(integral).nearest_allowed(point, np.eye(len(point)))[0]
        found = integral.at(point, nodes := _NODES[integral.layout.n_effects][0])
        products = found.gradients.T * integral.weights @ found.gradients
        # The products of few subjects' gradients are singular.
        ridge = 0.1 * np.minimum(len(point) / len(found.logs), 1) * np.diag(products) + 1e-2
        return cls(integral, nodes, point, found, products + np.diag(ridge))

    @property
    def height(self) -> float:
        """The log-likelihood, without its constant."""
        return float(self.integral.weights @ self.found.logs)

    @property
    def gradient(self) -> Array:
        """That of `height`."""
        return self.integral.weights @ self.found.gradients

    @cached_property
    def newton(self) -> tuple[Array, Array]:
        """Newton's step within the bounds, and the rows of the constraints that it meets."""
        target = self.point + np.linalg.solve(self.information, self.gradient)
        end, binding = Bounds(self.integral).nearest_allowed(target, self.information)
        return end - self.point, binding

    @property
    def distance(self) -> float:
        """The length of that step, in standard errors."""
        return float(np.sqrt(self.newton[0] @ self.information @ self.newton[0]))

    def at(self, point: Array, nodes: int) -> Climb:
        """Evaluate the likelihood elsewhere, or with other nodes."""
        return replace(self, nodes=nodes, point=point, found=self.integral.at(point, nodes))

    def climbed(self, tol: float, maxiter: int) -> Climb:
        """Go up by the BFGS method. scipy's take no constraints that are found along the way."""
        now = self
        while now.distance > tol and now.iterations < maxiter:
            step = now.newton[0]
            for _ in range(30):
                new, promised = now.at(now.point + step, now.nodes), now.gradient @ step
                # The gradient is more exact than the height, which cannot judge the shortest steps.
                if new.height - now.height > (0.1 * promised if promised > 0.05 else -0.05):
                    break
                step = step / 3
            else:
                break
            information = _updated(now.information, step, now.gradient - new.gradient)
            now = replace(new, information=information, iterations=now.iterations + 1)
        return replace(now, converged=now.distance <= tol)


def _updated(information: Array, step: Array, fall: Array) -> Array:
    """Return the BFGS update, with Powell's damping to keep it positive definite."""
    expected = information @ step
    if fall @ step < 0.2 * (curvature := expected @ step):
        share = 0.8 * curvature / (curvature - fall @ step)
        fall = share * fall + (1 - share) * expected
    return (
        information
        + np.outer(fall, fall) / (fall @ step)
        - np.outer(expected, expected) / curvature
    )


@dataclass(frozen=True)
class Maximum:
    """The solution, in the form from which every type of covariance starts."""

    top: Climb
    """With the nodes that were used for the search, and with the true information."""
    fine: Climb
    """The same point with the next finer nodes."""
    effect_slopes: Array
    """By subject, effect and value: the derivative of the posterior mean."""
    is_peak: bool
    """Whether the likelihood falls in every direction that the bounds allow."""

    @classmethod
    def of(cls, integral: Integral, start: Array, tol: float, maxiter: int) -> Maximum:
        """Climb, and go on with finer nodes while those would move the answer."""
        fine = Climb.start(integral, start)
        for nodes in _NODES[integral.layout.n_effects][1:]:
            top = fine.climbed(tol, maxiter)
            if (fine := top.at(top.point, nodes)).distance < AGREEMENT:
                break
        steps = np.minimum(0.02 / np.sqrt(np.diag(top.information)), 1e-3)
        falls, slopes = [], []
        for step, axis in zip(steps, np.eye(len(steps)), strict=True):
            near = top.at(top.point + step * axis, top.nodes)
            falls.append((top.gradient - near.gradient) / step)
            slopes.append((near.found.means - top.found.means) / step)
        # The likelihood need not fall across a bound, so only its curvature along them counts.
        free = null_space(top.newton[1], 1e-6) if len(top.newton[1]) else np.eye(len(steps))
        sizes, axes = np.linalg.eigh(free.T @ (np.array(falls) + np.transpose(falls)) / 2 @ free)
        axes, across = free @ axes, np.eye(len(steps)) - free @ free.T
        information = axes * np.maximum(sizes, 1e-3) @ axes.T + across * np.abs(sizes).max()
        top, fine = (replace(one, information=information) for one in (top, fine))
        return cls(top, fine, np.stack(slopes, axis=-1), sizes[0] > -1e-4 * sizes[-1] - 1e-2)

    @property
    def layout(self) -> Layout:
        """The subjects and their clusters."""
        return self.top.integral.layout

    @property
    def _last_step(self) -> Array:
        """What the finer nodes add to a search that has ended near the top."""
        near = self.top.converged and self.fine.distance < 1
        return self.fine.newton[0] if near else np.zeros(len(self.top.point))

    @property
    def height(self) -> float:
        """The log-likelihood, without its constant."""
        step = self._last_step
        return (
            self.fine.height + self.fine.gradient @ step - step @ self.fine.information @ step / 2
        )

    def _natural(self, point: Array) -> Array:
        integral = self.top.integral
        return np.append(point[: integral.size], integral.dependence_at(point).params)

    @cached_property
    def values(self) -> Array:
        """`eta`, and then the parameters of dependence."""
        return self._natural(self.top.point + self._last_step)

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """The inverse information along the bounds, and the derivative of `values` in the point."""
        binding, point = self.top.newton[1], self.top.point
        free = null_space(binding, 1e-6) if len(binding) else np.eye(len(point))
        inverse = free @ np.linalg.inv(free.T @ self.top.information @ free) @ free.T
        nudged = [self._natural(point + h) for h in 1e-7 * np.eye(len(point))]
        return inverse, (nudged - self._natural(point)).T / 1e-7

    @property
    def moves(self) -> Array:
        """Each subject's influence on `values`."""
        (inverse, slopes), weights = self._inverse, self.top.integral.weights
        return weights[:, None] * self.fine.found.gradients @ (slopes @ inverse).T

    @property
    def model_covariance(self) -> Array:
        """The inverse information."""
        inverse, slopes = self._inverse
        return slopes @ inverse @ slopes.T

    def refit(self, copies: Array) -> Array | None:
        """Return `values` with so many copies of each subject; None if that fails."""
        start = replace(self.top, integral=self.top.integral.with_copies(copies), iterations=0)
        found = start.climbed(_REFIT_TOL, 100)
        moved = self._natural(found.point + found.newton[0]) - self._natural(self.top.point)
        return self.values + moved if found.converged else None
