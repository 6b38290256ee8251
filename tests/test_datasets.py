from importlib import resources

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qrcm_sm as qr


def test_the_wage_panel_has_its_credit():
    data = qr.datasets.wage_panel()
    assert (data.shape, data.nr.nunique()) == ((4360, 12), 545)
    assert "Vella and Verbeek" in data.attrs["source"]
    notice = resources.files(qr.datasets).joinpath("wage_panel.NOTICE").read_text()
    assert "Kevin Sheppard" in notice


@pytest.mark.parametrize(
    "name", ["simulation1", "simulation2", "simulated_biomarker", "chosen_training"]
)
def test_generators_are_seeded_and_labelled(name):
    generate = getattr(qr.datasets, name)
    pd.testing.assert_frame_equal(generate(rng=1), generate(rng=1))
    assert not generate(rng=1).equals(generate(rng=2))
    assert generate(rng=1).attrs["source"].startswith("Simulated")


def test_rho_correlates_rows_and_keeps_their_distribution():
    plain, serial = (qr.datasets.simulation2(3000, 2, rho=rho, rng=0) for rho in (0, 0.8))
    assert (
        np.diff(serial.y - 4.5 * serial.x)[::2].var()
        < 0.5 * np.diff(plain.y - 4.5 * plain.x)[::2].var()
    )
    assert stats.ks_2samp(plain.y[1::2], serial.y[1::2]).pvalue > 0.01


def test_the_biomarker_study_has_its_documented_coefficients():
    data = qr.datasets.simulated_biomarker(2000, rng=0)
    assert data.groupby("id").size().between(2, 38).all()
    bu = {"Intercept": "log(u) + log(1 - u)", "sepsis": "u", ...: "1"}
    formula, cv = "y ~ sepsis + creat + age + female + weeks", "log(2*v) + log(2*(1 - v))"
    res = qr.iqrL(formula, data, "id", bu=bu, cv=cv).fit(
        bias_correction="simulation", reps=5, rng=0
    )
    truth = [4.67, 0.12, -0.13, 0.02, 0.25, 0.25, 0.05, 0, -0.08, 0.33, -0.29]
    assert ((res.params - truth).abs() < 4 * res.bse).all()
