"""The coefficient functions beta(u) and gamma(v), and their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._fit.factored import Covariance
from .._messages import check_fraction
from .._spec.level import LevelSpec
from .._types import Array

_BAND_DRAWS = 40_000


@dataclass(frozen=True)
class Coefficients:
    """One level's free cells with their covariance."""

    level: LevelSpec
    params: Array
    cov: Covariance

    def values(self, b: Array) -> Array:
        """Return theta b, with a row for each row of `b`."""
        return b @ self.level.matrix(self.params).T

    def curves(self, q: Array) -> pd.DataFrame:
        """Return the coefficients, with a row for each quantile."""
        names = list(self.level.design.names)
        return pd.DataFrame(self.values(self.level.basis(q)), pd.Index(q, name="q"), names)

    def gradients(self, b: Array) -> Array:
        """Return the derivatives of `values`, by covariate, row of `b` and free cell."""
        units = np.eye(len(self.level.design.names))
        return np.array([self.level.gradient(unit[None], b) for unit in units])

    def table(self, b: Array, alpha: float, simultaneous: bool = False) -> pd.DataFrame:
        """Return estimates, z tests and intervals, by covariate and then by row of `b`."""
        estimate, gradients = self.values(b).T, self.gradients(b)
        error = np.array([self.cov.through(gradient).errors() for gradient in gradients])
        error[~self.level.mask.any(axis=1)] = np.nan
        critical = np.full((len(error), 1), -special.ndtri(alpha / 2))
        if simultaneous:
            widest = [[self._band(g, e, alpha)] for g, e in zip(gradients, error, strict=True)]
            critical = np.maximum(critical, widest)
        # A coefficient that the basis fixes, such as qnorm at the median, has no test.
        z = estimate / np.where(error > 0, error, np.nan)
        columns = {
            "estimate": estimate,
            "std_err": error,
            "z": z,
            "pvalue": 2 * special.ndtr(-np.abs(z)),
            "lower": estimate - critical * error,
            "upper": estimate + critical * error,
        }
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        table.insert(0, "covariate", np.repeat(self.level.design.names, len(b)))
        return table

    def at_quantiles(self, q: Array, alpha: float, simultaneous: bool = False) -> pd.DataFrame:
        """Return `table` at some quantiles, with a column that holds them."""
        table = self.table(self.level.basis(q), check_fraction("alpha", alpha), simultaneous)
        table.insert(1, "q", np.resize(q, len(table)))
        return table

    def _band(self, gradient: Array, error: Array, alpha: float) -> float:
        """Return the 1 - alpha quantile of the greatest |z| over the quantiles."""
        if not np.isfinite(error).all():
            return np.nan
        if not error.any():
            return 0.0
        root = self.cov.through(gradient[error > 0]).root / error[error > 0, None]
        left, sizes, _ = np.linalg.svd(root, full_matrices=False)
        scaled = (left * sizes)[:, sizes > 1e-8 * sizes[0]]
        # This is a numerical integral, so it has a fixed seed.
        draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, scaled.shape[1]))
        greatest = [np.abs(part @ scaled.T).max(axis=1) for part in np.split(draws, 20)]
        return float(np.quantile(greatest, 1 - alpha))
