"""The functions that take formulas, under the names that R's qrcm gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ._inference.predict import check_quantiles
from ._messages import check_choice, refuse_keywords
from ._model import QRCM, PanelQRCM
from ._spec.basis import build_basis
from ._spec.expression import caller_names
from ._spec.specification import Options, from_formula
from ._types import Quantiles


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
    options = Options(True, groups, bu, s_theta, weights, missing, cv, s_phi, time, subset)
    return PanelQRCM._build(*from_formula(formula, data, options))


def iqr(
    formula: str,
    data: Any,
    *,
    bu: str | Mapping[Any, str] = "slp(u, 3)",
    s_theta: Any = None,
    weights: Any = None,
    groups: Any = None,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> QRCM:
    """Build the cross-sectional model y = x'beta(U) from a formula.

    Parameters
    ----------
    formula : str
        ``"y ~ x"``.
    data : DataFrame
        As in `iqrL`.
    bu, s_theta, weights : optional
        As in `iqrL`.
    groups : str or array_like, optional
        Clusters for the covariance. They do not change the estimates.
    subset, missing : optional
        As in `iqrL`.
    **unknown
        Refused, with the right spelling.

    Returns
    -------
    QRCM
        The model. Call its ``fit``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import qrcm_sm as qr
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> qr.iqr("foodexp ~ income", engel, bu="qnorm(u)").fit().theta.round(2)
                   1  qnorm(u)
    Intercept  87.07    -19.67
    income      0.55      0.12
    """
    refuse_keywords(iqr, unknown)
    options = Options(False, groups, bu, s_theta, weights, missing, subset=subset)
    return QRCM._build(*from_formula(formula, data, options))


def basis(formula: str, q: Quantiles, level: int = 1) -> pd.DataFrame:
    """Evaluate a basis formula, to see the functions that it stands for.

    Parameters
    ----------
    formula : str
        What would be passed as ``bu`` or ``cv``.
    q : float or array_like
        Quantiles between 0 and 1.
    level : {1, 2}
        1 reads the formula as ``bu``, and 2 as ``cv``.

    Returns
    -------
    DataFrame
        A row for each quantile and a column for each function.

    Examples
    --------
    >>> import qrcm_sm as qr
    >>> qr.basis("plf(u, knots=c(0.5))", [0.25, 0.75])
            1  plf1  plf2
    q
    0.25  1.0  0.25  0.00
    0.75  1.0  0.50  0.25
    """
    check_choice("level", level, (1, 2))
    functions, quantiles = build_basis([formula], level, caller_names())[0], check_quantiles(q)
    return pd.DataFrame(functions(quantiles), pd.Index(quantiles, name="q"), list(functions.names))
