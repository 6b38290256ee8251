"""A large correction draws only the data sets that it needs, with control variates."""

import numpy as np
import pytest
from support import fit, model, small_panel

import qrcm_sm as qr
from qrcm_sm._estimation.correction import driver
from qrcm_sm._estimation.correction.controls import controls
from qrcm_sm._estimation.dependence.serial import STRUCTURES


@pytest.mark.parametrize("serial", STRUCTURES)
def test_the_control_variates_have_mean_zero(serial, monkeypatch):
    monkeypatch.setattr("qrcm_sm._estimation.correction.controls._AMPLE_SUBJECTS", 0)
    rng, copies = np.random.default_rng(0), 2000
    data = small_panel(periods=6).sample(frac=0.5, random_state=0)
    res = fit(data, "y ~ x", weights="w", time="t")
    layout, gaps = res._setup.prepared.problem.layout, res._setup.sample.gaps
    dependence = res._fit.dependence.starting(serial)
    assert layout.sizes.min() == 1

    def sums():
        u = dependence.row_ranks(gaps, rng.random((dependence.structure.noises, copies, len(gaps))))
        return controls(layout, layout.whole, dependence, gaps, u).sum(axis=0) / copies

    found = np.array([sums() for _ in range(30)])
    assert (np.abs(found.mean(axis=0)) < 4 * found.std(axis=0) / np.sqrt(30)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "correction"),
    [
        ("y ~ x", {"cv": None}, {"serial": "ar1"}),
        ("y ~ x | z", {}, {"bias_correction": "simulation"}),
        ("y ~ x", {"cv": None, "absorb": "t"}, {"bias_correction": "simulation"}),
        ("y ~ x + lag(y)", {"within": True}, {"bias_correction": "simulation"}),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_fewer_data_sets_leave_little_noise(formula, options, correction, monkeypatch):
    data = qr.datasets.simulation1(600, 5, rho=0.4 * ("serial" in correction), rng=0)
    built = model(data.assign(t=data.index % 5), formula, time="t", **options)
    full, drawn, search = built.fit(**correction, reps=400, rng=99), [], driver.Driver.search

    def counted(*args, **options):
        drawn.append((root := search(*args, **options)).all_sums.count)
        return root

    monkeypatch.setattr(driver, "_MANY_ROWS", 0)
    monkeypatch.setattr(driver.Driver, "search", counted)
    fits = [built.fit(**correction, rng=seed, n_jobs=1) for seed in range(5)]
    assert max(drawn) < 128
    gaps = np.array([(res.params - full.params) / full.bse for res in fits])
    assert np.sqrt(np.mean(gaps**2)) < 0.1
    np.testing.assert_allclose(np.mean([res.bse for res in fits], axis=0), full.bse, rtol=0.07)
    assert built.fit(**correction, rng=0, n_jobs=2).params.equals(fits[0].params)
