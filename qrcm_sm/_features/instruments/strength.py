"""How strong the instruments are: the first stage's F, with the fit's own clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import null_space

from ..._fit.covariance.factored import Covariance
from ..._fit.covariance.influence import cluster_covariance
from ..._fit.covariance.two_way import Ways, sandwiches
from ..._solver.covariates import COLLINEAR
from ..._spec.setup import Setup
from ..._storage.state import saved_as
from ..._types import Array
from .first_stage import FirstStage

# Staiger and Stock's rule of thumb.
WEAK = 10


@saved_as("strength")
@dataclass(frozen=True)
class Strength:
    """For each endogenous column, Sanderson and Windmeijer's F given the other ones."""

    statistics: Array
    df: int
    pvalue: float
    """That of the least."""

    @classmethod
    def of(cls, setup: Setup) -> Strength:
        """Measure a model's instruments."""
        stage: FirstStage = setup.prepared.of_feature
        instruments, count = stage.slopes.shape
        df = instruments - count + 1
        found = np.array([_wald(setup, stage, column) / df for column in range(count)])
        return cls(found, df, float(special.fdtrc(df, setup.spec.n_independent - 1, found.min())))

    @property
    def least(self) -> float:
        """The F that is reported. NaN if the clusters are too few for one."""
        return float(self.statistics.min())


def _wald(setup: Setup, stage: FirstStage, column: int) -> float:
    """Test the instruments that the other columns leave spare, in this column's first stage."""
    others, own = np.delete(stage.slopes, column, axis=1), stage.slopes[:, column]
    # What two-stage least squares on the other endogenous columns leaves of this one.
    mix = np.insert(-np.linalg.lstsq(others, own, None)[0], column, 1)
    spare = null_space(others.T) if others.size else np.eye(len(own))
    residuals = stage.endogenous @ mix - stage.instruments @ (stage.slopes @ mix)
    if np.abs(residuals).max() < COLLINEAR:
        return np.inf
    weights = setup.prepared.problem.layout.row_level.weights
    terms = stage.instruments @ spare * (residuals * weights / weights.sum())[:, None]
    return Covariance.of(_covariance(setup, terms)).distance(own @ spare)


def _covariance(setup: Setup, terms: Array) -> Array:
    """Return that of a sum over the sorted rows."""
    layout, sample = setup.prepared.problem.layout, setup.sample
    if sample.ways is None:
        return cluster_covariance(layout, layout.sum_by_subject(terms))
    chunks = (terms[chunk.rows] for chunk in layout.short_chunks)
    ways = Ways(sample.ways[:, sample.order], setup.spec.maxlags or 0)
    return sandwiches(layout, ways, np.eye(terms.shape[1]), chunks)[0]
