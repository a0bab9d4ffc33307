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

from jaxsim.estimators import Sample, block_shape
from jaxsim.fitting._uniforms import Uniforms
from jaxsim.models import Adapted, Problem

_MOST_BLOCKS_IN_A_PIECE = 512


class Terms(NamedTuple):
    """The weighted sums of the units' log-likelihoods and derivatives, and each unit's own."""

    value: Float[np.ndarray, ""]
    score: Float[np.ndarray, " param"]
    hessian: Float[np.ndarray, "param param"]
    values: Float[np.ndarray, " unit"]
    scores: Float[np.ndarray, "unit param"]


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


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Callable, rest: Any, arrays: PyTree) -> Any:
    return function(*eqx.combine(arrays, jax.tree.unflatten(*rest)))


class Programs:
    """Calls functions of pytrees, each compiled once with the options of :func:`compiled`."""

    def __init__(self) -> None:
        self._known: dict[Any, Any] = {}

    def bind(self, function: Callable, *args: Any) -> tuple[Any, tuple]:
        """The compiled function, and the tuple of arrays that it takes."""
        arrays, rest = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        static = structure, tuple(leaves)
        key = function, static, tuple(leaf.shape for leaf in jax.tree.leaves(arrays))
        if key not in self._known:
            self._known[key] = compiled(_call.lower(function, static, arrays))
        return self._known[key], arrays


def _derivatives(
    blocks: Array, problem: Problem, uniforms: Any, x: Array, size: int, n_draws: Array
) -> Any:
    params = ravel_pytree(problem.start)[1](x)
    sample = Sample(problem.data, uniforms, problem.weights)
    return sample.derivatives(problem.log_likelihood, params, blocks, size, n_draws)


def _proposals(function: Any, problem: Problem, x: Array) -> PyTree:
    return function.proposals(ravel_pytree(problem.start)[1](x), problem.data)


class Objective:
    """Evaluates one problem, in the stored parameters."""

    tolerance: float | None = None

    def __init__(self, problem: Problem, adapted: Any, uniforms: Uniforms) -> None:
        self._plain = self._problem = problem
        self._adapted, self._uniforms, self._programs = adapted, uniforms, Programs()
        function = problem.log_likelihood if adapted is None else adapted
        self.is_adapted, self.n_dims = adapted is not None, function.n_dims
        self.takes_blocks = hasattr(function, "width")
        self.weights = np.asarray(problem.weights)
        effort = problem.log_likelihood.effort(problem.data)
        units = np.arange(problem.n_units)
        self._order = units if effort is None else np.argsort(effort, kind="stable")

    def total(self, local: Any) -> Any:
        """A sum over this process's units, as the sum over all units."""
        return local

    def adapt(self, x: Float[np.ndarray, " param"]) -> None:
        plain = self._plain
        program, arrays = self._programs.bind(_proposals, self._adapted, plain, x)
        data = Adapted(plain.data, program(arrays))
        self._problem = Problem(self._adapted, plain.start, data, plain.weights)

    def __call__(self, x: Float[np.ndarray, " param"], n_draws: int, replicate: int) -> Terms:
        problem = self._problem
        uniforms = self._uniforms.make(n_draws, replicate, may_be_longer=self.takes_blocks)
        per_block, size = block_shape(problem.log_likelihood, problem.data, n_draws)
        pieces = _pieces(self._order, per_block)
        program, (_, *arrays) = self._programs.bind(
            _derivatives, pieces[0], problem, uniforms, x, size, np.array(n_draws, np.int32)
        )
        outputs = in_threads(lambda piece: program((piece, *arrays)), pieces)
        values, scores, hessians = (np.stack(part) for part in zip(*outputs, strict=True))
        slots = np.argsort(pieces.ravel())[-problem.n_units :]
        values, scores = values.ravel()[slots], scores.reshape(-1, len(x))[slots]
        with np.errstate(invalid="ignore", over="ignore"):
            hessian = hessians.sum(axis=0)
            sums = self.weights @ values, self.weights @ scores, (hessian + hessian.T) / 2
        return Terms(*sums, values, scores)
