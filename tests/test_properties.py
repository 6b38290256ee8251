"""Invariances, and the answer to arbitrary text."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, fit, model, small_panel

import qrcm_sm as qr

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
seeds = st.integers(0, 10**6)
bases = st.sampled_from(["qnorm(u)", "log(u) + log(1 - u)", "slp(u, 2)"])
scales = st.sampled_from([1e-12, 1e-3, 1, 7, 1e5, 1e15])
shifts = st.sampled_from([0, -3, 1e4, 1e7])


def unbalanced(seed):
    data = small_panel(seed, groups=60, periods=6)
    return data[data.t <= data.id % 6]


@given(seeds, bases)
def test_row_order_and_group_labels(seed, bu):
    data, rng = unbalanced(seed), np.random.default_rng(seed)
    labels = np.array([f"g{label}" for label in rng.permutation(61)])
    moved = data.assign(id=labels[data.id]).iloc[rng.permutation(len(data))]
    res, clean = fit(moved, bu=bu, weights="w"), fit(data, bu=bu, weights="w")
    assert_same_fit(res, clean)
    assert_allclose(res.effects[labels[1:]], clean.effects, atol=1e-4)
    assert_allclose(res.u[data.index], clean.u, atol=1e-4)


@given(seeds, bases, st.sampled_from(["y", "x", "z", "w"]), scales, shifts)
def test_units(seed, bu, name, scale, shift):
    data, shift = unbalanced(seed), shift * (name != "w")
    clean = fit(data, bu=bu, weights="w")
    res = fit(data.assign(**{name: (data[name] + shift) * scale}), bu=bu, weights="w")
    scale, shift = (scale, shift) if name == "y" else (1, 0)
    assert res.converged
    assert res.loss == pytest.approx(clean.loss * scale, rel=1e-7)
    expected = clean.predict(q=0.8, which="subject")
    assert_allclose(res.predict(q=0.8, which="subject") / scale - shift, expected, atol=1e-4)
    errors = [one.get_prediction(q=0.8, which="subject").se for one in (res, clean)]
    assert_allclose(errors[0] / scale, errors[1], rtol=1e-3)
    assert_allclose(res.wald_test_terms().statistic[3], clean.wald_test_terms().statistic[3], 1e-3)
    ours, theirs = (one.wald_test_terms().table.loc["theta(x, :)"] for one in (res, clean))
    assert_allclose(ours.statistic, theirs.statistic, rtol=1e-3)


@given(seeds, bases)
def test_integer_weights_are_repeated_rows_in_a_cross_section(seed, bu):
    data = small_panel(seed)
    repeated = data.loc[data.index.repeat(data.w)]
    weighted = qr.iqr("y ~ x", data, bu=bu, weights="w", groups="id").fit()
    assert_same_fit(weighted, qr.iqr("y ~ x", repeated, bu=bu, groups="id").fit())


@given(seeds, st.sampled_from(["qnorm(v)", None]))
def test_integer_weights_are_repeated_clusters_in_a_panel(seed, cv):
    data = unbalanced(seed).assign(w=lambda d: 1 + d.id // 7 % 3)
    repeated = pd.concat(
        [data[data.w > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in range(3)]
    )
    assert_allclose(fit(data, weights="w", cv=cv).params, fit(repeated, cv=cv).params, atol=1e-5)


@settings(max_examples=5)
@given(seeds)
def test_the_users_frame_is_never_changed_or_needed_again(seed):
    data = small_panel(seed).assign(x=lambda d: d.x.mask(d.index == seed % 400))
    before = data.copy(deep=True)
    res = fit(data, "y ~ center(x) + site | z", weights="w")
    fitted = res.predict(data, which="subject")
    res.summary(), res.test_fit(2, rng=0)
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, :4] = 0
    params = res.params
    params.iloc[:] = 0
    assert_allclose(res.model.fit().fittedvalues, fitted.dropna())
    assert_allclose(res.fittedvalues, fitted.dropna())


SYMBOLS = [*"+-*/^:|~(),[]=`'.!&<% ", "**", "::", "0", "1", "2", "0.5", "9e99", "TRUE", "NULL"]
WORDS = ["y", "x", "z", "t", "site", "flag", "id", "u", "v", "np", "pi", "Sum", "c", "'a'"]
CALLS = ["I", "C", "Q", "c", "log", "bs", "ns", "cr", "poly", "center", "slp", "plf", "qt", "seq"]
expressions = st.recursive(
    st.sampled_from(WORDS + SYMBOLS[-7:]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("++-*/^:|<"), inner)
        | st.builds("{}({})".format, st.sampled_from([*CALLS, ""]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner)
    ),
    max_leaves=5,
)
soup = st.lists(st.sampled_from(SYMBOLS + WORDS + CALLS), max_size=10).map("".join)
texts = expressions | soup | st.text(max_size=20)
DATA = small_panel()


@settings(max_examples=600)
@given(texts, st.sampled_from(["y ~ {}", "y ~ x | {}", "{} ~ x", "{}", "bu", "cv"]))
def test_any_text_ends_in_a_model_or_in_our_error(text, place):
    options = {place: text} if place in ("bu", "cv") else {"formula": place.format(text)}
    with contextlib.suppress(qr.InputError):
        assert isinstance(model(DATA, **options), qr.PanelQRCM)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1.7e9), (1e200, 0), (1e-200, 0)])
def test_extreme_units_keep_their_standard_errors(scale, shift):
    res, clean = fit(DATA.assign(x=DATA.x * scale + shift)), fit(DATA)
    assert_allclose(res.get_prediction().se, clean.get_prediction().se, rtol=1e-4)
    assert_allclose(
        res.wald_test_terms().statistic[1:], clean.wald_test_terms().statistic[1:], 1e-4
    )
