"""Find in the data the covariates that are made from the response, where no formula says so."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ..._formula.factor import Factor
from ..._messages import listing
from ..._spec.lags import Lags
from ..._spec.sample import Sample
from ..._types import Array, Indices, Mask
from .terms import FoundLags

# So many rows are looked at, and lags up to this one.
_ROWS, _LONGEST = 2000, 3
# An order is judged on at most so many values. With fewer than the first, chance could give it.
_FEWEST, _MOST = 40, 200


def hidden_lags(sample: Sample, names: tuple[str, ...], response: Factor) -> FoundLags | None:
    """Return the covariates that the response of a nearby row gives, with a refusal to simulate."""
    for columns, cause in _suspects(sample, response) if sample.codes is not None else ():
        if held := tuple(np.array(names)[columns].tolist()):
            cause = cause.format(held=listing(held), level=_level(held[0]))
            return FoundLags(held, Lags(refusal=cause))
    return None


def _suspects(sample: Sample, response: Factor) -> Iterator[tuple[Mask, str]]:
    """Yield for each way to make a covariate from the response its columns, and a message."""
    some = np.arange(len(sample.y))[sample.order][:_ROWS]
    x, y, codes = sample.x[some], sample.y[some], sample.subjects[some]
    # A covariate that keeps step with its own row's response would pass every test below.
    limit = np.minimum(0.15, _out_of_order(y, x) / 3)

    def pairs(steps: int) -> tuple[Indices, Indices]:
        earlier = np.flatnonzero(codes[steps:] == codes[:-steps])
        return earlier, earlier + steps

    def gives(values: Array, columns: Array) -> Mask:
        return _same(values, columns) | (_out_of_order(values, columns) < limit)

    own = response.label.replace("{", "{{").replace("}", "}}")
    for steps in range(1, _LONGEST + 1):
        before, now = pairs(steps)
        row, back = ("the row", "") if steps == 1 else (f"{steps} rows", f", {steps}")
        cure = f"Write it in a formula, as lag({own}{back})."
        cure = f"Fit {{level}} ~ lag({{level}}{back}) instead." if response.early else cure
        cause = f"{{held}} holds the response of {row} before, as a column of its own."
        yield gives(y[before], x[now]), f"{cause} {cure}"
    before, now = pairs(1)
    cure = f"Fit {own} ~ lag({own}), which explains the response by its past alone."
    yield gives(y[now], x[before]), f"{{held}} holds the response of the next row. {cure}"
    for change in _changes(y[before], y[now]):
        found = gives(change, x[now]) | gives(change, x[before])
        yield found, f"{{held}} holds the change in the response. {cure}"
    for change in _changes(x[before], x[now]):
        yield (
            gives(y[before], change) | gives(y[now], change),
            "The response is the change in {held}, so the two are made from one variable. Fit "
            "{level} ~ lag({level}) instead, and take one from the coefficient of the lag.",
        )


def _level(name: str) -> str:
    """Return the variable that a covariate is the lag of, or else the covariate."""
    found = re.fullmatch(r"lag\((.+?)(, *1)?\)", name)
    return found[1] if found else name


def _changes(before: Array, now: Array) -> tuple[Array, Array]:
    """Return the differences and the ratios."""
    return now - before, np.divide(now, before, out=np.zeros(now.shape), where=before != 0)


def _same(values: Array, columns: Array) -> Mask:
    """Tell which columns equal the values in most rows. Rows after a gap need not."""
    # Few distinct values could match by chance.
    if len(np.unique(values)) < 10:
        return np.zeros(columns.shape[1], bool)
    return np.isclose(columns, values[:, None], rtol=1e-6, atol=0).mean(axis=0) > 0.75


def _out_of_order(values: Array, columns: Array) -> Array:
    """Return the share of steps in which each column fails to rise, or to fall, with the values.

    It is zero for any scale or transformation of them, and about a half for noise.
    """
    rows = np.unique(values, return_index=True)[1]
    if len(rows) < _FEWEST:
        return np.ones(columns.shape[1])
    steps = np.diff(columns[rows[:: -(-len(rows) // _MOST)]], axis=0)
    return 1 - np.maximum((steps > 0).mean(axis=0), (steps < 0).mean(axis=0))
