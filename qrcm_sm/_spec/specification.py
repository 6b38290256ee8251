"""All that describes a model but its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._formula.factor import Factor
from .._messages import InputError, listing
from .level import LevelSpec


@dataclass(frozen=True)
class Specification:
    """The response, the levels, and what is known of the rows as a whole."""

    panel: bool
    formula: str | None
    response: Factor
    row_level: LevelSpec
    effect_levels: tuple[LevelSpec, ...]
    """The level that penalises the effects, if there is one."""
    group_labels: pd.Index | None
    """None in the cross-sectional model, where groups have no effects to label."""
    nobs: int
    n_groups: int
    dropped: dict[str, int]
    aliased: tuple[str, ...] = ()
    """Parameters that the data cannot identify, and that were taken out of the masks."""
    dynamic: tuple[str, ...] = ()
    """Covariates that are made from the response in other rows, as its lag is."""
    unordered_time: str | None = None
    """Why the rows' times could not be read, if so."""
    n_clusters: int | None = None
    """The units that ``clusters=`` named, if it did."""
    time_marks: pd.Series | None = None
    """The first and the last time as they were given, by which new rows' times are measured."""
    time_span: float = 0.0
    """The distance between those two, in median gaps."""

    @property
    def levels(self) -> tuple[LevelSpec, ...]:
        """All levels, in the order of their parameters."""
        return (self.row_level, *self.effect_levels)

    @property
    def n_independent(self) -> int:
        """The units that standard errors take to be independent."""
        return self.n_clusters or self.n_groups

    @property
    def unpenalised(self) -> bool:
        """Whether there are effects without a level 2."""
        return self.panel and not self.effect_levels

    @cached_property
    def param_names(self) -> list[str]:
        """Labels of both levels' free cells."""
        return [name for level in self.levels for name in level.param_names]

    def without_rows(self) -> Specification:
        """Return the specification without any rows that its terms remember."""
        rows, *effects = (replace(lv, design=lv.design.without_rows()) for lv in self.levels)
        response = self.response.without_rows()
        return replace(self, response=response, row_level=rows, effect_levels=tuple(effects))

    def refuse_dynamic(self, what: str, cure: str) -> None:
        """Refuse a method that would hold a lagged response fixed."""
        if self.dynamic:
            raise InputError(
                f"{what} takes the covariates as fixed, but {listing(self.dynamic)} would change "
                f"with the response. {cure}"
            )

    def place(self, number: int) -> slice:
        """Return where a level's free cells lie among the parameters."""
        split = len(self.row_level.param_names)
        return slice(0, split) if number == 1 else slice(split, len(self.param_names))

    def level(self, number: Any) -> LevelSpec:
        """Return the level that the user's `level` argument names."""
        if not isinstance(number, int | np.integer) or number not in (1, 2):
            raise InputError(f"level must be 1, for beta(u), or 2, for gamma(v), not {number!r}.")
        if number > len(self.levels):
            cause = "was fitted with cv=None" if self.panel else "is cross-sectional"
            raise InputError(f"This model {cause} and has no level 2. Fit iqrL with a basis cv.")
        return self.levels[number - 1]
