"""The estimates of a staggered policy, against the truth and against imputation."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from adopters import adopters, equal_levels
from numpy.testing import assert_allclose
from scipy import integrate, special

import qrcm_sm as qr

Q = np.array([0.1, 0.5, 0.9])
DATA = qr.datasets.staggered_policy(rng=0)


def fit(data=DATA, formula="y ~ x", options=None, **model):
    model = {"time": "t", **({} if "adoption" in model else {"treatment": "d"}), **model}
    return qr.did(formula, data, "id", **model).fit(**(options or {}))


def estimates(res, *args, **options):
    return res.att(*args, **options).summary_frame()


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.fixture(scope="module")
def large():
    data = qr.datasets.staggered_policy(4000, rng=1)
    return data, fit(data, options={"bias_correction": "simulation", "rng": 0})


@pytest.mark.parametrize("by", ["event", "cohort", "period"])
def test_the_effects_are_the_true_ones(large, by):
    data, res = large
    rows = data[data.start > 0].assign(event=data.t - data.start, cohort=data.start, period=data.t)
    rows = rows if by == "event" else rows[rows.d == 1]
    means = rows.assign(shift=0.3 * (rows.event + 1) * rows.d).groupby(by)[["shift", "d"]].mean()
    found = estimates(res, Q, by).join(means, on=by)
    truth = found["shift"] + 0.4 * found.d * special.ndtri(found.q)
    assert set(found[by]) == set(means.index)
    assert (abs(found.estimate - truth) < 3.3 * found.std_err).all()
    assert found.std_err.median() < 0.06


@pytest.mark.slow
def test_the_population_effect_is_that_of_the_potential_responses(large):
    rows = qr.datasets.staggered_policy(100_000, rng=2).query("d == 1")
    same = qr.datasets.staggered_policy(100_000, widening=0, rng=2).query("d == 1")
    untreated = same.y - 0.3 * (same.t - same.start + 1)
    found = estimates(large[1], which="population")
    truth = np.quantile(rows.y, Q) - np.quantile(untreated, Q)
    assert (abs(found.estimate - truth) < 3 * found.std_err).all()
    path = estimates(large[1], 0.9, "event", "population").set_index("event")
    assert path.index.tolist() == list(range(-7, 7))
    assert (abs(path.estimate / path.std_err)[path.index < 0] < 3).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_a_symmetric_basis_agrees_with_imputation_in_an_unbalanced_panel(weighted):
    data = DATA.sample(frac=0.85, random_state=0).assign(w=1.0 + weighted * (DATA.start == 4) * 3)
    data = data[data.groupby("id").d.transform("min") == 0]
    untreated = smf.wls(
        "y ~ x + C(id) + C(t)", data[data.d == 0], weights=data.w[data.d == 0]
    ).fit()
    treated = data[data.d == 1]
    imputed = np.average(treated.y - untreated.predict(treated), weights=treated.w)
    found = estimates(fit(data, bu="qnorm(u)", weights="w", adoption="start"), 0.5).iloc[0]
    # Ranks are 95% as efficient as least squares, so the two differ by about 0.22 standard errors.
    assert abs(found.estimate - imputed) < 3 * 0.22 * found.std_err


@pytest.mark.slow
def test_the_errors_are_those_of_the_bootstrap(res):
    other = fit(options={"cov_type": "bootstrap", "reps": 150, "rng": 0})
    for by in (None, "cohort"):
        assert_allclose(estimates(res, Q, by).std_err, estimates(other, Q, by).std_err, rtol=0.2)


def test_the_leads_errors_are_those_of_least_squares():
    data = qr.datasets.staggered_policy(600, rng=3).query("start in (0, 6)")
    wide = data.assign(y=data.y - 0.5 * data.x).query("t < 6").pivot(index="id", columns="t").y
    gaps = wide.sub(wide.mean(axis=1), axis=0).groupby(data.groupby("id").start.first())
    found = estimates(fit(data, bu="qnorm(u)"), 0.5, "event").query("event < 0")
    errors = np.sqrt((gaps.sem() ** 2).sum())
    assert_allclose(found.std_err, errors, rtol=0.15)
    assert_allclose(found.estimate, gaps.mean().diff().iloc[1], atol=0.6 * errors.mean())


def test_the_treatments_coefficient_is_the_mean_of_the_effects(res):
    overall = estimates(res)
    assert_allclose(res.coef_table(Q, keep="d").iloc[:, 2:], overall.iloc[:, 2:])
    rows = DATA[DATA.d == 1].t.value_counts().sort_index()
    by_period = estimates(res, by="period").pivot(index="period", columns="q").estimate
    assert_allclose(rows @ by_period / rows.sum(), overall.estimate)


def test_the_treatments_constant_is_its_effect_on_the_mean(res):
    mean, _ = integrate.quad(lambda q: res.coef(q)["d"].item(), 0, 1)
    assert_allclose(res.theta.loc["d", "1"], mean, atol=1e-6)


def test_skewed_errors_that_fan_out_show_no_effect():
    rng, data = np.random.default_rng(0), qr.datasets.staggered_policy(3000, rng=0)
    scale = (1 + (data.start > 0)) * (1 + data.t / 10)
    found = estimates(fit(data.assign(y=scale * (rng.gamma(4, size=len(data)) - 4)), "y ~ 1"))
    assert (abs(found.z) < 3).all()


@pytest.mark.slow
def test_small_cells_do_not_pass_for_a_narrower_spread():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 12), "t": np.tile(np.arange(12), 60)})
    data["start"] = np.where(data.id < 40, 3 + data.id // 5, 0)
    model, found = {"adoption": "start", "bu": "qnorm(u)", "options": {"cov_type": "cluster"}}, []
    for _ in range(16):
        res = fit(data.assign(y=rng.normal(size=len(data))), "y ~ 1", **model)
        found.append(res.contrast(0.9, 0.1).estimate["policy"])
    # Cells of five rows leave 0.89 of a spread of 2.56, which would be an effect of -0.27.
    assert abs(np.mean(found)) < 0.13


@pytest.mark.parametrize("options", [{}, {"bias_correction": "simulation", "reps": 16, "rng": 0}])
def test_cells_of_five_subjects_give_one_consistent_fit(options):
    data = adopters(60, starts=(*range(3, 7), *[np.inf] * 8))
    res = fit(data, "y ~ z", options, adoption="start")
    for one in (res, res.uncorrected):
        assert_allclose(one.u, one.cdf(which="subject"), atol=1e-6)
        assert_allclose(one.u.groupby(data.id).mean(), 0.5, atol=1e-6)
    influences = res.uncorrected._analysis.influences()
    assert_allclose(influences.sum(axis=0) / np.linalg.norm(influences, axis=0), 0, atol=0.01)


@pytest.mark.parametrize("which", ["subject", "population"])
def test_one_gross_outlier_does_not_set_its_cohorts_scale(which):
    data = equal_levels(adopters()).eval("y = (level + error) * (1 + (start < 9)) * (1 + t / 7)")
    spoilt = data.assign(y=data.y.mask((data.id == 0) & (data.t == 1), 999))
    clean, other = (
        fit(rows, "y ~ z", adoption="start").att(which=which) for rows in (data, spoilt)
    )
    gap = clean.contrast(0.9, 0.1) - other.contrast(0.9, 0.1)
    assert abs(gap.estimate.item()) < 0.2 * clean.contrast(0.9, 0.1).std_err.item()


@pytest.mark.slow
@pytest.mark.parametrize("what", ["location", "spread"])
def test_each_test_of_pretrends_finds_its_own_fault(res, what):
    assert (res.test_pretrends().pvalue > 0.05).all()
    data = qr.datasets.staggered_policy(1000, rng=0)
    drift, noise = (data.start > 0) * data.t, np.random.default_rng(0).normal(size=len(data))
    faulty = fit(data.assign(y=data.y + (0.2 if what == "location" else 0.4 * noise) * drift))
    pvalues = faulty.test_pretrends().pvalue
    assert pvalues[what] < 0.001 < pvalues.drop(what).item()
    assert f"trends in {what}" in " ".join(faulty.summary().as_text().split())


@pytest.mark.slow
def test_anticipation_moves_the_baseline():
    data = qr.datasets.staggered_policy(1500, widening=0, rng=0)
    data["y"] += 2 * (data.t == data.start - 1)
    assert fit(data).test_pretrends().pvalue["location"] < 1e-6
    res = fit(data, anticipation=1)
    path = estimates(res, 0.5, "event").set_index("event").estimate
    assert_allclose(path[[-2, -1, 0]], [0, 2, 0.3], atol=0.15)
    truth = 0.3 * (data.t - data.start + 1)[data.d == 1].mean()
    assert_allclose(estimates(res, 0.5).estimate, truth, atol=0.12)


@pytest.mark.slow
def test_wider_clusters_count_a_shared_shock():
    rng, data = np.random.default_rng(0), DATA.assign(state=DATA.start * 10 + DATA.id % 10)
    shock = rng.normal(size=(90, 11))[data.state, data.t]
    narrow, wide = (fit(data.assign(y=data.y + 2 * shock), clusters=c) for c in (None, "state"))
    assert (narrow.cov_type, wide.cov_type) == ("cluster", "jackknife")
    assert estimates(wide, 0.5).std_err.item() > 2 * estimates(narrow, 0.5).std_err.item()
    assert "jackknife's, which is the default" in " ".join(wide.summary().as_text().split())


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_keeps_everything(res, remove_data):
    res.save(file := io.BytesIO(), remove_data)
    loaded = qr.load(file)
    assert loaded.summary().as_text() == res.summary().as_text()
    for by in (None, "event", "cohort"):
        pd.testing.assert_frame_equal(estimates(loaded, by=by), estimates(res, by=by))
    if not remove_data:
        assert_allclose(loaded.model.fit().params, res.params, atol=1e-6)
        found = estimates(pickle.loads(pickle.dumps(res)), which="population")
        pd.testing.assert_frame_equal(found, estimates(res, which="population"))


def test_reports_hide_the_added_terms_unless_asked(res):
    text = res.summary().as_text()
    assert all(word in text for word in ("Cohorts", "spread, 0.9 less 0.1", "parallel trends"))
    assert "period(" not in text + qr.table(res).as_text()
    assert "period(3)" in res.summary(0.5, keep="period").as_text()
    made = qr.table(res, keep="d")
    assert_allclose(made.summary_frame().estimate, estimates(res).estimate)
    assert "3 cohorts" in made.as_text()


def test_the_event_study_sets_the_quantiles_intervals_side_by_side(res):
    effects = res.att(by="event")
    (ax,) = effects.plot(simultaneous=True).axes
    lines = [line for line in ax.lines if len(line.get_xdata()) == 14]
    assert ax.get_xlabel() == "Periods since adoption"
    wanted = effects.summary_frame().pivot(index="q", columns="event").estimate
    assert_allclose([line.get_ydata() for line in lines], wanted)
    whiskers = np.concatenate([one.get_segments() for one in ax.collections])
    assert len(np.unique(whiskers[:, 0, 0])) == 3 * 14
    assert_allclose(
        np.sort(whiskers[:, 0, 1]), np.sort(effects.summary_frame(simultaneous=True).lower)
    )
    assert (effects.summary_frame(simultaneous=True).lower < effects.summary_frame().lower).all()


@pytest.mark.slow
def test_the_usual_questions_of_the_fitted_rows_are_answered(res):
    assert_allclose(res.resid, DATA.y - res.predict(which="subject"), atol=1e-9)
    normal_and_skewed = (fit(DATA.assign(y=y), bu="qnorm(u)") for y in (DATA.y, np.exp(DATA.y / 2)))
    right, wrong = (one.check(99, rng=0).pvalue.dropna() for one in normal_and_skewed)
    assert right.min() > 0.01 == wrong.min()
    assert res.wald_test_terms().table.pvalue["theta(d, :)"] < 1e-9
    assert len(res.plot().axes) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("groups", [pytest.param("id", marks=pytest.mark.study), None])
def test_the_errors_allow_for_the_cohorts_scales(groups):
    # With one untreated change and a spread that grows sevenfold, the scale is most of the error.
    def contrast(seed):
        data = adopters(300, seed, periods=4, starts=(2, np.inf)).eval("y = error * (1 + 2 * t)")
        res = qr.did("y ~ 1", data, groups, time="t", adoption="start", bu="qnorm(u)").fit()
        return res.contrast(0.9, 0.1).loc["policy", ["estimate", "std_err"]]

    found = pd.DataFrame(map(contrast, range(150)))
    assert_allclose(found.std_err.mean(), found.estimate.std(), rtol=0.18)
