"""A policy's effect on the population, in panels and in repeated cross-sections."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from adopters import Q, adopters, effects, equal_levels, fit, words
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

import qrcm_sm as qr

PANEL = adopters()
LEVELLING = PANEL.eval("y = level + error / 2 + d * (1 - level / 2)")
# The policy takes the standard deviation from the root of 1.25 to that of 0.5.
TRUTH = 1 + (np.sqrt(0.5) - np.sqrt(1.25)) * special.ndtri(Q)


@pytest.fixture(scope="module")
def res():
    return fit(LEVELLING)


@pytest.mark.parametrize("by", [None, "event", "cohort", "period"])
def test_a_policy_that_helps_the_lowest_most_narrows_the_population(res, by):
    found = effects(res, by=by)
    truth = np.resize(TRUTH, len(found)) * (found.event >= 0 if by == "event" else 1)
    assert (abs(found.estimate - truth) < 3.2 * found.std_err).all()
    assert found.std_err.max() < 0.12


def test_the_variance_and_the_mean_are_the_samples(res):
    treated = LEVELLING.query("d == 1")
    untreated = treated.eval("level + error / 2")
    found = effects(res, ["mean", "variance"])
    wanted = [(treated.y - untreated).mean(), treated.y.var() - untreated.var()]
    assert (abs(found.estimate - wanted) < 2 * found.std_err).all()


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["id", pytest.param(None, marks=pytest.mark.study)])
def test_the_errors_are_those_of_a_bootstrap_of_the_whole_call(groups, coarse_grids):
    data = adopters(300, periods=4, starts=(2, 3, np.inf)).eval("y = y + z + d * (1 + own + z)")
    units, rng, draws = data.groupby("id" if groups else data.index), np.random.default_rng(0), []
    rows = np.array([*units.indices.values()])
    for _ in range(120):
        drawn = data.iloc[rows[rng.integers(len(rows), size=len(rows))].ravel()]
        drawn = drawn.assign(id=np.repeat(np.arange(len(rows)), rows.shape[1]))
        draws.append(effects(fit(drawn, "y ~ z", groups)).estimate)
    assert_allclose(effects(fit(data, "y ~ z", groups)).std_err, np.std(draws, axis=0), rtol=0.22)


def test_selected_adopters_whose_spread_doubles_show_no_effect():
    data = adopters(3000).eval("y = (level + error) * (1 + t / 7) * (1 + (start < 9))")
    res = fit(data)
    assert (abs(effects(res).z) < 3).all()
    assert (res.test_pretrends("population").pvalue > 0.01).all()


def test_the_populations_pretrends_see_levels_that_fan_out():
    res = fit(PANEL.eval("y = level * (1 + 0.25 * t * (start < 9)) + error"))
    assert res.test_pretrends("population").pvalue["spread"] < 1e-4
    assert "assume='changes'" in words(res.summary())


@pytest.mark.parametrize(("groups", "formula"), [("id", "y ~ 1"), (None, "y ~ 1"), ("id", "y ~ z")])
def test_trends_that_are_parallel_in_logs_warn_in_levels_with_a_cure_that_runs(groups, formula):
    data = PANEL.eval("y = exp((level + error / 2 + 0.6 * (start < 9) + 0.15 * t) / 2)")
    res = fit(data, formula, groups)
    with pytest.warns(EstimationWarning, match="may fail on this scale") as caught:
        assert effects(res, "mean").lower.item() > 0
    cure = re.search(r"Compare (.*\))", str(caught[0].message))[1]
    assert (abs(eval(f"res.{cure[:-1]}, reps=30, rng=0)").summary_frame().z) < 3).all()
    assert words(res.summary()).count("may fail on this scale") == 1
    assert " ".join(str(res).split()).count("may fail on this scale") == 1
    effects(fit(data, f"log(y){formula[1:]}", groups), "mean")


@pytest.mark.parametrize(
    "response",
    [
        "level + error + 2 * (start < 9)",
        "(level + error) * (1 + t / 7)",
        "(level + error) * (1 + t / 7) + 3 * x",
    ],
)
def test_a_gap_in_levels_or_a_change_in_spread_alone_does_not_warn_of_the_scale(response):
    formula = "y ~ x" if "x" in response else "y ~ 1"
    data = equal_levels(PANEL).eval(f"y = {response}")
    res = fit(data, formula, groups=None, clusters="id", bu="qnorm(u)")
    assert "may fail on this scale" not in words(res.att("mean").summary())


def test_a_floor_leaves_the_upper_quantiles_alone():
    data = adopters(6000, periods=4, starts=(2, np.inf)).eval("before = level + error / 2")
    data["y"] = data.before + data.d * 0.7 * np.maximum(-0.3 - data.before, 0)
    found, treated = effects(fit(data, groups=None, clusters="id")), data.query("d == 1")
    wanted = (treated.y.quantile(Q) - treated.before.quantile(Q)).to_numpy()
    assert (abs(found.estimate - wanted) < 2 * found.std_err).all()


def test_the_errors_hold_when_the_treatment_has_fewer_functions_than_the_intercept():
    small = "log(u) + log(1 - u) + u + u^2 + u^3"
    bu = {"Intercept": f"{small} + sqrt(u) + sqrt(1 - u)", ...: small}
    data = adopters(450).eval("y = y * (1 + t / 7)")
    mixed, even = (effects(fit(data, groups=None, clusters="id", bu=b)) for b in (bu, small))
    assert_allclose(mixed.std_err, even.std_err, rtol=0.2)


def test_weights_count_as_repeated_rows():
    data = adopters(300).eval("y = y + d * own").assign(w=lambda rows: 1 + rows.f)
    repeated = pd.concat([data, data[data.w == 2].eval("id = id + 1000")])
    weighted = fit(data, weights="w")
    for options in ({}, {"assume": "changes", "reps": 2}):
        wanted = effects(fit(repeated), **options).estimate
        assert_allclose(effects(weighted, **options).estimate, wanted, atol=0.01)


def test_uneven_effects_warn_of_a_subjects_own_spread(res):
    with pytest.warns(EstimationWarning, match=r"differs between subjects.*which='population'"):
        res.att()
    res.att("mean")
    assert words(res.summary()).count("differs between subjects") == 1
    assert "differs between subjects" not in words(res.att(which="population").summary())


@pytest.mark.study
@pytest.mark.slow
def test_a_policy_that_widens_each_subject_alike_seldom_warns():
    widened = (adopters(150, seed).eval("y = y + d * (1 + error)") for seed in range(40))
    fits = (fit(data, bu="qnorm(u)", options={"cov_type": "cluster"}) for data in widened)
    assert sum(res._fit.diagnostics.uneven for res in fits) <= 2


@pytest.mark.parametrize("assume", ["parallel", "changes"])
def test_only_selective_exit_is_warned_of(assume):
    effects(fit(PANEL[(PANEL.d == 0) | (PANEL.own > -0.5)]), assume=assume, reps=2)
    with pytest.warns(EstimationWarning, match="enter or leave the panel"):
        effects(fit(PANEL[(PANEL.d == 0) | (PANEL.level > -0.5)]), assume=assume, reps=2)


def test_two_periods_answer_for_the_population():
    data = LEVELLING.query("t in (2, 3) and start != 5")
    res = fit(data)
    found = res.att().summary_frame()
    assert (abs(found.estimate - TRUTH) < 2.5 * found.std_err).all()
    assert res.att().contrast(0.9, 0.1).pvalue.item() < 1e-6
    assert res.test_pretrends().pvalue.isna().all()
    assert "att() answers for the population" in words(qr.table(res))
    res.remove_data()
    assert_allclose(res.att().summary_frame().estimate, found.estimate, atol=1e-4)


@pytest.mark.slow
def test_a_balanced_panel_is_repeated_cross_sections_clustered_by_subject(res):
    sections = fit(LEVELLING, groups=None, clusters="id")
    for by in (None, "event"):
        found = effects(sections, by=by, which="subject")
        pd.testing.assert_frame_equal(found, effects(res, by=by), rtol=1e-3, atol=1e-5)
    pd.testing.assert_frame_equal(
        sections.test_pretrends(), res.test_pretrends("population"), rtol=1e-3
    )


def test_repeated_cross_sections_have_the_mean_and_the_error_of_least_squares():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(4000, 2)), columns=["t", "start"])
    data["y"] = data.t + data.start + (1 + data.t * data.start) * (1 + rng.normal(size=4000))
    res, cells = fit(data, groups=None), data.groupby(["start", "t"]).y
    found = res.att(["mean", *Q, "variance"]).summary_frame()
    assert_allclose(found.estimate[0], cells.mean() @ [1, -1, -1, 1], atol=0.3 * found.std_err[0])
    assert_allclose(found.std_err[0], np.linalg.norm(cells.sem()), rtol=0.12)
    assert (abs(found.estimate - [1, *1 + special.ndtri(Q), 3]) < 3 * found.std_err).all()
    with pytest.raises(qr.InputError, match="no subjects"):
        res.plot_effects()
    with pytest.raises(qr.InputError, match="no bias to correct"):
        res.model.fit(serial="ar1")


def test_one_treated_state_has_quantile_effects_and_no_errors():
    data = adopters(1500, starts=(4, *[np.inf] * 9)).eval("y = error * (1 + d) \n state = id % 10")
    with pytest.warns(EstimationWarning, match="has no standard error"):
        found = effects(fit(data, groups=None, clusters="state"))
    assert_allclose(found.estimate, special.ndtri(Q), atol=0.35)
    assert found.std_err.isna().all()


@pytest.mark.parametrize("groups", ["id", None])
@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_keeps_the_population(groups, remove_data):
    corrected = {"bias_correction": "simulation", "reps": 16, "rng": 0} if groups else {}
    res = fit(adopters(200), "y ~ z", groups, corrected)
    res.save(file := io.BytesIO(), remove_data)
    loaded = qr.load(file)
    assert type(loaded) is qr.DidResults
    assert loaded.summary().as_text() == res.summary().as_text()
    assert_allclose(effects(loaded).iloc[:, 2:4], effects(res).iloc[:, 2:4], rtol=1e-3)
    if remove_data:
        assert "need the discarded rows" in words(loaded.summary([0.2, 0.8]))
        with pytest.raises(qr.InputError, match="remove_data"):
            effects(loaded, 0.3)


def test_the_summary_starts_with_the_mean(res):
    tables = res.summary().tables
    titles = [
        "Mean effect",
        "population's quantiles",
        "subject's own",
        "parallel trends",
        "Cohorts",
    ]
    assert all(word in table.title for word, table in zip(titles, tables[1:], strict=True))
    shown = [float(str(row[1].data)) for row in tables[2][1:4]]
    assert_allclose(shown, effects(res).estimate, atol=2e-4)
    assert len(re.findall("short panel|few rows", words(fit(PANEL).summary()))) == 1


@pytest.mark.slow
def test_data_that_are_repeated_cross_sections_are_given_that_call():
    data, call = adopters(200), r"qr\.did\(formula, data, time=\.\.\., adoption="
    with pytest.raises(qr.InputError, match=call):
        fit(data.assign(id=data.index))
    with pytest.warns(SpecificationWarning, match=call):
        fit(pd.concat([data[:800], data.assign(id=1000 + data.index).query("d == 0")]))
    assert re.search(call, words(fit(data.assign(id=data.id % 30)).summary()))


def test_treatment_without_groups_is_given_a_cure_that_runs():
    data = adopters(600).eval("state = id % 30")
    with pytest.raises(qr.InputError, match="Without groups") as caught:
        qr.did("y ~ 1", data, time="t", treatment="d", clusters="state")
    adoption = eval(str(caught.value).rpartition("adoption=")[2].removesuffix("."))
    res = qr.did("y ~ 1", data, time="t", adoption=adoption, clusters="state").fit()
    assert_allclose(res.params, fit(data, groups=None, clusters="state").params)
