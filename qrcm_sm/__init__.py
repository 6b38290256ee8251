"""Quantile regression coefficients modelling for panel data, on statsmodels.

Start with `iqrL` for panel data and `iqr` for a cross-section.
"""

import sys as _sys
from importlib.util import find_spec as _find_spec

if _find_spec(f"{__name__}._core") is None:
    raise ImportError(
        f"qrcm_sm's compiled core is not built in {__path__[0]}. Run "
        "`python -m pip install -e .` at the top of the checkout. If qrcm_sm is installed "
        "already, start Python in another directory, so that the checkout does not hide it."
    )

from . import datasets
from ._api import basis, compare, decompose, table
from ._base_model import load
from ._data.responses import Surv, censored, rounded
from ._messages import InputError
from ._model.cross_section import QRCM, iqr
from ._model.panel import PanelQRCM, iqrL
from ._post.checks.crossing import Crossing
from ._post.checks.goodness import FitTest
from ._results.at_quantile import QuantileResults
from ._results.margins import MarginalEffects
from ._results.population import PopulationQuantiles
from ._results.prediction import Prediction
from ._results.results import PanelQRCMResults, QRCMResults
from ._results.table import RegressionTable
from ._version import __version__ as __version__

__all__ = [
    "QRCM",
    "Crossing",
    "FitTest",
    "InputError",
    "MarginalEffects",
    "PanelQRCM",
    "PanelQRCMResults",
    "PopulationQuantiles",
    "Prediction",
    "QRCMResults",
    "QuantileResults",
    "RegressionTable",
    "Surv",
    "basis",
    "censored",
    "compare",
    "datasets",
    "decompose",
    "iqr",
    "iqrL",
    "load",
    "rounded",
    "table",
]

# Pickles then name the public place, which will not move. A class would lose its source by this.
for _public in (Surv, censored, load, rounded):
    _public.__module__ = __name__
# Pickles from earlier releases look for some classes in modules that have since moved.
for _former, _now in {
    "_inference": "",
    "_inference.crossing": "",
    "_inference.goodness": "",
    "_fit.factored": "._fit.covariance.factored",
    "_post.margins": "._post.average_effects",
}.items():
    _sys.modules[f"{__name__}.{_former}"] = _sys.modules[__name__ + _now]
