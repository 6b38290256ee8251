"""Checks of the fitted model: the test of fit, and quantile crossing."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inference.crossing import Crossing, find_crossing
from .._inference.distribution import Fitted
from .._inference.goodness import FitTest, Ranks, monte_carlo_test
from .._inference.replicates import check_jobs, draw_seed, generator
from .._messages import InputError, check_count, refuse_keywords
from .._spec.columns import Columns, row_subset
from .._types import Mask, Seed
from .base import Estimates


class Diagnostics(Estimates):
    """Methods that look at the rows that were fitted."""

    def _fitted(self, number: int) -> Fitted:
        level, sample = self._spec.level(number), self.model._sample
        coef = level.matrix(self._fit.params[self._spec.place(number)])
        return Fitted(level, (sample.x, sample.z)[number - 1] @ coef, self._fit.unit)

    @cached_property
    def _crossing_lengths(self) -> list[list[float]]:
        """By level: the share of rows that cross, and the mean length."""
        lengths = (self._fitted(level.number).falls()[:, 0] for level in self._spec.levels)
        return [[float((length > 0).mean()), float(length.mean())] for length in lengths]

    def crossing(self, level: int = 1) -> Crossing:
        """Find where the fitted quantile functions decrease.

        Parameters
        ----------
        level : {1, 2}
            1 for each row's x'beta(u), 2 for each group's z'gamma(v).

        Returns
        -------
        Crossing
            Which rows cross, at which quantiles, and over what length.
        """
        fitted = self._fitted(level)
        ranks = (self._fit.u, self._fit.v)[level - 1]
        assert ranks is not None
        return find_crossing(
            fitted, ranks, self.model._sample.index if level == 1 else self._spec.group_labels
        )

    def _chosen_rows(self, subset: Any) -> Mask:
        sample = self.model._sample
        if isinstance(subset, str):
            raise InputError(
                f"The fit does not keep the data's columns. Pass subset=data.eval({subset!r})."
            )
        whole = np.ndim(subset) == 1 and len(subset) == len(sample.rows) != len(sample.index)
        unlabelled = not isinstance(subset, pd.Series) or not subset.index.is_unique
        if whole and unlabelled and pd.api.types.infer_dtype(subset) == "boolean":
            # A mask for the data as they were before rows were dropped.
            subset = pd.Series(subset).to_numpy(bool, na_value=False)[sample.rows]
        chosen = row_subset(subset, Columns(pd.DataFrame(index=sample.index)))
        groups = chosen.sum() if sample.z is None else len(set(np.asarray(sample.codes)[chosen]))
        if groups < 4:
            raise InputError("subset must select rows of at least four groups. Widen it.")
        return chosen[sample.order]

    def test_fit(
        self,
        reps: int = 200,
        *,
        subset: Any = None,
        n_jobs: int | None = None,
        rng: Seed = None,
        **unknown: Any,
    ) -> FitTest:
        """Test that the ranks u and v are independent and uniform, as the model says.

        This is the Monte Carlo Kolmogorov-Smirnov test of the paper's Section 6.1. After a
        bias correction the replicates are drawn from the corrected model, and the statistic,
        like theirs, comes from the minimiser of the loss.

        Parameters
        ----------
        reps : int
            The data sets to simulate and fit. With 0 there is only the statistic.
        subset : array_like, optional
            A boolean mask or index labels: measure the fit on these rows only.
        n_jobs : int, optional
            Cores to use, as in ``fit``. The result does not depend on it.
        rng : int or Generator, optional
            Seeds the replicates.
        **unknown
            Refused, with the right spelling.

        Returns
        -------
        FitTest
            With ``statistic`` and ``pvalue``. A small p-value rejects the model.
        """
        refuse_keywords(self.test_fit, unknown)
        reps, n_jobs = check_count("reps", reps, 0), check_jobs(n_jobs)
        fit, prepared, sample = self._fit, self.model._prepared, self.model._sample
        rows = slice(None) if subset is None else self._chosen_rows(subset)
        ranks, minimiser = Ranks(prepared.problem.layout, rows), fit.uncorrected or fit
        assert minimiser.u is not None
        statistic = ranks.distance(minimiser.u[sample.order], minimiser.v)
        effects = np.empty(0) if fit.effects is None else fit.effects / fit.unit
        seed = draw_seed(generator(rng))
        return monte_carlo_test(
            ranks, statistic, prepared.eta(fit.params), effects, reps, seed, n_jobs
        )
