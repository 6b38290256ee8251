import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import model
from threadpoolctl import threadpool_info, threadpool_limits

import qrcm_sm as qr
from qrcm_sm._solver.chunks import split_evenly
from qrcm_sm._solver.threads import in_order, serial_blas, thread_count


def test_threads_give_identical_bits(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    built = model(qr.datasets.simulation1(6000, rng=0))
    assert len(built._setup.prepared.problem.layout.chunks) > 2
    one, three = (built.fit(n_jobs=n, cov_type="iqrL") for n in (1, 3))
    for name in ("params", "bse", "effects", "u"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))


def test_threads_build_a_wide_model_with_identical_bits(monkeypatch):
    data, found = qr.datasets.simulation1(4000, rng=0), []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        built = model(data, "y ~ x + C(id % 40)")
        found.append((built.exog, built.fit().params))
    assert len(built._setup.prepared.problem.layout.short_chunks) > 2
    for one, three in zip(*found, strict=True):
        np.testing.assert_array_equal(one, three)


def test_threads_give_a_correction_identical_bits(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    # So many groups that the search runs on one block, whose pieces the threads share.
    built = model(qr.datasets.simulation1(900, 5, rng=0))
    one, three = (built.fit(serial="ar1", reps=24, rng=0, n_jobs=n) for n in (1, 3))
    for name in ("params", "bse", "dependence"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))


@pytest.mark.parametrize("threads", [2, 5])
def test_each_item_is_done_once_and_comes_in_order(threads):
    done = []

    def work(item):
        time.sleep(0.002 * (item % 3))
        done.append((item, threading.get_ident()))
        return -item

    assert list(in_order(work, range(60), threads)) == [-item for item in range(60)]
    items, workers = zip(*done, strict=True)
    assert sorted(items) == list(range(60))
    assert 1 < len(set(workers)) <= threads


@pytest.mark.parametrize("failing", range(6))
def test_an_error_on_any_thread_reaches_the_caller(failing):
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda item: time.sleep(0.002) or 1 / (item - failing), range(6), 2))
    assert threading.active_count() <= before


@given(st.lists(st.integers(1, 30), min_size=1, max_size=60), st.integers(1, 200))
def test_chunks_hold_every_cluster_once_and_whole(sizes, most):
    starts = np.append(0, np.cumsum(sizes))
    chunks = split_evenly(starts, most)
    assert np.concatenate([chunk.sizes for chunk in chunks]).tolist() == sizes
    for chunk in chunks:
        assert (chunk.rows.start + chunk.starts[:-1] == starts[chunk.subjects]).all()
        assert chunk.starts[-1] < most + max(sizes)


def test_two_threads_get_equal_shares():
    chunks = split_evenly(10 * np.arange(2001), 16384)
    assert [chunk.starts[-1] for chunk in chunks] == [10_000, 10_000]


def test_threads_take_only_a_few_items_ahead():
    items = iter(range(100))
    found = in_order(abs, items, 2)
    assert [next(found) for _ in range(3)] == [0, 1, 2]
    assert next(items) < 10


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
def test_the_environment_limits_threads(monkeypatch, name):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv(name, "1")
    assert [thread_count(n) for n in (None, -1, 8)] == [1, 1, 1]
    monkeypatch.setenv(name, "4")
    assert [thread_count(n) for n in (2, 8)] == [2, 4]


def test_the_blas_limit_is_lifted_by_the_last_to_leave():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before, first, second = counts(), serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


def test_fits_in_a_pool_of_threads_leave_blas_as_it_was(data):
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def limited():
        with threadpool_limits(3):
            return counts()

    before, own = counts(), limited()
    with ThreadPoolExecutor(4) as pool:
        losses = set(pool.map(lambda _: model(data).fit().loss, range(8)))
        assert (counts(), limited(), len(losses)) == (before, own, 1)
        model(data).fit()
        assert pool.submit(limited).result() == own


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "work",
    ["model.fit(method='bisection', tol=1e-300, n_jobs=2)", "res.test_fit(10**5, n_jobs=2)"],
)
def test_ctrl_c_stops_long_work(work):
    script = (
        "import signal, qrcm_sm as qr\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model = qr.iqrL('y ~ x', qr.datasets.simulation1(10000, rng=0), 'id')\n"
        f"res = model.fit()\nprint(flush=True)\n{work}\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()
