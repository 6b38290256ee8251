import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)
from support import fit, jacobian, model, small_panel

import qrcm_sm as qr
from qrcm_sm._fit import bias_simulation, simulation

METHODS = ["simulation", "analytic", "jackknife"]
DESIGN = DESIGNS[2]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variant", ["plain", "weighted and unbalanced", "unpenalised"])
def test_most_of_the_bias_goes(method, variant):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(4000), 12)
    x = rng.normal(size=len(ids))
    y = x + rng.normal(size=4000)[ids] + rng.normal(size=len(ids))
    options = {"cv": None} if variant == "unpenalised" else {}
    if variant == "weighted and unbalanced":
        options = {"weights": rng.uniform(0.5, 2, len(ids)), "subset": rng.random(len(ids)) < 0.85}
    built = model({"id": ids, "x": x, "y": y}, "y ~ x", s_theta=[[1, 1], [1, 0]], **options)
    res, scale = built.fit(bias_correction=method, reps=4, rng=0), "theta(Intercept, qnorm(u))"
    before = res.uncorrected
    assert res.converged
    assert 1 - before.params[scale] > 8 * before.bse[scale]
    assert abs(1 - res.params[scale]) < (1 - before.params[scale]) / 3
    assert 1 < res.bse[scale] / before.bse[scale] < 1.4


@pytest.mark.parametrize("cv", ["qnorm(v)", None])
def test_the_simulated_jacobian_matches_differences(data, cv, monkeypatch):
    monkeypatch.setattr(simulation, "REPLICATE_TOL", 1e-9)
    res = fit(data[data.t <= 1 + data.id % 4], "y ~ x", weights="w", cv=cv)
    prepared = res.model._setup.prepared
    eta, effects = prepared.eta(res.params.to_numpy()), res._fit.effects

    def estimate(at):
        task = bias_simulation.SimulatedEstimate(prepared.problem.layout, at, effects, eta)
        return task(np.random.default_rng(0))

    assert_allclose(estimate(eta)[1], jacobian(lambda at: estimate(at)[0], eta, 1e-4), atol=1e-4)


def test_the_jackknife_is_twice_the_whole_less_the_halves():
    data = small_panel(periods=6)
    halves = (fit(data[data.t < 3]).params + fit(data[data.t >= 3]).params) / 2
    expected, shuffled = 2 * fit(data).params - halves, data.sample(frac=1, random_state=0)
    waves = "w" + (shuffled.t + 7).astype(str)
    timed = [model(shuffled, time=time) for time in ("t", waves)]
    for built in (model(data), *timed, model(shuffled.set_index(["t", "id"]))):
        assert_allclose(built.fit(bias_correction="jackknife").params, expected, atol=1e-5)


@pytest.mark.parametrize("labels", ["pre mid post late end", "Oct Nov Dec Jan Feb"])
def test_the_jackknife_refuses_times_of_unknown_order(data, labels):
    with pytest.warns(SpecificationWarning, match="no order"):
        built = model(data, time=np.array(labels.split())[data.t])
    assert built.fit().converged
    with pytest.raises(qr.InputError, match="ordered=True"):
        built.fit(bias_correction="jackknife")


def test_the_jackknifes_covariance_is_its_infinitesimal_jackknife():
    data = small_panel(groups=25, periods=7)

    def refit(factors):
        built = model(data, "y ~ x", weights=factors[data.id - 1])
        return built.fit(bias_correction="jackknife").params.to_numpy()

    moves = jacobian(refit, np.ones(25), 1e-2)
    found = model(data, "y ~ x").fit(bias_correction="jackknife").bse
    assert_allclose(found, np.sqrt((moves**2).sum(axis=1) * 25 / 24), rtol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_corrected_result_is_whole(sim1, method):
    built = model(sim1, bu="qexp(u)")
    res, plain = built.fit(bias_correction=method, reps=10, rng=0), built.fit()
    pd.testing.assert_series_equal(res.uncorrected.params, plain.params)
    assert plain.uncorrected is plain
    assert (res.params != plain.params).all()
    assert_allclose(res.predict({"x": [0.0]}, 0.3), res.theta.iloc[0] @ [1, -np.log(0.7)])
    assert_allclose(res.cdf(), res.u, atol=1e-8)
    assert_allclose((res.u - 0.5).groupby(sim1.id).sum(), res.v - 0.5, atol=1e-6)
    assert res.loss == plain.loss
    assert res.test_fit(0).statistic == plain.test_fit(0).statistic
    assert method in res.summary().as_text()
    assert "Short clusters" in plain.summary().as_text()
    assert "Short clusters" not in res.summary().as_text()
    resampled = built.fit(bias_correction=method, cov_type="bootstrap", reps=50, rng=0)
    # Three times the error of a standard error from 50 draws.
    assert_allclose(resampled.bse, res.bse, rtol=0.3)


def test_long_clusters_get_no_note():
    assert "Short" not in fit(small_panel(periods=25)).summary().as_text()


def test_a_correction_that_does_not_converge_warns(monkeypatch):
    monkeypatch.setattr(bias_simulation, "_ROUNDS", 1)
    built = DESIGN.model(DESIGN.generate(300, 3, rng=0))
    with pytest.warns(ConvergenceWarning, match="simulation bias correction did not converge"):
        res = built.fit(bias_correction="simulation", rng=0)
    assert not res.converged
    assert res.uncorrected.converged


def test_methods_say_where_they_do_not_apply(data):
    with pytest.raises(qr.InputError, match="at least 4 rows"):
        model(data[data.t < 3]).fit(bias_correction="jackknife")
    with pytest.raises(qr.InputError, match="period dummy"):
        model(data, "y ~ C(t)", bu={"Intercept": "qnorm(u)", ...: "1"}).fit(
            bias_correction="jackknife"
        )
    with pytest.raises(qr.InputError, match="no form for the jackknife"):
        model(data).fit(bias_correction="jackknife", cov_type="iqrL")
    with pytest.raises(qr.InputError, match="no such bias"):
        qr.iqr("y ~ x", data).fit(bias_correction="analytic")
    with pytest.warns(EstimationWarning, match="overshoots"):
        DESIGN.model(DESIGN.generate(300, 3, rng=0)).fit(bias_correction="analytic")
