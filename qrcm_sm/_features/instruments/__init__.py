"""Instrumental variables, for covariates that are related to the rows' ranks."""

from .hooks import InstrumentHooks
from .terms import Bracket
from .wald_tests import instrument_tests

__all__ = ["Bracket", "InstrumentHooks", "instrument_tests"]
