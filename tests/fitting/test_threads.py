"""The threads that a fit's pieces run on."""

import time

import pytest

from jaxsim.fitting._threads import in_threads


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
