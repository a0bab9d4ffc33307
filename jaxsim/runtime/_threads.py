"""Running compiled functions on every core."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
import threadpoolctl
from jaxtyping import PyTree

from jaxsim.runtime._room import inherited, n_cores, part_of_memory, room

_Item = TypeVar("_Item")
_MOST_FITS_ON_AN_ACCELERATOR = 4
_BLAS_LOCK, _BLAS_LIMITS = threading.Lock(), []
_ABANDONED: contextvars.ContextVar[tuple[threading.Event, ...]]
_ABANDONED = contextvars.ContextVar("abandoned", default=())
"""For each call of ``in_threads`` that this thread works for, whether it has given up."""


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    # Only loaded libraries are found, and JAX would load SciPy's LAPACK in the middle of a fit.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context without BLAS's threads, which spin after each product and slow the kernels.

    The setting is the process's, so the last of overlapping fits restores what the first found.
    """
    with _BLAS_LOCK:
        _BLAS_LIMITS.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _BLAS_LIMITS.pop().restore_original_limits()


@functools.cache
def _workers(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """They are kept, since starting a thread can take as long as its task. A fork has none.

    One is started only when none is idle. The limit is out of reach, so tasks may start tasks.
    """
    return concurrent.futures.ThreadPoolExecutor(sys.maxsize, "jaxsim")


def in_background(task: Callable[..., _Item], *args: object) -> concurrent.futures.Future[_Item]:
    return _workers(os.getpid()).submit(inherited(task), *args)


def in_threads(
    task: Callable[[_Item], PyTree], items: Sequence[_Item], n_threads: int
) -> list[PyTree]:
    """``task(item)`` for each item. After an error or Ctrl-C no further task begins.

    That holds too for the tasks that a task has started, as a fit does within a bootstrap.
    """
    waiting, results = collections.deque(range(len(items))), [None] * len(items)
    callers, abandoned = _ABANDONED.get(), threading.Event()

    def work() -> None:
        _ABANDONED.set((*callers, abandoned))
        # JAX's precision is set for each thread.
        with jax.enable_x64(True):
            while not abandoned.is_set():
                if any(caller.is_set() for caller in callers):
                    raise concurrent.futures.CancelledError
                try:
                    k = waiting.popleft()
                except IndexError:
                    return
                results[k] = jax.tree.map(np.asarray, task(items[k]))

    if len(items) == 1:
        contextvars.copy_context().run(work)
        return results
    # The caller only waits, since Ctrl-C cannot reach a thread that is inside XLA.
    try:
        running = [in_background(work) for _ in range(min(n_threads, len(items)))]
        while running:
            # A signal need not wake a thread that waits, so each wait is short.
            ended, running = concurrent.futures.wait(running, 0.1, "FIRST_EXCEPTION")
            for worker in ended:
                worker.result()
    finally:
        # The tasks that have begun cannot be stopped, and end by themselves.
        abandoned.set()
    return results


def sharing_the_device(fit: Callable[[_Item], object], items: Sequence[_Item]) -> None:
    """Whole fits in threads. An accelerator runs one's steps while the host prepares others."""
    n_sharing = min(n_cores(), _MOST_FITS_ON_AN_ACCELERATOR) if room().is_wide else 1
    with part_of_memory(1 / n_sharing):
        in_threads(fit, items, n_sharing if room().is_wide else n_cores())
