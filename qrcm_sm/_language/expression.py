"""Evaluate one expression of a formula or basis.

Walking the syntax tree here, not through `eval`, lets a column share a name with a
function, bounds the arithmetic, and records what each call learnt from the data.
"""

from __future__ import annotations

import ast
import builtins
import copy
import operator
import types
from collections import ChainMap
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from .. import _limits as limits
from .._formula.transforms import Transform, from_patsy
from .._messages import InputError, listing, show, suggestion, user_frame
from .functions import CONSTANTS, numeric, seq

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: np.float_power,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
}
_BUILTINS = {name: getattr(builtins, name) for name in ("int", "float", "str", "bool", "len")}
# Star imports from these bring functions such as log, poly and scale that do not fit here.
_LIBRARIES = {"math", "builtins", "numpy", "patsy", "formulaic", "scipy", "sklearn", "sympy"}


def caller_names() -> Mapping[str, Any]:
    """Return the variables that the user's calling code can see."""
    frame = user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@lru_cache(maxsize=1024)
def syntax_tree(source: str, label: str) -> ast.expr:
    """Parse Python source that `as_python` wrote."""
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {show(label)} as an expression. Look for a missing operator or "
            "comma, and put a column name with spaces in backticks."
        ) from None
    tier: list[ast.AST] = [tree]
    depth = 0
    while tier := [child for node in tier for child in ast.iter_child_nodes(node)]:
        depth += 1
    limits.check_limit(depth, 4 * limits.NESTING, "nested operations", "Make it a column first.")
    return tree


def _name(node: ast.AST) -> str | None:
    """Return the name that `a`, `a.b` or ``Q("a b")`` spells."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
        case ast.Attribute(ast.Name() | ast.Attribute() as owner, attribute):
            base = _name(owner)
            return base and f"{base}.{attribute}"
    return None


@dataclass
class Expression:
    """An expression with all that it needs to give the same values later."""

    label: str
    source: str
    variables: list[str] = field(default_factory=list)
    """Names to read from the data."""
    captured: dict[str, Any] = field(default_factory=dict)
    """The caller's values and functions. A function's key ends in ``()``."""
    learnt: dict[str, Any] = field(default_factory=dict)
    """By place in the source: a transform's state, or a summary such as ``x.mean()``."""

    @property
    def tree(self) -> ast.expr:
        """The syntax tree."""
        return syntax_tree(self.source, self.label)

    def bind(
        self,
        variables: Container[str],
        choices: Iterable[Any],
        functions: Mapping[str, Any],
        names: Mapping[str, Any],
    ) -> Expression:
        """Find each name among `variables`, then the caller's `names`, then the built-ins."""

        def visit(node: ast.AST, dotted: bool = False) -> None:
            name = _name(node)
            module = dotted and isinstance(
                names.get(name or "", CONSTANTS.get(name or "")), types.ModuleType
            )
            if name is not None and name in variables and not module:
                if name not in self.variables:
                    self.variables.append(name)
            elif isinstance(node, ast.Attribute):
                visit(node.value, dotted=True)
            elif name is not None:
                self._bind_value(name, choices, functions, names)
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                self._bind_function(node.func.id, functions, names)
                for child in (*node.args, *node.keywords):
                    visit(child)
            else:
                for part in ast.iter_child_nodes(node):
                    visit(part)

        visit(self.tree)
        return self

    def _bind_value(
        self, name: str, choices: Iterable[Any], functions: Mapping[str, Any], names: Mapping
    ) -> None:
        if name in names:
            value = names[name]
            if value is not CONSTANTS.get(name, self) and value is not functions.get(name, self):
                mutable = isinstance(value, list | dict | np.ndarray)
                self.captured[name] = copy.copy(value) if mutable else value
        elif name not in CONSTANTS and name not in functions and name not in _BUILTINS:
            known, place = list(choices), f" in {show(self.label)}" * (self.label != name)
            cure = " Was the file read with the right sep=?" * (len(known) == 1)
            raise InputError(
                f"Unknown name {name!r}{place}.{suggestion(name, known)} "
                f"The variables here are {listing(known)}.{cure}"
            )

    def _bind_function(self, name: str, functions: Mapping[str, Any], names: Mapping) -> None:
        theirs = names.get(name)
        library = (getattr(theirs, "__module__", None) or "numpy").split(".")[0] in _LIBRARIES
        if name in functions and (library or not callable(theirs) or name in ("I", "C")):
            return
        if callable(theirs):
            self.captured[name + "()"] = theirs
        elif name not in _BUILTINS:
            raise InputError(
                f"Unknown function {name!r} in {show(self.label)}.{suggestion(name, functions)} "
                "Define it before the call, or use one of the built-in functions."
            )

    def evaluate(
        self,
        data: Mapping[str, Any],
        functions: Mapping[str, Any],
        *,
        learn: bool = False,
        watch: Callable[[Any], None] | None = None,
    ) -> Any:
        """Return the value on `data`. `watch` sees every intermediate value."""
        try:
            with np.errstate(all="ignore"):
                return _Walk(self, data, functions, learn, watch).value(self.tree)
        except InputError as error:
            raise InputError(f"In {show(self.label)}: {error}") from None
        except Exception as error:
            raise InputError(
                f"Cannot evaluate {show(self.label)}: {type(error).__name__}: {error}. "
                "Check its arguments; a function must take and return whole arrays."
            ) from error


@dataclass
class _Walk:
    expression: Expression
    data: Mapping[str, Any]
    functions: Mapping[str, Any]
    learn: bool
    watch: Callable[[Any], None] | None

    def value(self, node: ast.AST) -> Any:
        found = self._compute(node)
        if self.watch:
            self.watch(found)
        return found

    def _lookup(self, name: str, key: str) -> Any:
        if key in self.expression.captured:
            return self.expression.captured[key]
        for known in (self.functions, CONSTANTS, _BUILTINS):
            if name in known:
                return known[name]
        raise InputError(f"{name!r} held values for the fitted rows. Make it a column, and refit.")

    def _module(self, name: str | None) -> Any:
        """Return the module of this name, which before a dot wins over a column."""
        found = self.expression.captured.get(name or "", CONSTANTS.get(name or ""))
        return found if isinstance(found, types.ModuleType) else None

    def _compute(self, node: ast.AST) -> Any:
        name = _name(node)
        if name in self.expression.variables:
            return self.data[name]
        match node:
            case ast.Attribute(owner, attribute):
                return getattr(self._module(_name(owner)) or self.value(owner), attribute)
            case _ if name is not None:
                return self._lookup(name, name)
            case ast.Constant(value):
                return value
            case ast.BinOp(
                ast.BinOp(left, ast.Mult() | ast.Div() as op, start), ast.MatMult(), stop
            ):
                # R's colon binds more tightly than * and /.
                return self._arithmetic(op, self.value(left), self._colon(start, stop))
            case ast.BinOp(start, ast.MatMult(), stop):
                return self._colon(start, stop)
            case ast.BinOp(left, op, right):
                return self._arithmetic(op, self.value(left), self.value(right))
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](numeric(self.value(operand)))
            case ast.BoolOp(logic, values):
                return reduce(_OPERATORS[type(logic)], map(self.value, values))
            case ast.Compare(left, comparisons, others):
                sides = [self.value(side) for side in (left, *others)]
                tests = zip(comparisons, sides, sides[1:], strict=False)
                return reduce(np.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in tests))
            case ast.Call():
                return self._call(node)
            case ast.List(items):
                return [self.value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self.value(item) for item in items)
            case ast.Dict(keys, values):
                return {
                    self.value(k): self.value(v) for k, v in zip(keys, values, strict=True) if k
                }
            case ast.Subscript(owner, index):
                return self.value(owner)[self.value(index)]
            case ast.Slice(lower, upper, step):
                return slice(*(part and self.value(part) for part in (lower, upper, step)))
        raise InputError("this syntax is not supported. Define a function, and call that.")

    def _colon(self, start: ast.AST, stop: ast.AST) -> Any:
        a, b = self.value(start), self.value(stop)
        return seq(a, b) if np.ndim(a) == np.ndim(b) == 0 else self._arithmetic(ast.Mult(), a, b)

    def _arithmetic(self, op: ast.operator, a: Any, b: Any) -> Any:
        if not isinstance(op, ast.Add) and any(map(_is_text, (a, b))):
            raise InputError("arithmetic needs numbers, not text.")
        a, b = numeric(a), numeric(b)
        # A column of values scales each column of a matrix, as in R.
        if (np.ndim(a), np.ndim(b)) in ((1, 2), (2, 1)) and len(a) == len(b):
            a, b = (np.asarray(side).reshape(len(side), -1) for side in (a, b))
        result = _OPERATORS[type(op)](a, b)
        whole = isinstance(result, float) and abs(result) < 2**53 and result.is_integer()
        return int(result) if whole else result

    def _call(self, node: ast.Call) -> Any:
        learnt, place = self.expression.learnt, f"{node.col_offset}:{node.end_col_offset}"
        if isinstance(node.func, ast.Name):
            function = self._lookup(node.func.id, node.func.id + "()")
        else:
            function = self.value(node.func)
        if hasattr(function, "__patsy_stateful_transform__"):
            function = from_patsy(function)
        if place in learnt and not isinstance(function, Transform):
            return learnt[place]
        args = [self.value(arg) for arg in node.args]
        options = {str(word.arg): self.value(word.value) for word in node.keywords}
        if isinstance(function, Transform):
            first = np.asarray(args[0] if args else 0)
            if first.dtype.kind == "f" and not np.isfinite(first).all():
                raise InputError("its argument is not finite in some rows. Correct or drop them.")
            if self.learn:
                learnt[place] = function.learn(*args, **options)
            return function.apply(learnt[place], *args, **options)
        if isinstance(function, np.ufunc) and (len(args) > function.nin or "out" in options):
            raise InputError(f"NumPy's {function.__name__} would overwrite its extra argument.")
        result = function(*args, **options)
        if self.learn and isinstance(result, int | float | np.number):
            learnt[place] = result
        return result


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or getattr(getattr(value, "dtype", None), "kind", "") in (
        "O",
        "U",
    )
