"""Times that spell a date in their digits, as 201912 does, and whose differences are no gaps."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._types import Array

_YEARS = 1800, 2200
# By the number of digits. Five are a year and a quarter.
_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def decode_dates(values: Array) -> pd.DatetimeIndex | None:
    """Return the dates that some numbers spell, or None unless they all spell one."""
    if not (np.isfinite(values).all() and (values % 1 == 0).all() and 0 < values.min() < 1e14):
        return None
    digits = len(str(int(values.min())))
    if digits == 5:
        years, quarters = np.divmod(values, 10)
        return decode_dates(100 * years + np.where(quarters, 3 * quarters - 2, 0))
    if digits not in _FORMATS or values.max() >= 10**digits:
        return None
    dates = pd.to_datetime(
        values.astype(np.int64).astype(str), format=_FORMATS[digits], errors="coerce"
    )
    return dates if ((dates.year >= _YEARS[0]) & (dates.year <= _YEARS[1])).all() else None


def plain_dates(values: Array) -> pd.DatetimeIndex | None:
    """Return the dates that some sorted, distinct numbers spell, if they can mean nothing else."""
    if decode_dates(values[:1]) is None or (dates := decode_dates(values)) is None:
        return None
    if values[0] < 1e5:
        # Counts of days have five digits too, and their last digit may be under 5 by chance.
        parts = _parts_of_years(values, 10, 4)
        return dates if parts is not None and parts.max() == 4 else None
    # 201904 followed by 202001 may be quarters, or the first months of each year.
    short = values[0] < 1e6 and dates.month.max() <= 4
    return None if short and why_unclear(values) else dates


def why_unclear(values: Array) -> str | None:
    """Say so if some sorted, distinct numbers seem to be years with a part of the year appended."""
    # As in 20192, 201952 and 2019365, or in 2019.4 and 2019.12.
    forms = [(1, 10, 4), (1, 100, 53), (1, 1000, 366), (10, 10, 4), (100, 100, 12)]
    for factor, base, most in forms:
        codes = np.round(values * factor, 2)
        if _parts_of_years(codes, base, most) is not None and np.ptp(codes // base) > 0:
            at = int(np.argmax(np.diff(codes // base) > 0))
            return (
                f"The time {values[at]:.10g} is followed by {values[at + 1]:.10g}. These look like "
                "a year and a part of it, so their difference is not the gap between them. Give "
                "time= dates or periods, or count the steps, as in 4 * year + quarter or "
                "time.rank(method='dense'). If they are plain numbers, subtract the least of them."
            )
    return None


def why_not_months(texts: list[str]) -> str | None:
    """Say so if labels such as "2019-2", which are read as months, may be other parts of a year."""
    found = [re.fullmatch(r"(\d{4})[-/](\d\d?)", text) for text in texts]
    years, parts = ({match[group] for match in found if match} for group in (1, 2))
    if not all(found) or len(years) < 2 or len(parts) < 2:
        return None
    last = max(map(int, parts))
    # With a leading zero they are months, unless they stop where quarters would.
    if last > (4 if any(part.startswith("0") for part in parts) else 6):
        return None
    return (
        f"The times, such as {texts[0]!r}, never pass {last} in a year. They may be months, or "
        "halves, terms or quarters, so the gap from one year to the next is not known. Give "
        "time= dates or periods, or pandas.Categorical(..., ordered=True) for equal steps."
    )


def _parts_of_years(codes: Array, base: int, most: int) -> Array | None:
    """Return the last digits of some codes, if the others look like the years of a panel."""
    if len(codes) < 3 or not _YEARS[0] * base <= codes[0] <= codes[-1] < (_YEARS[1] + 1) * base:
        return None
    years, parts = np.divmod(codes, base)
    counted = (parts % 1 == 0).all() and 1 <= parts.min() < parts.max() <= most
    return parts if counted and (np.diff(years).max() <= 1 or 1 in np.diff(codes)) else None
