"""Refit with the clusters drawn again, or with each left out: the bootstrap and the jackknife.

The delete-one-cluster jackknife is the CV3 of MacKinnon, Nielsen and Webb (2023).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

from qrcm_sm._common.types import Array, Indices
from qrcm_sm._solver.absorbing import objective_for
from qrcm_sm._solver.chunks import Chunk
from qrcm_sm._solver.newton import newton
from qrcm_sm._solver.objective import Point
from qrcm_sm._solver.problem import Layout, Problem
from qrcm_sm._solver.threads import in_order

from .covariance.influence import cluster_covariance, clustered
from .covariance.inverse import is_identified, pseudo_inverse
from .covariance.leverage import variation_by_cluster
from .minimum import Minimum
from .replicates import REPLICATE_TOL

Adjustment = Callable[[Problem, Point], Array | None]
"""What a correction makes of a resample's estimate, or None if it fails."""


# Up to so many clusters the model is refitted without each; with a correction or with absorbed
# effects, up to the second.
REFITS, MOST_REFITS = 30, 200
# With more, as many of the longest steps are refitted, unless they are shorter than this. A step is
# in units of the residuals, and over a short one the loss is quadratic.
_SHORT = 0.02
# Beyond so many clusters, one that holds less than this share of any covariate has its influence.
_STEPS, _SLIGHT = 500, 0.005
# Without the cluster, the loss keeps less than this share of its curvature in some direction.
_FLAT, _NEARLY_FLAT = 1e-6, 0.02
# A cluster's change is a small part of a standard error, so a refit must be closer than usual.
_TOL = 1e-4


@dataclass(frozen=True)
class LeaveOutChanges:
    """The changes in the estimates without each cluster."""

    plain: Array
    """Shape (n_clusters, n_params)."""
    failed: int
    """The refits that did not converge."""
    adjusted: Array | None = None
    """Those in the corrected estimate, if it was asked for and could be found."""
    unknown: Array | None = None
    """Orthonormal columns: the directions that some cluster alone identifies."""


class Refittable(ABC):
    """Any estimator's solution, in the form from which every type of covariance starts."""

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The subjects and their clusters."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """The estimates: `eta`, and then any parameters of dependence."""

    @property
    @abstractmethod
    def influences(self) -> Array:
        """Shape (n_subjects, n_values): each subject's influence on the estimates."""

    @abstractmethod
    def refitter(self) -> Callable[[Array], Array | None]:
        """Return the function that fits again, given the number of copies of each subject.

        That returns None if it fails. Otherwise its first row is the estimates, and any second
        row the corrected ones. Other processes may be sent it.
        """

    def sandwich(self) -> Array:
        """Return the cluster-robust covariance."""
        return cluster_covariance(self.layout, self.influences)

    def inverse_information(self) -> Array | None:
        """Return the covariance that holds if the whole model is right, if there is one."""
        return None

    def leave_one_out(self) -> LeaveOutChanges:
        """Refit without each of the most influential clusters, and linearise for the others."""
        refit, failed = self.refitter(), 0
        changes = -self.layout.sum_by_cluster(self.influences)
        for cluster in np.argsort(-np.linalg.norm(changes, axis=1))[:REFITS]:
            estimates = refit(np.where(self.layout.cluster_codes == cluster, 0.0, 1.0))
            if estimates is None:
                failed += 1
            else:
                changes[cluster] = estimates[0] - self.values
        return LeaveOutChanges(changes, failed)


def bootstrap_draw(
    refit: Callable[[Array], Array | None], clusters: Indices, rng: np.random.Generator
) -> Array | None:
    """Draw the clusters with replacement, given each subject's, and fit again."""
    count = clusters.max() + 1
    return refit(np.bincount(rng.integers(count, size=count), minlength=count)[clusters])


class Refit(NamedTuple):
    """Some of the subjects, and the minimum of their loss."""

    problem: Problem
    point: Point


def refit_minimum(whole: Problem, start: Point, copies: Array, tol: float) -> Refit | None:
    """Fit again from a solution, with so many copies of each subject; None if that fails."""
    layout, kept = whole.layout, copies > 0
    problem = whole.take(np.repeat(kept, layout.sizes), copies)
    alpha = start.alpha[:, kept] if layout.panel else start.alpha
    solution = newton(objective_for(problem), start.eta, alpha, tol)
    return Refit(problem, solution.point) if solution.converged else None


def _resample_estimates(
    whole: Problem, start: Point, adjust: Adjustment | None, copies: Array
) -> Array | None:
    refit = refit_minimum(whole, start, copies, REPLICATE_TOL)
    if not (refit and is_identified(refit.problem.layout, refit.point)):
        return None
    if adjust is None:
        return np.array([refit.point.eta])
    adjusted = adjust(*refit)
    return None if adjusted is None else np.array([refit.point.eta, adjusted])


@dataclass(frozen=True)
class RefittableMinimum(Refittable):
    """The minimum of the loss, with any correction that is to be made in each refit."""

    minimum: Minimum
    adjust: Adjustment | None = None

    @property
    def layout(self) -> Layout:
        return self.minimum.objective.layout

    @property
    def values(self) -> Array:
        return self.minimum.point.eta

    @property
    def influences(self) -> Array:
        return self.minimum.influence.of_subjects()

    def refitter(self) -> Callable[[Array], Array | None]:
        problem, point = self.minimum.prepared.problem, self.minimum.point
        return partial(_resample_estimates, problem, point, self.adjust)

    def sandwich(self) -> Array:
        # This needs no array of all the subjects' influences.
        return clustered(self.layout, self.minimum.influence)

    def leave_one_out(self) -> LeaveOutChanges:
        """Take a Newton step without each cluster, and refit where that may not be enough."""
        layout, threads = self.layout, self.minimum.objective.threads
        changes = -layout.sum_by_cluster(self.influences)
        n_clusters, flat = len(changes), [np.empty((len(self._point.eta), 0))]
        adjust = self.adjust if n_clusters <= MOST_REFITS else None
        refits = set(
            range(n_clusters) if adjust or layout.fixed_effects or n_clusters <= REFITS else ()
        )
        for cluster in () if layout.fixed_effects else self._influential(n_clusters).tolist():
            changes[cluster], directions, is_safe = self._step(cluster)
            flat.append(directions)
            refits |= set() if is_safe else {cluster}
        lengths = np.linalg.norm(changes, axis=1)
        refits |= {
            cluster
            for cluster in np.argsort(-lengths)[:REFITS].tolist()
            if lengths[cluster] > _SHORT
        }
        order, adjusted, failed = sorted(refits), [], 0
        refitted = in_order(lambda cluster: self._refit(cluster, adjust), order, threads)
        for cluster, (point, corrected) in zip(order, refitted, strict=True):
            changes[cluster] = changes[cluster] if point is None else point.eta - self._point.eta
            failed += point is None
            if point and layout.fixed_effects:
                _, singular_values, right = np.linalg.svd(
                    np.linalg.lstsq(self._point.hessian, point.hessian, 1e-15)[0]
                )
                flat.append(right[singular_values <= _FLAT].T)
            adjusted += [] if corrected is None else [corrected]
        on_all = adjust(self.minimum.prepared.problem, self._point) if adjust else None
        complete = on_all is not None and len(adjusted) == n_clusters
        unknown = np.hstack(flat)
        return LeaveOutChanges(
            changes,
            failed,
            adjusted=np.array(adjusted) - on_all if complete else None,
            unknown=orth(unknown, 1e-5) if unknown.size else unknown,
        )

    @cached_property
    def _point(self) -> Point:
        """The minimum with its effects solved closely, so that the clusters' terms add up."""
        point = self.minimum.point
        return self.minimum.objective.at(point.eta, point.alpha, 1e-10, point.smoothing)

    @cached_property
    def _inverse(self) -> Array:
        """What takes a gradient in the kernels' cells to the step that undoes it, negated."""
        layout, hessian = self.minimum.objective.layout, self._point.hessian
        size = np.sqrt(np.abs(np.diag(hessian))) + 1e-150
        inverse = pseudo_inverse(hessian / size / size[:, None], 1e-15) / size / size[:, None]
        return layout.to_cells(inverse.T, equations=True).T

    @cached_property
    def _subjects(self) -> list[Indices]:
        codes = self.minimum.objective.layout.cluster_codes
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def _influential(self, n_clusters: int) -> Indices:
        """Return the clusters that take a notable part of the curvature with them."""
        if n_clusters <= _STEPS:
            return np.arange(n_clusters)
        layout, n_params = self.minimum.objective.layout, len(self._point.eta)
        prepared, threads = self.minimum.prepared, self.minimum.objective.threads
        shares = variation_by_cluster(prepared, slice(None), threads)
        shares /= shares.sum(axis=0) + 1e-300
        rows = np.minimum(layout.sum_by_cluster(layout.sizes.astype(float)), n_params)
        largest_share = np.maximum(shares.max(axis=1), shares.mean(axis=1) * n_params / rows)
        for level in layout.effect_levels:
            leverages = (level.x.array() ** 2).sum(axis=1) * level.weights / level.weights.sum()
            largest_share = np.maximum(largest_share, layout.sum_by_cluster(leverages))
        return np.flatnonzero(largest_share > _SLIGHT)

    def _step(self, cluster: int) -> tuple[Array, Array, bool]:
        """Return Newton's step without a cluster, any flat directions, and whether it is safe."""
        objective, point = self.minimum.objective, self._point
        layout, subjects = objective.layout, self._subjects[cluster]
        runs = np.split(subjects, np.flatnonzero(np.diff(subjects) > 1) + 1)
        by_run = (
            objective.chunk_derivatives(point, Chunk.of(layout.starts, r[0], r[-1] + 1))
            for r in runs
        )
        gradient, hessian = (np.sum(terms, axis=0) for terms in zip(*by_run, strict=True))
        # The step solves (H - H_g) step = g, and this is that equation times the inverse of H.
        remaining = np.eye(len(point.eta)) - self._inverse @ layout.to_eta(hessian)
        linear_step, flat = self._inverse @ gradient, np.empty((len(remaining), 0))
        factors, pivots, _ = dgetrf(remaining)
        if dgecon(factors, 1.0)[0] > _NEARLY_FLAT:
            step, is_safe = dgetrs(factors, pivots, linear_step)[0], True
        else:
            left, sizes, right = np.linalg.svd(remaining)
            curved = sizes > _FLAT
            step, flat = (
                linear_step @ left[:, curved] / sizes[curved] @ right[curved],
                right[~curved].T,
            )
            is_safe = sizes[curved].min(initial=1) > _NEARLY_FLAT
        if layout.location is None:
            return step, flat, is_safe
        # Unpenalised effects are centred again, among the subjects that are left.
        totals = (
            whole - np.tensordot(values[:, subjects], layout.centring[subjects], (1, 0))
            for whole, values in zip(
                self._totals, (point.alpha, point.effect_jacobian), strict=True
            )
        )
        mean, jacobian = (
            total / (layout.centring.sum() - layout.centring[subjects].sum()) for total in totals
        )
        centred = np.eye(len(step)) - layout.location.T @ layout.to_eta(jacobian)
        return centred @ step + mean @ layout.location, centred @ flat, is_safe

    @cached_property
    def _totals(self) -> list[Array]:
        centring, point = self.minimum.objective.layout.centring, self._point
        return [
            np.tensordot(values, centring, (1, 0))
            for values in (point.alpha, point.effect_jacobian)
        ]

    def _refit(self, cluster: int, adjust: Adjustment | None) -> tuple[Point | None, Array | None]:
        """Return the fit without a cluster, and the corrected estimate; None for what fails."""
        problem = self.minimum.prepared.problem
        copies = np.where(problem.layout.cluster_codes == cluster, 0, 1)
        refit = refit_minimum(problem, self._point, copies, _TOL)
        if refit is None:
            return None, None
        return refit.point, adjust(*refit) if adjust else None
