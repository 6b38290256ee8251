"""Turn a call, with a formula or with arrays, into a specification and a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .. import _limits as limits
from .._data.columns import Columns, as_frame, as_numbers
from .._formula.design import (
    INTERCEPT,
    Design,
    learn_design,
    refuse_repeats,
    required_variables,
    response_values,
)
from .._formula.terms import Operand, parse_formula
from .._formula.transforms import COVARIATE
from .._language.expression import Expression, caller_names
from .._messages import InputError, listing, warn
from .._types import Array
from .level import LevelSpec, build_level
from .sample import Rows, Sample, by_group, select_rows, take


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that both models, and both ways of building them, share."""

    panel: bool
    groups: Any
    bu: Any
    s_theta: Any
    weights: Any
    missing: str
    cv: Any = None
    s_phi: Any = None
    time: Any = None
    subset: Any = None


@dataclass(frozen=True)
class Specification:
    """All that describes a model but its rows."""

    panel: bool
    formula: str | None
    response: Expression
    row_level: LevelSpec
    effect_levels: tuple[LevelSpec, ...]
    """The level that penalises the effects, if there is one."""
    group_labels: pd.Index | None
    """None in the cross-sectional model, where groups have no effects to label."""
    nobs: int
    n_groups: int
    dropped: dict[str, int]
    aliased: tuple[str, ...] = ()
    """Parameters that the data cannot identify, and that were taken out of the masks."""

    @property
    def levels(self) -> tuple[LevelSpec, ...]:
        """All levels, in the order of their parameters."""
        return (self.row_level, *self.effect_levels)

    @property
    def unpenalised(self) -> bool:
        """Whether there are effects without a level 2."""
        return self.panel and not self.effect_levels

    @cached_property
    def param_names(self) -> list[str]:
        """Labels of both levels' free cells."""
        return [name for level in self.levels for name in level.param_names]

    def place(self, number: int) -> slice:
        """Return where a level's free cells lie among the parameters."""
        split = len(self.row_level.param_names)
        return slice(0, split) if number == 1 else slice(split, len(self.param_names))

    def level(self, number: Any) -> LevelSpec:
        """Return the level that the user's `level` argument names."""
        if not isinstance(number, int | np.integer) or number not in (1, 2):
            raise InputError(f"level must be 1, for beta(u), or 2, for gamma(v), not {number!r}.")
        if number > len(self.levels):
            cause = "was fitted with cv=None" if self.panel else "is cross-sectional"
            raise InputError(f"This model {cause} and has no level 2. Fit iqrL with a basis cv.")
        return self.levels[number - 1]


def from_formula(formula: str, data: Any, options: Options) -> tuple[Specification, Sample]:
    """Read a formula and a table."""
    if isinstance(data, str):
        raise InputError("The formula comes first and then the data, as a DataFrame.")
    parsed, names = parse_formula(formula), caller_names()
    columns = Columns(as_frame(data), names)
    sides = list(parsed.levels)
    if not options.panel and len(sides) == 2:
        raise InputError("iqr has no level 2. Remove the '|', or use iqrL for panel data.")
    if options.cv is None and len(sides) == 2 and sides.pop() != ((),):
        warn(
            "With cv=None there is no level 2, so what follows '|' is ignored.",
            SpecificationWarning,
        )
    if options.cv is not None and len(sides) == 1:
        sides.append(((),))

    def bind(operand: Operand) -> Expression:
        return Expression(*operand).bind(columns, columns, COVARIATE, names)

    response = bind(parsed.response)
    operands = [dict.fromkeys(operand for term in side for operand in term) for side in sides]
    bound = [{operand: bind(operand) for operand in side} for side in operands]
    if len(bound) == 2 and any(
        e.variables == [options.groups]
        for e in bound[1].values()
        if isinstance(options.groups, str)
    ):
        raise InputError(
            f"{options.groups!r} names the groups, which each get an effect already. Remove it "
            "from the formula: level-2 covariates such as sex or schooling follow the '|'."
        )
    expressions = [response, *(e for side in bound for e in side.values())]
    raw = {name: columns[name] for e in expressions for name in e.variables}
    rows = _select(columns, {name: raw[name] for name in required_variables(expressions)}, options)
    values = {name: take(column, rows.keep) for name, column in raw.items()}
    y = response_values(response, values, rows.index, learn=True)
    designs = [
        learn_design([[side[operand] for operand in term] for term in terms], values, rows.index)
        for terms, side in zip(sides, bound, strict=True)
    ]
    return _assemble(formula, response, y, designs, rows, options, names)


def from_arrays(
    endog: Any, exog: Any, exog_z: Any, options: Options
) -> tuple[Specification, Sample]:
    """Read a response and design matrices. As in statsmodels, no intercept is added."""
    labelled = [a for a in (endog, exog) if isinstance(a, pd.Series | pd.DataFrame)]
    if isinstance(endog, str) or np.ndim(endog) == 0:
        raise InputError("endog must be an array. For a formula, use iqrL or iqr.")
    index = labelled[0].index if labelled else pd.RangeIndex(len(endog))
    columns = Columns(pd.DataFrame(index=index))
    response = columns.aligned(endog, "endog")
    label = "y" if response.name is None else str(response.name)
    tables = [array_columns(exog, "x", "exog", columns)]
    if options.cv is not None:
        ones = {INTERCEPT: pd.Series(np.ones(len(index)))}
        tables.append(ones if exog_z is None else array_columns(exog_z, "z", "exog_z", columns))
    elif exog_z is not None:
        raise InputError("With cv=None there is no level 2. Leave out exog_z, or give a basis cv.")
    required = {
        label: response,
        **{name + " " * i: c for i, t in enumerate(tables, 1) for name, c in t.items()},
    }
    rows = _select(columns, required, options)

    def numbers(name: str, column: pd.Series) -> Array:
        return as_numbers(take(column, rows.keep), name, rows.index)

    designs = [
        (Design(tuple(table), tuple(table)), [numbers(*entry) for entry in table.items()])
        for table in tables
    ]
    y = numbers(label, response)
    return _assemble(None, Expression(label, ""), y, designs, rows, options, caller_names())


def array_columns(array: Any, letter: str, what: str, columns: Columns) -> dict[str, pd.Series]:
    """Return the named columns of a design matrix."""
    if isinstance(array, pd.Series) or hasattr(array, "columns"):
        frame = as_frame(array)
        names = [name if isinstance(name, str) else f"{letter}{name}" for name in frame.columns]
        parts = [frame.iloc[:, j] for j in range(frame.shape[1])]
    else:
        matrix = np.asarray(array)
        if matrix.ndim not in (1, 2) or not matrix.size:
            raise InputError(f"{what} must be a matrix with a row for each observation.")
        parts = list(matrix.reshape(len(matrix), -1).T)
        ones = next((j for j, part in enumerate(parts) if (part == 1).all()), len(parts))
        names = ["const" if j == ones else f"{letter}{j + (j < ones)}" for j in range(len(parts))]
    limits.check_limit(len(names), limits.COLUMNS, f"columns in {what}", "Use fewer.")
    refuse_repeats(names)
    return {name: columns.aligned(part, what) for name, part in zip(names, parts, strict=True)}


def _select(columns: Columns, required: Mapping[str, pd.Series], options: Options) -> Rows:
    if options.panel and options.groups is None:
        raise InputError("groups must name each row's subject. For independent rows, use iqr.")
    if options.cv is None and options.s_phi is not None:
        raise InputError("With cv=None there is no phi. Leave out s_phi, or give a basis cv.")
    roles = ("groups", "weights", "time", "subset", "missing")
    return select_rows(columns, required, **{role: getattr(options, role) for role in roles})


def _assemble(
    formula: str | None,
    response: Expression,
    y: Array,
    designs: list[tuple[Design, list[Array]]],
    rows: Rows,
    options: Options,
    names: Mapping[str, Any],
) -> tuple[Specification, Sample]:
    choices = ((options.bu, options.s_theta), (options.cv, options.s_phi))
    levels = tuple(
        build_level(number, design, *choices[number - 1], names)
        for number, (design, _) in enumerate(designs, 1)
    )
    free = sum(int(level.mask.sum()) for level in levels)
    cure = "Use fewer covariates or basis functions, or a mask."
    limits.check_limit(free, limits.FREE_PARAMETERS, "free parameters", cure)
    # Only now, with the limits checked, are the matrices allocated.
    matrices = [design.matrix(values, rows.index) for design, values in designs]
    for level, matrix in zip(levels, matrices, strict=True):
        if not matrix.any():
            shown = listing(level.design.names)
            raise InputError(f"The covariates ({shown}) are all zero. Add an intercept.")
    z = None
    if len(designs) == 2 and rows.codes is not None:
        z = by_group(matrices[1], levels[1].design.names, rows.codes, rows.labels)
    count = len(y) if rows.labels is None else len(rows.labels)
    labels = rows.labels if options.panel else None
    spec = Specification(
        options.panel, formula, response, levels[0], levels[1:], labels, len(y), count, rows.dropped
    )
    return spec, rows.sample(y, matrices[0], z)
