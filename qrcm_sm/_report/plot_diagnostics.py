"""Plots of the fitted ranks, and of the effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from .._messages import check_fraction
from .._post.analysis import Analysis
from .._post.goodness import Ranks
from .._types import Array, Indices
from .axes import MAIN, NEUTRAL, literal, panels

# More points than this add weight to a file and nothing to the eye.
_MOST_POINTS = 2000
_MOST_LABELS = 40


def _thinned(count: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(np.intp))


def plot_ranks(analysis: Analysis, ax: Any) -> Figure:
    """Draw Q-Q plots of u and v, and their joint P-P plot."""
    setup, fit = analysis.setup, analysis.fit
    layout, v = setup.prepared.problem.layout, fit.v
    assert fit.u is not None
    u = fit.u[setup.sample.order]
    figure, axes = panels(ax, 1 if v is None else 3, (3.1, 3.2))
    _quantile_plot(axes[0], u, layout.row_level.weights, "u")
    if v is not None:
        _quantile_plot(axes[1], v, layout.cluster_weights, "v")
        empirical, uniform = Ranks(layout, slice(None)).joint(u, v)
        _against_diagonal(
            axes[2], uniform.ravel(), empirical.ravel(), r"P-P plot of $(\hat u, \hat v)$"
        )
        axes[2].set(xlabel="$uv$", ylabel=r"$\hat F(u, v)$")
    return figure


def _quantile_plot(ax: Axes, ranks: Array, weights: Array, letter: str) -> None:
    order, shown = np.argsort(ranks), _thinned(len(ranks))
    expected = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    _against_diagonal(ax, expected[shown], ranks[order][shown], rf"Q-Q plot of $\hat {letter}$")
    ax.set(xlabel="Uniform quantile", ylabel=rf"$\hat {letter}$")


def _against_diagonal(ax: Axes, x: Array, y: Array, title: str) -> None:
    ax.plot(x, y, "o", color=MAIN, ms=2.2 if len(x) > 100 else 3.5, mew=0)
    ax.plot([0, 1], [0, 1], color=NEUTRAL, lw=0.8, ls="--")
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    ax.set_title(title, fontsize="medium")


def plot_effects(
    effects: pd.Series, errors: pd.Series | None, alpha: float | None, ax: Any
) -> Figure:
    """Draw the effects in increasing order."""
    order = np.argsort(effects.to_numpy(), kind="stable")
    places = _thinned(len(order))
    effects, few = effects.iloc[order[places]], len(order) <= _MOST_LABELS
    critical = None if alpha is None else -special.ndtri(check_fraction("alpha", alpha) / 2)
    figure, (one,) = panels(ax, 1, (4.6, 2.6))
    one.plot(places + 1, effects.to_numpy(), "o", color=MAIN, ms=4 if few else 2, mew=0, zorder=3)
    if critical is not None and errors is not None:
        reach = critical * errors.to_numpy()[order[places]]
        style: dict[str, Any] = {"alpha": 0.6, "lw": 1.2} if few else {"alpha": 0.25, "lw": 0.6}
        one.vlines(places + 1, effects - reach, effects + reach, color=MAIN, **style)
    one.axhline(0, color=NEUTRAL, lw=0.8, ls=":")
    name = literal(effects.index.name or "Group")
    one.set(xlabel=f"{name}, in order of effect", ylabel=r"Effect $\hat\alpha$")
    if few:
        one.set_xticks(places + 1, [literal(label) for label in effects.index], rotation=90)
    return figure
