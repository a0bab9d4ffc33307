"""A problem's log-likelihood and derivatives, evaluated from Python in pieces.

XLA gains little from a second core on blocks that fit the cache, so on one CPU device each piece of
the sample runs on a thread of its own. Pieces are short, which lets a fit be interrupted.
"""

import math
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.fitting.request._coordinates import Terms
from jaxsim.fitting.request._uniforms import Uniforms
from jaxsim.models import Adapted, Problem
from jaxsim.runtime import (
    MOST_COST,
    Processes,
    Programs,
    Sample,
    block_shape,
    in_threads,
    n_cores,
    on_shards,
    takes_blocks,
    unit_cost,
)

_MOST_BLOCKS_IN_A_PIECE = 512


def pieces_of(
    order: np.ndarray, per_block: int, n_threads: int, cost: float
) -> Int[np.ndarray, "piece block slot"]:
    """Deal blocks of neighbouring units round the pieces, so that each takes about as long.

    ``cost`` is one unit's. With very many draws, a piece is one block, and then one unit.
    """
    n_units = max(int(MOST_COST / cost), 1)
    per_block = min(per_block, n_units)
    n_blocks = math.ceil(len(order) / per_block)
    most = min(_MOST_BLOCKS_IN_A_PIECE, n_units // per_block)
    n_pieces = min(n_blocks, n_threads * math.ceil(n_blocks / (n_threads * most)))
    slots = np.pad(order, (0, -len(order) % (n_pieces * per_block)), constant_values=-1)
    return slots.reshape(-1, n_pieces, per_block).swapaxes(0, 1).astype(np.int32)


def _derivatives(blocks: Array, mesh: Mesh | None, sample: Sample, shared: tuple) -> Any:
    def local(split: tuple, shared: tuple) -> tuple[Any, Array]:
        (blocks, units), (stream, (function, start, x, size, n_draws)) = split, shared
        params = ravel_pytree(start)[1](x)
        *own, hessian = Sample.joined(units, stream).derivatives(
            function, params, blocks, size, n_draws
        )
        return own, hessian

    units, stream = sample.parted()
    return on_shards(mesh, local, (blocks, units), (stream, shared))


def _proposals(mesh: Mesh | None, data: PyTree, shared: tuple) -> PyTree:
    def local(data: PyTree, shared: tuple) -> tuple[PyTree, None]:
        function, start, x = shared
        return function.proposals(ravel_pytree(start)[1](x), data), None

    return on_shards(mesh, local, data, shared)[0]


class Objective:
    """Evaluates one problem, in the stored parameters. Its sums are always in float64."""

    def __init__(
        self,
        problem: Problem,
        adapted: Any,
        uniforms: Uniforms,
        dtype: Any,
        processes: Processes,
        mesh: Mesh | None,
    ) -> None:
        self._function = problem.log_likelihood if adapted is None else adapted
        self._uniforms, self._mesh, self._programs = uniforms, mesh, Programs()
        self.is_adapted, self.n_dims = adapted is not None, self._function.n_dims
        self.takes_blocks = takes_blocks(self._function)
        self.weights, self.dtype, self.total = np.asarray(problem.weights), dtype, processes.total

        n_shards = 1 if mesh is None else mesh.size
        self._n_rows = n_shards * math.ceil(problem.n_units / n_shards)
        on_cpu = (jax.default_backend() if mesh is None else mesh.devices[0].platform) == "cpu"
        self._n_threads = n_cores() if on_cpu and n_shards == 1 else 1
        effort = problem.log_likelihood.effort(problem.data)
        effort = self._filled(np.zeros(problem.n_units) if effort is None else effort)
        self._orders = np.argsort(effort.reshape(n_shards, -1), kind="stable")

        self._start = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), problem.start)
        self._plain = self._data = jax.tree.map(self._placed, problem.data)
        numbers = processes.offset(problem.n_units) + np.arange(self._n_rows, dtype=np.int32)
        weights = np.pad(self.weights, (0, self._n_rows - problem.n_units))
        self._numbers, self._weights = self._placed(numbers), self._placed(weights, np.float64)

    def _filled(self, leaf: Any) -> Any:
        """Repeat the last unit, until the devices can have equal shares."""
        spare = self._n_rows - len(leaf)
        return np.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1), "edge") if spare else leaf

    def _placed(self, leaf: Any, dtype: Any = None) -> Array:
        if leaf.dtype.kind == "f" and leaf.dtype != (dtype or self.dtype):
            leaf = np.asarray(leaf, dtype or self.dtype)
        if self._mesh is None:
            return jax.device_put(leaf)
        return jax.device_put(
            self._filled(leaf), NamedSharding(self._mesh, PartitionSpec(*self._mesh.axis_names))
        )

    def adapt(self, x: Float[np.ndarray, " param"]) -> None:
        shared = self._function, self._start, x.astype(self.dtype)
        program, arrays = self._programs.bind(_proposals, self._mesh, self._plain, shared)
        self._data = Adapted(self._plain, program(arrays))

    def __call__(self, x: Float[np.ndarray, " param"], n_draws: int, replicate: int) -> Terms:
        uniforms = self._uniforms.make(
            self._n_rows, n_draws, replicate, may_be_longer=self.takes_blocks
        )
        uniforms = self._placed(uniforms) if isinstance(uniforms, np.ndarray) else uniforms
        sample = Sample(self._data, uniforms, self._weights, self._numbers)
        per_block, size = block_shape(self._function, self._data, n_draws)
        per_block = min(per_block, self._orders.shape[1])
        cost = unit_cost(self._function, self._data, n_draws, len(x))
        by_shard = np.stack(
            [pieces_of(order, per_block, self._n_threads, cost) for order in self._orders], 1
        )
        pieces = by_shard.reshape(len(by_shard), -1, by_shard.shape[-1])
        shared = (
            self._function,
            self._start,
            x.astype(self.dtype),
            size,
            np.array(n_draws, np.int32),
        )
        program, (_, *arrays) = self._programs.bind(
            _derivatives, pieces[0], self._mesh, sample, shared
        )
        outputs = in_threads(lambda piece: program((piece, *arrays)), pieces, self._n_threads)

        rows = by_shard + np.arange(len(self._orders))[:, None, None] * self._orders.shape[1]
        slots = np.argsort(np.where(by_shard < 0, self._n_rows, rows).ravel())[: len(self.weights)]
        values = np.concatenate([own[0].ravel() for own, _ in outputs])[slots].astype(float)
        scores = np.concatenate([own[1].reshape(-1, len(x)) for own, _ in outputs])[slots].astype(
            float
        )
        with np.errstate(invalid="ignore", over="ignore"):
            hessian = np.sum([hessian for _, hessian in outputs], axis=0)
            sums = self.weights @ values, self.weights @ scores, (hessian + hessian.T) / 2
            value, score, hessian = map(self.total, sums)
        return Terms(value, score, hessian, values, scores)
