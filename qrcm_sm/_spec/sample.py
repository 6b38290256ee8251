"""The rows that a model is fitted to. One mask drops a row from every array."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Columns, as_numbers, is_missing, labelled_codes, plain, row_subset
from .._formula.design import warn_near_duplicates
from .._messages import InputError, MissingValuesError, check_choice, show
from .._types import Array, Indices, Mask


@dataclass(frozen=True)
class Sample:
    """Checked arrays in the order of the user's rows."""

    y: Array
    x: Array
    z: Array | None
    """Level-2 covariates, a row for each group."""
    weights: Array
    codes: Indices | None
    """The group of each row."""
    time: Indices | None
    """The rank of each row in time, if not its place in the data."""
    index: pd.Index
    rows: Mask
    """Which rows of the user's data these are."""

    @cached_property
    def order(self) -> Indices | slice:
        """What sorts the rows by group, and within it by time."""
        if self.codes is not None and self.time is not None:
            return np.lexsort((self.time, self.codes))
        if self.codes is None or (self.codes[1:] >= self.codes[:-1]).all():
            return slice(None)
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Indices:
        """Where each group starts in the sorted rows, then the number of rows."""
        if self.codes is None:
            return np.arange(len(self.y) + 1, dtype=np.intp)
        return np.append(0, np.cumsum(np.bincount(self.codes))).astype(np.intp)

    def unsort(self, values: Array) -> Array:
        """Return values of the sorted rows in the user's order."""
        out = np.empty_like(values)
        out[self.order] = values
        return out


@dataclass(frozen=True)
class Rows:
    """The rows kept, with their groups and weights."""

    keep: Mask
    index: pd.Index
    weights: Array
    codes: Indices | None
    labels: pd.Index | None
    time: Indices | None
    dropped: dict[str, int]
    """Counts of rows left out, by reason."""

    def sample(self, y: Array, x: Array, z: Array | None) -> Sample:
        """Attach the response and covariates."""
        return Sample(y, x, z, self.weights, self.codes, self.time, self.index, self.keep)


def take(column: pd.Series, keep: Mask) -> pd.Series:
    """Return a private copy of the kept rows, in a plain dtype."""
    return plain(column if keep.all() else column[keep])


def select_rows(
    columns: Columns,
    required: Mapping[str, pd.Series],
    *,
    groups: Any,
    weights: Any,
    time: Any,
    subset: Any,
    missing: str,
) -> Rows:
    """Drop rows outside `subset`, with zero weight, or with a missing value anywhere."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    index = columns.frame.index
    if time is None and index.nlevels == 2 and isinstance(groups, str) and groups in index.names:
        time = index.get_level_values(1 - index.names.index(groups))
    given = {"groups": groups, "weights": weights, "time": time}
    extra = {role: columns.aligned(v, role) for role, v in given.items() if v is not None}
    titles = {role: v if isinstance(v, str) else role for role, v in given.items()}
    keep = np.ones(len(index), bool) if subset is None else row_subset(subset, columns).copy()

    offered, emptiest = int(keep.sum()), (0, "")
    chosen = keep.copy()
    for name, column in (*required.items(), *((titles[r], c) for r, c in extra.items())):
        absent = is_missing(column) & chosen
        if not absent.any():
            continue
        if missing != "drop":
            raise MissingValuesError(
                f"{name!r} has {absent.sum():,} missing values, the first in row "
                f"{show(index[int(absent.argmax())])}. Fill them, or pass missing='drop'."
            )
        keep &= ~absent
        emptiest = max(emptiest, (int(absent.sum()), name))
    dropped = {"missing values": offered - int(keep.sum())}

    scaled = np.ones(int(keep.sum()))
    if "weights" in extra and keep.any():
        scaled = _weights(take(extra["weights"], keep), titles["weights"], index[keep])
        dropped["zero weight"] = int((scaled == 0).sum())
        keep[keep] = scaled > 0
        scaled = scaled[scaled > 0]
    if not keep.any():
        cause = "Check the data, the weights and subset."
        if emptiest[0]:
            cause = f"{emptiest[1]!r} is missing in {emptiest[0]:,} rows; fill it or leave it out."
        raise InputError(f"No rows are left to fit. {cause}")

    codes = labels = ranks = None
    if "groups" in extra:
        codes, labels = labelled_codes(take(extra["groups"], keep))
        name = extra["groups"].name
        labels = labels.rename(name if isinstance(name, str | int) else None)
        warn_near_duplicates(labels, titles["groups"])
    if "time" in extra:
        ranks = labelled_codes(take(extra["time"], keep))[0]
    kept = index.copy() if keep.all() else index[keep]
    return Rows(keep, kept, scaled / scaled.mean(), codes, labels, ranks, dropped)


def _weights(column: pd.Series, label: str, index: pd.Index) -> Array:
    values = as_numbers(column, label, index)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise InputError(
            f"The weights {label!r} are negative in row {show(index[row])}: {values[row]}. "
            "Weights must be zero or more."
        )
    return values / (values.max(initial=0) or 1)


def by_group(z: Array, names: tuple[str, ...], codes: Indices, labels: pd.Index) -> Array:
    """Return one row of level-2 covariates for each group, refusing any that vary in one."""
    some = np.empty(len(labels), np.intp)
    some[codes] = np.arange(len(codes))
    shared = z[some]
    for name, column, values in zip(names, z.T, shared.T, strict=True):
        expected = values[codes]
        if np.array_equal(column, expected):
            continue
        gap = np.abs(column - expected)
        # Group means and splines of them may differ in the last digits.
        if gap.max() > 1e-10 * np.ptp(values) + 1e-14 * np.abs(values).max():
            raise InputError(
                f"The level-2 covariate {name!r} varies within group "
                f"{show(labels[codes[gap.argmax()]])}. Put it before the '|', or use its group "
                "mean or first value."
            )
    return shared
