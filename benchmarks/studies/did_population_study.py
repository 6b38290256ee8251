"""Coverage of a policy's effects on the population: python did_population_study.py.

The policies do more for some subjects than for others, and the adopters may be selected.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from designs import monte_carlo
from did_study import Q, covers

import qrcm_sm as qr

STATISTICS = ["mean", *Q]


@dataclass(frozen=True)
class Design:
    """Subjects with normal levels and errors, in cohorts of equal size."""

    effect: str = "levelling"
    subjects: int = 450
    periods: int = 8
    starts: tuple[float, ...] = (3, 5, np.inf)
    formula: str = "y ~ 1"
    selected: bool = False
    """Whether adopters are a quarter more spread out, while every spread doubles over time."""
    gap: float = 0.0
    """How much higher the adopters' levels are."""
    trait: float = 0.0
    """How much higher their trait x is. It adds 0.15 x to each period's response."""
    control: bool = False
    """Whether the response follows z, which follows the subject's level and rises for adopters."""
    logs: bool = False
    """Whether it is the response's logarithm that moves in parallel."""
    attrition: bool = False
    """Whether half the adopters with low levels leave when the policy starts."""
    panel: bool = True
    states: int = 0
    """The clusters, which have their own levels and shocks, if they are wider than subjects."""

    def draw(self, subjects: int, rng: np.random.Generator) -> pd.DataFrame:
        """Return the rows, with the response `untreated` that they would have had."""
        subject, t = np.indices((subjects, self.periods)).reshape(2, -1)
        state = subject % (self.states or subjects)
        start = np.resize(self.starts, subjects)[state]
        adopts, d = np.isfinite(start), t >= start
        person = subject if self.panel else np.arange(len(t))
        level, x, own = rng.normal(size=(3, person.max() + 1))[:, person]
        x, z = x + self.trait * adopts, rng.normal(size=len(t)) + level + 0.2 * t * adopts
        deviation = level + 0.5 * rng.normal(size=len(t))
        scale = (1 + adopts / 4) * (1 + t / t.max()) if self.selected else 1
        untreated = scale * deviation + self.gap * adopts + 0.1 * t + 0.5 * self.control * z
        untreated += 0.15 * t * x * (self.trait > 0)
        if self.states:
            shocks = rng.normal(size=(self.states, 1 + self.periods))
            untreated += 0.3 * shocks[state, -1] + 0.1 * shocks[state, t]
        untreated = np.exp(untreated / 2) if self.logs else untreated
        effect = {
            "even": 0.5 + 0.1 * (t - np.minimum(start, t)),
            "random": 1 + own,
            "levelling": 1 - level / 2,
            "floor": 0.7 * np.maximum(-0.3 - deviation, 0),
            "trait": x,
            "control": z * (1 + t - np.minimum(start, t)) / 4,
        }[self.effect]
        columns = {"id": subject, "state": state, "t": t, "start": start, "d": d, "x": x, "z": z}
        rows = pd.DataFrame({**columns, "untreated": untreated, "y": untreated + d * effect})
        return rows[~(self.attrition & d & (level < 0) & (own < 0))]


DESIGNS = {
    **{effect: Design(effect) for effect in ("even", "random", "levelling", "floor")},
    "selected": Design(selected=True),
    "trait": Design("trait", formula="y ~ x:C(t)", trait=0.5),
    "control": Design("control", formula="y ~ z", control=True),
    "two periods": Design(periods=2, starts=(1, np.inf)),
    "cross-sections": Design(panel=False),
    "cross-sections in states": Design(subjects=630, panel=False, states=42),
    "logs": Design("even", gap=0.5, logs=True),
    "trait left out": Design("trait", trait=0.5),
    "attrition": Design("even", attrition=True),
    "no overlap": Design("even", gap=3, logs=True),
}


def truth(design: Design) -> np.ndarray:
    """Return the effects on `STATISTICS` in a large sample."""
    large = replace(design, states=99_999 if design.states else 0)
    rows = large.draw(600_000, np.random.default_rng(0)).query("d")
    at_quantiles = rows.y.quantile(Q) - rows.untreated.quantile(Q)
    return np.append((rows.y - rows.untreated).mean(), at_quantiles)


def _warns(res: Any, **options: Any) -> tuple[pd.DataFrame, str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        frame = res.att(STATISTICS, **options).summary_frame()
    return frame, " ".join(str(warning.message) for warning in caught)


def one_sample(rng: np.random.Generator, name: str, right: np.ndarray) -> dict[str, float]:
    """Fit one sample, and compare what it reports with the truth."""
    design = DESIGNS[name]
    data, clusters = design.draw(design.subjects, rng), "state" if design.states else None
    groups = "id" if design.panel else None
    options = {"time": "t", "adoption": "start", "clusters": clusters}
    res = qr.did(design.formula, data, groups, **options).fit()
    outcomes = {"warns of a subject's own": "differs between subjects" in _warns(res)[1]}
    for assume in ("parallel", "changes")[: 1 + (design.formula == "y ~ 1")]:
        frame, warned = _warns(res, which="population", assume=assume, reps=100, rng=rng)
        inside = covers(frame, right)
        outcomes |= {f"{assume} covers {q}": one for q, one in zip(STATISTICS, inside, strict=True)}
        outcomes[f"{assume} warns"] = bool(warned)
    pvalues = res.test_pretrends("population").pvalue
    outcomes |= {f"rejects {what}": pvalue < 0.05 for what, pvalue in pvalues.items()}
    rejects = outcomes["rejects either"] = pvalues.min() < 0.05
    outcomes["warns or rejects"] = outcomes["parallel warns"] or rejects
    return outcomes | {"failed": not res.converged}


def main() -> None:
    """Write every mean to a file, and print a line for each design."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", default=Path(__file__).with_suffix(".csv"))
    args, tables = parser.parse_args(), {}
    for name in args.only:
        cell, right = (list(DESIGNS).index(name),), truth(DESIGNS[name])
        runs = monte_carlo(one_sample, args.samples, cell, args.jobs, name, right)
        rates = tables[name] = pd.DataFrame(runs).astype(float).mean()
        pd.DataFrame(tables).T.round(4).to_csv(args.csv, index_label="design")
        print(
            f"{name}: {', '.join(f'{key} {rate:.1%}' for key, rate in rates.items())}", flush=True
        )


if __name__ == "__main__":
    main()
