"""Controls take their slopes from untreated rows, as in least-squares imputation."""

import numpy as np
import pandas as pd
import patsy
import pytest
from adopters import Q, adopters, effects, fit, words
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

import qrcm_sm as qr

PANEL = adopters(450)


def imputed(data, controls):
    x, untreated = np.asarray(patsy.dmatrix(f"{controls} + C(id) + C(t)", data)), data.d == 0
    slopes = np.linalg.lstsq(x[untreated], data.y[untreated], rcond=None)[0]
    return (data.y - x @ slopes)[~untreated].mean()


@pytest.mark.parametrize(
    ("controls", "change"),
    [
        ("x:C(t)", "y = y + 0.2 * x * t + d * x"),
        ("x:t", "y = y + 2 * x + 0.2 * x * t + d * x"),
        ("z", "z = z + 0.3 * t * (start < 9) \n y = y + z + d * z * (t - 2) / 2"),
        ("z", "z = z + level + d \n y = y + d * (1 - level / 2)"),
    ],
)
@pytest.mark.parametrize("which", ["subject", "population"])
def test_the_mean_effect_is_that_of_imputation(controls, change, which):
    data = PANEL.eval(change)
    found = effects(fit(data, f"y ~ {controls}"), "mean", which=which).iloc[0]
    assert abs(found.estimate - imputed(data, controls)) < 0.6 * found.std_err < 0.1


@pytest.mark.parametrize("controls", ["C(t)", "t", "C(region):C(t)", "C(cell)"])
def test_controls_in_time_leave_the_quantiles_alone(controls):
    data = PANEL.eval("y = y + d \n cell = 10 * region + t")
    res, plain = fit(data, f"y ~ {controls}"), fit(data)
    for which in ("subject", "population"):
        found, wanted = effects(res, which=which), effects(plain, which=which)
        assert (abs(found.estimate - wanted.estimate) < wanted.std_err / 2).all()
        assert_allclose(found.std_err, wanted.std_err, rtol=0.05)


@pytest.mark.parametrize("which", ["subject", "population"])
def test_the_effect_by_a_categorical_control(which):
    data = adopters(2000).eval("y = y + d * (1 + f + f * error)")
    res = fit(data.assign(sex=data.f.map({0: "men", 1: "women"})), "y ~ sex * C(t)")
    found = effects(res, by="sex", which=which)
    widening = 1 if which == "subject" else np.sqrt(5) - np.sqrt(2)
    assert found.sex.tolist() == ["men"] * 3 + ["women"] * 3
    assert_allclose(found.estimate, [1, 1, 1, *2 + widening * special.ndtri(Q)], atol=0.2)
    shares = data.f[data.d == 1].value_counts(normalize=True).sort_index().to_numpy()
    means = effects(res, "mean", "sex", which).estimate
    assert_allclose(shares @ means, effects(res, "mean", which=which).estimate, atol=1e-4)


def test_by_says_what_it_needs():
    res = fit(PANEL, "y ~ z + f:C(t)")
    assert "same for every value of 'f'" in words(res.att(by="f").summary())
    with pytest.raises(qr.InputError, match=r"add C\(region\) to the formula"):
        res.att(by="region")
    with pytest.raises(qr.InputError, match="needs a categorical control"):
        res.att(by="z")


@pytest.mark.parametrize("controls", ["d:f", "product", "z + d"])
def test_a_control_made_from_the_treatment_is_refused(controls):
    with pytest.raises(qr.InputError, match=r"only among the treated rows.*att\(by="):
        fit(PANEL.eval("product = d * x"), f"y ~ {controls}")


def test_a_rare_category_among_the_treated_is_only_warned_of():
    with pytest.warns(SpecificationWarning, match="given the effect of the others"):
        res = fit(PANEL.assign(rare=(PANEL.id < 5) & (PANEL.t == 7) & (PANEL.d == 1)), "y ~ rare")
    assert_allclose(effects(res).estimate, effects(fit(PANEL)).estimate, atol=0.02)


def test_a_trait_is_advised_to_set_the_trend():
    with pytest.warns(SpecificationWarning, match=r"add x:C\(t\) to the formula"):
        res = fit(PANEL, "y ~ x")
    assert words(res.summary()).count("absorb") == 1
    fit(PANEL, "y ~ x + x:C(t)")
    with pytest.warns(CollinearityWarning, match="Remove the redundant term from the formula"):
        fit(PANEL, "y ~ z + I(2 * z)")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.parametrize("controls", ["C(region):C(t)", "C(id):t"])
def test_few_states_keep_their_standard_errors(controls):
    data = adopters(30, starts=(3, *[4, 5] * 6, *[np.inf] * 17))
    res = fit(data, f"y ~ {controls}")
    for which in ("subject", "population"):
        found = effects(res, ["mean", *Q], which=which)
        assert res.cov_type == "jackknife" and found.std_err.between(0.1, 1.5).all()
    mean = effects(res, "mean", which="subject").iloc[0]
    assert abs(mean.estimate - imputed(data, controls)) < mean.std_err


def test_a_control_keeps_its_mask_in_the_population():
    bu = {"z": "1", ...: "qnorm(u)"}
    res = fit(PANEL.eval("y = y + z"), "y ~ z", bu=bu)
    effects(res)
    (population,) = res._setup.derived.values()
    level = population.spec.row_level
    functions = pd.Series(level.mask.sum(axis=1), level.design.names)
    assert functions[["Intercept", "z"]].tolist() == [6, 1]
