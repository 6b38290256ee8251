"""Bias, spread and coverage without a correction and with each: python bias_study.py."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
from designs import DESIGNS, QUANTITIES, at_quintiles, monte_carlo

import qrcm_sm as qr

METHODS = (None, "simulation", "analytic", "jackknife")
GROUPS = 300
# The slope's true shape is a cubic in design 1, and a line in design 2.
WRONG_BASIS = {
    1: {"Intercept": "-log(1 - u)", "x": "u"},
    2: {"Intercept": "0 + 1 - (1 - u)^(1/4)", "x": "qlogis(u)"},
}
SCENARIOS = {"correct": (3, 5, 10, 2), "serial": (5, 10), "misspecified": (5,)}


def one_sample(
    rng: np.random.Generator, number: int, periods: int, scenario: str, methods: Any
) -> dict[Any, tuple[np.ndarray, bool]]:
    """Fit one sample by each method that applies to it."""
    design = DESIGNS[number]
    data = design.generate(GROUPS, periods, rho=0.5 * (scenario == "serial"), rng=rng)
    model = design.model(
        data, **({"bu": WRONG_BASIS[number]} if scenario == "misspecified" else {})
    )
    found = {}
    for method in methods:
        try:
            res = model.fit(bias_correction=method, rng=rng)
        except qr.InputError:
            continue
        found[method] = at_quintiles(res), res.converged
    return found


def study(
    number: int, periods: int, scenario: str, samples: int, jobs: int = 1, methods: Any = METHODS
) -> pd.DataFrame:
    """Return a row for each method and quantity. Fits that did not converge are included."""
    cell = (number, periods, list(SCENARIOS).index(scenario))
    runs = monte_carlo(one_sample, samples, cell, jobs, number, periods, scenario, methods)
    tables = {}
    for method in methods:
        if found := [run[method] for run in runs if method in run]:
            estimates, errors = np.swapaxes([values for values, _ in found], 0, 1)
            miss = estimates - DESIGNS[number].truth
            columns = {
                "bias": miss.mean(axis=0),
                "sd": estimates.std(axis=0, ddof=1),
                "se": errors.mean(axis=0),
                "coverage": (np.abs(miss) <= 1.959964 * errors).mean(axis=0),
                "failed": samples - sum(converged for _, converged in found),
            }
            tables[method or "none"] = pd.DataFrame(columns, QUANTITIES)
    return pd.concat(tables, names=["method", "quantity"])


def main() -> None:
    """Print one line of a Markdown table for each cell and method."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--csv", help="also write every quantity's figures to this file")
    args = parser.parse_args()
    print("bias, sd and coverage of beta1(0.2); then, over all 16 quantities:")
    print("| design | T | method | bias | sd | coverage | worst bias / sd | coverages | failed |")
    everything = {}
    for scenario in args.scenarios:
        print(scenario)
        for periods in SCENARIOS[scenario]:
            for number in DESIGNS:
                table = study(number, periods, scenario, args.samples, args.jobs)
                everything[scenario, number, periods] = table
                for method, rows in table.groupby("method", sort=False):
                    one = rows.loc[method, "beta1(0.2)"]
                    print(
                        f"| {number} | {periods} | {method} | {one.bias:.3f} | {one.sd:.3f} | "
                        f"{100 * one.coverage:.1f} | {(rows.bias / rows.sd).abs().max():.2f} | "
                        f"{100 * rows.coverage.min():.1f} to {100 * rows.coverage.max():.1f} | "
                        f"{one.failed:.0f} |",
                        flush=True,
                    )
                if args.csv:
                    pd.concat(everything, names=["scenario", "design", "T"]).to_csv(args.csv)


if __name__ == "__main__":
    main()
