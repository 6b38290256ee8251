"""Run the stages of `fit`: minimise, measure the uncertainty, correct the bias."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import warn
from .._solver.noncrossing import nearest_uncrossed
from .._solver.threads import serial_blas
from .._spec.prepare import Prepared
from .._spec.setup import Setup
from .._types import Array
from .corrections import Correction, correct
from .doubts import point_masses, thin_covariates
from .factored import Covariance
from .minimum import Minimum, constrain, minimise
from .ranks import ranks_at
from .record import Constraints, Fit
from .replicates import generator
from .settings import Settings, check_settings
from .uncertainty import measure


@serial_blas()
def estimate(setup: Setup, settings: Settings) -> Fit:
    """Fit a model, and warn of whatever the result's notes hold."""
    prepared = setup.prepared
    settings, rng = check_settings(settings, setup), generator(settings.rng)
    minimum = free = minimise(prepared, settings)
    binding = None
    if settings.noncrossing:
        minimum, binding = constrain(free, settings)
        # The errors and corrections are the free fit's, unless only the constrained one exists.
        free = free if free.solution.converged else minimum
    spread = measure(free, settings, rng)
    point, solution, last = minimum.point, minimum.solution, minimum.influence
    notes = (*minimum.notes, *spread.notes, *point_masses(setup))
    if settings.cov_type != "asymptotic":
        notes = (*notes, *thin_covariates(setup, minimum.objective.threads))
    fit = Fit(
        **_in_users_units(setup, point.eta, point.alpha, last.u, last.v, spread.covariance),
        cov_type=settings.cov_type,
        method=solution.method,
        converged=bool(solution.converged),
        iterations=solution.iterations,
        losses=[prepared.start.unit * loss for loss in last.losses],
        unit=prepared.start.unit,
        notes=tuple(note.message for note in notes),
        failed_reps=spread.failed,
        dependence=minimum.dependence,
        smoothing=float(point.smoothing),
    )
    if binding is not None and solution.converged:
        added = prepared.start.unit * (sum(last.losses) - sum(free.influence.losses))
        fit = _with_constraints(
            fit, prepared, free.point.eta, binding, added if fit.losses else np.nan
        )
    if settings.bias_correction:
        found = correct(free, spread, settings, setup.sample, rng)
        notes = (*notes, *found.notes)
        fit = _corrected(setup, fit, free, found, settings)
        fit = replace(fit, notes=tuple(note.message for note in notes))
    for note in notes:
        warn(*note)
    return fit


def _corrected(setup: Setup, fit: Fit, free: Minimum, found: Correction, settings: Settings) -> Fit:
    eta, objective, binding = found.eta, free.objective, None
    if settings.noncrossing:
        eta, binding = nearest_uncrossed(objective.layout, eta, free.point.hessian)
    alpha = objective.effects(eta, free.point.alpha, tol=1e-9, smoothing=free.point.smoothing)
    u, v = ranks_at(objective, eta, alpha, free.point.smoothing)
    fit = replace(
        fit,
        **_in_users_units(setup, eta, alpha, u, v, found.covariance),
        converged=fit.converged and found.converged,
        dependence=found.dependence,
        bias_correction=settings.bias_correction,
        uncorrected=fit,
    )
    if binding is None:
        return fit
    return _with_constraints(fit, setup.prepared, found.eta, binding, np.nan)


def _with_constraints(fit: Fit, prepared: Prepared, free: Array, binding: int, added: float) -> Fit:
    moves = np.abs(fit.params - prepared.params(free)) / (fit.cov.errors() + 1e-300)
    return replace(fit, constraints=Constraints(binding, max(added, 0.0), float(moves.max())))


def _in_users_units(
    setup: Setup, eta: Array, alpha: Array, u: Array, v: Array | None, covariance: Array
) -> dict[str, Any]:
    """Return the fields of a `Fit` that a correction changes."""
    prepared, panel = setup.prepared, setup.spec.panel
    return {
        "params": prepared.params(eta),
        "cov": Covariance.of(covariance).through(prepared.jacobian),
        "effects": prepared.effect_units * alpha if panel else None,
        "u": setup.sample.unsort(u),
        "v": v,
    }
