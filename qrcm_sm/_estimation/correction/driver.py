"""Search for the parameters whose simulated data sets have the sample's estimating equations.

The draws are the same for all parameters, and no data set is refitted. The search runs on a few
data sets, the pilot. The others are drawn near the root, to measure the pilot's error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from qrcm_sm._common.types import Array
from qrcm_sm._estimation.covariance.inverse import pseudo_inverse
from qrcm_sm._estimation.replicates import Replication, draw_seed, run_replicates, threads_for
from qrcm_sm._solver.problem import Layout

from .bounded import BoxSolution, Linear, least_squares
from .equations import to_equations
from .expected_equations import BLOCK, Sums

# The pilot is the first blocks, as many as give this many subjects.
_PILOT_SUBJECTS = 2000
# Data sets with absorbed effects are solved whole, so a block holds only about so many rows.
_STACKED_ROWS = 1_000_000
# Within this distance, in units of the residuals, the derivatives change by a percent or two.
_NEAR = 0.01
# A correction of more simulated rows than this draws only the data sets that it needs: those that
# leave this noise in every parameter, in standard errors.
_MANY_ROWS, _NOISE = 1_000_000, 0.085
# Its pilot needs only so many subjects to each parameter.
_SUBJECTS_PER_PARAMETER = 60
# With fewer subjects than this to each, control variates would add more noise than they take.
_SUBJECTS_PER_CONTROL = 7


class Block(Protocol):
    """Some data sets from a model. Their draws depend only on the generator."""

    def __call__(self, rng: np.random.Generator, threads: int = 1) -> Sums:
        """Return the sums of their estimating equations."""

    def in_estimate(self, rng: np.random.Generator, threads: int = 1) -> Array:
        """Return the derivative of their mean in the estimate at which they are taken."""

    def with_controls(self, rng: np.random.Generator, threads: int = 1) -> tuple[Sums, Array]:
        """Return their sums, and by subject some others that have mean zero."""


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

    solution: BoxSolution
    weight: Array
    equations: Callable[[Array], Linear]
    """The weighted differences between the simulated equations and the sample's."""
    all_sums: Sums
    """The sums of all the data sets, near the root."""


class Draws(NamedTuple):
    """The data sets to simulate."""

    reps: int
    seed: int
    n_jobs: int | None
    at_most: bool = False
    """Whether fewer will do, if they leave little enough noise."""

    @classmethod
    def of(cls, replication: Replication, usual: int) -> Draws:
        """Take the user's number of data sets, or else at most the `usual`."""
        reps, n_jobs, rng = replication
        return cls(reps or usual, draw_seed(rng), n_jobs, at_most=not reps)


@dataclass
class Driver:
    """The search for a root by simulation, with common random numbers."""

    block: Callable[[Array, int, bool], Block]
    """Of the parameters, the count of data sets, and whether derivatives are wanted."""
    layout: Layout
    draws: Draws
    _seen: dict[bytes, Sums] = field(default_factory=dict)
    _anchor: tuple[Array, Sums] | None = None

    def search(self, space: Coordinates, observed: Array, steps: int, patient: bool = True) -> Root:
        """Match the `observed` equations. Unless `patient`, stop as soon as a stage fails."""
        x, lower, upper = space.box()
        all_sums, target = self.pilot(space.values(x)), observed

        def equations(x: Array) -> Linear:
            sums = self.pilot(space.values(x))
            slopes = space.chain(sums.jacobian / sums.count, x)
            return Linear(weight @ (sums.mean - target), weight @ slopes)

        for tol, last in ((1.0, False), (0.1, False), (0.1, True)):
            weight = space.weight(all_sums.noise)
            solution = least_squares(equations, x, lower, upper, tol, steps)
            distance = np.linalg.norm(solution.linear.jacobian @ (solution.x - x)) / space.priority
            # What matters is how far each parameter moved, and in a wide model those add up.
            near = (
                distance < max(2, np.sqrt(len(x)) / 2) or np.abs(solution.x - x).max() < 3 * _NEAR
            )
            if (tol < 1 and near) or last or not (solution.converged or patient):
                break
            values = space.values(x := solution.x)
            all_sums = self._all_sums(values, solution.linear, weight)
            target = observed - (all_sums.mean - self.pilot(values).mean)
        return Root(solution, weight, equations, all_sums)

    def pilot(self, values: Array) -> Sums:
        """Return the pilot's sums. Nearby points share their derivatives and their squares."""
        if (key := values.tobytes()) not in self._seen:
            # Only the last two points are likely to be asked for again.
            self._seen = dict(list(self._seen.items())[-1:])
            if self._anchor is not None and np.abs(values - self._anchor[0]).max() < _NEAR:
                (sums,) = self._run(self._pilot_block(values, False), self._pilot_blocks)
                sums = replace(self._anchor[1], total=sums.total, by_subject=sums.by_subject)
            else:
                (sums,) = self._run(self._pilot_block(values, True), self._pilot_blocks)
                self._anchor = values, sums
            self._seen[key] = sums
        return self._seen[key]

    def passed_on(self, values: Array, observed: Array, to_estimate: Array) -> Array:
        """Return the change in what has to be matched, for a change in the sample's equations.

        Such a change also moves the estimate, by `to_estimate`, and both sides are taken at the
        estimate. The sample's side follows it at the rate `observed`. The simulated side follows at
        the same rate only if the model is exactly right.
        """
        (total,) = self._run(self._pilot_block(values, True).in_estimate, self._pilot_blocks)
        passed = np.eye(len(total))
        passed[:, : len(to_estimate)] += (observed - total / len(self._pilot_blocks)) @ to_estimate
        return passed

    def _all_sums(self, values: Array, linear: Linear, weight: Array) -> Sums:
        """Return the sums of the pilot and of the other data sets."""
        block, pilot = self.block(values, self._count, False), self.pilot(values)
        others = self._blocks[len(self._pilot_blocks) :]
        if not self._is_large:
            return sum(self._run(block, others), pilot)
        # Subjects are independent, so their differences between two blocks measure the noise.
        (first, second), controls = zip(
            *self._run(block.with_controls, others[:2], summed=False), strict=True
        )
        differences = to_equations(self.layout, first.by_subject - second.by_subject)
        slopes, noise = _regression(np.subtract(*controls), differences)
        to_parameters = pseudo_inverse(linear.jacobian, 1e-9) @ weight
        # The pilot's few data sets lack the controls, so only their squares are kept.
        sums = replace(first + second, squares=pilot.squares, squared=pilot.squared)
        sampling_variances = (to_parameters @ sums.noise * to_parameters).sum(axis=1) + 1e-300
        variance = np.max(
            (to_parameters @ noise * to_parameters).sum(axis=1) / sampling_variances
        ) / (2 * self._count**2)
        others = others[2 : int(np.ceil(min(len(others), variance / _NOISE**2)))]
        if not slopes.any():
            return sum(self._run(block, others), sums)
        sums = replace(sums, total=sums.total - np.sum(controls, axis=(0, 1)) @ slopes)
        return sum(self._run(partial(_less_controls, block, slopes), others), sums)

    @cached_property
    def _count(self) -> int:
        """The data sets in a block."""
        count = min(self.draws.reps, BLOCK)
        if self.layout.fixed_effects:
            return max(2, min(count, _STACKED_ROWS // self.layout.starts[-1]))
        return count

    @property
    def _blocks(self) -> range:
        return range(-(-self.draws.reps // self._count))

    @property
    def _pilot_blocks(self) -> range:
        return self._blocks[: -(-_PILOT_SUBJECTS // (self._count * len(self.layout.sizes)))]

    @property
    def _is_large(self) -> bool:
        rows = self.draws.reps * self.layout.starts[-1]
        return self.draws.at_most and rows > _MANY_ROWS and len(self._pilot_blocks) == 1

    def _pilot_block(self, values: Array, with_jacobian: bool) -> Block:
        subjects = max(_PILOT_SUBJECTS, _SUBJECTS_PER_PARAMETER * len(values))
        needed = max(2, -(-subjects // len(self.layout.sizes)))
        count = min(self._count, needed) if self._is_large else self._count
        return self.block(values, count, with_jacobian)

    def _run(self, task: Callable[..., Any], numbers: range, summed: bool = True) -> list[Any]:
        """Return a task's results on some blocks, or their sum; nothing, if there are no blocks."""
        rows, n_jobs = self._count * self.layout.starts[-1], self.draws.n_jobs
        # Threads beyond one for each block share its pieces.
        threads = max(1, threads_for(n_jobs, rows) // max(len(numbers), 1))
        return run_replicates(
            partial(task, threads=threads),
            numbers,
            self.draws.seed,
            n_jobs=n_jobs,
            rows=rows,
            label="Bias correction",
            summed=summed,
        ).values


def _less_controls(block: Block, slopes: Array, rng: np.random.Generator, threads: int = 1) -> Sums:
    """Return a block's sums, less what its control variates explain."""
    sums, controls = block.with_controls(rng, threads)
    return replace(sums, total=sums.total - controls.sum(axis=0) @ slopes)


def _regression(controls: Array, terms: Array) -> tuple[Array, Array]:
    """Return the slopes of some subjects' terms on their controls, and the squares left over."""
    slopes, (count, width) = np.zeros((controls.shape[1], terms.shape[1])), controls.shape
    if not 0 < width <= count / _SUBJECTS_PER_CONTROL:
        return slopes, terms.T @ terms
    slopes = pseudo_inverse(controls.T @ controls, 1e-12, hermitian=True) @ (controls.T @ terms)
    residuals = terms - controls @ slopes
    return slopes, residuals.T @ residuals * ((count + width) / (count - width))


def whitened(equations: Array, covariance: Array) -> Array:
    """Return mixtures of some equations that are uncorrelated, and in standard errors."""
    ridge = 1e-3 * np.diag(covariance) + 1e-9 * np.diag(covariance).mean() + 1e-100
    return solve_triangular(np.linalg.cholesky(covariance + np.diag(ridge)), equations, lower=True)
