"""The reference category that a formula asks for, as in ``C(year, Treatment(1983))``."""

from __future__ import annotations

import numbers
from typing import Any

from .._messages import InputError, listing, show
from .factor import Categories, Factor


def chosen_reference(factor: Factor, value: Any) -> list[Any]:
    """Return the category that a factor's contrast names as its reference, if it names one."""
    contrast = value.contrast if isinstance(value, Categories) else None
    if factor.levels is None or contrast is None or getattr(contrast, "reference", None) is None:
        return []
    levels = factor.levels.tolist()
    rows = contrast.code_without_intercept(levels).matrix
    return [level for level, row in zip(levels, rows, strict=True) if not row.any()]


def refuse_absent_reference(factor: Factor, contrast: Any) -> None:
    """Refuse a number that is none of some numeric categories. patsy would take it for a place."""
    number, levels = getattr(contrast, "reference", getattr(contrast, "omit", None)), factor.levels
    if levels is None or levels.dtype.kind not in "iuf" or getattr(contrast, "by_place", False):
        return
    # Below all the categories, 0 means the first by either reading.
    first = number == 0 and levels.min() > 0
    if isinstance(number, numbers.Integral) and number not in levels.tolist() and not first:
        raise InputError(
            f"{show(factor.label)} asks for the category {number}, and no fitted row has it. "
            f"Use one of {listing(levels)}."
        )
