"""The two models of a difference in differences: of a subject's own rows, and of the population.

Both give each treated cell a constant, so that untreated rows alone set the trend, as in Borusyak,
Jaravel and Spiess (2024). The first has subject effects, which take up every difference between
subjects. So it cannot see a policy that does more for some than for others, and the second has
none. docs/algorithm.md lists the terms of each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qrcm_sm._common.messages import InputError, listing
from qrcm_sm._common.types import Array, Indices
from qrcm_sm._features.auto_basis import choose_bases
from qrcm_sm._formulas.basis.basis import build_basis
from qrcm_sm._formulas.model.design import INTERCEPT
from qrcm_sm._specification.draft import BasisChoice, Draft
from qrcm_sm._specification.level import AUTO, LevelSpec
from qrcm_sm._specification.sample import Sample
from qrcm_sm._specification.setup import Setup
from qrcm_sm._specification.specification import Specification

from .adoption import Adoption
from .controls import (
    USE_BY,
    beside_periods,
    centred_within,
    control_columns,
    involves_period,
    leverages,
    subject_means,
    treated_slopes,
    with_untreated_slopes,
)
from .policy import Policy, alone, discounts, fitted_weights, mostly_alone, policy_of, runs
from .scales import population_scales, within_scales
from .terms import Term, cell_constants, indicators, spread_changes, with_terms

DEFAULT_BASIS = "log(u) + log(1 - u)"
# A policy may squeeze the middle of a population and leave its tails, which needs a third function.
_POPULATION_BASIS = "log(u) + log(1 - u) + u"
# Or it may lift one end alone. With so many treated rows, the error of three functions would show
# beside the standard error. With more periods and cohorts than this, five would be slow.
_LARGER_BASIS, _MANY_TREATED, _MOST_SHAPES = f"{_POPULATION_BASIS} + u^2 + u^3", 500, 50
# A period, or a cohort of one cluster, needs so many rows for a shape of its own.
_SHAPE_ROWS = 20


def with_policy(draft: Draft, adoption: Adoption, name: str) -> Setup:
    """Finish a model whose formula has the controls and the treatment, which is called `name`."""
    policy, sample = Policy.of(name, adoption, draft.sample)
    is_default = draft.choices[0].basis == DEFAULT_BASIS
    if is_default and not draft.spec.panel:
        draft = draft.with_bases({1: _population_basis(policy)})
    elif is_default and draft.spec.most_rows <= 2:
        # The difference of two rows does not show which way they are skewed.
        draft = draft.with_bases({1: "qlogis(u)"})
    finish = partial(_with_terms_of, policy, sample)
    return choose_bases(draft, finish) if draft.choices[0].is_open else finish(draft)


def _population_basis(policy: Policy) -> str:
    shapes = len(policy.periods) + policy.blocks["spread_pool"].nunique()
    is_larger = policy.treated["rows"].sum() >= _MANY_TREATED and shapes <= _MOST_SHAPES
    return _LARGER_BASIS if is_larger else _POPULATION_BASIS


def _with_terms_of(policy: Policy, sample: Sample, draft: Draft) -> Setup:
    name = policy.name
    level = beside_periods(_centred(draft, name), sample, name)
    exposed = policy.blocks["exposed"].to_numpy()[policy.block_codes(sample)]
    controls = with_untreated_slopes(level, sample, exposed, control_columns(level, name))
    build = _with_subject_effects if draft.spec.panel else _without_subject_effects
    setup = build(replace(draft.spec, row_level=level), sample, policy, controls)
    return replace(setup, table=draft.table)


def population_model(setup: Setup) -> Setup:
    """Return the model without subject effects, on the rows and the controls of one with them."""
    spec, sample, policy = setup.spec, setup.sample, policy_of(setup.spec)
    given, count = spec.as_given(spec.row_level), len(spec.row_level.design.own_names)
    basis = given.basis
    if basis.varies.sum() < 3:
        basis = build_basis([_population_basis(policy)], 1, {})[0].centred()
    has_spread = (given.mask[:count] & given.basis.varies).sum(axis=1) > 0
    has_spread[given.design.names.index(policy.name)] = True
    design = replace(given.design.only(np.arange(count)), references=())
    sample = replace(sample, x=sample.x[:, :count], weights=fitted_weights(spec, sample))
    level = LevelSpec(1, design, basis, has_spread[:, None] | ~basis.varies)
    spec = replace(
        spec, panel=False, group_labels=None, row_level=level, aliased=(), unseen_in_pairs=()
    )
    bu = dict(zip(design.names, np.where(has_spread, AUTO, "1").tolist(), strict=True))
    draft = Draft(spec, sample, (BasisChoice(1, design, bu, None),), {}, False, None)
    finish = partial(_with_population_terms, policy)
    return choose_bases(draft, finish) if spec.auto_columns[0] else finish(draft)


def _with_population_terms(policy: Policy, draft: Draft) -> Setup:
    level, sample = draft.spec.row_level, draft.sample
    level = beside_periods(replace(level, basis=level.basis.centred()), sample, policy.name)
    # The user has been warned of any control that only treated rows have.
    untreated = ~policy.blocks["exposed"].to_numpy()[policy.block_codes(sample)]
    controls = control_columns(level, policy.name)
    controls = controls[np.ptp(sample.x[np.ix_(untreated, controls)], axis=0) > 0]
    return _without_subject_effects(replace(draft.spec, row_level=level), sample, policy, controls)


def _centred(draft: Draft, name: str) -> LevelSpec:
    """Return level 1 with a centred basis, refusing a model that did does not take."""
    spec, level = draft.spec, draft.spec.row_level
    names, varies = level.design.names, level.basis.varies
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
            f"{listing(term for term in dict.fromkeys(terms) if term != name)}. {USE_BY}"
        )
    return replace(level, basis=level.basis.centred())


def _with_subject_effects(
    spec: Specification, sample: Sample, policy: Policy, controls: Indices
) -> Setup:
    blocks, labels, codes = policy.blocks, policy.date_labels, policy.block_codes(sample)
    periods, pairs = indicators(blocks["period"], labels, 0), spec.most_rows <= 2
    nuisance = [
        Term("period", periods, spread=False),
        Term("cohort_spread", indicators(blocks["spread_pool"], labels, -1), spread=True),
    ]
    if not pairs:
        scaled = periods * within_scales(blocks, codes, sample).by_block[:, None]
        nuisance.append(Term("period_spread", scaled, spread=True))
    slopes, spread_slopes = treated_slopes(spec.row_level, sample, policy, controls)
    effects = [cell_constants(blocks, labels), slopes]
    if not (pairs or mostly_alone(blocks)):
        rows = blocks["rows"].mask(alone(blocks), 0)
        effects += [*spread_changes(blocks, labels, rows, least_periods=2), spread_slopes]

    policy = _with_leverage_of(np.hstack([sample.x[:, controls], slopes.columns]), policy, sample)
    sample = replace(sample, weights=sample.weights * discounts(blocks)[codes])
    return _finished(spec, sample, policy, effects, nuisance)


def _with_leverage_of(x: Array, policy: Policy, sample: Sample) -> Policy:
    """Like a constant, a slope takes some of its rows' spread, which `with_full_spread` mends."""
    blocks, codes, weights = policy.blocks, policy.block_codes(sample), sample.weights
    shared = np.where(blocks["exposed"], blocks["cell"], len(blocks) + blocks["period"])
    centred = centred_within(shared.astype(int)[codes], x, weights)
    centred *= np.sqrt(weights)[:, None]
    by_slopes = np.bincount(codes, weights * leverages(centred)) / blocks["weight"]
    return replace(policy, blocks=blocks.assign(leverage=blocks["leverage"] + by_slopes))


def _without_subject_effects(
    spec: Specification, sample: Sample, policy: Policy, controls: Indices
) -> Setup:
    blocks, labels, codes = policy.blocks, policy.date_labels, policy.block_codes(sample)
    # One cluster of many rows to a period, such as a state's survey, does have its own shape.
    is_large = blocks.groupby("pool")["rows"].transform("median") >= _SHAPE_ROWS
    blocks = blocks.assign(spread_pool=blocks["pool"].where(is_large, blocks["spread_pool"]))
    untreated_rows = blocks["rows"].mask(blocks["exposed"], 0).groupby(blocks["period"]).sum()
    bands = indicators(blocks["period"].map(runs(untreated_rows, _SHAPE_ROWS)), labels, 0)
    scales = population_scales(blocks, codes, sample).by_block
    nuisance = [
        Term("period", indicators(blocks["period"], labels, 0), spread=False),
        Term("cohort", indicators(blocks["start"], labels, -1), spread=False),
        Term("cohort_spread", indicators(blocks["spread_pool"], labels, -1), spread=True),
        Term("period_spread", bands * scales[:, None], spread=True),
    ]
    if policy.has_subjects:
        # Beside these, as in Mundlak (1978), a control's slope comes from changes within subjects.
        means = subject_means(spec.row_level, sample, controls)
        nuisance.append(Term("subject", means, spread=False, by_row=True))
    slopes, spread_slopes = treated_slopes(spec.row_level, sample, policy, controls)
    effects = [cell_constants(blocks, labels), slopes]
    if not mostly_alone(blocks) or is_large[blocks["exposed"]].all():
        effects += [*spread_changes(blocks, labels, blocks["rows"], least_periods=1), spread_slopes]
    return _finished(spec, sample, replace(policy, blocks=blocks), effects, nuisance)


def _finished(
    spec: Specification,
    sample: Sample,
    policy: Policy,
    effects: Sequence[Term],
    nuisance: Sequence[Term],
) -> Setup:
    """Add the terms of the policy's `effects`, and the `nuisance` terms of the rows without it."""
    level, codes = spec.row_level, policy.block_codes(sample)
    treatment, first = level.design.names.index(policy.name), len(level.design.names)
    if not any(term.spread for term in effects):
        # No change in spread can be seen, so the policy only shifts the response.
        level = replace(level, mask=level.mask.copy())
        level.mask[treatment] &= ~level.basis.varies
    in_time = np.flatnonzero(involves_period(level, sample))
    spec, sample = with_terms(replace(spec, row_level=level), sample, codes, [*effects, *nuisance])

    level = spec.row_level
    by_row = np.repeat([t.by_row for t in effects], [t.columns.shape[1] for t in effects])
    policy_columns = np.append(treatment, first + np.arange(len(by_row)))
    means = policy.block_totals(sample)
    means /= np.bincount(codes, sample.weights)[:, None]
    means *= np.isin(np.arange(means.shape[1]), policy_columns)
    policy = replace(
        policy, effects=means, slope_columns=tuple(policy_columns[1:][by_row].tolist())
    )
    # Where the data cannot tell terms apart, the policy's are dropped, so that this is noticed.
    design = replace(
        level.design, references=tuple(np.array(level.design.names)[policy_columns].tolist())
    )
    spec = replace(spec, row_level=replace(level, design=design), extension=policy)
    prepared = Setup.of(spec, sample).prepared
    lost = level.mask & ~prepared.spec.row_level.mask
    if (lost & ~level.basis.varies)[policy_columns].any():
        raise InputError(
            "The policy's effect cannot be separated from the controls, the periods and the "
            "subjects. Remove any control that is made from the cohorts or the treatment, and "
            "check that treated and untreated subjects are seen in the same periods before the "
            f"policy too. {USE_BY}"
        )
    # A trait's slopes by period add up to the trait, so one of them is a reference and no fault.
    expected = {level.cell_name(in_time[row], j) for row, j in np.argwhere(lost[in_time])}
    aliased = tuple(name for name in prepared.spec.aliased if name not in expected)
    return Setup.around(replace(prepared, spec=replace(prepared.spec, aliased=aliased)), sample)
