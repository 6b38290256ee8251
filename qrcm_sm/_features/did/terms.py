"""The columns that turn a model with subject effects into a difference in differences.

The basis is centred, so a term's constant moves a row's mean and its other functions the spread.
The policy's own terms average zero over the treated rows. So the coefficient of the 0/1 treatment
is the mean effect on those rows, at every quantile.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._formula.design import INTERCEPT
from ..._messages import InputError, listing
from ..._report.tables import value_label
from ..._spec.draft import Draft
from ..._spec.level import LevelSpec, check_sizes
from ..._spec.sample import Sample
from ..._spec.setup import Setup
from ..._spec.specification import Specification
from ..._types import Array, Indices
from .adoption import Adoption
from .policy import Policy, alone, describe_blocks, discounts, fitted_starts, mostly_alone, runs

# Neighbouring event times or cohorts share a change in spread until they have so many rows.
BAND_ROWS = 40
DEFAULT_BASIS = "log(u) + log(1 - u)"


class Term(NamedTuple):
    """Some columns, with a row for each block."""

    name: str
    columns: pd.DataFrame
    spread: bool
    """Whether they get the functions that vary with the quantile, or else the constant."""


def with_policy(draft: Draft, adoption: Adoption, name: str) -> Setup:
    """Finish a model whose formula has the controls and the treatment, which is called `name`."""
    sample, pairs = draft.sample, draft.spec.most_rows <= 2
    if pairs and draft.wishes[0].basis == DEFAULT_BASIS:
        # The difference of two rows does not show which way they are skewed.
        draft = draft.with_bases({1: "qlogis(u)"})
    start, period = fitted_starts(adoption, sample), adoption.period[sample.rows]
    blocks, codes = describe_blocks(start, period, sample, adoption.anticipation)
    level, labels = _centred(draft, name), adoption.dates.astype(object).map(value_label)
    place, own = level.design.names.index(name), list(_policy_terms(blocks, labels))
    nuisance = list(_nuisance_terms(blocks, _scales(blocks, codes, sample), labels))
    if pairs or mostly_alone(blocks):
        # No change in spread can be seen, so the policy only shifts the response.
        level = replace(level, mask=level.mask.copy())
        level.mask[place] &= ~level.basis.varies
        own, nuisance = own[:1], nuisance[:2] if pairs else nuisance
    sample = replace(sample, weights=sample.weights * discounts(blocks)[codes])
    spec, sample = with_terms(replace(draft.spec, row_level=level), sample, codes, own + nuisance)

    design, added = spec.row_level.design, np.hstack([term.columns for term in own])
    first = len(level.design.names)
    effects = np.pad(added, ((0, 0), (first, len(design.names) - first - added.shape[1])))
    effects[:, place] = blocks["event"] >= 0
    # Where the data cannot tell terms apart, the policy's are dropped, so that this is noticed.
    design = replace(design, references=tuple(np.array(design.names)[effects.any(axis=0)].tolist()))
    periods = pd.Series(period).groupby(sample.time).first()
    starts = start[np.unique(sample.subjects, return_index=True)[1]]
    policy = Policy(name, adoption.anticipation, blocks, adoption.dates, starts, periods, effects)
    level = replace(spec.row_level, design=design)
    setup = Setup.of(replace(spec, row_level=level, extension=policy), sample, draft.table)
    lost = level.mask & ~setup.spec.row_level.mask & ~level.basis.varies
    if lost[effects.any(axis=0)].any():
        raise InputError(
            "The policy's effect cannot be told from the controls, the periods and the subjects. "
            "Remove any control that is made from the cohorts or the treatment, and check that "
            "treated and untreated subjects are seen in the same periods before the policy too."
        )
    return setup


def _centred(draft: Draft, name: str) -> LevelSpec:
    """Return level 1 with a centred basis, refusing a model that did does not take."""
    spec, level = draft.spec, draft.spec.row_level
    names, varies = level.design.names, level.basis.varies
    if any(wish.is_open for wish in draft.wishes):
        raise InputError("did does not take bu='auto'. Leave bu out, or name its functions.")
    if spec.censored or spec.dynamic:
        what = "a censored response" if spec.censored else "a lag of the response"
        raise InputError(f"did does not take {what}. Fit that with iqrL.")
    if INTERCEPT not in names or not level.mask[:, ~varies].any(axis=1).all():
        raise InputError(
            "did needs an intercept in the formula, and a constant in bu. Remove any '0 +' or '-1'."
        )
    used = (factor for factor in level.design.factors if name in factor.expression.variables)
    if len(terms := [level.design.terms[j] for j in level.design.columns_with(list(used))]) > 1:
        raise InputError(
            f"The formula holds only the controls, and did adds the treatment itself. Remove "
            f"{listing(term for term in dict.fromkeys(terms) if term != name)}."
        )
    return replace(level, basis=level.basis.centred())


def with_terms(
    spec: Specification, sample: Sample, codes: Indices, terms: Sequence[Term]
) -> tuple[Specification, Sample]:
    """Add some terms, given each row's block. They take their functions from the intercept's."""
    level, design = spec.row_level, spec.row_level.design
    functions, varies = level.mask[design.names.index(INTERCEPT)], level.basis.varies
    each = [(term, label) for term in terms for label in term.columns]
    design = replace(
        design,
        names=(*design.names, *(f"{term.name}({label})" for term, label in each)),
        terms=(*design.terms, *(term.name for term, _ in each)),
        added=design.added + len(each),
    )
    mask = np.vstack([level.mask, *(functions & (varies == term.spread) for term, _ in each)])
    spec = replace(spec, row_level=replace(level, design=design, mask=mask))
    check_sizes(spec.levels)
    added = np.hstack([term.columns.to_numpy(float) for term in terms])
    x = np.pad(added, ((0, 0), (sample.x.shape[1], 0)))[codes]
    x[:, : sample.x.shape[1]] = sample.x
    return spec, replace(sample, x=x)


def deviations(groups: pd.Series, weights: pd.Series) -> pd.DataFrame:
    """Code all groups but the heaviest, so that each column has a weighted mean of zero."""
    dummies = pd.get_dummies(groups, dtype=float)
    if dummies.empty:
        return dummies
    totals = weights @ dummies
    heaviest = dummies.pop(totals.idxmax())
    return dummies - np.outer(heaviest, totals[dummies.columns] / totals.max())


def _nuisance_terms(blocks: pd.DataFrame, scales: Array, labels: pd.Series) -> Iterator[Term]:
    """Yield what the rows would be like without the policy."""
    periods = pd.get_dummies(blocks["period"], dtype=float).iloc[:, 1:].rename(columns=labels)
    cohorts = pd.get_dummies(blocks["spread_pool"], dtype=float).iloc[:, :-1]
    yield Term("period", periods, spread=False)
    yield Term("cohort_spread", cohorts.rename(columns=labels), spread=True)
    yield Term("period_spread", periods * scales[:, None], spread=True)


def _policy_terms(blocks: pd.DataFrame, labels: pd.Series) -> Iterator[Term]:
    """Yield how the effect in each block differs from the mean effect."""
    exposed, treated = blocks[blocks["exposed"]], blocks["event"] >= 0
    weights, rows = blocks["weight"].where(treated, 0), blocks["rows"].mask(alone(blocks), 0)
    firsts = exposed.groupby("cell").first()
    names = [f"{labels.get(pool, 'later')}, {e:g}" for pool, e in firsts[["pool", "event"]].values]
    cells = deviations(blocks["cell"].where(blocks["exposed"]), weights)
    yield Term("cell", cells.rename(columns=lambda cell: names[int(cell)]), spread=False)

    bands = blocks["event"].map(runs(rows[treated].groupby(blocks["event"]).sum(), BAND_ROWS))
    bands[blocks["exposed"] & ~treated] = exposed["event"].min()
    yield Term("event_spread", deviations(bands, weights).rename(columns=int), spread=True)

    # A cohort's own change in spread needs its spread before the policy as well as after.
    before = blocks[~blocks["exposed"]].groupby("pool")
    before = before["rows"].sum().where(before["period"].nunique() > 1, 0)
    sizes = rows[treated].groupby(blocks["pool"]).sum().clip(upper=before)
    bands = blocks["pool"].map(runs(sizes, BAND_ROWS)).where(treated)
    yield Term("cohort_change", deviations(bands, weights).rename(columns=labels), spread=True)


def _scales(blocks: pd.DataFrame, codes: Indices, sample: Sample) -> Array:
    """Return each block's scale: how much its pool's untreated rows move, beside other pools'."""
    order = np.arange(len(codes))[sample.order]
    later, earlier = order[1:], order[:-1]
    pairs = sample.subjects[later] == sample.subjects[earlier]
    pairs &= ~blocks["exposed"].to_numpy()[codes[later]]
    later, earlier = later[pairs], earlier[pairs]
    if not pairs.any():
        return np.ones(len(blocks))
    pool, period = (pd.factorize(blocks[key])[0] for key in ("spread_pool", "period"))
    values, weights = np.column_stack([sample.modelled, sample.x]), sample.weights[later]
    changes = pd.DataFrame(values[later] - values[earlier])
    # A change is compared with others between the same two periods, and the controls' part goes.
    between = pd.factorize(period[codes[later]] * len(blocks) + period[codes[earlier]])[0]
    y, *_ = changes = (changes - changes.groupby(between).transform("mean")).to_numpy().T
    x = changes[1:].T / (np.abs(changes[1:]).max(axis=1) + 1e-300)
    sizes = weights * np.abs(y - x @ np.linalg.lstsq(x, y, rcond=1e-9)[0])
    own, count, found = pool[codes[later]], pool.max() + 1, np.ones(pool.max() + 1)
    # The size of a change is the pool's scale times the periods'. Each is fitted in turn.
    for _ in range(20):
        usual = np.bincount(between, sizes) / np.bincount(between, weights * found[own])
        expected = np.bincount(own, weights * usual[between], count)
        found = (np.bincount(own, sizes, count) + 1e-300) / (expected + 1e-300)
    return (found / np.average(found[own], weights=weights))[pool]
