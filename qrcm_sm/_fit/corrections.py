"""The last stage of `fit`: correct the bias that estimating the effects causes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._messages import InputError
from .._types import Array
from .bias_analytic import correct_analytically
from .bias_simulation import correct_by_simulation
from .covariance import sandwich
from .minimum import Minimum
from .record import Note
from .replicates import draw_seed
from .resample import jackknife
from .settings import Settings
from .uncertainty import Uncertainty

_SIMULATION_REPS = 20


@dataclass(frozen=True)
class Correction:
    """The corrected `eta`, with its covariance."""

    eta: Array
    covariance: Array
    converged: bool = True
    failed: int = 0
    notes: tuple[Note, ...] = ()


def correct(
    minimum: Minimum, spread: Uncertainty, settings: Settings, rng: np.random.Generator
) -> Correction:
    """Apply the correction that `settings` ask for."""
    method = settings.bias_correction
    if method == "simulation":
        found = _simulation(minimum, spread, settings, draw_seed(rng))
    elif method == "analytic":
        found = _analytic(minimum, spread)
    else:
        found = _jackknife(minimum, spread)
    if found.converged:
        return found
    message = (
        f"The {method} bias correction did not converge, so do not rely on it. The groups "
        "may be too short for this model; try a smaller basis. See res.uncorrected."
    )
    return replace(found, notes=(*found.notes, Note(message, ConvergenceWarning)))


def _simulation(minimum: Minimum, spread: Uncertainty, settings: Settings, seed: int) -> Correction:
    layout, reps = minimum.objective.layout, settings.reps or _SIMULATION_REPS
    errors = np.sqrt(np.diag(sandwich(layout, minimum.influence, "cluster")))
    found = correct_by_simulation(layout, minimum.point, errors, reps, seed, settings.n_jobs)
    notes = []
    if found.failed:
        message = (
            f"{found.failed} of {reps} simulated data sets could not be fitted and are left "
            "out of the bias correction. Try a smaller basis."
        )
        notes.append(Note(message))
    covariance = found.stretch @ spread.covariance @ found.stretch.T
    return Correction(found.eta, covariance, found.converged, found.failed, tuple(notes))


def _analytic(minimum: Minimum, spread: Uncertainty) -> Correction:
    if any(minimum.influence.point_masses):
        raise InputError(
            "The analytic correction needs a density at both levels, and a fitted scale is "
            "zero. Use a simpler model, or bias_correction='jackknife'."
        )
    found, messages = correct_analytically(minimum.prepared.problem, minimum.point), []
    if minimum.objective.layout.sizes.mean() < 5:
        messages.append(
            "With fewer than 5 rows to a group the analytic correction overshoots, and can be "
            "worse than none. Use bias_correction='simulation'."
        )
    if found.capped > 0.01:
        messages.append(
            f"The analytic correction needs a bounded density, but {found.capped:.0%} of the "
            "fitted quantiles cross or nearly do. Use bias_correction='simulation'."
        )
    covariance = found.stretch @ spread.covariance @ found.stretch.T
    return Correction(found.eta, covariance, notes=tuple(map(Note, messages)))


def _jackknife(minimum: Minimum, spread: Uncertainty) -> Correction:
    eta, covariance, converged = jackknife(
        minimum.prepared.problem, minimum.point, minimum.influence, minimum.objective.threads
    )
    return Correction(
        eta, covariance if spread.jackknifed is None else spread.jackknifed, converged
    )
