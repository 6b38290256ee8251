"""The two-level model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._messages import refuse_keywords
from .._results.results import PanelQRCMResults
from .._spec.setup import Setup
from .._spec.specification import Options, from_arrays, from_formula
from .base import BaseModel


class PanelQRCM(BaseModel[PanelQRCMResults]):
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
        options = Options(
            panel=True,
            groups=groups,
            bu=bu,
            cv=cv,
            s_theta=s_theta,
            s_phi=s_phi,
            weights=weights,
            missing=missing,
            time=time,
        )
        self._attach(Setup.of(*from_arrays(endog, exog, exog_z, options)))

    @classmethod
    def from_formula(cls, formula: str, data: Any, groups: Any = None, **options: Any) -> PanelQRCM:
        """Build the model from a formula, with the arguments of `iqrL`."""
        return iqrL(formula, data, groups, **options)

    @property
    def s_phi(self) -> pd.DataFrame | None:
        """The mask in use: 1 for each free cell of phi. None with ``cv=None``."""
        for level in self._setup.spec.effect_levels:
            return level.frame(level.mask.astype(int))
        return None


def iqrL(
    formula: str,
    data: Any,
    groups: Any = None,
    *,
    bu: str | Mapping[Any, str] = "slp(u, 3)",
    cv: str | Mapping[Any, str] | None = "qnorm(v)",
    s_theta: Any = None,
    s_phi: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    time: Any = None,
    **unknown: Any,
) -> PanelQRCM:
    """Build the two-level model y = x'beta(U) + z'gamma(V) from a formula.

    Parameters
    ----------
    formula : str
        ``"y ~ x | z"``: level-1 covariates, then level-2 covariates, which must be constant
        within groups. Without ``| z``, level 2 has an intercept only. A formula is code.
    data : DataFrame
        Or a polars frame, or a dict of columns. It is never changed.
    groups : str or array_like
        Each row's subject: the name of a column or index level, or one label for each row.
        A Series is aligned on its index. Required.
    bu : str or dict
        The functions b(u) in beta(u) = theta b(u), separated by ``+``. There is a constant
        unless it says ``0 +``. A dict gives each covariate its own, with the key ``...`` for
        all the others.
    cv : str, dict or None
        The functions c(v) in gamma(v) = phi c(v). There is no constant unless it says
        ``1 +``. None leaves the effects unpenalised, centred at mean zero.
    s_theta, s_phi : array_like or DataFrame, optional
        1 for each free cell of theta or phi, 0 for each fixed at zero. A frame is matched
        by its labels.
    weights : str or array_like, optional
        Weights by row, scaled to mean one. A group's weight is the mean of its rows'.
    subset : array_like or str, optional
        The rows to use: a boolean mask, index labels, or a query such as ``"age > 30"``.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    time : str or array_like, optional
        Orders each group's rows for the jackknife. By default, the other level of a
        two-level index that holds `groups`; otherwise the order of the rows.
    **unknown
        Refused, with the right spelling.

    Returns
    -------
    PanelQRCM
        The model. Call its ``fit``.

    Examples
    --------
    >>> import qrcm_sm as qr
    >>> wages = qr.datasets.wage_panel()
    >>> res = qr.iqrL("lwage ~ union + exper | educ", wages, groups="nr", bu="qnorm(u)").fit()
    >>> res.coef([0.1, 0.9]).round(2)
         Intercept  union  exper
    q
    0.1       0.94   0.13   0.06
    0.9       1.67   0.04   0.04
    """
    refuse_keywords(iqrL, unknown)
    options = Options(
        panel=True,
        groups=groups,
        bu=bu,
        cv=cv,
        s_theta=s_theta,
        s_phi=s_phi,
        weights=weights,
        missing=missing,
        time=time,
        subset=subset,
    )
    return PanelQRCM._around(Setup.of(*from_formula(formula, data, options)))
