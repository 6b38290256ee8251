"""The kernels that draw ranks and follow lags, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qrcm_sm import _core
from qrcm_sm._solver.table import tabulate

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("count", [1, 2, 8])
def test_a_latin_hypercube_has_one_draw_in_each_stratum(count):
    uniforms = RNG.random((2, 2, 50, count)).round(1)
    expected = (np.argsort(uniforms[0], kind="stable") + uniforms[1]) / count
    draws = _core.latin_hypercube(uniforms)
    assert_allclose(draws, expected.swapaxes(1, 2), atol=1e-11)
    assert 0 < draws.min() < draws.max() < 1


def test_an_autoregression_has_the_products_of_its_correlations():
    r = np.array([0, 0.5, -0.8, 0, 0.9])
    root = _core.autoregression(r, np.eye(5))
    expected = [[np.prod(r[min(i, j) + 1 : max(i, j) + 1]) for i in range(5)] for j in range(5)]
    assert_allclose(root.T @ root, expected, atol=1e-14)


def test_legendre_sums():
    x, factors = RNG.uniform(-1, 1, (2, 3, 7))
    values = np.polynomial.legendre.legvander(x, 5)[..., 1:]
    expected = np.dstack([values, values * factors[..., None]]).sum(axis=0)
    assert_allclose(_core.legendre_sums(x, factors, 5), expected, atol=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_a_recurrence_solves_its_linear_system_in_any_order_of_the_rows(seed):
    rng, n = np.random.default_rng(seed), 30
    order, sources = rng.permutation(n), np.empty((n, 2), int)
    for place, row in enumerate(order):
        sources[row] = rng.choice([-1, *order[:place]], 2)
    gains, direct = rng.uniform(-1, 1, (1, n, 2)), rng.normal(size=(1, n, 3))
    matrix = np.zeros((n, n + 1))
    np.add.at(matrix, (np.arange(n)[:, None], sources), gains[0])
    depths = _core.chain_depths(sources)
    assert (depths == 1 + np.append(depths, -1)[sources].max(axis=1)).all()
    solved = _core.recur(direct, gains, sources, np.argsort(depths))
    assert_allclose(solved[0], np.linalg.solve(np.eye(n) - matrix[:, :n], direct[0]), atol=1e-10)


def test_an_explosive_recurrence_is_held():
    sources, ones = np.arange(-1, 4)[:, None], np.ones((1, 5, 1))
    held = _core.recur(ones, 10 * ones, sources, np.arange(5), -200, 200)
    assert held.ravel().tolist() == [1, 11, 111, 200, 200]


@pytest.mark.parametrize("sources", [[[1], [0]], [[0]], [[-1], [2]]])
def test_sources_that_are_no_earlier_rows_are_refused(sources):
    with pytest.raises(ValueError, match="depend on itself|must be rows"):
        _core.chain_depths(np.array(sources))


def test_quantiles_are_the_coefficients_times_the_basis_in_each_data_set():
    table = tabulate(lambda u: np.column_stack([np.log(u), u**2])).functions.kernel
    a, u = RNG.normal(size=(70, 2)), RNG.uniform(size=(3, 70))
    y, cells = table.quantiles(a, u.ravel())
    assert_allclose(y.reshape(u.shape), a[:, 0] * np.log(u) + a[:, 1] * u**2, atol=1e-4)
    assert (cells == table.values(u.ravel())[1]).all()
    with pytest.raises(ValueError, match="a row of a"):
        table.quantiles(a, u.ravel()[1:])
