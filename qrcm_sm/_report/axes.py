"""What the plots share: their axes, colours and labels."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._messages import InputError

# Distinct in grey print and to colour-blind readers, with the line styles.
MAIN, SECOND, NEUTRAL = "#1b4f86", "#c4551b", "0.35"


def panels(ax: Any, count: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Return the user's axes, or `count` new ones of `size` inches each."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count or not all(isinstance(one, Axes) for one in axes):
            raise InputError(f"This plot has {count} panels, so ax must hold {count} Axes.")
        return axes[0].figure.figure, axes[:count]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3 if count < 10 else 4)
    rows = math.ceil(count / columns)
    grow = 1.4 if count == 1 else 1.0
    figure = plt.figure(
        figsize=(grow * size[0] * columns, grow * size[1] * rows), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: Any, width: int = 34) -> str:
    """Return a name so that matplotlib prints it as it is, over several lines if long."""
    shown = textwrap.fill(str(text), width).replace("$", r"\$")
    # Older legends hide a label that starts with an underscore.
    return "\u200b" + shown if shown.startswith("_") else shown
