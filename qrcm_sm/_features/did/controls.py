"""The controls of a difference in differences.

They must take their slopes from untreated rows alone, as in the imputation estimator of Borusyak,
Jaravel and Spiess (2024), or they would absorb an effect that varies with them. So the treated rows
get slopes of their own on the centred controls, as in Wooldridge (2021).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

from qrcm_sm._common.messages import InputError, Note, listing, warn
from qrcm_sm._common.types import Array, Indices, Mask
from qrcm_sm._data.values import factorize
from qrcm_sm._formulas.model.design import INTERCEPT
from qrcm_sm._solver.arrays import is_nested, sum_by_code
from qrcm_sm._specification.level import LevelSpec, mean_name
from qrcm_sm._specification.sample import Sample
from qrcm_sm._specification.specification import Specification

from .policy import Policy, policy_of, runs
from .terms import BAND_ROWS, Term

USE_BY = "For the effect within each value of a categorical control, use att(by='name')."
# More slopes than about this would make the fit slow, so neighbouring cells then share theirs.
_MOST_SLOPES = 60
# A column is taken to repeat those before it when less than this share of its variance is new.
_COLLINEAR = 1e-7
# A slope in the spread needs the information of so many rows at the control's most extreme value.
# With less, its noise would make the quantiles of such rows cross.
_SPREAD_ROWS = 60
# A control that only treated rows have is refused if this share of them do, and else warned of.
_MANY_TREATED = 0.05
# Only a cluster with more leverage than this can be all that a slope rests on.
_HIGH_LEVERAGE = 0.2


def control_columns(level: LevelSpec, treatment: str) -> Indices:
    """Return the indices of the user's controls that have a free coefficient."""
    names = np.array(level.design.own_names, object)
    is_free = level.mask[: len(names)].any(axis=1)
    return np.flatnonzero(is_free & (names != INTERCEPT) & (names != treatment))


def _constant_within(codes: Indices, x: Array) -> Mask:
    """Mark the columns in which rows that share a code share their value, up to rounding."""
    representatives = np.empty((codes.max() + 1, x.shape[1]))
    representatives[codes] = x
    return np.abs(representatives[codes] - x).max(axis=0) <= 1e-12 * np.abs(x).max(axis=0)


def involves_period(level: LevelSpec, sample: Sample) -> Mask:
    """Mark the formula's columns that are products with a function of the period, as x:C(t) is."""
    design, periods = level.design, pd.factorize(sample.time)[0]
    frame = pd.DataFrame() if sample.frame is None else sample.frame
    in_time = {name for name in frame if is_nested(periods, factorize(frame[name])[0])}
    factors = [f for f in design.factors if f.expression.variables]
    factors = [f for f in factors if in_time.issuperset(f.expression.variables)]
    # A ready-made product, such as a dummy for a region in a year, lies in one period.
    marked = _in_one_period(sample.x[:, : len(design.own_names)], periods)
    marked[design.columns_with(factors)] = True
    return marked


def _in_one_period(x: Array, periods: Indices) -> Mask:
    return (sum_by_code(np.abs(x), periods, periods.max() + 1) > 0).sum(axis=0) == 1


def subject_means(level: LevelSpec, sample: Sample, controls: Indices) -> pd.DataFrame:
    """Return by row its subject's means of the controls that change within subjects.

    A trait's slopes by period add up to the trait, and so need no means either.
    """
    x, names = sample.x[:, controls], np.array(level.design.names, object)[controls]
    is_trait = _constant_within(sample.subjects, x)
    needed = ~(is_trait | _in_one_period(x, pd.factorize(sample.time)[0]))
    means = x[:, needed] - centred_within(sample.subjects, x[:, needed], sample.weights)
    return pd.DataFrame(means, columns=[mean_name(name) for name in names[needed]])


def beside_periods(level: LevelSpec, sample: Sample, treatment: str) -> LevelSpec:
    """Return level 1 without what the controls would share with the periods' terms.

    A control that involves the period moves only the mean, since its terms for the spread would
    nearly repeat the periods' own. One that depends on the period alone is left out.
    """
    controls, mask = control_columns(level, treatment), level.mask.copy()
    mask[controls[involves_period(level, sample)[controls]]] &= ~level.basis.varies
    mask[controls[_constant_within(pd.factorize(sample.time)[0], sample.x[:, controls])]] = False
    return replace(level, mask=mask)


def with_untreated_slopes(
    level: LevelSpec, sample: Sample, exposed: Mask, controls: Indices
) -> Indices:
    """Return the controls whose slopes the untreated rows can show; object to the others."""
    x, names = sample.x[:, controls], np.array(level.design.names, object)[controls]
    untreated = x[~exposed]
    unseen = np.ptp(untreated, axis=0) == 0
    if not unseen.any():
        return controls
    affected = (x[exposed][:, unseen] != untreated[0, unseen]).any(axis=1)
    message = (
        f"The effect cannot be separated from {listing(names[unseen], 4)}, which varies only "
        f"among the treated rows ({affected.sum():,} of them). If it is made from the treatment, "
        f"remove it. {USE_BY} If it is a category with no untreated rows, merge it with another."
    )
    if np.average(affected, weights=sample.weights[exposed]) > _MANY_TREATED:
        raise InputError(message)
    warn(f"{message} Those rows are given the effect of the others.", SpecificationWarning)
    return controls[~unseen]


def treated_slopes(
    level: LevelSpec, sample: Sample, policy: Policy, controls: Indices
) -> tuple[Term, Term]:
    """Return the treated rows' own slopes on some controls: for the mean, and for the spread.

    In a panel they also have slopes on the `subject_means`. An effect that varied with those would
    otherwise pass into the subjects' levels, and from there into the controls' slopes.
    """
    blocks, codes = policy.blocks, policy.block_codes(sample)
    rows = np.flatnonzero(blocks["exposed"].to_numpy()[codes])
    cells, weights = blocks["cell"].to_numpy()[codes[rows]], sample.weights[rows]
    x, names = sample.x[np.ix_(rows, controls)], np.array(level.design.names, object)[controls]
    has_spread = (level.mask[controls] & level.basis.varies).any(axis=1)
    if policy.has_subjects:
        means = subject_means(level, sample, controls)
        x, names = np.hstack([x, means.to_numpy()[rows]]), np.append(names, means.columns)
        has_spread = np.pad(has_spread, (0, means.shape[1]))
    centred = centred_within(cells, x, weights)
    # What is left of a control that is constant within a cell is rounding.
    centred[np.abs(centred) <= 1e-12 * np.abs(x).max(axis=0)] = 0

    # First comes a slope for all treated rows, and then how each band of cells departs from it.
    bands = _bands(blocks, cells, centred)
    columns = dict(zip(names, centred.T, strict=True))
    for number, band in enumerate(np.unique(bands)[1:], 2):
        for column in np.flatnonzero(centred[bands == band].any(axis=0)):
            columns[f"{names[column]}, band {number}"] = centred[:, column] * (bands == band)
    candidates = pd.DataFrame(columns, rows)
    kept = _estimable(candidates.to_numpy(float), weights, cells, sample.cluster_codes[rows])

    is_treated = blocks["event"].to_numpy()[codes[rows]] >= 0
    x = x - np.average(x[is_treated], axis=0, weights=weights[is_treated])
    information = ((centred / (np.abs(centred).max(axis=0) + 1e-300)) ** 2).sum(axis=0)
    in_spread = has_spread & kept[: len(names)] & (information >= _SPREAD_ROWS)
    in_spread &= len(rows) >= BAND_ROWS * (1 + in_spread.sum())

    def term(name: str, values: pd.DataFrame, spread: bool) -> Term:
        return Term(name, values.reindex(range(len(codes)), fill_value=0.0), spread, by_row=True)

    return (
        term("treated_slope", candidates.loc[:, kept], spread=False),
        term("treated_spread", pd.DataFrame(x, rows, names).loc[:, in_spread], spread=True),
    )


def centred_within(groups: Indices, x: Array, weights: Array) -> Array:
    """Return some columns less their weighted means in each group."""
    totals = sum_by_code(weights[:, None] * x, groups, groups.max() + 1)
    return x - totals[groups] / np.bincount(groups, weights)[groups, None]


def _bands(blocks: pd.DataFrame, cells: Indices, centred: Array) -> Array:
    """Join cells in order of time until each band has rows enough; return each row's band."""
    varying = sum_by_code(np.abs(centred), cells, cells.max() + 1) > 0
    least = varying.sum(axis=1).max() * max(BAND_ROWS, len(cells) / _MOST_SLOPES)
    by_cell = blocks[blocks["exposed"]].groupby("cell")
    in_order = by_cell["period"].mean().sort_values(kind="stable").index
    return runs(by_cell["rows"].sum()[in_order], least)[cells].to_numpy()


def _estimable(centred: Array, weights: Array, cells: Indices, clusters: Indices) -> Mask:
    """Mark the columns that are independent of those before them, even without any one cluster.

    A slope that rests on one cluster would hide that cluster's noise from the standard errors.
    """
    root = np.sqrt(weights)[:, None]
    scaled = root * centred / (np.abs(centred).max(axis=0) + 1e-300)
    scaled /= np.linalg.norm(scaled, axis=0) + 1e-300
    products, cell_weights = scaled.T @ scaled, np.bincount(cells, weights)
    kept = _independent(products, np.ones(len(products), bool))
    shares = np.bincount(clusters, leverages(scaled[:, kept]))
    # Such a cluster has all of the slope's leverage, less its share of the cell's weight.
    for cluster in np.flatnonzero(shares > _HIGH_LEVERAGE):
        in_cluster = clusters == cluster
        sums = sum_by_code((root * scaled)[in_cluster], cells[in_cluster], len(cell_weights))
        other_weights = cell_weights - np.bincount(
            cells[in_cluster], weights[in_cluster], len(cell_weights)
        )
        recentring = (
            sums.T / np.where(other_weights > 1e-9 * cell_weights, other_weights, np.inf) @ sums
        )
        kept = _independent(products - scaled[in_cluster].T @ scaled[in_cluster] - recentring, kept)
    return kept


def _independent(products: Array, among: Mask) -> Mask:
    """Mark those `among` some columns of unit length that are new, by Cholesky's elimination."""
    kept, products = among.copy(), products.copy()
    for column in np.flatnonzero(among):
        kept[column] = products[column, column] > _COLLINEAR
        if kept[column]:
            rest = products[column:, column:]
            rest -= np.outer(rest[0], rest[0] / rest[0, 0])
    return kept


def leverages(x: Array) -> Array:
    """Return the diagonal of the hat matrix of some columns."""
    x = x / (np.abs(x).max(axis=0) + 1e-300)
    inverse = np.linalg.pinv(x.T @ x, 1e-10, hermitian=True)
    return np.einsum("ij,ij->i", x @ inverse, x)


def control_notes(spec: Specification, sample: Sample) -> Iterator[Note]:
    """Say which controls do not do what the user meant."""
    level, design = spec.row_level, spec.row_level.design
    given = spec.as_given(level)
    controls, terms = control_columns(given, policy_of(spec).name), np.array(design.terms, object)
    # Nothing here is amiss, so it is no warning.
    if left_out := {*design.terms[: len(design.own_names)]} - {*terms[given.mask.any(axis=1)]}:
        yield Note(f"Left out {listing(sorted(left_out))}, since did has period effects.", None)

    lost = controls[(given.mask & ~level.mask & ~level.basis.varies)[controls].any(axis=1)]
    is_trait = _constant_within(sample.subjects, sample.x[:, lost]) & spec.panel
    with_trends = {
        factor
        for column in np.flatnonzero(involves_period(level, sample)).tolist()
        for factor, _ in design.parts(column)
    }
    time = spec.roles.get("time", ["time"])[0]
    traits = {
        terms[column]: f"{terms[column]}:C({time})"
        for column in lost[is_trait]
        if not with_trends.issuperset(factor for factor, _ in design.parts(column))
    }
    if traits:
        yield Note(
            f"{listing(traits)} does not change within subjects, so their effects absorb it and it "
            "does not control for trends. To let the trend depend on it, add "
            f"{' + '.join(traits.values())} to the formula.",
            SpecificationWarning,
        )
    if len(others := lost[~is_trait]):
        yield Note(
            f"Dropped {listing(np.array(design.names)[others])}, which the other controls and the "
            "fixed effects already span. Remove the redundant term from the formula.",
            CollinearityWarning,
        )
