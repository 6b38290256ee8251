"""The stages of `fit`: minimise, measure the uncertainty, correct the bias."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from .._messages import InputError, check_choice, check_count, listing, show, warn
from .._solver import bisection, newton
from .._solver.objective import Objective, Point, Solution
from .._solver.threads import serial_blas, thread_count
from .._spec.level import SYMBOL
from .._spec.prepare import Prepared
from .._spec.sample import Sample
from .._types import Array, Seed
from .bias_analytic import correct_analytically
from .bias_simulation import correct_by_simulation
from .covariance import Influence, influence, is_identified, sandwich
from .factored import Covariance
from .replicates import check_jobs, draw_seed, generator, run_replicates
from .resample import BootstrapDraw, check_splittable, jackknife

_BOOTSTRAP_REPS = 200
_SIMULATION_REPS = 20


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`."""

    method: str
    cov_type: str
    bias_correction: str | None
    start_params: Any
    maxiter: int | None
    tol: float
    reps: int | None
    n_jobs: int | None
    rng: Seed


@dataclass(frozen=True)
class Fit:
    """Estimates in the user's units. Arrays by row are in the user's order."""

    params: Array
    cov: Covariance
    cov_type: str
    method: str
    converged: bool
    iterations: int
    losses: list[float]
    """At the minimum, by level."""
    unit: float
    effects: Array | None
    pull: Array | None
    """By group: a change in the parameters moves the effect by ``-pull @ change``."""
    u: Array | None
    v: Array | None
    notes: tuple[str, ...]
    failed_reps: int = 0
    bias_correction: str | None = None
    uncorrected: Fit | None = None


def estimate(prepared: Prepared, sample: Sample, settings: Settings) -> Fit:
    """Fit a prepared problem, and warn of whatever the result's notes hold."""
    settings = _checked(settings, prepared)
    with serial_blas():
        run = _Run(prepared, sample, settings)
        fit = run.plain()
        if settings.bias_correction:
            fit = run.corrected(fit)
    for message, category in run.warnings:
        warn(message, category)
    return fit


def _checked(settings: Settings, prepared: Prepared) -> Settings:
    check_choice("method", settings.method, ("newton", "bisection"))
    check_choice("cov_type", settings.cov_type, ("cluster", "iqrL", "asymptotic", "bootstrap"))
    correction = settings.bias_correction
    check_choice("bias_correction", correction, (None, "simulation", "analytic", "jackknife"))
    if not isinstance(settings.tol, numbers.Real) or not 0 < settings.tol < 1:
        raise InputError(f"tol must be a small positive number, not {show(settings.tol)}.")
    if correction and not prepared.spec.panel:
        raise InputError("iqr estimates no effects, so it has no such bias. Drop bias_correction.")
    if correction == "jackknife":
        check_splittable(prepared.problem.layout)
        if settings.cov_type not in ("cluster", "bootstrap"):
            raise InputError(
                f"cov_type={settings.cov_type!r} has no form for the jackknife, whose halves share "
                "their groups. Use 'cluster' or 'bootstrap'."
            )
    maxiter, reps = settings.maxiter, settings.reps
    return replace(
        settings,
        maxiter=None if maxiter is None else check_count("maxiter", maxiter, 1),
        reps=None if reps is None else check_count("reps", reps, 2),
        n_jobs=check_jobs(settings.n_jobs),
    )


def _start(prepared: Prepared, start_params: Any) -> Array:
    if start_params is None:
        return prepared.start.eta
    names = prepared.spec.param_names
    if isinstance(start_params, pd.Series) and start_params.index.dtype.kind not in "iu":
        start_params = start_params.reindex(names)
    try:
        eta = prepared.eta(np.asarray(start_params, float).reshape(len(names)))
    except (ValueError, TypeError):
        eta = np.array([np.nan])
    if not (np.abs(eta) < 1e30).all():
        raise InputError(
            f"start_params must hold {len(names)} finite numbers of a plausible size, "
            f"one for each of {listing(names)}."
        )
    return eta


class _Run:
    """One call of `fit`, with the state that its stages share."""

    def __init__(self, prepared: Prepared, sample: Sample, settings: Settings) -> None:
        self.prepared, self.sample, self.settings = prepared, sample, settings
        self.layout, self.rng = prepared.problem.layout, generator(settings.rng)
        self.warnings: list[tuple[str, type[Warning]]] = []
        self.objective = Objective(prepared.problem, thread_count(settings.n_jobs))
        self.solution = self._minimise()
        self.point = self.solution.point
        by_row = settings.cov_type in ("iqrL", "asymptotic")
        self.found = influence(self.objective, self.point, by_row)
        self.failed = 0
        if settings.cov_type == "bootstrap":
            self.covariances = self._bootstrap()
        else:
            self.covariances = [sandwich(self.layout, self.found, settings.cov_type)]

    def _note(self, message: str, category: type[Warning] = EstimationWarning) -> None:
        self.warnings.append((message, category))

    def _minimise(self) -> Solution:
        settings, eta = self.settings, _start(self.prepared, self.settings.start_params)
        solve, most = newton.newton, newton.MAXITER
        if settings.method == "bisection":
            solve, most = bisection.bisection, bisection.MAXITER
        alpha = self.prepared.start.alpha
        if settings.start_params is None:
            eta = newton.pilot_start(self.prepared.problem, eta, alpha, self.objective.threads)
        else:
            eta = newton.shrink_start(self.objective, eta, alpha)
        solution = solve(self.objective, eta, alpha, settings.tol, settings.maxiter or most)
        if not solution.converged:
            self._note(
                f"The fit stopped after {solution.iterations} iterations, short of the minimum, so "
                "do not rely on it. Raise maxiter or tol, or use a smaller basis.",
                ConvergenceWarning,
            )
        return solution

    def _bootstrap(self) -> list[Array]:
        settings, size = self.settings, len(self.point.eta)
        reps, both = settings.reps or _BOOTSTRAP_REPS, settings.bias_correction == "jackknife"
        task = BootstrapDraw(self.prepared.problem, self.point.eta, self.point.alpha, both)
        seed, rows = draw_seed(self.rng), self.prepared.spec.nobs
        runs = run_replicates(
            task, reps, seed, n_jobs=settings.n_jobs, rows=rows, label="Bootstrap"
        )
        self.failed += runs.failed
        if runs.failed:
            self._note(
                f"{runs.failed} of {reps} bootstrap samples could not be fitted and are left out. "
                "A covariate that few groups have is the usual cause; try cov_type='cluster'."
            )
        if len(runs.values) < 2:
            return [np.full((size, size), np.nan)] * 2
        return [np.atleast_2d(np.cov(draws.T)) for draws in np.swapaxes(runs.values, 0, 1)]

    def _note_weak_covariance(self) -> None:
        spec, cov_type = self.prepared.spec, self.settings.cov_type
        for number, count in enumerate(self.found.point_masses, 1):
            if count:
                self._note(
                    f"The level-{number} scale is estimated at zero for {count:,} of the "
                    f"{'rows' if number == 1 else 'groups'}, so the standard errors of "
                    f"{SYMBOL[number]} are not reliable. Use a simpler level {number}"
                    + (", or check the response for ties." if number == 1 else ", or cv=None.")
                )
        if self.solution.converged and not is_identified(self.layout, self.point):
            self._note(
                "The loss is flat in some direction, so the estimates are not unique and have no "
                "standard errors. Use a smaller basis, or merge rare categories."
            )
            self.covariances = [matrix * np.nan for matrix in self.covariances]
        elif cov_type != "asymptotic" and spec.n_groups <= len(spec.param_names):
            self._note(
                f"{spec.n_groups} groups are too few for the covariance of "
                f"{len(spec.param_names)} parameters: it is singular or unreliable. "
                "Use fewer parameters, or cov_type='asymptotic'."
            )
        elif cov_type == "iqrL" and Covariance.of(self.covariances[0]).signs.min() < 0:
            self._note(
                "The 'iqrL' covariance is not positive definite, as happens with few groups, "
                "so some standard errors and tests are missing. Use cov_type='cluster'."
            )

    def _result(self, point: Point, found: Influence, covariance: Array) -> Fit:
        prepared, solution, panel = self.prepared, self.solution, self.layout.has_effects
        unit = prepared.start.unit
        return Fit(
            params=prepared.params(point.eta),
            cov=Covariance.of(covariance).through(prepared.jacobian),
            cov_type=self.settings.cov_type,
            method=solution.method,
            converged=bool(solution.converged),
            iterations=solution.iterations,
            losses=[unit * loss for loss in self.found.losses],
            unit=unit,
            effects=unit * point.alpha if panel else None,
            pull=point.pull @ prepared.triangle if panel else None,
            u=self.sample.unsort(found.u),
            v=found.v,
            notes=tuple(message for message, _ in self.warnings),
            failed_reps=self.failed,
        )

    def plain(self) -> Fit:
        """Return the minimiser of the loss."""
        self._note_weak_covariance()
        return self._result(self.point, self.found, self.covariances[0])

    def corrected(self, plain: Fit) -> Fit:
        """Return the corrected estimates, with the effects solved again at them."""
        method = self.settings.bias_correction
        correct = {"simulation": self._simulation, "analytic": self._analytic}
        eta, covariance, converged = correct.get(str(method), self._jackknife)()
        if not converged:
            self._note(
                f"The {method} bias correction did not converge, so do not rely on it. The groups "
                "may be too short for this model; try a smaller basis. See res.uncorrected.",
                ConvergenceWarning,
            )
        point = self.objective.at(eta, self.point.alpha, 1e-9, self.point.smoothing)
        fit = self._result(point, influence(self.objective, point), covariance)
        converged = converged and plain.converged
        return replace(fit, converged=converged, bias_correction=method, uncorrected=plain)

    def _simulation(self) -> tuple[Array, Array, bool]:
        reps, seed = self.settings.reps or _SIMULATION_REPS, draw_seed(self.rng)
        errors = np.sqrt(np.diag(sandwich(self.layout, self.found, "cluster")))
        found = correct_by_simulation(
            self.layout, self.point, errors, reps, seed, self.settings.n_jobs
        )
        self.failed += found.failed
        if found.failed:
            self._note(
                f"{found.failed} of {reps} simulated data sets could not be fitted and are left "
                "out of the bias correction. Try a smaller basis."
            )
        return found.eta, found.stretch @ self.covariances[0] @ found.stretch.T, found.converged

    def _analytic(self) -> tuple[Array, Array, bool]:
        if any(self.found.point_masses):
            raise InputError(
                "The analytic correction needs a density at both levels, and a fitted scale is "
                "zero. Use a simpler model, or bias_correction='jackknife'."
            )
        found = correct_analytically(self.prepared.problem, self.point)
        if self.layout.sizes.mean() < 5:
            self._note(
                "With fewer than 5 rows to a group the analytic correction overshoots, and can be "
                "worse than none. Use bias_correction='simulation'."
            )
        if found.capped > 0.01:
            self._note(
                f"The analytic correction needs a bounded density, but {found.capped:.0%} of the "
                "fitted quantiles cross or nearly do. Use bias_correction='simulation'."
            )
        return found.eta, found.stretch @ self.covariances[0] @ found.stretch.T, True

    def _jackknife(self) -> tuple[Array, Array, bool]:
        eta, covariance, converged = jackknife(
            self.prepared.problem, self.point, self.found, self.objective.threads
        )
        return eta, self.covariances[1] if len(self.covariances) == 2 else covariance, converged
