"""The threads that a fit's pieces run on."""

import time

import pytest
import threadpoolctl

from jaxsim.fitting._threads import in_threads, one_blas_thread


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


def test_overlapping_fits_give_blas_its_threads_back():
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == before
