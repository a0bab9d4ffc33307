"""The threads that a fit's pieces run on."""

import gc
import threading
import time

import numpy as np
import pytest
import threadpoolctl

import jaxsim
from jaxsim.runtime import _hardware, evaluated, one_blas_thread
from jaxsim.runtime._threads import in_threads


def test_tasks_may_start_tasks_and_results_keep_their_order():
    def row(a):
        return sum(in_threads(lambda b: a * b, range(5), 3))

    assert in_threads(row, range(20), 8) == [10 * a for a in range(20)]


def test_an_error_is_raised_and_stops_the_tasks_that_wait():
    begun = []

    def task(k):
        begun.append(k)
        if k == 1:
            raise ValueError("second")
        time.sleep(0.01)

    with pytest.raises(ValueError, match="second"):
        in_threads(task, range(1000), 2)
    assert len(begun) < 1000


@pytest.mark.parametrize("is_collecting", [True, False])
def test_a_trace_pauses_the_garbage_collector_and_leaves_it_as_it_was(is_collecting):
    seen = []

    def fails(x):
        seen.append(gc.isenabled())
        raise ZeroDivisionError

    (gc.enable if is_collecting else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            evaluated(fails, np.ones(1))
        assert seen == [False] and gc.isenabled() == is_collecting
    finally:
        gc.enable()


def test_overlapping_fits_give_blas_its_threads_back():
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    # The first use loads SciPy's BLAS, which adds a pool.
    with one_blas_thread(), threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == before


def test_an_error_also_stops_the_tasks_that_another_task_has_started():
    begun, has_begun, has_ended = [], threading.Event(), threading.Event()

    def inner(k):
        begun.append(k)
        has_begun.set()
        time.sleep(0.01)

    def outer(k):
        if k == 0:
            has_begun.wait()
            raise ValueError("first")
        try:
            in_threads(inner, range(1000), 2)
        finally:
            has_ended.set()

    with pytest.raises(ValueError, match="first"):
        in_threads(outer, range(2), 2)
    assert has_ended.wait(60) and len(begun) < 1000


@pytest.mark.parametrize("shape", [(3000,), (16, 16, 16)])
def test_one_seed_gives_one_answer_on_any_number_of_cores(monkeypatch, shape):
    def simulate(params, data, uniforms):
        return params["mean"] + jaxsim.normal.quantile(uniforms).ravel()

    model = jaxsim.Simulation(simulate, lambda y: [y.mean(), (y**3).mean()], shape=shape)
    y, results = np.random.default_rng(0).normal(size=np.prod(shape)), []
    for n_cores in (1, 3):
        monkeypatch.setattr(_hardware, "n_cores", lambda n=n_cores: n)
        results.append(jaxsim.fit(model, y, start={"mean": 0.1}, n_draws=24))
    # Only the order of some sums differs.
    np.testing.assert_allclose(*([*one.params, *one.bse] for one in results), rtol=1e-9)
