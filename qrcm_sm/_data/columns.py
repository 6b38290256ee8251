"""Read the user's table: find columns, mark missing values, and settle on plain dtypes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._messages import InputError, listing, show, suggestion
from .._types import Mask

_NUMBER_LIKE = re.compile(
    r"[\s<>~(]*[-+−]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[\s%$€£)*]*"
)


def as_frame(data: Any) -> pd.DataFrame:
    """Return `data` as a DataFrame, which may share memory with it and is only read."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if hasattr(data, "collect") and hasattr(data, "lazy"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return as_frame(data.to_pandas())
        except ImportError:
            # polars needs pyarrow for that.
            return pd.DataFrame(data.to_dict(as_series=False))
    named = isinstance(data, np.ndarray) and data.dtype.names
    records = isinstance(data, list) and data and isinstance(data[0], Mapping)
    if not (isinstance(data, Mapping) or named or records):
        raise InputError(
            "The data must be a DataFrame or a dict of columns, so that the formula can find "
            f"its variables by name, not {type(data).__name__}."
        )
    try:
        if isinstance(data, Mapping):
            data = dict(data) if any(np.ndim(value) for value in data.values()) else [dict(data)]
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"The data must be columns of equal length: {error}") from None


def _fold(name: Any) -> str:
    # Python normalises identifiers, so a formula's name may differ from the column's.
    return unicodedata.normalize("NFKC", str(name))


class Columns:
    """A frame's columns and named index levels, and any vectors of the caller's."""

    def __init__(self, frame: pd.DataFrame, names: Mapping[str, Any] | None = None) -> None:
        self.frame, self.names = frame, names or {}
        levels = [name for name in frame.index.names if name is not None]
        self._known = [*frame.columns, *levels]
        self._keys = {_fold(name): name for name in reversed(self._known)}
        self._keys.update({name: name for name in self._known if isinstance(name, str)})

    def __iter__(self) -> Iterator[Any]:
        return iter(self._known)

    def __contains__(self, name: Any) -> bool:
        if name in self._keys or _fold(name) in self._keys:
            return True
        value = self.names.get(name)
        return isinstance(value, list | np.ndarray | pd.Series) and np.shape(value) == (
            len(self.frame),
        )

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self:
            raise InputError(
                f"The data have no column {show(name)}.{suggestion(name, self)} "
                f"Their columns are {listing(self)}."
            )
        key = self._keys.get(name, self._keys.get(_fold(name)))
        if key is None:
            return self.aligned(self.names[name], name)
        if key not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(key), name=key)
        column = self.frame[key]
        if column.ndim > 1:
            raise InputError(f"The data have several columns named {show(name)}. Rename them.")
        return column

    def aligned(self, value: Any, what: str) -> pd.Series:
        """Return a column name, array or Series as one value for each row."""
        index = self.frame.index
        if isinstance(value, str | int):
            return self[value]
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.Series):
            if value.index.equals(index):
                return value
            unique = value.index.is_unique and value.index.nlevels == index.nlevels
            where = value.index.get_indexer(index) if unique else np.array([-1])
            if (where < 0).any():
                raise InputError(
                    f"The index of {what} does not match the data's, so the rows cannot be paired. "
                    f"Give it the data's index, or pass {what}.to_numpy() to pair by position."
                )
            return value.iloc[where]
        if isinstance(value, list) and len(value) == 1 != len(index) and isinstance(value[0], str):
            return self[value[0]]
        if isinstance(value, np.ma.MaskedArray) and value.ndim == 1:
            value = value.tolist()
        if not isinstance(value, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
            value = np.asarray(value)
            value = value[:, 0] if value.shape[1:] == (1,) else value
        if getattr(value, "ndim", 1) != 1 or len(value) != len(index):
            raise InputError(
                f"{what} must have one value for each of the {len(index):,} rows. With a "
                "formula, it may also be the name of one column."
            )
        return pd.Series(value.to_flat_index() if isinstance(value, pd.MultiIndex) else value)


def is_missing(column: pd.Series) -> Mask:
    """Mark NaN, None, NA, NaT and blank text, which is Stata's missing string."""
    kind = column.dtype.kind
    if kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if _is_numpy_number(column):
        return np.zeros(len(column), bool)
    if kind not in "OUS":
        return column.isna().to_numpy()
    codes, values = factorize(column)
    blank = [isinstance(value, str) and not value.strip() for value in values.tolist()]
    return np.array([*blank, True])[codes]


def factorize(column: pd.Series) -> tuple[Any, pd.Index]:
    """Return codes, with -1 for missing, and the values in order of appearance."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"The column {show(column.name)} holds lists or other containers. "
            "Give it one number or label in each row."
        ) from None


def plain(column: pd.Series) -> pd.Series:
    """Copy a column to float64, int64, bool, categorical, datetime or object."""
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype) or kind in "mMc":
        return column.reset_index(drop=True).copy()
    if kind not in "biuf":
        values = column.to_numpy(object, na_value=np.nan)
        kind = {
            "integer": "i",
            "boolean": "b",
            **dict.fromkeys(("floating", "mixed-integer-float", "decimal"), "f"),
        }.get(pd.api.types.infer_dtype(values), "O")
        column = pd.Series(values, name=column.name, dtype=object, copy=True)
        if kind == "O":
            return column
    if kind in "iu" and _is_huge(column):
        # Such numbers are identifiers, which floats would merge.
        return column.reset_index(drop=True).copy()
    if kind == "f" or (not _is_numpy_number(column) and column.hasnans):
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        values = column.to_numpy(bool if kind == "b" else np.int64, copy=True)
    return pd.Series(values, name=column.name, copy=False)


def _is_numpy_number(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def _is_huge(column: pd.Series) -> bool:
    return column.dtype.kind != "i" and bool((column.dropna().abs() >= 2**63).any())


def is_temporal(column: pd.Series) -> bool:
    """Tell whether a column holds dates or spans, which are neither numbers nor labels."""
    return pd.api.types.infer_dtype(column).startswith(("date", "time", "period"))


def refuse_text_numbers(column: pd.Series, label: str) -> None:
    """Refuse a column of text in which most values look like numbers."""
    if column.dtype != object or is_temporal(column):
        return
    codes, values = factorize(column)
    texts = [str(value) for value in values]
    like = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in texts], bool)
    if not len(texts) or max(like.mean(), like[codes].mean()) <= 0.5:
        return
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
    raise InputError(
        f"{label!r} holds numbers as text, such as {show(texts[int(np.argmax(unreadable))])}. "
        "Convert it with pandas.to_numeric, or read the file with decimal=, thousands= or "
        f"na_values=. If these are labels of categories, write C({label})."
    )


def as_numbers(column: pd.Series, label: str, index: pd.Index) -> Any:
    """Return a column that must be numeric as finite floats."""
    if column.dtype.kind not in "biuf":
        column = plain(column.astype(object) if column.dtype == "category" else column)
    if column.dtype.kind not in "biuf":
        refuse_text_numbers(column, label)
        cure = "Convert it to numbers first."
        if is_temporal(column):
            cure = f"Convert it to a number of days or years, or write C({label})."
        example = show(column.iloc[0])
        raise InputError(f"{label!r} must be numeric, but holds values such as {example}. {cure}")
    values = column.to_numpy(float, copy=True)
    refuse_infinite(values, label, index)
    return values


def refuse_infinite(values: Any, label: str, index: pd.Index) -> None:
    """Refuse infinite or undefined numbers, naming the first row that has one."""
    if np.isfinite(values).all():
        return
    where = tuple(np.argwhere(~np.isfinite(values))[0])
    raise InputError(
        f"{label!r} is {values[where]} in row {show(index[where[0]])}. Correct or drop such rows; "
        "a logarithm needs positive values. To have a row dropped, make it NaN in the data."
    )


def labelled_codes(column: pd.Series) -> tuple[Any, pd.Index]:
    """Return codes and the labels that occur, in sorted or categorical order."""
    if _is_numpy_number(column) and column.is_monotonic_increasing:
        # Most panels come sorted, and need no hashing.
        values = column.to_numpy()
        first = np.append(True, values[1:] != values[:-1])
        return np.cumsum(first, dtype=np.intp) - 1, pd.Index(values[first])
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


def row_subset(subset: Any, columns: Columns) -> Mask:
    """Return the rows that a boolean mask, a query or a list of index labels selects."""
    frame = columns.frame
    if isinstance(subset, str):
        try:
            subset = frame.eval(subset)
        except Exception as error:
            raise InputError(
                f"Cannot evaluate subset={show(subset)}: {error}. Pass a boolean Series instead."
            ) from None
    if np.ndim(subset) == 0:
        raise InputError("subset must be a boolean mask, a query or a list of index labels.")
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return columns.aligned(subset, "subset").to_numpy(bool, na_value=False)
    labels = subset if isinstance(subset, pd.Index) else pd.Index(subset)
    unknown = labels[~labels.isin(frame.index)]
    if len(unknown) or (labels.has_duplicates and frame.index.is_unique):
        raise InputError(
            "subset must be a boolean mask, or index labels without repeats; "
            f"it has {listing(unknown if len(unknown) else labels[labels.duplicated()], 3)}."
        )
    return frame.index.isin(labels)
