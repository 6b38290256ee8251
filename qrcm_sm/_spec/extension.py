"""What a feature adds to a specification, and what the layers need to know of it."""

from __future__ import annotations

from typing import ClassVar


class Extension:
    """The record of a feature's own terms. A subclass is a frozen dataclass, and is saved."""

    no_new_rows: ClassVar[str | None] = None
    """Why the model's columns cannot be built for other rows than those fitted, if so."""

    @property
    def own_columns(self) -> tuple[str, ...]:
        """The covariates that the feature warns of itself, if too few clusters have them."""
        return ()
