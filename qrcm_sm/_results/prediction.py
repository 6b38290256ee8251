"""Quantiles, distribution functions and simulated data, on the input's index."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from scipy import special

from .._fit.replicates import generator
from .._messages import check_count, check_fraction, refuse_keywords
from .._post.predict import Predictor, check_quantiles, request_for
from .._types import Quantiles, Seed
from .base import Estimates


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The result of ``get_prediction``.

    Attributes
    ----------
    predicted : Series or DataFrame
        The quantiles, as from ``predict``.
    se : Series or DataFrame
        Their standard errors.
    """

    predicted: pd.Series | pd.DataFrame
    se: pd.Series | pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _table(self, parts: dict[str, Any]) -> pd.DataFrame:
        if self.predicted.ndim == 1:
            return pd.DataFrame({n: part.to_numpy() for n, part in parts.items()}, self.se.index)
        return pd.concat(parts, axis=1)

    def _limits(self, alpha: float) -> dict[str, Any]:
        reach = -special.ndtri(check_fraction("alpha", alpha) / 2) * self.se
        return {"ci_lower": self.predicted - reach, "ci_upper": self.predicted + reach}

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ci_lower and ci_upper: an interval for the quantile, not for a new row."""
        return self._table(self._limits(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return predicted, se, ci_lower and ci_upper; each by quantile if there are several."""
        return self._table({"predicted": self.predicted, "se": self.se, **self._limits(alpha)})


class Predictions(Estimates):
    """Methods that take `which`."""

    def _predictor(
        self, which: str, exog: Any = None, exog_z: Any = None, groups: Any = None, y: Any = None
    ) -> Predictor:
        request = request_for(self._spec, which, y)
        rows = self._setup.read_rows(exog, exog_z, groups, request)
        return Predictor(self._spec, self._fit, rows, request)

    def predict(
        self,
        exog: Any = None,
        q: Quantiles = 0.5,
        which: str = "level1",
        *,
        rearrange: bool = False,
        groups: Any = None,
        exog_z: Any = None,
        **unknown: Any,
    ) -> Any:
        """Predict quantiles.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; by default those that were fitted. A row with a missing value gives NaN.
        q : float or array_like
            Quantiles between 0 and 1.
        which : {"level1", "level2", "subject", "marginal"}
            The quantile of y less the subject's effect, x'beta(q); of the effect, z'gamma(q);
            of y for a subject that was fitted; or of y for a new subject.
        rearrange : bool
            Where a row's quantiles cross, sort its whole quantile function. Marginal quantiles
            never cross.
        groups : str or array_like, optional
            Each new row's subject, if `exog` lacks the column that was fitted as groups.
        exog_z : array_like, optional
            The level-2 design of the new rows, for a model built from arrays.
        **unknown
            Refused, with the right spelling.

        Returns
        -------
        Series or DataFrame
            A value for each row: a Series for one quantile, and otherwise a column for each.
        """
        refuse_keywords(self.predict, unknown)
        quantiles, found = check_quantiles(q), self._predictor(which, exog, exog_z, groups)
        return found.rows.by_quantile(found.quantiles(quantiles, rearrange)[0], q)

    def get_prediction(
        self,
        exog: Any = None,
        q: Quantiles = 0.5,
        which: str = "level1",
        *,
        rearrange: bool = False,
        groups: Any = None,
        exog_z: Any = None,
    ) -> Prediction:
        """Predict quantiles with their standard errors.

        Parameters
        ----------
        exog, q, which, rearrange, groups, exog_z
            As in `predict`.

        Returns
        -------
        Prediction
            For ``which="subject"``, the standard errors include that of the subject's effect.
        """
        quantiles, found = check_quantiles(q), self._predictor(which, exog, exog_z, groups)
        noise = self._analysis.effect_noise if which == "subject" else None
        parts = found.quantiles(quantiles, rearrange, noise, with_errors=True)
        return Prediction(*(found.rows.by_quantile(part, q) for part in parts))

    def _distribution(self, y: Any, exog: Any, which: str, groups: Any, exog_z: Any) -> Any:
        observed = y is None
        if observed:
            # Each level describes its own part of the response.
            y = 0.0 if which == "level2" else ...
        request = request_for(self._spec, which, y)
        uses_effects = observed and self._spec.panel and which in ("level1", "level2")
        wanted = replace(request, groups="fitted") if uses_effects else request
        rows = self._setup.read_rows(exog, exog_z, groups, wanted)
        values = rows.y
        assert values is not None
        if uses_effects:
            assert self._fit.effects is not None
            effects = self._fit.effects[rows.codes]
            values = effects if which == "level2" else values - effects
        found = Predictor(self._spec, self._fit, rows, request).cdf_and_pdf(values)
        return rows.label(found, ["cdf", "pdf"])

    def cdf(
        self,
        y: Any = None,
        exog: Any = None,
        which: str = "level1",
        *,
        groups: Any = None,
        exog_z: Any = None,
    ) -> pd.Series:
        """Evaluate the fitted distribution function, the inverse of `predict`.

        Parameters
        ----------
        y : float, array_like or str, optional
            A value, one for each row, or a column of `exog`. By default what was observed:
            the response less the effect for "level1", the effect for "level2", and otherwise
            the response.
        exog, which, groups, exog_z
            As in `predict`.

        Returns
        -------
        Series
            Where quantiles cross, that of the rearranged quantile function.
        """
        return self._distribution(y, exog, which, groups, exog_z)["cdf"]

    def pdf(
        self,
        y: Any = None,
        exog: Any = None,
        which: str = "level1",
        *,
        groups: Any = None,
        exog_z: Any = None,
    ) -> pd.Series:
        """Evaluate the fitted density.

        Parameters
        ----------
        y, exog, which, groups, exog_z
            As in `cdf`.

        Returns
        -------
        Series
            The derivative of `cdf`, which is never negative.
        """
        return self._distribution(y, exog, which, groups, exog_z)["pdf"]

    def simulate(
        self,
        exog: Any = None,
        which: str | None = None,
        *,
        reps: int | None = None,
        rng: Seed = None,
        groups: Any = None,
        exog_z: Any = None,
    ) -> Any:
        """Draw from the fitted model.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            As in `predict`.
        which : {"level1", "level2", "subject", "marginal"}, optional
            As in `predict`. By default a whole response: "marginal", or "subject" with
            ``cv=None``. The rows of a group share one new effect, and have any fitted serial
            dependence; new rows without groups are independent.
        reps : int, optional
            The number of data sets.
        rng : int or Generator, optional
            Seeds the draws.
        groups, exog_z
            As in `predict`.

        Returns
        -------
        Series or DataFrame
            With `reps`, a column for each data set.
        """
        spec = self._spec
        request = request_for(spec, which or ("subject" if spec.unpenalised else "marginal"))
        if 1 in request.levels:
            spec.refuse_dynamic("simulate", "Draw one period at a time, from predict.")
        serial = 1 in request.levels and self._fit.dependence.serial is not None
        shares = serial or 2 in request.levels
        wanted = replace(
            request, groups=request.groups or ("any" if shares else None), timed=serial
        )
        rows = self._setup.read_rows(exog, exog_z, groups, wanted)
        count = 1 if reps is None else check_count("reps", reps, 1)
        draws = Predictor(spec, self._fit, rows, request).draws(count, generator(rng))
        return rows.label(draws, None if reps is None else range(count), spec.response.label)

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's fitted median, with its subject's effect."""
        return self.predict(which="subject" if self._spec.panel else "level1").rename(None)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._setup.sample.y - self.fittedvalues
