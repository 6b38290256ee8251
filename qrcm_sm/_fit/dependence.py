"""Dependence among a subject's rows: a normal copula for their ranks U.

A structure is one class. `gaps` holds each sorted row's distance from the row before, in units of
the median gap, and is infinite where a subject starts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg.lapack import dtbtrs

from .._types import Array


class Independence:
    """No dependence, and the interface of the structures that have some."""

    names: tuple[str, ...] = ()
    lags: tuple[tuple[int, ...], ...] = ()
    """The statistics to match: each sums the products of ranks at some lags."""
    start: tuple[float, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    noises = 1
    """The independent uniforms that a row's rank is made from."""

    def correlation(self, params: Array, gaps: Array) -> Array:
        """Return the correlation of qnorm(U) between two rows so far apart."""
        return np.zeros_like(gaps)

    def ranks(self, params: Array, gaps: Array, uniforms: Array) -> Array:
        """Turn `uniforms`, by noise, data set and row, into ranks by data set and row."""
        return uniforms[0]


class AR1(Independence):
    """The correlation is rho^gap."""

    names: tuple[str, ...] = ("rho",)
    lags: tuple[tuple[int, ...], ...] = ((1,),)
    start: tuple[float, ...] = (0.3,)
    lower: tuple[float, ...] = (-0.9,)
    upper: tuple[float, ...] = (0.98,)

    def correlation(self, params: Array, gaps: Array) -> Array:
        return _decay(params[0], gaps)

    def ranks(self, params: Array, gaps: Array, uniforms: Array) -> Array:
        return special.ndtr(_autoregression(params[0], gaps, special.ndtri(uniforms[0])))


class AR1WithNoise(Independence):
    """The correlation is share * rho^gap: the rest of the variance is independent noise."""

    names = ("rho", "share")
    lags = ((1,), (2,), (3, 4), (5, 6, 7, 8))
    start, lower, upper = (0.6, 0.7), (0.0, 0.05), (0.98, 0.99)
    noises = 2

    def correlation(self, params: Array, gaps: Array) -> Array:
        return params[1] * _decay(params[0], gaps)

    def ranks(self, params: Array, gaps: Array, uniforms: Array) -> Array:
        (rho, share), (shocks, noise) = params, special.ndtri(uniforms)
        lasting = _autoregression(rho, gaps, shocks)
        return special.ndtr(np.sqrt(share) * lasting + np.sqrt(1 - share) * noise)


STRUCTURES: dict[str | None, Independence] = {
    None: Independence(),
    "ar1": AR1(),
    "ar1+noise": AR1WithNoise(),
}


def _decay(rho: float, gaps: Array) -> Array:
    size = abs(rho) ** gaps
    if rho >= 0:
        return size
    # A negative number has no fractional power, so the sign is that of the nearest whole gap.
    return np.where(np.nan_to_num(gaps, posinf=0).round() % 2, -size, size)


def _autoregression(rho: float, gaps: Array, shocks: Array) -> Array:
    """Solve z[t] - r[t] z[t - 1] = sqrt(1 - r[t]^2) shocks[t], a banded system."""
    r = _decay(rho, gaps)
    bands = np.array([np.ones_like(r), np.append(-r[1:], 0)])
    return dtbtrs(bands, (shocks * np.sqrt(1 - r * r)).T, uplo="L", diag="U")[0].T


@dataclass(frozen=True)
class Dependence:
    """A structure, by its name in `STRUCTURES`, with values for its parameters."""

    serial: str | None
    params: Array
    errors: Array

    @property
    def structure(self) -> Independence:
        """The class that knows the form."""
        return STRUCTURES[self.serial]

    def table(self) -> pd.DataFrame | None:
        """Return the parameters with their standard errors, if there are any."""
        columns = {"estimate": self.params, "std_err": self.errors}
        return pd.DataFrame(columns, list(self.structure.names), copy=True) if self.serial else None

    def draw(self, gaps: Array, rng: np.random.Generator) -> Array:
        """Return a rank for each sorted row."""
        uniforms = rng.random((self.structure.noises, 1, len(gaps)))
        return self.structure.ranks(self.params, gaps, uniforms)[0]

    def pair_covariances(self, gaps: Array, weights: Array) -> Array:
        """Return by row the covariance of its weighted U with the sum of the earlier ones."""
        total, apart = np.zeros(len(gaps)), np.zeros(len(gaps))
        for lag in range(1, len(gaps)):
            apart = apart[1:] + gaps[1 : len(gaps) - lag + 1]
            r = self.structure.correlation(self.params, apart)
            if np.abs(r).max() < 1e-4:
                break
            total[lag:] += weights[:-lag] * np.arcsin(r / 2) / (2 * np.pi)
        return weights * total


INDEPENDENT = Dependence(None, np.empty(0), np.empty(0))
