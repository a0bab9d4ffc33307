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
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.runtime._hardware import Hardware
from jaxsim.runtime._lengths import Padding
from jaxsim.runtime._memory import Allowance, n_bytes
from jaxsim.runtime._pieces import ByUnit, Cut, Plan
from jaxsim.runtime._programs import Compiling, Traced, Tuning
from jaxsim.runtime._room import room
from jaxsim.runtime._sample import Sample
from jaxsim.runtime._task import Outputs, Task, Uniforms, unit_size
from jaxsim.runtime._threads import in_threads

_NUMBERS_IN_TOTALS, _PIECES_IN_PASSING = 2**20, 16


class _Group(NamedTuple):
    units: Int[np.ndarray, " member"] | slice
    length: int | None
    """That to which their arrays were cut, if they were."""
    data: PyTree
    weights: ByUnit
    numbers: ByUnit
    plan: Callable[[Cut], Plan]


class _Launch(NamedTuple):
    """A task on one group, as it will be run."""

    arrays: PyTree
    plan: Plan
    block: int
    traced: Traced


def _piece(
    piece: tuple[tuple[PyTree, Array, PyTree, Array], Int[Array, ""]],
    task: Task,
    streams: list[Stream | None],
    block: int,
    mesh: Mesh | None,
) -> Outputs:
    (data, weights, given, numbers), n_used = piece
    uniforms = tuple(
        x if stream is None else stream for stream, x in zip(streams, given, strict=True)
    )
    return Sample(data, weights, uniforms, numbers).run_first(task, n_used, block, mesh)


class Runner:
    """A sample, grouped by length, whose pieces go to the threads and the devices.

    A unit of weight zero gives zeros. The default is one for each. With ``is_passing`` the devices
    never hold more than a small part of the sample.
    """

    def __init__(
        self,
        data: PyTree,
        weights: Float[np.ndarray, " unit"] | None = None,
        padding: Padding | None = None,
        hardware: Hardware | None = None,
        *,
        tuning: Tuning = Tuning.USUAL,
        is_passing: bool = False,
    ) -> None:
        n_units = len(jax.tree.leaves(data)[0])
        self.weights = np.ones(n_units) if weights is None else np.asarray(weights, float)
        self.hardware, self._padding = hardware or Hardware.in_use(), padding
        self._tuning, self._allowance, self._groups = tuning, Allowance(), []
        self._is_passing = is_passing
        numbers = self.hardware.processes.offset(n_units) + np.arange(n_units, dtype=np.int32)
        lengths = np.zeros(n_units, int) if padding is None else padding.lengths
        groups = [] if padding is None else padding.groups()
        for units in groups if len(groups) > 1 else [slice(None)]:
            members = lengths[units]
            plan = functools.partial(Plan, np.argsort(members, kind="stable"), self.hardware)
            length = int(members.max()) if members.max() < lengths.max() else None
            own = self._held(data, units), ByUnit.of(self.weights[units]), ByUnit.of(numbers[units])
            self._groups.append(_Group(units, length, *own, functools.cache(plan)))

    def _held(self, data: PyTree, units: np.ndarray | slice) -> PyTree:
        if self._padding is not None and not isinstance(units, slice):
            data = self._padding.cut(data, units)
        return jax.tree.map(lambda leaf: ByUnit.of(self.hardware.cast(leaf)), data)

    def _joined(self, extras: list[PyTree], join: Callable[[PyTree, PyTree], PyTree]) -> "Runner":
        runner, pairs = copy.copy(self), zip(self._groups, extras, strict=True)
        runner._groups = [group._replace(data=join(group.data, extra)) for group, extra in pairs]
        return runner

    def with_arrays(self, extra: PyTree) -> "Runner":
        """The same sample, in which a unit is the pair of its own arrays and these."""
        return self._joined([self._held(extra, g.units) for g in self._groups], lambda *pair: pair)

    def with_outputs(
        self, task: Task, *uniforms: Uniforms, join: Callable = lambda *pair: pair
    ) -> "Runner":
        """The same sample, in which a unit is the pair of its arrays and what the task gives.

        The task runs when they are first needed, so it compiles while the next one is traced.
        """

        def later(group: _Group) -> PyTree:
            shapes, run = self._begin(group, task, uniforms)
            (leaves, structure), cast = jax.tree.flatten(shapes), self.hardware.cast
            values = functools.cache(lambda: jax.tree.map(cast, jax.tree.leaves(run().each)))

            def one(k: int, like: jax.ShapeDtypeStruct) -> ByUnit:
                dtype = cast(np.empty(0, like.dtype)).dtype
                like = jax.ShapeDtypeStruct((*group.weights.shape, *like.shape[2:]), dtype)
                return ByUnit(lambda: values()[k], like)

            return structure.unflatten(one(*pair) for pair in enumerate(leaves))

        return self._joined([later(group) for group in self._groups], join)

    def _suited(
        self, group: _Group, task: Task, uniforms: tuple[Uniforms, ...]
    ) -> tuple[Task, list[Stream | None], list[ByUnit | None]]:
        """The task for this group's length and precision, its streams, and its given uniforms."""
        hardware, n_dims = self.hardware, None
        if group.length is not None:
            function = task.function.shortened(group.length)
            n_dims = function.n_dims if function.n_dims < task.function.n_dims else None
            task = dataclasses.replace(task, function=function)
        if hardware.dtype != np.float64:
            task = jax.tree.map(hardware.cast, task)
        streams, given = [], []
        for one in uniforms:
            if isinstance(one, Stream):
                # A dimension's uniforms do not depend on how many follow it.
                own = {"n_dims": one.n_dims if n_dims is None else n_dims, "dtype": hardware.dtype}
                streams.append(dataclasses.replace(one, n_units=1, **own))
                given.append(None)
            else:
                streams.append(None)
                given.append(ByUnit.of(hardware.uniforms(np.asarray(one)[group.units, :, :n_dims])))
        return task, streams, given

    def _launch(self, group: _Group, task: Task, uniforms: tuple[Uniforms, ...]) -> _Launch:
        """The first guess is traced, and cut down until what it would hold fits the device."""
        hardware, space = self.hardware, room()
        task, streams, given = self._suited(group, task, uniforms)
        arrays = group.data, group.weights, given, group.numbers
        n_own = math.ceil(group.weights.shape[0] / (hardware.n_threads * hardware.n_shards))

        def cut_for(output_bytes: int) -> Cut:
            most_slots = max(space.for_a_piece // (n_bytes(arrays, 1) + output_bytes), 1)
            if self._is_passing:
                most_slots = min(most_slots, math.ceil(n_own / _PIECES_IN_PASSING))
            if space.is_wide:
                return Cut.wide(n_own, most_slots)
            sources: PyTree = [one for one in (*streams, *given) if one is not None]
            load = task.load(group.data, sources)
            return Cut.for_a_cache(load, unit_size(arrays), n_own, most_slots)

        def launch(cut: Cut, block: int) -> _Launch:
            plan, shared = group.plan(cut), (task, streams, block, hardware.mesh)
            like = jax.tree.map(functools.partial(hardware.shape_of_shares, plan.shape), arrays)
            traced = Traced(_piece, (like, np.int32(0)), *shared, tuning=self._tuning)
            return _Launch(arrays, plan, block, traced)

        tried = launch(cut := cut_for(0), cut.block)
        outputs = n_bytes(tried.traced.shapes.each)
        if outputs > space.for_a_piece * hardware.n_shards:
            tried = launch(cut := cut_for(n_bytes(tried.traced.shapes.each, 2)), cut.block)
        while tried.block > 1 and (peak := tried.traced.peak) > space.for_a_program:
            tried = launch(cut, cut.narrowed(tried.block * space.for_a_program / peak))
        return tried

    def _n_plans_kept(self) -> int:
        """None, if the sample is too large to stay on the devices."""
        size = n_bytes([group.data for group in self._groups]) / self.hardware.n_shards
        return (size <= room().to_keep and not self._is_passing) * (1 if room().is_wide else 2)

    def _all_pieces(self, launch: _Launch, program: Compiling, n_plans_kept: int) -> Outputs:
        (arrays, plan, block, traced), hardware = launch, self.hardware
        _, weights, given, _ = arrays

        def maker(array: ByUnit) -> Callable[[int], Array]:
            # Given uniforms serve one task only.
            n_kept = 0 if array in given else n_plans_kept
            return array.pieces(plan, hardware, 0 if array is weights else None, n_kept)

        makers = jax.tree.map(maker, arrays)

        def piece(k: int) -> PyTree:
            n_blocks = np.int32(math.ceil(plan.n_filled[k] / block))
            each, totals, _ = program((jax.tree.map(lambda make: make(k), makers), n_blocks))
            units = plan.units(k).reshape(-1, block)
            slots = np.nonzero(units >= 0)
            for whole, part in zip(*map(jax.tree.leaves, (gathered, each)), strict=True):
                whole[units[slots]] = part[slots]
            with np.errstate(invalid="ignore", over="ignore"):
                return jax.tree.map(lambda by_device: by_device.sum(axis=0), totals)

        gathered = jax.tree.map(
            lambda x: np.empty((*weights.shape, *x.shape[2:]), x.dtype), traced.shapes.each
        )
        # Totals are added in a fixed order, and large ones before too many are held.
        size = max(unit_size(traced.shapes.total), 1)
        step, totals = hardware.n_threads * (1 + _NUMBERS_IN_TOTALS // size), []
        for first in range(0, len(plan.n_filled), step):
            some = range(len(plan.n_filled))[first : first + step]
            totals = [_added([*totals, *in_threads(piece, some, hardware.n_threads)])]
        return Outputs(gathered, *totals)

    def _begin(
        self, group: _Group, task: Task, uniforms: tuple[Uniforms, ...]
    ) -> tuple[PyTree, Callable[[], Outputs]]:
        """The shapes of one piece's ``each``, and a function that runs all the pieces."""
        shapes = []

        def start() -> tuple[int, Callable[[], Outputs]]:
            launch = self._launch(group, task, uniforms)
            shapes[:] = [launch.traced.shapes.each]
            ready = launch, launch.traced.compiling(), self._n_plans_kept()
            return launch.traced.peak, functools.partial(self._all_pieces, *ready)

        run = self._allowance.begin(start)
        return shapes[0], run

    def begin(self, task: Task, *uniforms: Uniforms) -> Callable[[], Outputs]:
        """Start to compile, and give a function that does the rest of :meth:`run`."""
        runs = [self._begin(group, task, uniforms)[1] for group in self._groups]
        return lambda: self._whole([run() for run in runs])

    def run(self, task: Task, *uniforms: Uniforms) -> Outputs:
        """Each unit's outputs, padded with zeros to one shape, and the total of all processes."""
        return self.begin(task, *uniforms)()

    def _whole(self, by_group: list[Outputs]) -> Outputs:
        each, totals, _ = zip(*by_group, strict=True)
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


def _added(totals: list[PyTree] | tuple[PyTree, ...]) -> PyTree:
    with np.errstate(invalid="ignore", over="ignore"):
        return jax.tree.map(lambda first, *others: sum(others, first), *totals)
