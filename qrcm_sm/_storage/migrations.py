"""Bring the records of an older file up to the current format, one version at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]


def upgrade(kind: str, fields: Fields, version: int) -> Fields:
    """Return the fields of a record that a file of `version` holds, as they are now."""
    for old, steps in _STEPS.items():
        if version <= old and kind in steps:
            fields = steps[kind](fields)
    return fields


def _specification(fields: Fields) -> Fields:
    rows, *effects = fields.pop("levels")
    return {**fields, "row_level": rows, "effect_levels": tuple(effects)}


# By the version that they upgrade from, then by record.
_STEPS: dict[int, dict[str, Callable[[Fields], Fields]]] = {1: {"specification": _specification}}
