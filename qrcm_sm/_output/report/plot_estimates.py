"""Estimates against the quantile, or against the groups of rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qrcm_sm._formulas.basis.statistics import in_words, label

from .axes import MAIN, NEUTRAL, add_legend, line_style, literal, mark_zero, panels
from .tables import value_label


def plot_estimates(
    frame: pd.DataFrame,
    keys: Sequence[str],
    against: str | None,
    response: str,
    bands: bool,
    ax: Any,
    whiskers: bool = False,
) -> Figure:
    """Draw a panel for each effect, with a line for each value of the keys not on its axis.

    With `whiskers`, several lines over numbers stand side by side, with intervals for bands.
    """
    counts = frame[list(keys)].nunique()
    if against is None and counts.max() == 1:
        return _side_by_side(frame, response, bands, ax)
    against = against or ("horizon" if counts.get("horizon", 0) > 1 else counts.idxmax())
    frame = with_q_as_text(frame)
    others = [key for key in keys if key != against and counts[key] > 1]
    effects = frame.groupby("covariate", sort=False)
    whiskers &= bool(others) and frame[against].dtype.kind in "iuf" and counts[against] > 2
    figure, axes = panels(ax, effects.ngroups, (4.8 if whiskers else 3.2, 2.6))
    draw = _draw_whiskers if whiskers else draw_line
    legend = {}
    names = {"q": f"Quantile of {response}", "horizon": "Periods since the change"}
    for panel, (name, rows) in zip(axes, effects, strict=True):
        lines = list(rows.groupby(others, sort=False, observed=True)) if others else [((), rows)]
        for index, (values, line) in enumerate(lines):
            text = ", ".join(f"{k} = {value_label(v)}" for k, v in zip(others, values, strict=True))
            style, dodge = line_style(index, len(lines)), 0.6 * ((index + 0.5) / len(lines) - 0.5)
            legend[literal(text)] = draw(panel, line, frame[against], style, dodge, bands)
        mark_zero(panel)
        quantile = "quantile" if counts["q"] > 1 else in_words(frame["q"].iloc[0])
        panel.set_xlabel(literal(names.get(against, against)))
        panel.set_ylabel(f"Effect on the {quantile}")
        panel.set_title(literal(name), fontsize="medium")
    if others:
        add_legend(figure, axes, legend, ax is None, outside=whiskers and ax is None)
    return figure


def with_q_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame whose statistics, if several and not all quantiles, are their labels."""
    mixed = frame["q"].dtype.kind != "f" and frame["q"].nunique() > 1
    return frame.assign(q=[*map(label, frame["q"])]) if mixed else frame


def _draw_whiskers(
    ax: Axes, rows: pd.DataFrame, every: pd.Series, style: dict[str, Any], dodge: float, bands: bool
) -> Any:
    rows = rows.sort_values(every.name)
    x = rows[every.name].to_numpy() + dodge * np.diff(np.unique(every)).min()
    if bands:
        ax.vlines(x, rows["lower"], rows["upper"], color=style["color"], lw=1.4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax.plot(x, rows["estimate"], lw=0.7, marker="o", ms=3.5, **style)[0]


def draw_line(
    ax: Axes, rows: pd.DataFrame, every: pd.Series, style: dict[str, Any], dodge: float, bands: bool
) -> Any:
    """Draw a curve over numbers or dates, and points with whiskers over categories."""
    if every.dtype.kind == "f" and np.isinf(every).any() and every.nunique() > 3:
        # The long run stands apart, to the right of the finite horizons.
        finite, long = every[np.isfinite(every)], np.isinf(rows[every.name])
        reach, long_run = 0.2 * np.ptp(finite), rows[long]
        position = finite.max() + reach * (1 + dodge / 2)
        line = draw_line(ax, rows[~long], finite, style, dodge, bands)
        ax.plot([position] * len(long_run), long_run["estimate"], "o", ms=4.5, color=style["color"])
        if bands:
            ax.vlines(
                [position] * len(long_run),
                long_run["lower"],
                long_run["upper"],
                color=style["color"],
                lw=1.4,
            )
        ticks = MaxNLocator(4, integer=True).tick_values(finite.min(), finite.max())
        ticks = ticks[(ticks >= finite.min()) & (ticks <= finite.max())]
        ax.set_xticks(
            [*ticks, finite.max() + reach], [*(f"{tick:g}" for tick in ticks), "long\nrun"]
        )
        return line
    if every.dtype.kind in "iufM" and every.nunique() > 2:
        rows = rows.sort_values(every.name)
        x, marker = rows[every.name].to_numpy(), "o" if len(rows) < 8 else None
        if bands:
            ax.fill_between(x, rows["lower"], rows["upper"], color=style["color"], alpha=0.15, lw=0)
        if every.dtype.kind == "M":
            ax.tick_params("x", labelrotation=45)
        elif (every % 1 == 0).all():
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        return ax.plot(x, rows["estimate"], lw=1.7, marker=marker, ms=3, **style)[0]
    values = pd.Index(every.drop_duplicates())
    x, names = values.get_indexer(rows[every.name]) + dodge, [value_label(v) for v in values]
    if bands:
        ax.vlines(x, rows["lower"], rows["upper"], color=style["color"], lw=1.4)
    crowded = len(names) * max(map(len, names)) > 30
    ax.set_xticks(
        range(len(names)), [literal(name, 18) for name in names], rotation=(90 if crowded else 0)
    )
    ax.set_xlim(-0.5, len(names) - 0.5)
    return ax.plot(x, rows["estimate"], "o", ms=4.5, color=style["color"])[0]


def _side_by_side(frame: pd.DataFrame, response: str, bands: bool, ax: Any) -> Figure:
    names = [literal(name, 40) for name in frame["covariate"]]
    lines = 1 + max(name.count("\n") for name in names)
    figure, (panel,) = panels(ax, 1, (4.6, 0.6 + (0.08 + 0.11 * lines) * len(names)))
    positions = np.arange(len(frame))
    panel.plot(frame["estimate"], positions, "o", color=MAIN, ms=4.5)
    if bands:
        panel.hlines(positions, frame["lower"], frame["upper"], color=MAIN, lw=1.4)
    panel.axvline(0, color=NEUTRAL, lw=0.8, ls=":")
    panel.set_yticks(positions, names)
    panel.set_ylim(len(frame) - 0.5, -0.5)
    panel.set_xlabel(literal(f"Effect on the {in_words(frame['q'].iloc[0])} of {response}", 50))
    return figure
