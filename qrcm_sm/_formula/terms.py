"""The algebra of a model formula: from text to a response and each level's terms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, NoReturn

from .. import _limits as limits
from .._language.tokens import Token, as_python, as_typed, split, tokenize
from .._messages import InputError, show


class Operand(NamedTuple):
    """A variable or an expression in a formula."""

    label: str
    source: str


Term = tuple[Operand, ...]
"""The operands of an interaction. The intercept has none."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `levels` holds one list of terms, or two after a bar."""

    response: Operand
    levels: tuple[tuple[Term, ...], ...]


def parse_formula(text: str) -> Formula:
    """Parse ``y ~ x | z``, keeping terms in the order typed with interactions last."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x | z', not {show(text)}.")
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    sides = split(tokenize(text, "the formula"), "~")
    if len(sides) != 2:
        raise InputError(f"The formula {show(text)} needs a response and one '~': 'y ~ x | z'.")
    if len(split(sides[0], "+")) > 1:
        raise InputError("The formula takes one response. For a sum, write 'I(a + b) ~ x'.")
    parts = split(sides[1], "|")
    if len(parts) > 2:
        raise InputError(f"The formula {show(text)} has more than one '|'. Write 'y ~ x | z'.")
    known: dict[str, Operand] = {}
    levels = tuple(_Reader(part, text, known).terms() for part in parts)
    return Formula(Operand(as_typed(sides[0]), as_python(sides[0])), levels)


_OPERATORS = {"+", "-", "*", "/", ":", "^", "**", ")", "|", "||"}


def _unique(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Operand], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        limits.check_limit(len(found), limits.COLUMNS, "terms", "Ask for fewer interactions.")
    return list(found.values())


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    return _unique(a + b for a in left for b in right)


class _Reader:
    """Recursive descent over one right-hand side."""

    def __init__(self, tokens: list[Token], text: str, known: dict[str, Operand]) -> None:
        self.tokens, self.text, self.known = tokens, text, known
        self.at, self.intercept = 0, True

    def terms(self) -> tuple[Term, ...]:
        terms = self._sum()
        if self.at < len(self.tokens):
            self._fail()
        order = max(map(len, terms), default=0)
        limits.check_limit(order, limits.INTERACTION_ORDER, "variables in a term", "Use fewer.")
        if not (terms or self.intercept):
            raise InputError(f"A level of {show(self.text)} has no terms. Keep its intercept.")
        return (*[()] * self.intercept, *sorted(terms, key=len))

    def _peek(self) -> str:
        return self.tokens[self.at].text if self.at < len(self.tokens) else ""

    def _take(self, *choices: str) -> str:
        word = self._peek()
        if word not in choices:
            return ""
        self.at += 1
        return word

    def _fail(self) -> NoReturn:
        word = self._peek()
        if word in ("|", "||") and self.tokens[self.at].depth:
            group = as_typed(self.tokens[self.at + 1 : self.at + 2])
            raise InputError(
                f"lme4's '(... | {group})' is not needed: each group gets an effect. Remove it "
                f"and pass groups={group!r}. A bar outside brackets starts level 2: 'y ~ x | z'."
            )
        raise InputError(
            f"Cannot read the formula {show(self.text)} at {show(word) if word else 'its end'}. "
            "Write it as 'y ~ x1 + x2 | z', with arithmetic inside I(...)."
        )

    def _sum(self) -> list[Term]:
        terms: list[Term] = []
        sign = self._take("+", "-") or "+"
        while sign:
            if sign == "+":
                sign = self._take("-") or sign
            if constant := self._take("0", "1"):
                self.intercept = (constant == "1") == (sign == "+")
            elif sign == "+":
                terms = _unique(terms + self._product())
            else:
                removed = set(map(frozenset, self._product()))
                terms = [term for term in terms if frozenset(term) not in removed]
            sign = self._take("+", "-")
        return terms

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while operator := self._take("*", "/"):
            right = self._interaction()
            if operator == "*":
                terms = _unique(terms + right + _cross(terms, right))
            else:
                terms = _unique(terms + _cross([sum(terms, ())], right))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._power()
        while self._take(":"):
            terms = _cross(terms, self._power())
        return terms

    def _power(self) -> list[Term]:
        terms = base = self._atom()
        if self._take("^", "**"):
            power = self._take(*map(str, range(1, limits.INTERACTION_ORDER + 1)))
            if len(base) == 1:
                label = ":".join(operand.label for operand in base[0])
                raise InputError(
                    f"In a formula a power means interactions, which leaves {label!r} as it is. "
                    f"For arithmetic write I({label}^{power or self._peek()})."
                )
            if not power:
                self._fail()
            for _ in range(int(power) - 1):
                terms = _unique(terms + _cross(terms, base))
        return terms

    def _atom(self) -> list[Term]:
        if self._take("("):
            terms = self._sum()
            if not self._take(")"):
                self._fail()
            return terms
        if self._peek() == ".":
            raise InputError("'.' for all other columns is not supported. Name the columns.")
        if self._peek() in {"", *_OPERATORS} or self.tokens[self.at].kind == "number":
            self._fail()
        start, depth = self.at, self.tokens[self.at].depth
        while self._peek() and not self._ends_operand(depth):
            self.at += 1
        tokens = self.tokens[start : self.at]
        source = as_python(tokens)
        return [(self.known.setdefault(source, Operand(as_typed(tokens), source)),)]

    def _ends_operand(self, depth: int) -> bool:
        token = self.tokens[self.at]
        if token.text == ")":
            return token.depth < depth
        return token.depth == depth and token.text in _OPERATORS
