"""A counterfactual or a decomposition against the quantile."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..._report.axes import NEUTRAL, line_style, literal, panels


def plot_population(frame: pd.DataFrame, response: str, bands: bool, ax: Any) -> Figure:
    """Draw two distributions and, beside them, their difference; or the three parts of a gap."""
    parts = list(frame.groupby("part", sort=False))
    levels = parts[0][0] == "baseline"
    figure, axes = panels(ax, 1 + levels, (3.9, 3.0))
    for place, (part, rows) in enumerate(parts):
        one, rows = axes[-1 if part == "difference" else 0], rows.sort_values("q")
        style, marker = line_style(place, len(parts)), "o" if len(rows) < 4 else None
        one.plot(rows["q"], rows["estimate"], lw=1.7, marker=marker, label=part.title(), **style)
        if bands:
            limits, colour = (rows["q"], rows["lower"], rows["upper"]), style["color"]
            if len(rows) > 1:
                one.fill_between(*limits, color=colour, alpha=0.15, lw=0)
            else:
                one.vlines(*limits, color=colour)
    if (first := parts[0][1])["sample"].notna().any():
        name = "Sample quantiles" if levels else "Gap in sample quantiles"
        axes[0].plot(first["q"], first["sample"], "o", color=NEUTRAL, ms=3.5, label=name)
    for one in axes:
        one.set(xlim=(0, 1), xlabel="Quantile over all rows", ylabel=literal(response))
        one.legend(frameon=False, fontsize="small")
    axes[-1].axhline(0, color=NEUTRAL, lw=0.8, ls=":")
    axes[-1].set_ylabel(literal(f"Difference in {response}"))
    return figure
