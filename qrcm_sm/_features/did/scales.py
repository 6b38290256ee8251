"""Each cohort's scale: how widely its untreated rows spread, relative to those of other cohorts.

Without the policy, the cohorts' spreads are assumed to change in proportion. So the model gives
each period one change in shape, and multiplies it by these scales. They are fitted first, and their
errors are carried into the fit's, as for any estimator in two steps.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qrcm_sm._common.types import Array, Indices
from qrcm_sm._estimation.record import Fit
from qrcm_sm._formulas.model.design import INTERCEPT
from qrcm_sm._postestimation.analysis import Analysis
from qrcm_sm._solver.arrays import sum_by_code
from qrcm_sm._specification.sample import Sample
from qrcm_sm._specification.setup import Setup

from .policy import policy_of
from .terms import curve_regression

# A deviation counts for at most so many median deviations, which is four normal standard
# deviations. Otherwise one gross outlier would set its cohort's scale.
_LARGEST_DEVIATION = 6.0
# Alternating fits of two sets of factors have settled long before this.
_SWEEPS = 20
# The scale of a pool with so many rows to a period is drawn halfway to 1, since it is rough.
_ROUGH_ROWS = 5
_QUARTILES = np.array([0.75, 0.25])


class Scales(NamedTuple):
    """The scales of some groups of blocks: the pools that share a spread, or the periods."""

    by_block: Array
    influences: Array
    """Shape (n_clusters, n_groups): on the logarithms of the scales."""


def within_scales(blocks: pd.DataFrame, codes: Indices, sample: Sample) -> Scales:
    """Return the scales, from the changes within subjects between untreated periods."""
    untreated = np.flatnonzero(~blocks["exposed"].to_numpy()[codes])
    values = pd.DataFrame(np.column_stack([sample.modelled, sample.x])[untreated])
    subjects, periods = sample.subjects[untreated], blocks["period"].to_numpy()[codes[untreated]]
    # A visit is a subject's rows in one period. A row is compared with the mean of the visit
    # before, so that the order of a visit's rows does not matter.
    by_visit = values.groupby([subjects, periods])
    means, sizes, visits = by_visit.mean(), by_visit.size().to_numpy(), by_visit.ngroup().to_numpy()
    visit_subjects, visit_periods = (means.index.get_level_values(k).to_numpy() for k in (0, 1))
    follows = (visits > 0) & (visit_subjects[visits - 1] == subjects)
    if not follows.any():
        return Scales(np.ones(len(blocks)), np.empty((0, 0)))
    earlier, rows = visits[follows] - 1, untreated[follows]
    changes = values.to_numpy()[follows] - means.to_numpy()[earlier]
    changes /= np.sqrt(1 + 1 / sizes[earlier])[:, None]
    # A change is compared with others between the same two periods.
    pairs = pd.factorize(periods[follows] + 1j * visit_periods[earlier])[0]
    pools = pd.factorize(blocks["spread_pool"])[0]
    deviations = _deviations(changes, [pairs], pools[codes[rows]])
    return _fitted_scales(deviations, sample, rows, pools, codes, pairs)


def population_scales(blocks: pd.DataFrame, codes: Indices, sample: Sample) -> Scales:
    """Return the scales, from the spread of the untreated rows across subjects."""
    pools, periods = (pd.factorize(blocks[key])[0] for key in ("spread_pool", "period"))
    deviations, rows = _population_deviations(blocks, codes, sample)
    scales = _fitted_scales(deviations, sample, rows, pools, codes, periods[codes[rows]])
    rows_per_period = blocks["rows"].groupby([pools, blocks["period"]]).transform("sum")
    size = rows_per_period.groupby(pools).transform("mean").to_numpy()
    return scales._replace(by_block=scales.by_block ** (size / (size + _ROUGH_ROWS)))


def period_scales(blocks: pd.DataFrame, codes: Indices, sample: Sample) -> Scales:
    """Return the other factor of that spread: a scale for each period, in order of time."""
    pools, periods = (pd.factorize(blocks[key], sort=True)[0] for key in ("spread_pool", "period"))
    deviations, rows = _population_deviations(blocks, codes, sample)
    return _fitted_scales(deviations, sample, rows, periods, codes, pools[codes[rows]])


def _population_deviations(
    blocks: pd.DataFrame, codes: Indices, sample: Sample
) -> tuple[Array, Indices]:
    """Return how far each untreated row is from its cohort and period, and those rows."""
    rows = np.flatnonzero(~blocks["exposed"].to_numpy()[codes])
    pools, periods, cohorts = (
        pd.factorize(blocks[key])[0][codes[rows]] for key in ("spread_pool", "period", "start")
    )
    values = np.column_stack([sample.modelled, sample.x])[rows]
    return _deviations(values, [periods, cohorts] * 3, pools), rows


def _deviations(values: Array, groupings: list[Indices], pools: Indices) -> Array:
    """Return the absolute residuals of the response, given some groupings and the controls.

    `values` has the response in its first column, and the controls in the others.
    """
    response, controls = pd.Series(values[:, 0]), pd.DataFrame(values[:, 1:])
    for groups in groupings:
        response = response - response.groupby(groups).transform("median")
    typical = response.abs().where(response != 0).groupby(pools).transform("median")
    limit = _LARGEST_DEVIATION * typical.fillna(0)
    response, size = response.clip(-limit, limit), controls.std(ddof=0).replace(0, np.inf)
    for groups in groupings:
        response = response - response.groupby(groups).transform("mean")
        controls = controls - controls.groupby(groups).transform("mean")
    x, y = (controls / size).to_numpy(), response.to_numpy()
    x = x[:, x.std(axis=0) > 1e-7]
    return np.abs(y - x @ np.linalg.lstsq(x, y, rcond=1e-9)[0])


def _fitted_scales(
    deviations: Array,
    sample: Sample,
    rows: Indices,
    block_groups: Indices,
    codes: Indices,
    strata: Indices,
) -> Scales:
    """Fit some rows' deviations as their group's scale times a factor for each of their `strata`.

    The method is quasi-likelihood, with Poisson's estimating equations.
    """
    groups, count = block_groups[codes[rows]], block_groups.max() + 1
    strata, weights = pd.factorize(strata)[0], sample.weights[rows]
    sizes, scales = weights * deviations, np.ones(count)
    for _ in range(_SWEEPS):
        factors = np.bincount(strata, sizes) / np.bincount(strata, weights * scales[groups])
        expected = np.bincount(groups, weights * factors[strata], count)
        scales = (np.bincount(groups, sizes, count) + 1e-300) / (expected + 1e-300)

    # The strata's factors are partialled out of the groups' equations.
    fitted, dummies = weights * scales[groups] * factors[strata], np.eye(count)[groups]
    totals = sum_by_code(fitted[:, None] * dummies, strata, len(factors))
    shares = totals / (totals.sum(axis=1, keepdims=True) + 1e-300)
    information = np.diag(totals.sum(axis=0)) - totals.T @ shares
    residuals = (sizes - fitted)[:, None] * (dummies - shares[strata])
    scores = sum_by_code(residuals, sample.cluster_codes[rows], sample.cluster_codes.max() + 1)
    relative = scales / np.average(scales[groups], weights=weights)
    inverse = np.linalg.pinv(information + totals.sum() / count**2, 1e-10, hermitian=True)
    return Scales(relative[block_groups], scores @ inverse)


def with_scale_errors(setup: Setup, fit: Fit) -> Fit:
    """Add the scales' errors to those of the changes in spread.

    They matter where the spread changes much over time, and few periods precede the policy.
    """
    spec, sample, policy = setup.spec, setup.sample, policy_of(setup.spec)
    level, codes = spec.row_level, policy.block_codes(sample)
    controls = replace(sample, x=sample.x[:, : len(level.design.own_names)])
    scales = (within_scales if spec.panel else population_scales)(policy.blocks, codes, controls)
    if "period_spread" not in level.design.terms or scales.influences.shape[1] < 2:
        return fit
    # A cohort's scale errs with its fitted spread. Taken as a regression on those parameters and a
    # remainder, its error can be added to a covariance of any type.
    rows, functions = np.nonzero(level.mask)
    related = np.isin(level.design.terms, ["cohort_spread", policy.name])[rows]
    related &= level.basis.varies[functions]

    def widened(fit: Fit) -> Fit:
        influences, jacobian = Analysis(setup, fit).influences(), _scale_jacobian(setup, fit)
        if not np.isfinite(influences).all():
            return fit
        slopes = np.linalg.lstsq(influences[:, related], scales.influences, rcond=1e-6)[0]
        change = np.eye(len(fit.params))
        change[:, related] += jacobian @ slopes.T
        remainder = np.linalg.qr(scales.influences - influences[:, related] @ slopes)[1]
        return replace(
            fit,
            cov=fit.cov.through(change).plus(jacobian @ remainder.T),
            influences=influences + scales.influences @ jacobian.T,
            uncorrected=fit.uncorrected and widened(fit.uncorrected),
        )

    return widened(fit)


def _scale_jacobian(setup: Setup, fit: Fit) -> Array:
    """Return how the effects on the spread follow the log scales, as (n_params, n_pools).

    A larger scale adds to its pool's spread in each period, and the other terms take that back.
    """
    level, policy, sample = setup.spec.row_level, policy_of(setup.spec), setup.sample
    codes, terms = policy.block_codes(sample), np.array(level.design.terms, object)
    x, theta = sample.x[np.unique(codes, return_index=True)[1]], level.matrix(fit.params)
    is_untreated = np.isin(terms, [INTERCEPT, "cohort_spread", "period_spread"])
    is_effect = (level.nuisance | policy.columns) & ~is_untreated
    is_effect[list(policy.slope_columns)] = False
    by_block = is_untreated | is_effect

    # The loss weights a row by its density, which is inverse to its spread.
    spreads = np.abs(x[:, by_block] @ theta[by_block] @ np.subtract(*level.basis(_QUARTILES)))
    weights = np.bincount(codes, sample.weights) / np.maximum(spreads, spreads.mean() / 4)
    pools = pd.get_dummies(pd.factorize(policy.blocks["spread_pool"])[0]).to_numpy(float)
    added = x[:, terms == "period_spread"] @ theta[terms == "period_spread"]
    free = level.mask & level.basis.varies & by_block[:, None]
    used = free.any(axis=1)
    weighted = x[:, used].T * weights
    products = np.tensordot(weighted, added[:, :, None] * pools[:, None], 1)
    jacobian = np.zeros((*theta.shape, pools.shape[1]))
    jacobian[free] = -curve_regression(level.basis, free[used], weighted @ x[:, used], products)
    return (jacobian * is_effect[:, None, None])[level.mask]
