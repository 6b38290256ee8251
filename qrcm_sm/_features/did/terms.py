"""The columns that describe a policy, and how to add columns to a model.

The basis is centred, so a term's constant moves a row's mean and its other functions the spread.
The policy's own terms average zero over the treated rows. So the coefficient of the 0/1 treatment
is the mean effect on those rows, at every quantile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qrcm_sm._common.types import Array, Indices, Mask
from qrcm_sm._formulas.basis.basis import Basis
from qrcm_sm._formulas.model.design import INTERCEPT
from qrcm_sm._solver.chunks import row_blocks
from qrcm_sm._solver.threads import each
from qrcm_sm._specification.level import check_sizes
from qrcm_sm._specification.sample import Sample
from qrcm_sm._specification.specification import Specification

from .policy import runs

# Neighbouring event times or cohorts share a change in spread until they have so many rows.
BAND_ROWS = 40


class Term(NamedTuple):
    """Some columns, with a row for each block."""

    name: str
    columns: pd.DataFrame
    spread: bool
    """Whether they get the functions that vary with the quantile, or else the constant."""
    by_row: bool = False
    """Whether they have a row for each fitted row instead."""


def with_terms(
    spec: Specification, sample: Sample, codes: Indices, terms: Sequence[Term]
) -> tuple[Specification, Sample]:
    """Add some terms, given each row's block. They take their functions from the intercept's."""
    level, design = spec.row_level, spec.row_level.design
    functions, varies = level.mask[design.names.index(INTERCEPT)], level.basis.varies
    labelled = [(term, label) for term in terms for label in term.columns]
    design = replace(
        design,
        names=(*design.names, *(f"{term.name}({label})" for term, label in labelled)),
        terms=(*design.terms, *(term.name for term, _ in labelled)),
        added=design.added + len(labelled),
    )
    mask = np.vstack([level.mask, *(functions & (varies == term.spread) for term, _ in labelled)])
    spec = replace(spec, row_level=replace(level, design=design, mask=mask))
    check_sizes(spec.levels, "Give time= longer periods, such as years, or use fewer controls.")
    # The matrix may be very large, so it is written once, by block, and then mended by row.
    parts = [(sample.x, True), *((term.columns.to_numpy(float), term.by_row) for term in terms)]
    ends = np.cumsum([columns.shape[1] for columns, _ in parts])
    by_block = np.zeros((codes.max() + 1, ends[-1]))
    for end, (columns, by_row) in zip(ends, parts, strict=True):
        by_block[:, end - columns.shape[1] : end] = 0 if by_row else columns
    x = np.empty((len(codes), ends[-1]))
    each(lambda rows: by_block.take(codes[rows], 0, x[rows], "clip"), row_blocks(x))
    for end, columns in ((end, part[0]) for end, part in zip(ends, parts, strict=True) if part[1]):
        x[:, end - columns.shape[1] : end] = columns
    return spec, replace(sample, x=x)


def curve_regression(basis: Basis, free: Mask, gram: Array, products: Array) -> Array:
    """Fit some curves with x' theta b(u), by least squares over the blocks and the quantiles.

    `gram` is x'Wx, and `products` is x'W times the curves' coefficients, with shape (n_columns,
    n_functions, n_curves). The result has a row for each `free` cell of theta. The functions are
    fitted together, since large coefficients may cancel, and a column may lack some of them.
    """
    overlap = basis.whitening.loading @ basis.whitening.loading.T
    rows, functions = np.nonzero(free)
    normal = gram[np.ix_(rows, rows)] * overlap[np.ix_(functions, functions)]
    right = np.einsum("cf,cfk->ck", overlap[functions], products[rows])
    size = np.sqrt(normal.diagonal() + 1e-300)[:, None]
    return np.linalg.lstsq(normal / size / size.T, right / size, rcond=1e-13)[0] / size


def deviations(groups: pd.Series, weights: pd.Series) -> pd.DataFrame:
    """Code all groups but the heaviest, so that each column has a weighted mean of zero."""
    dummies = pd.get_dummies(groups, dtype=float)
    if dummies.empty:
        return dummies
    totals = weights @ dummies
    heaviest = dummies.pop(totals.idxmax())
    return dummies - np.outer(heaviest, totals[dummies.columns] / totals.max())


def indicators(groups: pd.Series, labels: pd.Series, reference: int) -> pd.DataFrame:
    """Return a dummy for each period or cohort, but for the one at the index `reference`."""
    dummies = pd.get_dummies(groups, dtype=float)
    return dummies.drop(columns=dummies.columns[reference]).rename(columns=labels)


def cell_constants(blocks: pd.DataFrame, labels: pd.Series) -> Term:
    """Return how the mean effect in each cell differs from that on all treated rows."""
    firsts = blocks[blocks["exposed"]].groupby("cell").first()
    names = [f"{labels.get(pool, 'later')}, {e:g}" for pool, e in firsts[["pool", "event"]].values]
    weights = blocks["weight"].where(blocks["event"] >= 0, 0)
    cells = deviations(blocks["cell"].where(blocks["exposed"]), weights)
    return Term("cell", cells.rename(columns=lambda cell: names[int(cell)]), spread=False)


def spread_changes(
    blocks: pd.DataFrame, labels: pd.Series, rows: pd.Series, least_periods: int
) -> list[Term]:
    """Return how the change in spread differs between event times, and between cohorts.

    `rows` counts by block those that show the spread. A cohort needs the `least_periods` before it
    adopts to show its spread without the policy.
    """
    treated = blocks["event"] >= 0
    weights = blocks["weight"].where(treated, 0)
    by_event = blocks["event"].map(runs(rows[treated].groupby(blocks["event"]).sum(), BAND_ROWS))
    by_event[blocks["exposed"] & ~treated] = blocks["event"][blocks["exposed"]].min()

    before = blocks[~blocks["exposed"]].groupby("pool")
    rows_before = before["rows"].sum().where(before["period"].nunique() >= least_periods, 0)
    sizes = rows[treated].groupby(blocks["pool"]).sum().clip(upper=rows_before)
    by_cohort = blocks["pool"].map(runs(sizes, BAND_ROWS)).where(treated)
    return [
        Term("event_spread", deviations(by_event, weights).rename(columns=int), spread=True),
        Term("cohort_change", deviations(by_cohort, weights).rename(columns=labels), spread=True),
    ]
