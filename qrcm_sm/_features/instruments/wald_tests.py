"""``test_instruments``. Each test adds some of the instruments to a fit, where they do not belong.

They are what the controls and the effects leave of the instruments. The first stage uses as many
as there are endogenous columns, and any others are spare.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._fitted.analysis import Analysis
from ..._fitted.estimate import estimate
from ..._fitted.settings import read_settings
from ..._fitted.wald import wald_table
from ..._formula.design import Design
from ..._messages import InputError, Note, warn_of
from ..._spec.level import LevelSpec
from ..._spec.setup import Setup
from ..._spec.within import SubjectMeans
from ..._types import Array, Mask
from .first_stage import instruments_of

Test = tuple[float, float, float]
"""The statistic, its degrees of freedom and its p-value."""
_NO_TEST = np.nan, np.nan, np.nan


def instrument_tests(analysis: Analysis) -> pd.DataFrame:
    """Work out what ``test_instruments`` reports."""
    setup, count, strength = analysis.setup, len(analysis.spec.endogenous), analysis.fit.of_feature
    if not count:
        raise InputError("This model has no instruments. Write them as in 'y ~ x + [d ~ z]'.")
    cov_type = "jackknife" if analysis.fit.cov_type == "jackknife" else "cluster"
    every = setup.sample.unsort(setup.prepared.of_feature.instruments)
    model, (used, spare) = _Model.of(setup, cov_type), np.hsplit(every, [count])
    tests = {
        "first stage": (strength.least, strength.df, strength.pvalue),
        "no effect": model.without_endogenous().test("no effect", every),
        "overidentification": model.test("overidentification", spare, instruments=used),
        "exogeneity": model.with_means().test("exogeneity", used),
    }
    return pd.DataFrame(tests, ["statistic", "df", "pvalue"], dtype=float).T


@dataclass(frozen=True)
class _Model:
    """Some columns of level 1 and their mask, in place of those of a model."""

    setup: Setup
    cov_type: str
    x: Array
    mask: Mask
    functions: Mask
    """The mask of a further column: every basis function that an endogenous one has."""

    @classmethod
    def of(cls, setup: Setup, cov_type: str) -> _Model:
        mask = setup.spec.as_given(setup.spec.row_level).mask
        return cls(setup, cov_type, setup.sample.x, mask, mask[setup.spec.endogenous].max(axis=0))

    def _with(self, columns: Array) -> _Model:
        mask = np.vstack([self.mask, np.tile(self.functions, (columns.shape[1], 1))])
        return replace(self, x=np.hstack([self.x, columns]), mask=mask)

    def without_endogenous(self) -> _Model:
        columns = self.setup.spec.endogenous
        return replace(self, x=np.delete(self.x, columns, 1), mask=np.delete(self.mask, columns, 0))

    def with_means(self) -> _Model:
        """Add the subjects' means of the endogenous columns, if there are subjects.

        Instruments compare rows only within a subject, so the ordinary fit must do so too.
        """
        spec, sample = self.setup.spec, self.setup.sample
        if not spec.panel:
            return self
        return self._with(SubjectMeans.of(spec, sample).values[:, spec.endogenous][sample.subjects])

    def test(self, name: str, columns: Array, instruments: Array | None = None) -> Test:
        """Test that some further columns have no effect at any quantile."""
        if not columns.size:
            return _NO_TEST
        try:
            larger = self._with(columns)._fitted(instruments)
        except InputError:
            message = f"The test of {name} is NaN, since its own fit failed. Use a smaller basis."
            warn_of([Note(message)])
            return _NO_TEST
        fit, added = larger.fit, np.nonzero(larger.spec.row_level.mask)[0] >= self.x.shape[1]
        if not added.any():
            return _NO_TEST
        found = wald_table([(name, np.eye(len(added))[added])], fit.params, fit.cov).loc[name]
        return found["statistic"], found["df_constraint"], found["pvalue"]

    def _fitted(self, instruments: Array | None) -> Analysis:
        spec, names = self.setup.spec, tuple(map(str, range(self.x.shape[1])))
        level = LevelSpec(1, Design(names, names), spec.row_level.basis, self.mask)
        own = None
        if instruments is not None:
            own = replace(instruments_of(spec), terms=("used",) * instruments.shape[1])
        spec = replace(spec, formula=None, row_level=level, extension=own, lags=None, dynamic=())
        setup = Setup.of(spec, replace(self.setup.sample, x=self.x, instruments=instruments))
        fit, notes = estimate(setup, read_settings(setup, cov_type=self.cov_type))
        for note in (note for note in notes if note.fatal):
            raise InputError(note.message)
        return Analysis(setup, fit)
