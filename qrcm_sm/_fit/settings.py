"""The arguments of `fit`, and their checks."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

from .._messages import InputError, check_choice, check_count, show
from .._spec.prepare import Prepared
from .._types import Seed
from .replicates import check_jobs
from .resample import check_splittable


@dataclass(frozen=True, kw_only=True)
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


def check_settings(settings: Settings, prepared: Prepared) -> Settings:
    """Refuse settings that have no meaning, or none for this model."""
    check_choice("method", settings.method, ("newton", "bisection"))
    check_choice("cov_type", settings.cov_type, ("cluster", "iqrL", "asymptotic", "bootstrap"))
    correction = settings.bias_correction
    check_choice("bias_correction", correction, (None, "simulation", "analytic", "jackknife"))
    if not isinstance(settings.tol, numbers.Real) or not 0 < settings.tol < 1:
        raise InputError(f"tol must be a small positive number, not {show(settings.tol)}.")
    if correction and not prepared.spec.panel:
        raise InputError("iqr estimates no effects, so it has no such bias. Drop bias_correction.")
    if correction in ("simulation", "analytic"):
        prepared.spec.refuse_dynamic(f"The {correction} correction", "Use 'jackknife'.")
    if correction == "jackknife":
        if prepared.spec.unordered_time:
            raise InputError(f"The jackknife splits by time. {prepared.spec.unordered_time}")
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
