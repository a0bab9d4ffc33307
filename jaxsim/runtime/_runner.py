"""Running a task over a sample from Python, in short pieces, so that it can be interrupted."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.runtime._hardware import Hardware, block_room
from jaxsim.runtime._lengths import Padding
from jaxsim.runtime._programs import Programs, compiled
from jaxsim.runtime._sample import Blocks, Sample
from jaxsim.runtime._task import Outputs, Task, Uniforms

# A piece cannot be stopped. One with the work of this many full blocks takes a second or two.
_MOST_WORK = 4096
_MOST_BLOCKS = 512


class _Plan(NamedTuple):
    pieces: list[Int[np.ndarray, "block slot"]]
    rows: Int[np.ndarray, "piece slot"]
    """The unit in each slot, among the group's. An empty slot has a number beyond them."""


class _Group(NamedTuple):
    units: Int[np.ndarray, " member"] | slice
    n_units: int
    length: int | None
    """That to which their arrays were cut, if they were."""
    sample: Sample
    plan: Callable[[int, int], _Plan]


def _plan(orders: np.ndarray, n_threads: int, per_block: int, per_piece: int) -> _Plan:
    """Deal blocks round the pieces, so that each takes about as long.

    ``orders`` has each device's units from the shortest to the longest, so like ones share a block.
    """
    (n_shards, n_own), per_block = orders.shape, min(per_block, per_piece)
    n_blocks, most = math.ceil(n_own / per_block), min(_MOST_BLOCKS, per_piece // per_block)
    n_pieces = min(n_blocks, n_threads * math.ceil(n_blocks / (n_threads * most)))
    n_blocks = n_pieces * math.ceil(n_blocks / n_pieces)
    spare = -n_own % n_blocks
    slots = np.pad(orders, ((0, 0), (0, spare)), constant_values=-1).astype(np.int32)
    slots = slots.reshape(n_shards, n_blocks // n_pieces, n_pieces, -1).transpose(2, 0, 1, 3)
    rows = np.where(slots < 0, orders.size, slots + n_own * np.arange(n_shards)[:, None, None])
    pieces = slots.reshape(n_pieces, -1, slots.shape[-1])
    return _Plan(list(pieces), rows.reshape(n_pieces, -1))


def _piece(blocks: Blocks, sample: Sample, task: Task, mesh: Mesh | None) -> Outputs:
    return sample.run_blocks(task, blocks, mesh)


_whole = compiled(Sample.run)


class Runner:
    """A sample, grouped by length and placed on its devices.

    Parameters
    ----------
    weights
        A unit of weight zero gives zeros. The default is one for each.
    plain_sums
        As in :class:`Programs`.
    """

    def __init__(
        self,
        data: PyTree,
        weights: Float[np.ndarray, " unit"] | None = None,
        padding: Padding | None = None,
        hardware: Hardware | None = None,
        *,
        plain_sums: bool = False,
    ) -> None:
        n_units = len(jax.tree.leaves(data)[0])
        self.weights = np.ones(n_units) if weights is None else np.asarray(weights, float)
        self.hardware, self._padding = hardware or Hardware(), padding
        self._programs, self._groups = Programs(plain_sums=plain_sums), []
        numbers = self.hardware.processes.offset(n_units) + np.arange(n_units, dtype=np.int32)
        lengths = np.zeros(n_units, int) if padding is None else padding.lengths
        groups = [] if padding is None else padding.groups()
        for units in groups if len(groups) > 1 else [slice(None)]:
            n_shards, members = self.hardware.n_shards, lengths[units]
            spare = -len(members) % n_shards
            orders = np.argsort(np.pad(members, (0, spare)).reshape(n_shards, -1), kind="stable")
            weights_there = self.hardware.shared_out(np.pad(self.weights[units], (0, spare)))
            arrays = self._placed(self._cut(data, units))
            sample = Sample(arrays, weights_there, (), self._placed(numbers[units]))
            plan = functools.partial(_plan, orders, self.hardware.n_threads)
            length = int(members.max()) if members.max() < lengths.max() else None
            self._groups.append(_Group(units, len(members), length, sample, functools.cache(plan)))

    def _cut(self, data: PyTree, units: np.ndarray | slice) -> PyTree:
        is_whole = self._padding is None or isinstance(units, slice)
        return data if is_whole else self._padding.cut(data, units)  # type: ignore

    def _placed(self, data: PyTree) -> PyTree:
        return jax.tree.map(lambda x: self.hardware.shared_out(self.hardware.cast(x)), data)

    def _joined(self, extras: list[PyTree], join: Callable[[PyTree, PyTree], PyTree]) -> "Runner":
        runner = copy.copy(self)
        runner._groups = []
        for group, extra in zip(self._groups, extras, strict=True):
            data = join(group.sample.data, self._placed(extra))
            runner._groups.append(
                group._replace(sample=dataclasses.replace(group.sample, data=data))
            )
        return runner

    def with_arrays(self, extra: PyTree) -> "Runner":
        """The same sample, in which a unit is the pair of its own arrays and these."""
        return self._joined([self._cut(extra, g.units) for g in self._groups], lambda *pair: pair)

    def with_outputs(
        self, task: Task, *uniforms: Uniforms, join: Callable = lambda *pair: pair
    ) -> "Runner":
        """The same sample, in which a unit is the pair of its arrays and what the task gives."""
        return self._joined([self._run(g, task, uniforms).each for g in self._groups], join)

    def _on(self, group: _Group, uniforms: tuple[Uniforms, ...], n_dims: int | None) -> Sample:
        def for_group(one: Uniforms) -> Uniforms:
            if isinstance(one, Stream):
                # A dimension's uniforms do not depend on how many follow it.
                return one if n_dims is None else dataclasses.replace(one, n_dims=n_dims)
            return self._placed(one[group.units, :, :n_dims])

        return dataclasses.replace(group.sample, uniforms=tuple(map(for_group, uniforms)))

    def _run(self, group: _Group, task: Task, uniforms: tuple[Uniforms, ...]) -> Outputs:
        function, n_dims, hardware = task.function, None, self.hardware
        if group.length is not None:
            function = function.shortened(group.length)
            n_dims = function.n_dims if function.n_dims < task.function.n_dims else None
        if group.length is not None or hardware.dtype != np.float64:
            params = jax.tree.map(hardware.cast, task.params)
            task = dataclasses.replace(task, function=function, params=params)
        sample, room = self._on(group, uniforms, n_dims), block_room()
        held, work = task.load(sample.data, sample.uniforms)
        plan = group.plan(max(room // held, 1), max(_MOST_WORK * room // work, 1))
        arguments = _piece, plan.pieces, sample, task, hardware.mesh
        outputs = self._programs.map(*arguments, n_threads=hardware.n_threads)
        each, totals, _ = zip(*outputs, strict=True)

        def in_order(*parts: np.ndarray) -> np.ndarray:
            whole = np.empty((len(sample.weights) + 1, *parts[0].shape[2:]), parts[0].dtype)
            for rows, part in zip(plan.rows, parts, strict=True):
                whole[rows] = part.reshape(len(rows), *whole.shape[1:])
            return whole[: group.n_units]

        return Outputs(jax.tree.map(in_order, *each), _added(totals))

    def run(self, task: Task, *uniforms: Uniforms) -> Outputs:
        """Each unit's outputs, padded with zeros to one shape, and the total of all processes."""
        each, totals, _ = zip(*(self._run(g, task, uniforms) for g in self._groups), strict=True)
        is_idle = self.weights == 0

        def in_order(*parts: np.ndarray) -> np.ndarray:
            whole = parts[0]
            if len(parts) > 1:
                shape = np.max([part.shape[1:] for part in parts], axis=0).astype(int)
                whole = np.zeros((len(self.weights), *shape), whole.dtype)
                for group, part in zip(self._groups, parts, strict=True):
                    whole[group.units, *map(slice, part.shape[1:])] = part
            whole[is_idle] = 0
            return whole

        total = jax.tree.map(self.hardware.processes.total, _added(totals))
        return Outputs(jax.tree.map(in_order, *each), total)

    def traced_total(self, task: Task, *uniforms: Uniforms) -> PyTree:
        """This process's total, in a form that JAX can differentiate. No function is shortened."""
        samples = (self._on(group, uniforms, None) for group in self._groups)
        return _added([_whole(sample, task, self.hardware.mesh).total for sample in samples])


def _added(totals: list[PyTree] | tuple[PyTree, ...]) -> PyTree:
    with np.errstate(invalid="ignore", over="ignore"):
        return jax.tree.map(lambda first, *others: sum(others, first), *totals)
