"""Search for the parameters whose simulated data sets have the sample's estimating equations.

The draws are the same for all parameters, and no data set is refitted. The search runs on a few
data sets, the pilot. The others are drawn near the root, to measure the pilot's error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from ..._solver.bounded import Found, Linear, least_squares
from ..._solver.problem import Layout
from ..._solver.threads import thread_count
from ..._types import Array
from ..resampling.replicates import Task, run_replicates
from .expected_equations import BLOCK, Sums

# The pilot is the first blocks, as many as give this many subjects.
_PILOT_SUBJECTS = 2000
# Data sets with absorbed effects are solved whole, so a block holds only about so many rows.
_STACKED_ROWS = 1_000_000
# Within this distance, in units of the residuals, the derivatives change by a percent or two.
_NEAR = 0.01


class Block(Protocol):
    """Some data sets from a model. Their draws depend only on the generator."""

    def __call__(self, rng: np.random.Generator) -> Sums:
        """Return the sums of their estimating equations."""

    def in_estimate(self, rng: np.random.Generator) -> Array:
        """Return the derivative of their mean in the estimate at which they are taken."""


class Coordinates(Protocol):
    """The terms in which the search moves the parameters."""

    @property
    def priority(self) -> float:
        """How many times `weight` counts an error of one standard error in g."""

    def box(self) -> tuple[Array, Array, Array]:
        """Return the start, and the lower and upper bounds."""

    def values(self, x: Array) -> Array:
        """Return the parameters at `x`."""

    def chain(self, jacobian: Array, x: Array) -> Array:
        """Take a derivative in the parameters to one in the coordinates."""

    def weight(self, noise: Array) -> Array:
        """Return what takes the equations, whose covariance is `noise`, to those in use."""


@dataclass(frozen=True)
class Root:
    """Where a search ended."""

    found: Found
    weight: Array
    equations: Callable[[Array], Linear]
    """The weighted differences between the simulated equations and the sample's."""
    everything: Sums
    """Of all the data sets, near the root."""


@dataclass
class Driver:
    """The data sets of one correction."""

    block: Callable[[Array, int, bool, int], Block]
    """Of the parameters, the count of data sets, whether derivatives are wanted, and threads."""
    layout: Layout
    reps: int
    seed: int
    n_jobs: int | None
    _seen: dict[bytes, Sums] = field(default_factory=dict)
    _anchor: tuple[Array, Sums] | None = None

    def search(self, space: Coordinates, observed: Array, steps: int, patient: bool = True) -> Root:
        """Match the `observed` equations. Unless `patient`, stop as soon as a stage fails."""
        x, lower, upper = space.box()
        everything, target = self.pilot(space.values(x)), observed

        def equations(x: Array) -> Linear:
            sums = self.pilot(space.values(x))
            slopes = space.chain(sums.jacobian / sums.count, x)
            return Linear(weight @ (sums.mean - target), weight @ slopes)

        for tol, last in ((1.0, False), (0.1, False), (0.1, True)):
            weight = space.weight(everything.noise)
            found = least_squares(equations, x, lower, upper, tol, steps)
            moved = np.linalg.norm(found.linear.jacobian @ (found.x - x)) / space.priority
            # What matters is how far each parameter moved, and in a wide model those add up.
            settled = tol < 1 and moved < max(2, np.sqrt(len(x)) / 2)
            if settled or last or not (found.converged or patient):
                break
            x = found.x
            pilot = self.pilot(space.values(x))
            everything = sum(self._run(space.values(x), pilot=False), pilot)
            target = observed - (everything.mean - pilot.mean)
        return Root(found, weight, equations, everything)

    def pilot(self, values: Array) -> Sums:
        """Return the pilot's sums. Nearby points share their derivatives and their squares."""
        if (key := values.tobytes()) not in self._seen:
            # Only the last two points are likely to be asked for again.
            self._seen = dict(list(self._seen.items())[-1:])
            if self._anchor is not None and np.abs(values - self._anchor[0]).max() < _NEAR:
                (sums,) = self._run(values)
                sums = replace(self._anchor[1], total=sums.total, by_subject=sums.by_subject)
            else:
                (sums,) = self._run(values, with_jacobian=True)
                self._anchor = values, sums
            self._seen[key] = sums
        return self._seen[key]

    def passed_on(self, values: Array, observed: Array, to_estimate: Array) -> Array:
        """Return the change in what has to be matched, for a change in the sample's equations.

        Such a change also moves the estimate, by `to_estimate`, and both sides are taken at the
        estimate. The sample's side follows it at the rate `observed`. The simulated side follows at
        the same rate only if the model is exactly right.
        """
        (total,) = self._run(values, with_jacobian=True, task=lambda block: block.in_estimate)
        passed = np.eye(len(total))
        passed[:, : len(to_estimate)] += (observed - total / len(self._blocks(True))) @ to_estimate
        return passed

    @property
    def _count(self) -> int:
        """The data sets in a block."""
        count = min(self.reps, BLOCK)
        if self.layout.ways:
            return max(2, min(count, _STACKED_ROWS // self.layout.starts[-1]))
        return count

    def _blocks(self, pilot: bool) -> range:
        """Return the numbers of the pilot's blocks, or of the others."""
        blocks = range(-(-self.reps // self._count))
        first = -(-_PILOT_SUBJECTS // (self._count * len(self.layout.sizes)))
        return blocks[:first] if pilot else blocks[first:]

    def _run(
        self,
        values: Array,
        pilot: bool = True,
        with_jacobian: bool = False,
        task: Callable[[Block], Task] = lambda block: block,
    ) -> list[Any]:
        """Return the sum of a task over the pilot's blocks or the others; nothing, if none."""
        blocks = self._blocks(pilot)
        # A single block cannot be shared out whole.
        threads = thread_count(self.n_jobs or 1) if len(blocks) == 1 else 1
        return run_replicates(
            task(self.block(values, self._count, with_jacobian, threads)),
            blocks,
            self.seed,
            n_jobs=self.n_jobs,
            rows=self._count * self.layout.starts[-1],
            label="Bias correction",
            summed=True,
        ).values


def whitened(equations: Array, covariance: Array) -> Array:
    """Return mixtures of some equations that are uncorrelated, and in standard errors."""
    ridge = 1e-3 * np.diag(covariance) + 1e-9 * np.diag(covariance).mean() + 1e-100
    return solve_triangular(np.linalg.cholesky(covariance + np.diag(ridge)), equations, lower=True)
