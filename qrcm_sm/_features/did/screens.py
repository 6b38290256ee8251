"""Screens for heterogeneous effects, selective attrition, and trends that depend on the scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from qrcm_sm._common.types import Array, Indices
from qrcm_sm._estimation.record import FeatureRecord, Fit
from qrcm_sm._solver.arrays import sum_by_code
from qrcm_sm._specification.sample import Sample
from qrcm_sm._specification.setup import Setup

from .controls import centred_within, control_columns
from .policy import fitted_weights, policy_of
from .scales import period_scales

UNEVEN = (
    "The policy's effect differs between subjects: the adopters' changes from before to after "
    "vary more than those of the comparison subjects. Such heterogeneous effects distort the "
    "change in a subject's own spread. For the effect on inequality, use att(which='population')."
)
COMPOSITION = (
    "Subjects who enter or leave the panel differ in their levels from those who stay, and the "
    "population's effects take that attrition for an effect of the policy. Keep the subjects who "
    "are seen in every period, or report att('mean'), which allows for it."
)
WRONG_SCALE = (
    "Parallel trends may fail on this scale. The cohorts start at different levels, and the spread "
    "of untreated rows changes over time. So the gaps between cohorts might have changed without "
    "the policy, as they do when trends are parallel in logs. Compare "
    "{fit}att(which='population', assume='changes'), which does not depend on the scale."
)
# The z of a one-sided test at 1%. The groups' noise is estimated, so the real size is larger.
_UNEVEN_Z = 2.33
# The adopters' mean rank must also be higher by this, as when their changes are a quarter larger.
# Less than that comes from choosing volatile adopters alone, in real panels.
_UNEVEN_RANKS = 0.07
# This screen should seldom fire by chance, since nearly every real panel is unbalanced.
_COMPOSITION_Z = 3.0
# Both the gaps between cohorts and the change in spread must be significant at 5%.
_SCALE_Z = 1.96
# The last subjects to adopt, or those who never do, serve as comparisons: at least this share.
_COMPARISON_SHARE = 0.1


@dataclass(frozen=True)
class PolicyScreens(FeatureRecord):
    """Which screens fired."""

    uneven: bool = False
    composition: bool = False
    scale_matters: bool = False

    @classmethod
    def of(cls, setup: Setup, fit: Fit) -> PolicyScreens:
        """Apply the screens. The first two need subjects."""
        policy = policy_of(setup.spec)
        if policy.has_subjects and not setup.spec.panel:
            # This is a panel's model of the population, and the user's fit has screened its rows.
            return cls()
        shares = _imputation_shares(policy.blocks)
        scale = _scale_matters(setup, fit, shares)
        if not setup.spec.panel:
            return cls(scale_matters=scale)
        return cls(_effects_are_uneven(setup, fit), _composition_changes(setup, fit, shares), scale)


def screens_of(fit: Fit) -> PolicyScreens:
    """Return those of a fit. Files of earlier releases have none that fired."""
    return fit.diagnostics if isinstance(fit.diagnostics, PolicyScreens) else PolicyScreens()


def _effects_are_uneven(setup: Setup, fit: Fit) -> bool:
    """Test whether adopters' changes in mean are more dispersed, by Wilcoxon's rank sum."""
    sample, level, policy = setup.sample, setup.spec.row_level, policy_of(setup.spec)
    residuals = sample.modelled - sample.x @ (level.matrix(fit.params) @ level.basis.means)
    row_periods = policy.blocks["period"].to_numpy()[policy.block_codes(sample)]
    by_period = pd.Series(residuals).groupby([sample.subjects, row_periods]).mean().unstack()
    table, periods = by_period.to_numpy(), by_period.columns.to_numpy()
    last = np.sort(policy.starts)[int((1 - _COMPARISON_SHARE) * (len(table) - 1))]
    scores, weight = np.zeros(len(table)), 0.0
    for start in np.unique(policy.starts[policy.starts < last]):
        before = table[:, periods < start - policy.anticipation]
        after = table[:, (periods >= start) & (periods < last - policy.anticipation)]
        sizes = np.full(len(table), np.nan)
        for group in (policy.starts == start, policy.starts >= last):
            sizes[group] = _standardised_changes(before[group], after[group])
        known = np.isfinite(sizes)
        adopts = policy.starts[known] == start
        if adopts.any() and not adopts.all():
            ranks = rankdata(sizes[known]) / (known.sum() + 1) - 0.5
            scores[known] += (adopts - adopts.mean()) * ranks
            weight += known.sum() * adopts.var()
    by_cluster = scores if sample.clusters is None else np.bincount(sample.clusters, scores)
    return bool(scores.sum() > max(_UNEVEN_Z * np.linalg.norm(by_cluster), _UNEVEN_RANKS * weight))


def _standardised_changes(before: Array, after: Array) -> Array:
    """Return the size of each subject's change in mean, over the noise that its group would give.

    Both arrays have the shape (n_subjects, n_periods). The noise is the subjects' mean standard
    deviation on each side, so that a policy which only widens the spread does not count.
    """
    means, variance = [], 0.0
    with np.errstate(all="ignore"):
        for side in (before, after):
            counts = np.isfinite(side).sum(axis=1)
            means.append(np.nansum(side, axis=1) / counts)
            squares = np.nansum((side - means[-1][:, None]) ** 2, axis=1)
            deviations = np.sqrt(squares / (counts - 1))[counts > 1]
            variance += (deviations.sum() / np.float64(len(deviations))) ** 2 / counts
        return np.abs(means[1] - means[0]) / np.sqrt(variance)


def _composition_changes(setup: Setup, fit: Fit, block_shares: Array) -> bool:
    """Test whether the subjects' own effects show an effect of the policy, by imputation."""
    assert fit.effects is not None
    sample, policy = setup.sample, policy_of(setup.spec)
    blocks, codes = policy.blocks, policy.block_codes(sample)
    weights = fitted_weights(setup.spec, sample)
    shares = (block_shares / blocks["weight"].to_numpy())[codes] * weights
    levels = pd.Series(fit.effects[0])
    levels = (levels - levels.groupby(policy.starts).transform("mean")).to_numpy()
    scores = np.bincount(sample.cluster_codes, shares * levels[sample.subjects])
    # In a balanced panel every score is zero, but for rounding.
    return bool(abs(scores.sum()) > max(_COMPOSITION_Z * np.linalg.norm(scores), 1e-6 * fit.unit))


def _imputation_shares(blocks: pd.DataFrame) -> Array:
    """Return what multiplies each block's mean in the imputation estimator of the mean effect."""
    dummies = pd.get_dummies(blocks[["start", "period"]].astype("category")).to_numpy(float)
    treated = blocks["weight"].where(blocks["event"] >= 0, 0).to_numpy()
    untreated = blocks["weight"].mask(blocks["exposed"], 0).to_numpy()
    inverse = np.linalg.pinv(dummies.T * untreated @ dummies, 1e-10, hermitian=True)
    return (treated - untreated * (dummies @ inverse @ (treated @ dummies))) / treated.sum()


def _scale_matters(setup: Setup, fit: Fit, shares: Array) -> bool:
    """Test the bias that the mean effect would have if cohorts' levels grew with the spread.

    That is how changes-in-changes differs from parallel trends in a model of location and scale.
    It is 0 if the levels are equal or the spread is constant (Roth and Sant'Anna 2023), so both
    must be rejected. It must also exceed the standard error of the mean effect. Its size is not
    reported: where adopters are chosen for their early responses, even its sign can be wrong.
    """
    level, policy = setup.spec.row_level, policy_of(setup.spec)
    blocks, codes = policy.blocks, policy.block_codes(setup.sample)
    controls = control_columns(setup.spec.as_given(level), policy.name)
    sample = replace(setup.sample, x=setup.sample.x[:, controls])
    cohorts, periods = (pd.factorize(blocks[key], sort=True)[0] for key in ("start", "period"))
    scales = period_scales(blocks, codes, sample)
    levels, level_influences = _cohort_levels(blocks, codes, sample)
    by_level = np.bincount(cohorts, shares * scales.by_block)
    by_log_scale = np.bincount(periods, shares * scales.by_block * levels[cohorts])
    bias = by_level @ levels
    errors = np.linalg.norm([level_influences @ by_level, scales.influences @ by_log_scale], axis=1)
    treatment = 1.0 * (np.array(level.design.names) == policy.name)
    mean_error = fit.cov.through(level.gradient(treatment[None], level.basis.means[None])).errors()
    return bool(abs(bias) > np.append(_SCALE_Z * errors, mean_error).max())


def _cohort_levels(blocks: pd.DataFrame, codes: Indices, sample: Sample) -> tuple[Array, Array]:
    """Fit the untreated rows by least squares, on their cohorts, periods and controls.

    Returns the cohorts' levels, and the influences on them, with shape (n_clusters, n_cohorts).
    """
    rows = np.flatnonzero(~blocks["exposed"].to_numpy()[codes])
    dummies, weights = pd.get_dummies(blocks["start"]).to_numpy(float), sample.weights[rows]
    controls = sample.x[rows] / (np.abs(sample.x[rows]).max(axis=0) + 1e-300)
    table = np.column_stack([dummies[codes[rows]], controls, sample.modelled[rows]])
    table = centred_within(
        pd.factorize(blocks["period"].to_numpy()[codes[rows]])[0], table, weights
    )
    x, y, clusters = table[:, :-1], table[:, -1], sample.cluster_codes
    inverse = np.linalg.pinv(x.T * weights @ x, 1e-12, hermitian=True)
    slopes = inverse @ (weights * y @ x)
    terms = (weights * (y - x @ slopes))[:, None] * x
    influences = sum_by_code(terms, clusters[rows], clusters.max() + 1) @ inverse
    return slopes[: dummies.shape[1]], influences[:, : dummies.shape[1]]
