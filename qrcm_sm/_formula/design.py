"""A level's design matrix, and the recipe that rebuilds it on new data."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .. import _limits as limits
from .._data.columns import (
    as_numbers,
    find_labels,
    is_temporal,
    labelled_codes,
    plain,
    refuse_infinite,
    refuse_text_numbers,
)
from .._language.expression import Expression
from .._messages import InputError, listing, show, warn
from .._types import Array
from .transforms import COVARIATE, Categories

INTERCEPT = "Intercept"
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|isnan|notna|notnull|is_na|nan_to_num)\b")
_SUFFIX = re.compile(r"(\[(?:[A-Z]\.)?)(.*)(\])")

Data = Mapping[str, pd.Series]


@dataclass(frozen=True)
class Factor:
    """An operand of the formula. `levels` is None if it is numeric."""

    expression: Expression
    levels: pd.Index | None = None
    by_row: bool = True
    """False if a row's value depends on other rows, as with ``x.rank()``."""

    def values(self, data: Data, index: pd.Index) -> Array:
        """Return numeric columns, or category codes, on new data."""
        label = self.expression.label
        if not self.by_row:
            raise InputError(
                f"{show(label)} depends on the other rows of the data, so it would mean something "
                "else on new data. Make it a column before fitting."
            )
        value = _evaluate(self.expression, data, index)
        if self.levels is None:
            return _numbers(value, label, index)
        values = value.values if isinstance(value, Categories) else value
        return find_labels(_labels(values, label, index), self.levels, show(label))


@dataclass(frozen=True)
class Design:
    """Column names and, for a formula, how to build the columns."""

    names: tuple[str, ...]
    terms: tuple[str, ...]
    """For each column, the label under which it is tested."""
    factors: tuple[Factor, ...] = ()
    blocks: tuple[tuple[tuple[int, Array | None], ...], ...] | None = None
    """Runs of columns, each a product of factors with their contrasts; None for arrays."""

    @property
    def expressions(self) -> list[Expression]:
        """The expressions that the columns need."""
        return [factor.expression for factor in self.factors]

    def matrix(self, values: Sequence[Array], index: pd.Index) -> Array:
        """Multiply the factors' values out. The first factor varies fastest, as in R."""
        if self.blocks is None:
            return np.column_stack(values)
        out, at = np.empty((len(index), len(self.names))), 0
        for block in self.blocks:
            columns = np.ones((1, 1))
            for factor, contrast in block:
                part = values[factor] if contrast is None else contrast[values[factor]]
                with np.errstate(over="ignore"):
                    columns = (part[:, :, None] * columns[:, None, :]).reshape(len(index), -1)
            if len(block) > 1:
                refuse_infinite(columns, self.terms[at], index)
            out[:, at : at + columns.shape[1]] = columns
            at += columns.shape[1]
        return out


def required_variables(expressions: Sequence[Expression]) -> list[str]:
    """Return the variables whose missing values drop a row."""
    strict = (e for e in expressions if not _HANDLES_MISSING.search(e.source))
    return list(dict.fromkeys(name for expression in strict for name in expression.variables))


def response_values(expression: Expression, data: Data, index: pd.Index, learn: bool) -> Array:
    """Return the left side of the formula."""
    value = _evaluate(expression, data, index, learn)
    if isinstance(value, Categories) or np.shape(value)[1:] not in ((), (1,)):
        raise InputError(f"The response {show(expression.label)} must be one numeric column.")
    if learn:
        _settle_by_row(expression, data, value)
    return _numbers(value, expression.label, index)[:, 0]


def learn_design(
    terms: Sequence[Sequence[Expression]], data: Data, index: pd.Index
) -> tuple[Design, list[Array]]:
    """Return the recipe for some terms, and its factors' values on `data`."""
    expressions = list({e.source: e for term in terms for e in term}.values())
    places = {expression.source: place for place, expression in enumerate(expressions)}
    learnt = [_learn_factor(expression, data, index) for expression in expressions]
    factors, values = [entry[0] for entry in learnt], [entry[1] for entry in learnt]
    members = [[places[e.source] for e in term] for term in terms]
    _check_width(members, factors, values)

    names: list[str] = []
    labels: list[str] = []
    blocks = []
    for term, codings in zip(members, _codings(members, learnt), strict=True):
        for coding in codings:
            parts = [
                [
                    factors[f].expression.label + suffix
                    for suffix in _suffixes(factors[f], values[f], contrast)
                ]
                for f, contrast in coding
            ]
            names += [":".join(reversed(name)) or INTERCEPT for name in product(*reversed(parts))]
            blocks.append(tuple((f, contrast and contrast.matrix) for f, contrast in coding))
        label = ":".join(factors[f].expression.label for f in term) or INTERCEPT
        labels += [label] * (len(names) - len(labels))
    refuse_repeats(names)
    return Design(tuple(names), tuple(labels), tuple(factors), tuple(blocks)), values


def refuse_repeats(names: Sequence[str]) -> None:
    """Refuse columns that could not be told apart by name."""
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two covariates are both named {repeated!r}. Rename one of them.")


def _evaluate(expression: Expression, data: Data, index: pd.Index, learn: bool = False) -> Any:
    rows = len(index)
    for name in required_variables([expression]):
        if data[name].dtype.kind == "f":
            refuse_infinite(data[name].to_numpy(), name, index)
    try:
        value = expression.evaluate(data, COVARIATE, learn=learn)
    except InputError:
        for name in expression.variables:
            refuse_text_numbers(data[name], name)
        raise
    inner = value.values if isinstance(value, Categories) else value
    arrays = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical
    if (
        not isinstance(inner, arrays)
        or inner.shape[:1] != (rows,)
        or inner.ndim > 2
        or 0 in inner.shape[1:]
    ):
        raise InputError(
            f"{show(expression.label)} does not give one value for each of the {rows:,} rows. "
            "Use columns of the data, and check the spelling of their names."
        )
    return value


def _numbers(value: Any, label: str, index: pd.Index) -> Array:
    columns = [value] if value.ndim == 1 else list(np.asarray(value).T)
    found = [as_numbers(pd.Series(column), label, index) for column in columns]
    return found[0][:, None] if len(found) == 1 else np.column_stack(found)


def _labels(values: Any, label: str, index: pd.Index) -> pd.Series:
    if values.ndim != 1:
        raise InputError(f"{show(label)} must be a single column to be categorical.")
    column = plain(pd.Series(values))
    if column.hasnans:
        row = index[int(np.argmax(column.isna().to_numpy()))]
        raise InputError(f"{show(label)} has no category in row {show(row)}. Give it one.")
    # Whole numbers turn to floats beside a NaN, and should keep their labels.
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
        return column.astype(np.int64)
    return column


def _learn_factor(expression: Expression, data: Data, index: pd.Index) -> tuple[Factor, Array, Any]:
    """Return the factor, its values, and its contrast if it is categorical."""
    value, label = _evaluate(expression, data, index, learn=True), expression.label
    by_row = _settle_by_row(expression, data, value)
    if not isinstance(value, Categories):
        if value.ndim == 1 and value.dtype.kind not in "iuf":
            value = plain(pd.Series(value))
        if value.ndim > 1 or value.dtype.kind not in "bOU" or is_temporal(value):
            return Factor(expression, None, by_row), _numbers(value, label, index), None
        refuse_text_numbers(value, label)
        value = Categories(value)
    column = _labels(value.values, label, index)
    if value.levels is None:
        codes, levels = labelled_codes(column)
    else:
        levels = pd.Index(np.atleast_1d(value.levels)).unique()
        codes = find_labels(column, levels, show(label))
    limits.check_limit(
        len(levels),
        limits.COLUMNS,
        f"categories in {show(label)}",
        "If it identifies subjects, pass it as groups= and leave it out of the formula.",
    )
    if len(levels) == 1:
        warn(
            f"{show(label)} has the one value {show(levels[0])}, so its effect cannot be "
            "estimated and it is dropped. Remove it from the formula.",
            SpecificationWarning,
        )
    warn_near_duplicates(levels, label)
    return Factor(expression, levels, by_row), codes, value.contrast


def warn_near_duplicates(labels: pd.Index, what: str) -> None:
    """Warn of labels that differ only in white space, or as a number and its text."""
    if labels.dtype.kind not in "OU":
        return
    seen: dict[str, Any] = {}
    for label in labels.tolist():
        if (twin := seen.setdefault(str(label).strip(), label)) is not label:
            warn(
                f"{what!r} has both {listing([twin, label])}, which are taken as different labels. "
                "If they are the same, clean the column with .astype(str).str.strip().",
                SpecificationWarning,
            )
            return


def _settle_by_row(expression: Expression, data: Data, value: Any) -> bool:
    """Tell whether an expression can serve on new data, and if not release what it captured.

    That may be rows of data, such as a matrix of the caller's, which must not be saved.
    """
    by_row = _is_by_row(expression, data, value)
    if not by_row:
        expression.captured.clear()
    return by_row


def _is_by_row(expression: Expression, data: Data, value: Any) -> bool:
    """Tell whether some rows, evaluated on their own, give the same values."""
    tree = expression.tree
    if not (
        expression.captured
        or any(isinstance(n, ast.Attribute | ast.Subscript) for n in ast.walk(tree))
    ):
        return True
    whole = np.asarray(value.values if isinstance(value, Categories) else value)
    rows = np.arange(len(whole) // 2, len(whole))[:100:3]
    some = {name: data[name].iloc[rows].reset_index(drop=True) for name in expression.variables}
    try:
        again = _evaluate(expression, some, pd.Index(rows))
        part = np.asarray(again.values if isinstance(again, Categories) else again)
        if whole.dtype.kind == "f":
            return bool(np.allclose(part, whole[rows], rtol=1e-9, atol=0))
        return bool(np.array_equal(part, whole[rows]))
    except (ValueError, TypeError):
        return False


def _check_width(members: list[list[int]], factors: list[Factor], values: list[Array]) -> None:
    widths = [
        value.shape[1] if factor.levels is None else len(factor.levels)
        for factor, value in zip(factors, values, strict=True)
    ]
    total = sum(math.prod(widths[f] for f in term) for term in members)
    limits.check_limit(total, limits.COLUMNS, "columns", "Use fewer categories or interactions.")


def _suffixes(factor: Factor, values: Array, contrast: Any) -> list[str]:
    if factor.levels is None:
        return [""] if values.shape[1] == 1 else [f"[{j}]" for j in range(values.shape[1])]
    # patsy names a level by its repr, which for a date or an interval is code.
    texts = {repr(v): str(v) for v in factor.levels.tolist() if not isinstance(v, str)}
    parts = (
        _SUFFIX.fullmatch(suffix) or (suffix, suffix, "", "") for suffix in contrast.column_suffixes
    )
    return [part[1] + texts.get(part[2], part[2]) + part[3] for part in parts]


def _codings(
    members: list[list[int]], learnt: list[tuple[Factor, Array, Any]]
) -> list[list[list[tuple[int, Any]]]]:
    """For each term, runs of (factor, contrast). patsy picks contrasts of full rank."""
    if all(factor.levels is None for factor, _, _ in learnt):
        return [[[(f, None) for f in term]] for term in members]
    # One made-up row tells patsy all it needs, and spares it a loop over the data.
    row = {
        str(f): np.zeros(1)
        if factor.levels is None
        else patsy.builtins.C(factor.levels.tolist()[:1], contrast, factor.levels.tolist())
        for f, (factor, _, contrast) in enumerate(learnt)
    }
    terms = [patsy.Term([patsy.LookupFactor(str(f)) for f in term]) for term in members]
    try:
        (info,) = patsy.design_matrix_builders([terms], lambda: [row], patsy.EvalEnvironment([]))
    except Exception as error:
        labels = [factor.expression.label for factor, _, contrast in learnt if contrast is not None]
        raise InputError(f"Check the contrast in {listing(labels)}: {error}") from None
    return [
        [
            [(int(f.name()), run.contrast_matrices.get(f)) for f in run.factors]
            for run in info.term_codings[term]
        ]
        for term in terms
    ]
