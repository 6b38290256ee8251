"""Quantile regression coefficients modelling for panel data, on statsmodels.

Start with `iqrL` for panel data and `iqr` for a cross-section.
"""

from importlib.util import find_spec as _find_spec

if _find_spec(f"{__name__}._core") is None:
    raise ImportError(
        f"qrcm_sm's compiled core is not built in {__path__[0]}. Run "
        "`python -m pip install -e .` at the top of the checkout. If qrcm_sm is installed "
        "already, start Python in another directory, so that the checkout does not hide it."
    )

from . import datasets
from ._api import basis, iqr, iqrL
from ._inference.crossing import Crossing
from ._inference.goodness import FitTest
from ._messages import InputError
from ._model import QRCM, PanelQRCM
from ._report.compare import compare
from ._results.prediction import Prediction
from ._results.results import PanelQRCMResults, QRCMResults
from ._storage.state import load
from ._version import __version__ as __version__

__all__ = [
    "QRCM",
    "Crossing",
    "FitTest",
    "InputError",
    "PanelQRCM",
    "PanelQRCMResults",
    "Prediction",
    "QRCMResults",
    "basis",
    "compare",
    "datasets",
    "iqr",
    "iqrL",
    "load",
]

# Pickles and tracebacks then name the public place, which will not move.
for _public in (InputError, load):
    _public.__module__ = __name__
