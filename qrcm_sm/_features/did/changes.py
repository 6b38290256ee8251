"""Changes-in-changes (Athey and Imbens 2006), with a cluster bootstrap.

A cohort's response y in its last untreated period s becomes Q_t(F_s(y)) in period t. There F and Q
are the sample distribution and quantile functions of the rows that are still untreated at t.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from qrcm_sm._common.messages import InputError, Note, listing
from qrcm_sm._common.types import Array, Indices
from qrcm_sm._estimation.covariance.factored import Covariance
from qrcm_sm._estimation.replicates import Replication, draw_seed, run_replicates
from qrcm_sm._features.population import measured
from qrcm_sm._formulas.basis.statistics import GINI, is_quantile
from qrcm_sm._formulas.model.scale import Scale
from qrcm_sm._postestimation.analysis import Analysis

from .controls import control_columns
from .curves import Curves
from .policy import Policy, fitted_weights, policy_of

# The relative error of a bootstrap standard error is then 5%.
REPS = 200
# A warning needs this share of a cohort outside its comparison group's range, beyond the
# 2 / (n + 1) that lie outside the range of n rows by chance.
_OUTSIDE = 0.1
# Sums of weights that differ by less than this share are equal but for rounding.
_TIE = 1e-12


class EmpiricalDistribution(NamedTuple):
    """Values in increasing order, with positive weights."""

    values: Array
    weights: Array

    def cdf(self, y: Array) -> Array:
        """Return the share at or below each of `y`."""
        below = np.append(0, np.cumsum(self.weights))
        return below[np.searchsorted(self.values, y, "right")] / below[-1]

    def quantile(self, q: Array) -> Array:
        """Return the left inverse of `cdf`."""
        below = np.cumsum(self.weights)
        return self.values[np.searchsorted(below, (q - _TIE) * below[-1])]


class BlockComparison(NamedTuple):
    """The rows behind one cohort's effect in one period, each in order of their responses."""

    block: int
    cohort_now: Indices
    cohort_before: Indices
    comparison_now: Indices
    comparison_before: Indices


@dataclass(frozen=True)
class ChangesInChanges:
    """The estimator, for some groups of blocks and some statistics."""

    y: Array
    weights: Array
    clusters: Indices
    groups: list[list[BlockComparison]]
    q: Array
    scale: Scale | None

    def __call__(self, rng: np.random.Generator) -> Array:
        """Return the effects in one resample of the clusters."""
        count = self.clusters.max() + 1
        copies = np.bincount(rng.integers(count, size=count), minlength=count)
        return self.effects(self.weights * copies[self.clusters])

    def effects(self, weights: Array) -> Array:
        """Return the effects, of shape (n_groups, n_statistics). A group with no rows has NaN."""
        effects = np.full((len(self.groups), len(self.q)), np.nan)
        for index, group in enumerate(self.groups):
            if pairs := [*self._potential_outcomes(group, weights)]:
                treated, untreated = zip(*pairs, strict=True)
                effects[index] = self._statistics(treated) - self._statistics(untreated)
        return effects

    def _potential_outcomes(
        self, group: list[BlockComparison], weights: Array
    ) -> Iterator[tuple[EmpiricalDistribution, EmpiricalDistribution]]:
        """Yield each block's distribution with the policy, and without it."""
        for comparison in group:
            drawn = [rows[weights[rows] > 0] for rows in comparison[1:]]
            if not all(map(len, drawn)):
                continue
            treated, before, comparison_now, comparison_before = (
                EmpiricalDistribution(self.y[rows], weights[rows]) for rows in drawn
            )
            # Beyond the comparison group's range, a row keeps the shift at the nearest end.
            inside = np.clip(before.values, *comparison_before.values[[0, -1]])
            mapped = comparison_now.quantile(comparison_before.cdf(inside))
            mapped = np.where(before.values < inside, comparison_now.values[0], mapped)
            shares = before.weights * (treated.weights.sum() / before.weights.sum())
            yield treated, EmpiricalDistribution(mapped + (before.values - inside), shares)

    def _statistics(self, parts: tuple[EmpiricalDistribution, ...]) -> Array:
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(values, kind="stable")
        values = self.scale(values[order]) if self.scale else values[order]
        pooled = EmpiricalDistribution(values, weights[order] / weights.sum())
        return np.array(
            [pooled.quantile(q) if is_quantile(q) else measured(q, *pooled)[0] for q in self.q]
        )


def changes_in_changes(
    analysis: Analysis, groups: pd.Series, q: Array, scale: Scale | None, replication: Replication
) -> tuple[Array, Curves, list[Note]]:
    """Return the keys of the blocks' `groups` that have an effect, the effects, and any doubts."""
    sample, policy = analysis.setup.sample, policy_of(analysis.spec)
    if GINI in list(q) and (scale(sample.y) if scale else sample.y).min() < 0:
        raise InputError(
            "The Gini coefficient needs a response that cannot be negative, and this one can. Ask "
            "for the variance; or if it is a logarithm, write log(y) and give scale='response'."
        )
    comparisons = [*_comparisons(policy, policy.block_codes(sample), sample.y, groups.notna())]
    members: dict[float, list[BlockComparison]] = {}
    for comparison in comparisons:
        members.setdefault(groups[comparison.block], []).append(comparison)
    keys, weights = np.array(sorted(members)), fitted_weights(analysis.spec, sample)
    if not len(keys):
        raise InputError(
            "assume='changes' needs untreated rows of one comparison cohort both before and after "
            "a cohort adopts, and there are none. Use assume='parallel'."
        )
    estimator = ChangesInChanges(
        sample.y, weights, sample.cluster_codes, [members[key] for key in keys], q, scale
    )
    draws = run_replicates(
        estimator,
        range(replication.reps or REPS),
        draw_seed(replication.rng),
        n_jobs=replication.n_jobs,
        rows=len(sample.y),
        label="Changes-in-changes",
    ).values
    # A resample may lack a small cohort. It then counts for the other groups alone.
    errors = np.ma.masked_invalid(np.stack(draws, axis=-1))
    errors -= errors.mean(axis=-1, keepdims=True)
    counts = errors.count(axis=-1, keepdims=True)
    root = errors.filled(0) / np.sqrt(np.where(counts > 1, counts - 1, np.nan))
    for index, key in enumerate(keys):
        rows = np.concatenate([comparison.cohort_now for comparison in members[key]])
        # Resampling cannot show the noise of a group that is one cluster.
        root[index] *= 1 if np.ptp(sample.cluster_codes[rows]) else np.nan
    cov = Covariance(root, np.ones(len(draws)), analysis.fit.cov.df)
    notes = [*_on_support(policy, comparisons, sample.y, weights)]
    return keys, Curves(estimator.effects(weights), cov), notes


def named_controls(analysis: Analysis) -> list[str]:
    """Return the formula's controls and offsets, which changes-in-changes cannot use."""
    spec, design = analysis.spec, analysis.spec.row_level.design
    controls = control_columns(spec.as_given(spec.row_level), policy_of(spec).name)
    names = [*(design.terms[j] for j in controls), *(offset.label for offset in design.offsets)]
    return list(dict.fromkeys(names))


def refuse_controls(analysis: Analysis) -> None:
    """Refuse a model that has any."""
    if names := named_controls(analysis):
        raise InputError(
            "assume='changes' compares whole distributions and takes no controls, and the formula "
            f"has {listing(names)}. Fit '{analysis.spec.response.typed} ~ 1' instead, or "
            "keep them and use assume='parallel'."
        )


def _comparisons(
    policy: Policy, codes: Indices, y: Array, wanted: pd.Series
) -> Iterator[BlockComparison]:
    """Yield those of the `wanted` blocks that have a comparison group.

    A block before adoption is a placebo: it is predicted backwards from the last untreated period.
    """
    blocks, order = policy.blocks, np.argsort(y, kind="stable")
    # Sorted positions among the sorted responses give rows in the order of their responses.
    positions = pd.Series(codes[order]).groupby(codes[order]).indices
    untreated = blocks[~blocks["exposed"]]
    by_period: dict[float, dict[float, int]] = {}
    for block, start, period in untreated[["start", "period"]].itertuples():
        by_period.setdefault(period, {})[start] = block

    def rows(block_numbers: list[int]) -> Indices:
        return order[np.sort(np.concatenate([positions[block] for block in block_numbers]))]

    bases = untreated.groupby("start")["period"].agg(lambda periods: sorted(periods)[::-1])
    for block, start, period in blocks.loc[wanted, ["start", "period"]].itertuples():
        for base in bases[start]:
            cohorts = (by_period[base].keys() & by_period[period].keys()) - {start}
            if cohorts and base != period:
                comparison_now, comparison_before = (
                    [by_period[t][other] for other in cohorts] for t in (period, base)
                )
                cohort = [block], [by_period[base][start]]
                yield BlockComparison(
                    block, *map(rows, (*cohort, comparison_now, comparison_before))
                )
            if cohorts:
                break


def _on_support(
    policy: Policy, comparisons: list[BlockComparison], y: Array, weights: Array
) -> Iterator[Note]:
    """Warn of cohorts whose responses the comparison rows do not cover."""
    treated, records = policy.treated, []
    for comparison in comparisons:
        if comparison.block not in treated.index:
            continue
        low, high = y[comparison.comparison_before[[0, -1]]]
        outside = (y[comparison.cohort_before] < low) | (y[comparison.cohort_before] > high)
        share = np.average(outside, weights=weights[comparison.cohort_before])
        chance = 2 / (len(comparison.comparison_before) + 1)
        # Two standard errors of the share, from both samples, keep small ones from warning.
        noise = 2 * np.sqrt(chance / len(comparison.cohort_before) + chance**2 / 2)
        records.append((treated["start"][comparison.block], share, share - chance - noise))
    by_cohort = pd.DataFrame(records, columns=["start", "share", "excess"]).groupby("start").mean()
    if len(beyond := by_cohort[by_cohort["excess"] > _OUTSIDE]):
        yield Note(
            f"Before they adopt in {listing(policy.date_labels[beyond.index])}, up to "
            f"{beyond['share'].max():.0%} of a cohort's responses lie outside the range of its "
            "comparison group. Changes-in-changes does not identify their trend, and gives them "
            "that of the nearest end. Add comparison subjects like them, or use assume='parallel'.",
            EstimationWarning,
        )
    if lacking := len(treated) - len(records):
        yield Note(
            f"{lacking} periods of treated cohorts are left out, since no comparison cohort is "
            "seen both then and before they adopt. assume='parallel' uses them.",
            EstimationWarning,
        )
