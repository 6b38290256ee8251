"""Labels of groups and categories, and their codes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._messages import InputError, listing, show, warn
from .values import factorize, is_missing, take


def labelled_codes(column: pd.Series) -> tuple[Any, pd.Index]:
    """Return codes and the labels that occur, in sorted or categorical order."""
    if column.dtype.kind in "biuf" and column.is_monotonic_increasing:
        # Most panels come sorted, and need no hashing.
        values = column.to_numpy()
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        sizes = np.diff(starts, append=len(values))
        return np.repeat(np.arange(len(starts), dtype=np.intp), sizes), pd.Index(values[starts])
    codes, labels = factorize(column)
    if not labels.is_monotonic_increasing:
        try:
            order = labels.argsort()
        except TypeError:
            order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
        codes, labels = np.argsort(order)[codes], labels[order]
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    return codes, labels


def find_labels(values: pd.Series, labels: pd.Index, what: str, cure: str = "") -> Any:
    """Return the place of each value among `labels`, refusing one that is not there."""
    codes, seen = factorize(values)
    # A dict, because Python equates 1, 1.0 and True where pandas' indexes do not.
    places = {label: place for place, label in enumerate(labels.tolist())}
    for value in seen.tolist():
        if value not in places:
            raise InputError(
                f"{what} has the value {show(value)}, which the model has not seen. "
                f"Use one of {listing(labels)}.{cure}"
            )
    return np.array([places[value] for value in seen.tolist()], np.intp)[codes]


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


def combined_key(columns: Sequence[pd.Series]) -> pd.Series:
    """Return one categorical column of tuples, missing where any of `columns` is."""
    present = ~np.any([is_missing(column) for column in columns], axis=0)
    key, labels = np.full(len(present), -1), np.empty(0, object)
    if present.any():
        parts = [labelled_codes(take(column, present)) for column in columns]
        codes = np.zeros(present.sum(), np.int64)
        for more, values in parts:
            _, first, codes = np.unique(codes * len(values) + more, True, True)
        key[present] = codes
        labels = pd.MultiIndex.from_arrays([values[more[first]] for more, values in parts]).values
    categories = pd.Index(labels, dtype=object, tupleize_cols=False)
    name = tuple(column.name for column in columns)
    return pd.Series(pd.Categorical.from_codes(key, categories), name=name)


def conform(column: pd.Series, fitted: pd.Series, what: str) -> pd.Series:
    """Give a new column the categories, or the unit and zone of time, of one that was fitted."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        present, codes = ~is_missing(column), np.full(len(column), -1)
        codes[present] = find_labels(column[present], fitted.cat.categories, show(what))
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype), name=column.name)
    if fitted.dtype.kind not in "mM":
        return column
    try:
        if column.dtype.kind in "biuf" and column.notna().any():
            raise TypeError
        return column.astype(fitted.dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"{what!r} was fitted as {fitted.dtype}, and is now {column.dtype}. Convert it."
        ) from None
