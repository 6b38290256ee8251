"""Time qrcm_sm beside R's qrcm, QuantReg and MixedLM, and print the ratios of this run."""

from __future__ import annotations

import argparse
import itertools
import json
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import _designs  # noqa: F401
import dynamic_study
import joblib
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from censoring_study import SURVIVAL, durations
from designs import DESIGNS, normals
from support import CASES, build, read
from threadpoolctl import threadpool_limits

import qrcm_sm as qr

HERE = Path(__file__).resolve().parent
DESIGN = DESIGNS[1]


def seconds(work: Callable[[], Any], repeat: int = 3) -> float:
    """Return the median time of `work`."""
    return float(np.median(timeit.repeat(work, number=1, repeat=repeat)))


def r_seconds(case: dict[str, Any], *replicates: str, rows: pd.DataFrame | None = None) -> float:
    """Return R's time for a fit, or for one replicate of its test; NaN without R's qrcm."""
    if shutil.which("Rscript") is None:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        call, data = Path(folder, "call.json"), Path(folder, "data.csv")
        call.write_text(json.dumps(case))
        (read(case["data"]) if rows is None else rows).to_csv(data, index=False)
        command = ["Rscript", HERE / "time_r.R", call, data, *replicates]
        run = subprocess.run(command, capture_output=True, text=True)
    return float(run.stdout.split()[-1]) if run.returncode == 0 else np.nan


def in_turns(works: list[Callable[[], Any]], repeat: int) -> np.ndarray:
    """Return median times, taken in turns so that a change in the load falls on all alike."""
    return np.median([[seconds(work, 1) for work in works] for _ in range(repeat)], axis=0)


def busy_cores(work: Callable[[], Any]) -> float:
    """Return processor time over elapsed time. Cores that slow each other do not lower it."""
    turns = [(time.process_time(), seconds(work, 1), time.process_time()) for _ in range(5)]
    return float(np.median([(end - start) / elapsed for start, elapsed, end in turns]))


def whole_fit(
    model: Callable[[], Any], n_jobs: int | None = 1, **options: Any
) -> qr.PanelQRCMResults:
    """Go from formula to standard errors."""
    # Building the model takes no n_jobs, and follows the environment.
    with mock.patch.dict(os.environ, {"OMP_NUM_THREADS": str(n_jobs)} if n_jobs else {}):
        res = model().fit(n_jobs=n_jobs, **options)
    if not (res.converged and res.bse.notna().all()):
        raise RuntimeError("a timed fit failed")
    return res


def identical(one: Callable[[], Any], other: Callable[[], Any]) -> bool:
    """Tell whether two fits agree in every bit."""
    first, second = one(), other()
    return all(getattr(first, a).equals(getattr(second, a)) for a in ("params", "bse", "effects"))


def reference_panels() -> None:
    """Time the tests' reference panels."""
    rows = {}
    for name, case in CASES.items():
        if case["groups"] is None:
            continue
        data, formula = read(case["data"]), case["formula"].split("|")[0].replace("log(", "np.log(")
        ours = seconds(partial(whole_fit, partial(build, case, data)), 9)
        median = seconds(lambda d=data, f=formula: smf.quantreg(f, d).fit())
        mixed = seconds(
            lambda d=data, f=formula, c=case: smf.mixedlm(f, d, groups=c["groups"]).fit(), 1
        )
        rows[name] = 1e3 * ours, r_seconds(case) / ours, median / ours, mixed / ours
    table = pd.DataFrame(rows, ["ours, ms", "R / ours", "QuantReg / ours", "MixedLM / ours"]).T
    summary = {"geometric mean": np.exp(np.log(table).mean()), "least": table.min()}
    print(pd.concat([table, pd.DataFrame(summary).T]).round(1).to_string())


def replicates() -> None:
    """Time one replicate of the test of fit, on one core."""
    res = build(CASES["sim1"], read("sim1.csv")).fit()
    ours = seconds(lambda: res.test_fit(200, rng=0, n_jobs=1)) / 200
    print(f"a replicate: {1e3 * ours:.1f} ms; R / ours {r_seconds(CASES['sim1'], '20') / ours:.0f}")
    two = seconds(lambda: res.test_fit(200, rng=0, n_jobs=2)) / 200
    print(f"n_jobs=1 / n_jobs=2: {ours / two:.2f}")


def million_rows() -> None:
    """Time 1,000,000 rows against QuantReg, and two threads against one."""
    data = DESIGN.generate(100_000, 10, rng=0)
    fits = {n: partial(whole_fit, partial(DESIGN.model, data), n) for n in (1, 2)}
    one, two, median = in_turns([*fits.values(), lambda: smf.quantreg("y ~ x", data).fit()], 7)
    print(f"one thread: {one:.2f} s; QuantReg / ours {median / one:.2f}")
    print(f"one thread / two: {one / two:.2f}; bit-identical: {identical(*fits.values())}")


def _time_and_peak(groups: int) -> tuple[float, float]:
    return with_peak(partial(DESIGN.model, DESIGN.generate(groups, 10, rng=0)))


def each_in_a_process(work: Callable[[int], Any], sizes: tuple[int, ...]) -> list[Any]:
    """Return `work` at each size, each from a new process, so that its memory is its own."""
    # A spawned process would start with its parent's peak.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return list(pool.map(work, sizes))


def peak_memory() -> float:
    """Return the process's peak memory in GB, or NaN on Windows, which lacks `resource`."""
    if sys.platform == "win32":
        return np.nan
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def with_peak(model: Callable[[], Any]) -> tuple[float, float]:
    """Return the time of a whole fit, and the process's peak memory in GB."""
    taken = seconds(partial(whole_fit, model))
    return taken, peak_memory()


def ten_million_rows() -> None:
    """Time 10,000,000 rows against 1,000,000, each in a process of its own."""
    (small, _), (large, peak) = each_in_a_process(_time_and_peak, (100_000, 1_000_000))
    print(f"{large:.1f} s, {large / small:.1f} times 1,000,000 rows; process peak {peak:.2f} GB")


def shapes() -> None:
    """Time awkward shapes, by row, against simulation 1."""
    rng, base = np.random.default_rng(0), DESIGN.generate(100_000, 10, rng=0)
    wide = base[:100_000].assign(**{f"x{j}": rng.normal(size=100_000) for j in range(29)})
    formula = "y ~ x + " + " + ".join(f"x{j}" for j in range(29))
    # The spread is |x|, which no linear scale can follow without changing sign.
    x = rng.normal(1, 1, len(base))
    crossing = base.assign(
        x=x, y=base.y - base.x + 9 * np.maximum(x, 0) ** 2 * rng.normal(size=len(x))
    )
    top = f"censored(y, upper={base.y.quantile(0.85)}) ~ x | z"
    models = {
        "simulation 1": partial(DESIGN.model, base),
        "a random slope": partial(DESIGN.model, base, re_formula="x"),
        "30 covariates, 6 functions": partial(qr.iqrL, formula, wide, "id", bu="slp(u, 5)"),
        "10 subjects of 100,000": partial(DESIGN.model, DESIGN.generate(10, 100_000, rng=0)),
        "500,000 subjects of 2": partial(DESIGN.model, DESIGN.generate(500_000, 2, rng=0)),
        "the default basis": partial(qr.iqrL, "y ~ x | z", base, "id"),
        "15% top-coded": partial(qr.iqrL, top, base, "id", eval_env={"censored": qr.censored}),
        "many rows cross": partial(qr.iqrL, "y ~ x | z", crossing, "id"),
    }
    rows, works = {}, {name: partial(whole_fit, model) for name, model in models.items()}
    for (name, work), taken in zip(works.items(), in_turns([*works.values()], 3), strict=True):
        res = work()
        crossing_share = res.crossing().rows.crosses.mean()
        rows[name] = res.nobs, res.iterations, crossing_share, 1e6 * taken / res.nobs
    table = pd.DataFrame(rows, ["rows", "iterations", "share crossing", "µs a row"]).T
    table["/ simulation 1"] = table["µs a row"] / table["µs a row"].iloc[0]
    print(table.round(2).to_string())


def prediction() -> None:
    """Time predictions with standard errors at two sizes."""
    data = DESIGN.generate(100_000, 10, rng=0)
    res = DESIGN.model(data).fit()
    for which, rows in (("level1", 10**6), ("subject", 10**6), ("marginal", 50_000)):
        small, large = (
            seconds(partial(res.get_prediction, data[:n], 0.9, which)) for n in (rows // 10, rows)
        )
        cost = f"{which}: {1e6 * large / rows:.2f} µs a row"
        print(f"{cost}; ten times the rows take {large / small:.1f} times as long")


def forecasts() -> None:
    """Time seven quantiles of the next row for 10,000 subjects, against their plain fit."""
    data = DESIGN.generate(10_000, 9, rho=0.5, rng=0).assign(t=np.tile(np.arange(9), 10_000))
    past, new, q = data[data.t < 8], data[data.t == 8], [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
    for slopes in (None, "t", "t + x"):
        model = partial(DESIGN.model, re_formula=slopes, time="t")
        res = model(past[past.id <= 300]).fit(serial="ar1", rng=0)
        taken = seconds(partial(res.predict, new, q, "forecast", history=past), 1)
        fit = seconds(partial(whole_fit, partial(model, past)))
        print(f"re_formula={slopes!r}: {taken:.1f} s, {taken / fit:.0f} times the fit")


def censored() -> None:
    """Time censored cross-sections against R's iqr."""
    ratios: dict[str, dict[int, float]] = {kind: {} for kind in SURVIVAL}
    # As elsewhere, a ratio is missing if R lacks a package: for intervals it needs icenReg.
    for (kind, response), size in itertools.product(SURVIVAL.items(), (5_000, 50_000)):
        rows = durations(np.random.default_rng(0), 2 * size, kind).dropna(
            subset=["lo", "hi"], how="all"
        )
        rows, case = (
            rows[:size].astype(float),
            {"formula": f"{response} ~ x", "bu": "I(qexp(p)) + p"},
        )
        ours = seconds(partial(whole_fit, partial(qr.iqr, case["formula"], rows, bu=case["bu"])), 5)
        repeat = 3 if size < 10_000 else 1
        ratios[kind][size] = np.median([r_seconds(case, rows=rows) for _ in range(repeat)]) / ours
    print("R / ours, by rows", pd.DataFrame(ratios).round(1).to_string(), sep="\n")


WIDE = "y ~ " + " + ".join(f"x{j}" for j in range(8)) + " + C(year) + C(state)"


def wide_panel(rows: int) -> pd.DataFrame:
    """Draw 10 rows a subject, with 8 covariates, 10 years and 50 states: 269 parameters."""
    rng, ids = np.random.default_rng(0), np.arange(rows) // 10
    data = pd.DataFrame(
        {f"x{j}": (rng.normal if j < 5 else rng.uniform)(size=rows) for j in range(8)}
    )
    data = data.assign(id=ids, year=np.arange(rows) % 10, state=rng.integers(50, size=rows)[ids])
    effects = rng.normal(size=rows)[ids] + 0.3 * rng.normal(size=50)[data.state]
    noise = (1 + 0.3 * data.x5) * rng.normal(size=rows)
    return data.assign(y=data.x0 + 0.5 * data.x1 + 0.05 * data.year + effects + noise)


def _against_ols(data: pd.DataFrame, **options: Any) -> float:
    """Print a wide fit's ratios, and return its time on one thread."""
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}}
    model = partial(qr.iqrL, WIDE, data, "id")
    works = [partial(whole_fit, model, n, **options) for n in (1, 2)]
    works.append(lambda: smf.ols(WIDE, data).fit(**clustered).bse)
    # On shared cores, one turn's ratio of threads has a standard deviation of about 0.1.
    one, two, ols = in_turns(works, 21)
    print(
        f"{len(data):,} rows, {options}: {one:.1f} s; ours / ols {one / ols:.2f}; "
        f"one thread / two {one / two:.2f}, with {busy_cores(works[1]):.2f} cores busy; "
        f"bit-identical: {identical(*works[:2])}"
    )
    return one


def _wide_time_and_peak(rows: int) -> tuple[float, float]:
    return with_peak(partial(qr.iqrL, WIDE, wide_panel(rows), "id"))


def wide() -> None:
    """Time a model with many dummies against least squares, R's pooled deciles, and itself."""
    data = wide_panel(200_000)
    one = _against_ols(data)
    for peer in ("quantreg", "conquer"):
        print(f"ours / {peer}: {one / r_seconds({'formula': WIDE, 'peer': peer}, rows=data):.2f}")
    for options in ({"bias_correction": "simulation"}, {"serial": "ar1"}):
        _against_ols(data[:20_000], **options, rng=0)
    (small, _), (large, peak) = each_in_a_process(_wide_time_and_peak, (200_000, 2_000_000))
    print(f"2,000,000 rows: {large / small:.1f} times 200,000; process peak {peak:.2f} GB")


def long_panel(groups: int = 12_500) -> pd.DataFrame:
    """Draw 8 periods a subject, with a number, a dummy and serially correlated, skewed errors."""
    rng, (ids, t) = np.random.default_rng(0), np.indices((groups, 8)).reshape(2, -1)
    effects = rng.normal(size=groups)[ids]
    x, d = 0.5 * effects + rng.normal(size=len(t)), 1 * (rng.random(len(t)) < 0.3)
    errors = np.exp(0.3 * normals(rng, 0.5 ** np.abs(t[:8] - t[:8, None]), groups).ravel()) / 0.3
    y = effects + x + 0.1 * t + (1 + 0.3 * d) * errors
    return pd.DataFrame({"id": ids, "t": t, "x": x, "d": d, "y": y})


def recommended() -> None:
    """Time the recommended call against least squares, and measure the noise of its simulation."""
    data, formula = long_panel(), "y ~ x + d + C(t)"
    model = partial(qr.iqrL, formula, data, "id", time="t", within=True, cv=None, bu="auto")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}}
    works = [partial(whole_fit, model, n, serial="ar1", rng=0) for n in (None, 1)]
    works.append(lambda: smf.ols(formula, data).fit(**clustered).bse)
    usual, one, ols = in_turns(works, 5)
    print(f"{usual:.1f} s; ours / ols {usual / ols:.1f}, and on one thread {one / ols:.1f}")
    print(f"bit-identical: {identical(*works[:2])}")
    built = model()
    fits = [built.fit(serial="ar1", rng=seed) for seed in range(60)]
    noise = np.std([res.params for res in fits], axis=0, ddof=1) / fits[0].bse
    print(f"noise / standard error: mean {noise.mean():.3f}, greatest {noise.max():.3f}")


def likelihood() -> None:
    """Time the likelihood against MixedLM, for 3,000 subjects of 8 rows with a random slope."""
    rng, t = np.random.default_rng(0), np.tile(np.arange(8), 3000)
    ids, (level, slope) = np.repeat(np.arange(3000), 8), rng.normal(size=(2, 3000))
    data = pd.DataFrame({"id": ids, "t": t, "x": rng.normal(size=len(t))})
    data["y"] = level[ids] + (0.5 + 0.3 * slope[ids]) * t + data.x + rng.logistic(size=len(t))
    mixed = seconds(
        lambda: smf.mixedlm("y ~ t + x", data, "~t", groups="id").fit(reml=False).bse, 1
    )
    print(f"MixedLM takes {mixed:.1f} s")
    for bu in ({"Intercept": "qnorm(u)", ...: "1"}, "qlogis(u)", "log(u) + log(1 - u)"):
        model = partial(qr.iqrL, "y ~ t + x", data, "id", time="t", re_formula="t", bu=bu)
        works = [partial(whole_fit, model, n, method="likelihood") for n in (1, 2)]
        one, two = in_turns(works, 1) / mixed
        print(f"bu={bu}: ours / MixedLM {one:.2f}, and on two threads {two:.2f}")


def _chosen(res: qr.QRCMResults) -> dict[str, Any]:
    """Return the arguments that a summary offers for pasting."""
    (note,) = (line for line in res.summary().extra_txt.splitlines() if "Chosen" in line)
    return eval(f"dict({note.partition(':')[2]})")


def options() -> None:
    """Time the choice of a basis, within=True and two kinds of errors against the plain fit."""
    wages, rng = qr.datasets.wage_panel(), np.random.default_rng(0)
    skewed = pd.DataFrame(rng.random((100_000, 3)), columns=["x", "a", "b"])
    skewed["y"] = (1 + skewed.x) * rng.lognormal(size=len(skewed))
    humps = rng.normal(size=len(skewed)) + 4 * (rng.random(len(skewed)) < 0.4)
    humped = skewed.assign(y=(1 + skewed.x) * humps)
    long = DESIGN.generate(20_000, 10, rng=0).assign(year=np.arange(200_000) % 10)
    years = "lwage ~ union + married + C(year)"
    models = {
        "skewed cross-section, 500 rows": partial(qr.iqr, "y ~ x + a + b", skewed[:500]),
        "the same, 5,000 rows": partial(qr.iqr, "y ~ x + a + b", skewed[:5000]),
        "the same, 100,000 rows": partial(qr.iqr, "y ~ x + a + b", skewed),
        "two humps, 100,000 rows": partial(qr.iqr, "y ~ x + a + b", humped),
        "wage panel": partial(qr.iqrL, years, wages.rename(columns={"nr": "id"}), "id"),
        "simulation 1, 200,000 rows": partial(qr.iqrL, "y ~ x | z", long, "id"),
        "wide, 20,000 rows": partial(qr.iqrL, WIDE, wide_panel(20_000), "id"),
    }
    rows = {}
    for name, model in models.items():
        works = {"plain": partial(whole_fit, model)}
        works["auto"] = partial(whole_fit, partial(model, bu="auto"))
        works["its basis, typed"] = partial(whole_fit, partial(model, **_chosen(works["auto"]())))
        works["jackknife"] = partial(whole_fit, model, cov_type="jackknife")
        if model.func is qr.iqrL:
            works["both auto"] = partial(whole_fit, partial(model, bu="auto", cv="auto"))
            works["within"] = partial(whole_fit, partial(model, within=True))
            works["two-way"] = partial(whole_fit, model, cov_kwds={"groups": ["id", "year"]})
        taken = in_turns([*works.values()], 5)
        rows[name] = dict(zip(works, taken / taken[0], strict=True))
    print(pd.DataFrame(rows).T.round(1).to_string())


def dynamics() -> None:
    """Time the correction of a dynamic panel of 200 subjects by 6 periods against its plain fit."""
    found = []
    for seed in range(10):
        data = dynamic_study.Design(0.5, 6).draw(np.random.default_rng(seed), 200)
        model = partial(qr.iqrL, "y ~ lag(y) + x", data, "id", time="t", bu="qnorm(u)")
        corrected = partial(
            whole_fit, partial(model, within=True), bias_correction="simulation", rng=0
        )
        found.append(np.divide(*in_turns([corrected, partial(whole_fit, model)], 5)))
    print(f"corrected / plain: median {np.median(found):.1f}, greatest {max(found):.1f}")


def population() -> None:
    """Time nine population deciles on a million rows against the fit that they come from."""
    data, q = DESIGN.generate(100_000, 10, rng=0), np.arange(1, 10) / 10
    changed, rows = data.assign(x=data.x + 0.1), {}
    models = {
        "iqr": partial(qr.iqr, "y ~ x + z", data),
        "iqrL": partial(qr.iqrL, "y ~ x | z", data, "id"),
        "cv=None": partial(qr.iqrL, "y ~ x", data, "id", cv=None),
    }
    for name, model in models.items():
        turns = []
        for _ in range(5):
            # Each question gets a new fit, which has cached nothing.
            one, other = model().fit(), model().fit()
            works = [
                partial(one.get_margeff, q, "x", which="population"),
                partial(other.counterfactual, changed, q),
            ]
            turns.append(in_turns([lambda model=model: model().fit().bse, *works], 1))
        taken = np.median(turns, axis=0)
        rows[name] = {
            "fit, s": taken[0],
            "effect / fit": taken[1] / taken[0],
            "counterfactual / fit": taken[2] / taken[0],
        }
    print(pd.DataFrame(rows).T.round(2).to_string())
    small, large = each_in_a_process(_population_peak, (100_000, 400_000))
    print(f"process peak: {small:.2f} GB for a million rows, {large:.2f} GB for four million")


def _population_peak(groups: int) -> float:
    data = DESIGN.generate(groups, 10, rng=0)
    qr.iqrL("y ~ x | z", data, "id").fit().counterfactual(data.assign(x=data.x + 0.1))
    return peak_memory()


PARTS = (
    recommended,
    likelihood,
    dynamics,
    population,
    options,
    wide,
    censored,
    reference_panels,
    replicates,
    million_rows,
    ten_million_rows,
    shapes,
    prediction,
    forecasts,
)


def main() -> None:
    """Run the parts named, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    # Least squares and QuantReg get one thread too.
    threadpool_limits(1, "blas")
    print(f"{platform.platform()}, {joblib.cpu_count()} cores, Python {platform.python_version()}")
    for part in PARTS:
        if only is None or part.__name__ in only:
            print(f"\n{part.__name__}", flush=True)
            part()


if __name__ == "__main__":
    main()
