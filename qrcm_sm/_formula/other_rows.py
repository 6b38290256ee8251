"""Find the parts of an expression that look at other rows, and compute them on all the rows.

From then on such a part is like a column of the data. ``lag`` and its kin are known by name.
Any other code is tried on samples of the rows: if a row's value changes, it looks at others.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._data.values import plain
from .._language import syntax
from .._messages import InputError
from .._types import Indices, Mask
from .factor import Factor
from .functions import COVARIATE
from .table import PANDAS, Part, Table, complete, gaps, is_column, missing_rows, rows_of

# Methods whose argument is a table to look values up in, and those that pair it by its index.
_LOOKUPS = ("isin", "map", "replace")
_PAIRING = ("add", "combine_first", "div", "fillna", "groupby", "mask", "mul", "sub", "where")


@dataclass
class Search:
    """A walk up one factor's tree."""

    factor: Factor
    table: Table
    usual: Callable[[], Mask]
    """Returns the rows that every variable and the subset allow, on which anything should run."""
    early: dict[str, Any] = field(default_factory=dict)
    """By place, the values of the parts that look at other rows."""
    portable: bool = True
    """Whether all of them can be computed for new rows."""
    _values: dict[str, Any] = field(default_factory=dict)

    def visit(self, node: ast.expr, parent: ast.AST | None = None, inside: str = "") -> None:
        """Search a node. `inside` is "foreign" or "panel" if a node above needs its value."""
        at, learn = syntax.place(node), not self.table.panel.new
        if not learn and at in self.factor.expression.summaries:
            return
        if not syntax.variables(node):
            if learn:
                self._visit_callers_value(node, parent)
            return
        kind = self._kind(node)
        for child in syntax.children(node):
            self.visit(child, node, kind or inside)
        # A call may fail on some rows, and is then computed for the node above on the others.
        needed = kind or inside == "panel" or (inside and isinstance(node, ast.Call))
        if not needed or isinstance(node, ast.Starred | ast.List | ast.Tuple | ast.Slice):
            return
        whole = complete(gaps(self.factor, self.table, node, self.early), len(self.table))
        part, keep, value = self._compute(node, whole, fewer=kind != "panel")
        moved = isinstance(value, PANDAS) and not value.index.equals(part.index)
        owned = isinstance(parent, ast.Attribute | ast.Subscript) and parent.value is node
        if (moved and owned) or not is_column(value := part.column(value), len(part.labels)):
            return
        foreign = kind == "foreign" and learn and not _is_by_row(part, node, value)
        if foreign or kind == "panel":
            self.early[at] = self._values[at] = _spread(value, keep)
            self.portable &= not foreign
        elif inside == "panel":
            # A comparison with a missing value is false, but its lag should be missing.
            self._values[at] = _spread(rows_of(value, whole[keep]), keep & whole)
        else:
            self._values[at] = _spread(value, keep)

    def _kind(self, node: ast.AST | None) -> str:
        """Return "panel" for lags and their kin, "foreign" for code that is not ours, or ""."""
        captured, name = self.factor.expression.captured, syntax.function_name(node)
        match node:
            case ast.Call() if name and f"{name}()" not in captured and name in COVARIATE:
                transform = getattr(COVARIATE[name], "__patsy_stateful_transform__", None)
                return "panel" if hasattr(transform, "by_subject") else ""
            case ast.Call(ast.Attribute(ast.Name("np"), name)) if "np" not in captured:
                return "" if isinstance(getattr(np, name, None), np.ufunc) else "foreign"
            case ast.Call() | ast.Attribute() | ast.Subscript():
                return "foreign"
            case ast.Compare(_, [ast.In() | ast.NotIn()], [among]) if syntax.variables(among):
                return "foreign"
        return ""

    def _part(self, node: ast.expr, keep: Mask) -> Part:
        stop = {*self._values, *(self.factor.expression.summaries if self.table.panel.new else ())}
        places = map(syntax.place, syntax.walk(node, stop))
        given = {at: self._values[at] for at in places if at in self._values}
        return Part.of(self.factor, self.table, keep, syntax.variables(node, stop), given)

    def _compute(self, node: ast.expr, whole: Mask, fewer: bool) -> tuple[Part, Mask, Any]:
        """Evaluate on all rows, or failing that on `fewer`: much code takes no missing value."""

        def choices() -> Iterator[Mask]:
            yield np.ones_like(whole)
            if fewer:
                yield whole
                yield whole & self.usual()

        found, failure = None, None
        for keep in choices():
            part = self._part(node, keep)
            try:
                found = part, keep, part.evaluate(node, learn=not self.table.panel.new)
            except InputError as error:
                failure = error
                continue
            numbers = isinstance(found[2], float | np.ndarray | PANDAS)
            if not (numbers and np.all(pd.isna(found[2]))):
                break
        if found is None and keep.any() and failure:
            raise failure
        return found or (part, keep, np.empty(0))

    def _visit_callers_value(self, node: ast.expr, parent: ast.AST | None) -> None:
        """Pair with the rows a value from outside the data, such as ``frame['x']``."""
        method = getattr(getattr(parent, "func", None), "attr", None)
        match parent:
            case ast.Subscript(owner) | ast.Compare(_, [ast.In() | ast.NotIn()], [owner]) if (
                owner is node
            ):
                return
            case ast.Call(function) if function is node or method in _LOOKUPS:
                if isinstance(node, ast.Attribute) and function is node:
                    self._visit_callers_value(node.value, node)
                return
        if isinstance(node, ast.Constant | ast.Starred | ast.List | ast.Tuple | ast.Slice):
            for child in syntax.children(node):
                self._visit_callers_value(child, node)
            return
        columns, label = self.table.columns, self.factor.label
        rows = len(self.table)
        part = self._part(node, np.ones(rows, bool))
        value = part.evaluate(node, learn=True)
        pairs = method in _PAIRING or not self._kind(parent)
        if isinstance(value, PANDAS) and (len(value) == rows or (len(value) > rows and pairs)):
            value = value.iloc[columns.places(value.index, f"the outside values in {label}")]
        if is_column(value, rows):
            self.early[syntax.place(node)] = self._values[syntax.place(node)] = value
            self.portable = False


def _spread(value: Any, keep: Mask) -> Any:
    """Return a value of some rows on all of them, missing in the others."""
    if keep.all():
        return value
    full = (
        (pd.Series(value) if value.ndim == 1 else pd.DataFrame(value))
        .set_axis(np.flatnonzero(keep))
        .reindex(range(len(keep)))
    )
    if value.ndim == 1:
        return plain(full)
    return full.to_numpy() if isinstance(value, np.ndarray) else full


def _is_by_row(part: Part, node: ast.expr, value: Any) -> bool:
    """Tell whether rows keep their values in other company, in another order, and alone."""
    count = len(part.labels)
    # The seed is fixed so that a formula always means the same.
    halves = np.array_split(np.random.default_rng(0).permutation(count), 2)
    singles = {0, count - 1}
    for column in (value, *part.data.values(), *part.given.values()):
        singles.update(_extremes(column))
    for rows in (*(np.array([row]) for row in singles), *halves):
        some = part.sample(rows)
        try:
            again = some.column(some.evaluate(node, learn=False))
        except InputError:
            # One row may be too few for some code, which will then refuse one new row as well.
            if len(rows) == 1:
                continue
            return False
        if again is None or not _same(again, rows_of(value, rows)):
            return False
    return True


def _extremes(column: Any) -> Indices:
    """Return the rows most likely to be special: the least, the greatest, and one missing."""
    if column.ndim > 1 or column.dtype.kind not in "biufmM":
        return np.empty(0, np.intp)
    column, absent = pd.Series(column).reset_index(drop=True), missing_rows(column)
    ends = [] if absent.all() else [column.idxmin(), column.idxmax()]
    return np.array([*ends, absent.argmax()])


def _same(one: Any, other: Any) -> bool:
    if one.shape != other.shape or not np.array_equal(missing_rows(one), missing_rows(other)):
        return False
    present = ~missing_rows(one)
    a, b = (np.asarray(value)[present] for value in (one, other))
    if a.dtype.kind == "f" and b.dtype.kind in "biuf":
        return bool(np.allclose(a, b, rtol=1e-9, atol=1e-13 * np.abs(a).max(initial=0)))
    return bool(np.array_equal(a, b))
