"""Redraw the figures of the README and the manual."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qrcm_sm as qr

HERE = Path(__file__).parent
FAMILIES = {
    "Polynomials": "slp(u, 3)",
    "Piecewise linear": "plf(u, c(0.2, 0.5, 0.8))",
    "B-splines": "bs(u, df=5)",
    "Natural splines": "ns(u, df=3)",
    "Symmetric tails": "qnorm(u) + qlogis(u) + qt(u, 3)",
    "A tail for each side": "log(u) + -log(1 - u)",
    "Skewed": "qexp(u) + qgamma(u, 2) + qlnorm(u)",
    "Bounded": "u^(1/4) + (1 - u)^(1/4) + sin(pi*u)",
}


def draw_bases() -> None:
    """Draw each family of basis functions."""
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.4), layout="constrained", sharex=True)
    for ax, (title, formula) in zip(axes.flat, FAMILIES.items(), strict=True):
        qr.basis("0 + " + formula, np.linspace(0.01, 0.99, 197)).plot(ax=ax, xlabel="u")
        ax.set_title(f"{title}\n{formula}", fontsize="medium")
        # Only a sum of named functions needs a key.
        ax.legend(frameon=False, fontsize="small").set_visible("+" in formula)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE / "bases.png", dpi=90)


def draw_wages() -> None:
    """Draw the README's example."""
    formula, bu = "lwage ~ union + married + exper + educ", "log(u) + log(1 - u)"
    model = qr.iqrL(formula, qr.datasets.wage_panel(), groups="nr", bu=bu)
    res = model.fit(bias_correction="simulation", rng=0)
    res.plot(["union", "married", "exper"]).savefig(HERE / "wages.png", dpi=90)


if __name__ == "__main__":
    draw_bases()
    draw_wages()
