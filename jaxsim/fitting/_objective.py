"""A problem's log-likelihood and derivatives, evaluated from Python in pieces.

XLA gains little from a second core on blocks that fit the cache, so each piece of the sample
runs on a thread of its own. Pieces are short, which lets a fit be interrupted.
"""

import concurrent.futures
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.estimators import Sample, block_shape
from jaxsim.models import Problem

_MOST_BLOCKS_IN_A_PIECE = 512


class Terms(NamedTuple):
    """Each unit's log-likelihood and score, and the weighted sum of their Hessians."""

    values: Float[np.ndarray, " unit"]
    scores: Float[np.ndarray, "unit param"]
    hessian: Float[np.ndarray, "param param"]


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pieces(order: np.ndarray, per_block: int) -> Int[np.ndarray, "piece block slot"]:
    """Deal blocks of neighbouring units round the pieces, so that each takes about as long."""
    n_blocks = math.ceil(len(order) / per_block)
    cores = _n_cores() if jax.default_backend() == "cpu" else 1
    n_pieces = min(n_blocks, cores * math.ceil(n_blocks / (cores * _MOST_BLOCKS_IN_A_PIECE)))
    slots = np.pad(order, (0, -len(order) % (n_pieces * per_block)), constant_values=-1)
    return slots.reshape(-1, n_pieces, per_block).swapaxes(0, 1).astype(np.int32)


def compiled(lowered: Any) -> Any:
    """XLA's older loop emitters compile these kernels a third sooner, in 90 MB less."""
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        # The option is XLA's own, and a later release may drop it.
        return lowered.compile()


def in_threads(task: Callable[[Any], Any], items: Sequence[Any] | np.ndarray) -> list[Any]:
    def run(item: Any) -> Any:
        # JAX's precision is set for each thread.
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, task(item))

    pool = concurrent.futures.ThreadPoolExecutor(min(_n_cores(), len(items)))
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(static: Any, arrays: PyTree, x: Array, blocks: Array, n_draws: Array) -> Any:
    rest, size = static
    log_likelihood, start, sample = eqx.combine(arrays, jax.tree.unflatten(*rest))
    params = ravel_pytree(start)[1](x)
    return sample.derivatives(log_likelihood, params, blocks, size, n_draws)


class Objective:
    """Evaluates one problem on one set of uniforms, in the stored parameters."""

    def __init__(self, problem: Problem, uniforms: Array | Stream, n_draws: int) -> None:
        function = problem.log_likelihood
        self.n_draws = n_draws
        self.weights = np.asarray(problem.weights)
        per_block, self.block_size = block_shape(function, problem.data, n_draws)
        effort = function.effort(problem.data)
        order = np.arange(problem.n_units) if effort is None else np.argsort(effort, kind="stable")
        self._pieces = _pieces(order, per_block)
        self._slot_of_unit = np.argsort(self._pieces.ravel())[-problem.n_units :]

        sample = Sample(problem.data, uniforms, problem.weights)
        arrays, rest = eqx.partition((function, problem.start, sample), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self._arrays = jax.device_put(arrays)
        static = (structure, tuple(leaves)), self.block_size
        x = np.zeros(len(function.parameters))
        arguments = self._arrays, x, self._pieces[0], np.int32(n_draws)
        self._compiled = compiled(_derivatives.lower(static, *arguments))

    def __call__(self, x: Float[np.ndarray, " param"], n_draws: int | None = None) -> Terms:
        count = np.int32(n_draws or self.n_draws)
        outputs = in_threads(
            lambda piece: self._compiled(self._arrays, x, piece, count), self._pieces
        )
        values, scores, hessians = (np.stack(part) for part in zip(*outputs, strict=True))
        with np.errstate(invalid="ignore", over="ignore"):
            hessian = hessians.sum(axis=0)
            hessian = (hessian + hessian.T) / 2
        units = self._slot_of_unit
        return Terms(values.ravel()[units], scores.reshape(-1, len(x))[units], hessian)
