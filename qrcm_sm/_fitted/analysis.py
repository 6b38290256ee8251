"""A fit with the model that it came from: the record that every question is put to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fit.record import Fit
from .._messages import AbsentError
from .._predict.rows.request import NewRows
from .._spec.level import LevelSpec
from .._spec.setup import Setup
from .._spec.specification import Specification
from .._types import Array, Indices, Mask
from .absorbed_noise import AbsorbedNoise
from .coefficients import Coefficients
from .row_summaries import RowSummaries


@dataclass(frozen=True)
class Analysis:
    """Estimates, their model, and what follows from both when first asked for."""

    setup: Setup
    fit: Fit
    saved: tuple[Mapping[str, Any], ...] = ({}, {})
    """The values of `summaries` that are known already: its own, then its uncorrected fit's."""

    @property
    def spec(self) -> Specification:
        """The model's description."""
        return self.setup.spec

    @cached_property
    def uncorrected(self) -> Analysis | None:
        """The same before the bias correction, if there was one."""
        plain = self.fit.uncorrected
        return None if plain is None else Analysis(self.setup, plain, self.saved[1:])

    @property
    def stages(self) -> list[Analysis]:
        """The fit itself, and then any uncorrected one."""
        return [self, self.uncorrected] if self.uncorrected else [self]

    @cached_property
    def summaries(self) -> RowSummaries:
        """What it has learnt from its rows."""
        plain = self.uncorrected.summaries if self.uncorrected else None
        return RowSummaries(self.setup, self.fit, plain, self.saved[0])

    def without_rows(self) -> Analysis:
        """Return what summaries and predictions for new rows need."""
        plain = self.fit.uncorrected and replace(self.fit.uncorrected, u=None)
        saved = tuple(stage.summaries.values() for stage in self.stages)
        return Analysis(
            self.setup.without_rows(), replace(self.fit, u=None, uncorrected=plain), saved
        )

    def coefficients(self, level: LevelSpec, shown: Mask | None = None) -> Coefficients:
        """Return a level's free cells with their covariance, to report some covariates."""
        place = self.spec.param_slice(level)
        cov = replace(self.fit.cov, root=self.fit.cov.root[place])
        return Coefficients(
            level, self.fit.params[place], cov, ~level.nuisance if shown is None else shown
        )

    @cached_property
    def absorbed_noise(self) -> AbsorbedNoise:
        """The error in the effects of a model that absorbs some."""
        if self.setup.kept is None:
            raise AbsentError(
                "The standard errors of absorbed effects need the fitted rows, which remove_data() "
                "discarded. predict still works; for standard errors, fit the model again."
            )
        return AbsorbedNoise(self.setup, self.fit)

    def errors_in_rows(
        self, new: NewRows, rows: slice | Indices, with_subjects: bool
    ) -> tuple[Array, Array]:
        """Return how fast some rows' effects fall as the parameters rise, and their own noise."""
        if new.categories is not None:
            found, subjects = self.absorbed_noise, new.subjects[rows] if with_subjects else None
            return found.parts(found.sums(found.errors, new.categories[rows], subjects))
        if not with_subjects:
            return np.zeros(1), np.zeros(1)
        noise, jacobian = self.summaries.effect_noise, self.summaries.effect_jacobian
        assert noise is not None and jacobian is not None
        w, codes = new.w[rows], new.subjects[rows]
        own = np.hypot.reduce(np.einsum("ij,jki->ki", w, noise[:, :, codes]))
        return np.einsum("ij,jik->ik", w, jacobian[:, codes]), own

    def effect_errors(self, effect: int) -> Array:
        """Return the standard error of one effect in each group."""
        if self.spec.absorbed:
            moves, own = self.absorbed_noise.parts(self.absorbed_noise.errors[: self.spec.n_groups])
            return np.hypot(own, self.fit.cov.through(moves).errors())
        noise, jacobian = self.summaries.effect_noise, self.summaries.effect_jacobian
        assert noise is not None and jacobian is not None
        shared = self.fit.cov.through(jacobian[effect]).errors()
        return np.hypot(np.hypot.reduce(noise[effect]), shared)
