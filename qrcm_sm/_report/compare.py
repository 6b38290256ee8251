"""Compare fits by their information criteria."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._messages import InputError, warn
from .._results.results import QRCMResults


def compare(fits: Mapping[Any, QRCMResults] | Iterable[QRCMResults]) -> pd.DataFrame:
    """Tabulate the loss, free parameters, AIC and BIC of some fits, by level.

    Smaller is better. Choose between bases ``bu`` at level 1, and between bases ``cv`` at
    level 2. The effects are not counted as parameters, so the criteria do not compare `iqr`
    with `iqrL`, or penalised with unpenalised effects.

    Parameters
    ----------
    fits : dict or list of results
        Fits of the same rows, response and weights. A dict's keys name them.

    Returns
    -------
    DataFrame
        Indexed by (level, model), with the columns loss, parameters, aic and bic.

    Examples
    --------
    >>> import qrcm_sm as qr
    >>> data = qr.datasets.simulation1(rng=0)
    >>> fits = {bu: qr.iqrL("y ~ x | z", data, "id", bu=bu).fit() for bu in ("u", "qexp(u) + u")}
    >>> qr.compare(fits).loc[1, "bic"].idxmin()
    'qexp(u) + u'
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) else [fits]
        fits = {f"model {place}": fit for place, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, QRCMResults) for fit in fits.values()):
        raise InputError("compare takes a list or dict of results. Call fit() on each model.")
    first_name, first = next(iter(fits.items()))
    for name, fit in fits.items():
        if (fit.nobs, fit._fingerprint) != (first.nobs, first._fingerprint):
            raise InputError(
                f"{first_name!r} ({first.nobs:,} rows) and {name!r} ({fit.nobs:,} rows) differ in "
                "their rows, response or weights, so their losses cannot be compared. Fit both "
                "to the same rows, dropping first any that have missing values."
            )
        if not fit.converged:
            warn(f"{name!r} did not converge, so its loss may be too high.", ConvergenceWarning)
    table = pd.concat(
        [fit._criteria.assign(model=[name] * len(fit.aic)) for name, fit in fits.items()]
    )
    return table.sort_index(kind="stable").set_index("model", append=True)
