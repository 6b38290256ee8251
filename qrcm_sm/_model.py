"""The statsmodels models."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.tools.sm_exceptions import CollinearityWarning

from ._inference.estimate import Settings, estimate
from ._inference.predict import check_quantiles
from ._messages import InputError, RemovedDataError, listing, refuse_keywords, warn
from ._results.results import PanelQRCMResults, QRCMResults
from ._solver.newton import TOL
from ._spec.new_rows import NewRows, Request, fitted_rows, new_rows
from ._spec.prepare import Prepared, prepare
from ._spec.sample import Sample
from ._spec.specification import Options, Specification, from_arrays
from ._storage import state
from ._types import Array, Quantiles, Seed

R = TypeVar("R", bound=QRCMResults)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class _Model(Model, Generic[R]):
    """What the two models share."""

    _results_class: type[R]

    @classmethod
    def _build(cls, spec: Specification, sample: Sample) -> Self:
        model = cls.__new__(cls)
        model._prepare(spec, sample)
        return model

    @classmethod
    def _restore(cls, spec: Specification, sample: Sample | None) -> Self:
        """Return a model that was checked before, with or without its rows."""
        model = cls.__new__(cls)
        model._attach(spec, sample)
        return model

    def _prepare(self, spec: Specification, sample: Sample) -> None:
        self._prepared = prepared = prepare(spec, sample)
        self._attach(prepared.spec, sample)
        if prepared.spec.aliased:
            absorbed = spec.panel and len(spec.levels) == 1
            warn(
                f"Dropped {listing(prepared.spec.aliased)}: collinear with other covariates or "
                f"basis functions{', or absorbed by the unpenalised effects' * absorbed}. "
                "Remove the redundant term, or exclude these cells in the mask.",
                CollinearityWarning,
            )

    def _attach(self, spec: Specification, sample: Sample | None) -> None:
        self._spec, self._rows = spec, sample
        names = spec.levels[0].design.names
        # The rows are checked already, so statsmodels is given only their shape.
        Model.__init__(self, np.zeros(2), np.zeros((2, len(names))), hasconst=False)
        y, x = (None, None) if sample is None else (_read_only(sample.y), _read_only(sample.x))
        self.endog = self.data.endog = self.data.orig_endog = y
        self.exog = self.data.exog = self.data.orig_exog = x
        self.k_constant = self.data.k_constant = int(bool({"Intercept", "const"} & set(names)))
        self.data.ynames, self.data.xnames = spec.response.label, list(names)
        self.data.param_names = list(spec.param_names)
        self.formula = spec.formula

    @property
    def _sample(self) -> Sample:
        if self._rows is None:
            raise RemovedDataError(
                "This needs the rows that were fitted, which remove_data() discarded. "
                "Pass new rows where the method takes them, or fit the model again."
            )
        return self._rows

    @cached_property
    def _prepared(self) -> Prepared:
        return prepare(self._spec, self._sample)

    def _read_rows(self, exog: Any, exog_z: Any, groups: Any, request: Request) -> NewRows:
        if exog is not None or exog_z is not None:
            return new_rows(self._spec, exog, exog_z, groups, request)
        if groups is not None:
            raise InputError("groups labels the rows of exog. Pass exog too, or leave groups out.")
        return fitted_rows(self._spec, self._sample, request)

    def __reduce__(self) -> tuple[Any, ...]:
        return state.reduce(self)

    @property
    def s_theta(self) -> pd.DataFrame:
        """The mask in use: 1 for each free cell of theta. Edit it and pass it to a new model."""
        level = self._spec.level(1)
        return level.frame(level.mask.astype(int))

    def fit(
        self,
        *,
        method: str = "newton",
        cov_type: str = "cluster",
        bias_correction: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float = TOL,
        reps: int | None = None,
        n_jobs: int | None = None,
        rng: Seed = None,
        **unknown: Any,
    ) -> R:
        """Minimise the integrated check loss.

        Parameters
        ----------
        method : {"newton", "bisection"}
            The damped joint Newton method, or the paper's Appendix B, which reaches the same
            minimum far more slowly.
        cov_type : {"cluster", "iqrL", "asymptotic", "bootstrap"}
            The sandwich over groups, which allows serial correlation; R's formula; the
            paper's Theorem 1; or resampled groups.
        bias_correction : {None, "simulation", "analytic", "jackknife"}
            Removes the bias that estimating an effect from few rows causes. Panel models only.
        start_params : array_like, optional
            The free cells, in the order of ``params``. The loss is convex, so they affect
            only the time taken.
        maxiter : int, optional
            The most iterations: by default 500 for Newton's method and 5,000 for bisection.
        tol : float
            The fit has converged when the gradient is this small, in units near its own
            sampling error.
        reps : int, optional
            Replicates: by default 200 for the bootstrap, and 20 for the correction by
            simulation. A value given here serves both.
        n_jobs : int, optional
            Cores to use; -1 is all of them. By default, passes over large data use all that
            the environment allows, and replicates follow ``joblib.parallel_config``. The
            result does not depend on it.
        rng : int or Generator, optional
            Seeds the replicates.
        **unknown
            Refused, with the right spelling.

        Returns
        -------
        QRCMResults or PanelQRCMResults
            The fit.
        """
        refuse_keywords(self.fit, unknown)
        settings = Settings(
            method, cov_type, bias_correction, start_params, maxiter, tol, reps, n_jobs, rng
        )
        return self._results_class(self, estimate(self._prepared, self._sample, settings))

    def predict(self, params: Any, exog: Any = None, q: Quantiles = 0.5) -> Any:
        """Return x'beta(q) at any parameters. The results' ``predict`` does more.

        Parameters
        ----------
        params : array_like
            The free cells, in the order of the results' ``params``.
        exog : DataFrame or array_like, optional
            New rows; by default those of the model.
        q : float or array_like
            Quantiles between 0 and 1.

        Returns
        -------
        Series or DataFrame
            A Series for one quantile, and otherwise a column for each.
        """
        spec, quantiles = self._spec, check_quantiles(q)
        if np.shape(params) != (len(spec.param_names),):
            raise InputError(f"params must have a value for each of {listing(spec.param_names)}.")
        level, rows = spec.level(1), self._read_rows(exog, None, None, Request((1,)))
        theta = level.matrix(np.asarray(params, float)[spec.place(1)])
        return rows.by_quantile(rows.designs[1] @ theta @ level.basis(quantiles).T, q)


class QRCM(_Model[QRCMResults]):
    """The cross-sectional model y = x'beta(U), from arrays. `iqr` takes a formula.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix. As elsewhere in statsmodels, no intercept is added.
    bu, s_theta, weights, groups, missing : optional
        As in `iqr`.
    **unknown
        Refused, with the right spelling.
    """

    _results_class = QRCMResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        bu: str | Mapping[Any, str] = "slp(u, 3)",
        s_theta: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        refuse_keywords(QRCM.__init__, unknown)
        options = Options(False, groups, bu, s_theta, weights, missing)
        self._prepare(*from_arrays(endog, exog, None, options))

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> QRCM:
        """Build the model from a formula, with the arguments of `iqr`."""
        from ._api import iqr

        return iqr(formula, data, **options)


class PanelQRCM(_Model[PanelQRCMResults]):
    """The two-level model y = x'beta(U) + z'gamma(V), from arrays. `iqrL` takes a formula.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The level-1 design matrix. As elsewhere in statsmodels, no intercept is added.
    groups : array_like
        Each row's subject.
    exog_z : array_like, optional
        The level-2 design matrix, with a row for each row of `endog`. By default an intercept.
    bu, cv, s_theta, s_phi, weights, missing, time : optional
        As in `iqrL`.
    **unknown
        Refused, with the right spelling.

    References
    ----------
    Frumento, P., Bottai, M. and Fernández-Val, I. (2021). Parametric modeling of quantile
    regression coefficient functions with longitudinal data. *Journal of the American
    Statistical Association* 116, 783-797.
    """

    _results_class = PanelQRCMResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_z: Any = None,
        *,
        bu: str | Mapping[Any, str] = "slp(u, 3)",
        cv: str | Mapping[Any, str] | None = "qnorm(v)",
        s_theta: Any = None,
        s_phi: Any = None,
        weights: Any = None,
        missing: str = "drop",
        time: Any = None,
        **unknown: Any,
    ) -> None:
        refuse_keywords(PanelQRCM.__init__, unknown)
        options = Options(True, groups, bu, s_theta, weights, missing, cv, s_phi, time)
        self._prepare(*from_arrays(endog, exog, exog_z, options))

    @classmethod
    def from_formula(cls, formula: str, data: Any, groups: Any = None, **options: Any) -> PanelQRCM:
        """Build the model from a formula, with the arguments of `iqrL`."""
        from ._api import iqrL

        return iqrL(formula, data, groups, **options)

    @property
    def s_phi(self) -> pd.DataFrame | None:
        """The mask in use: 1 for each free cell of phi. None with ``cv=None``."""
        level = self._spec.levels[-1]
        return level.frame(level.mask.astype(int)) if level.number == 2 else None
