"""The one loop that runs a task over units: block by block, with a ``vmap`` within each."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.runtime._batches import batch_size
from jaxsim.runtime._hardware import AXIS
from jaxsim.runtime._room import IN_A_CACHE
from jaxsim.runtime._task import Draws, Outputs, Task, Uniforms

Blocks = Int[Array, "block slot"]
"""Positions of units, a block to a row. A negative one marks an empty slot."""
Count = Int[Array, ""]


def _is_stream(leaf: object) -> bool:
    return isinstance(leaf, Stream)


def _by_unit(weights: Float[Array, " slot"], leaf: Array) -> Array:
    return weights.reshape(-1, *[1] * (leaf.ndim - 1))


def _counted(weights: Float[Array, " slot"], leaf: Array) -> Array:
    is_idle = (_by_unit(weights, leaf) == 0) & ~jnp.isfinite(leaf)
    return jnp.where(is_idle, jnp.zeros_like(leaf), leaf)


def _added(total: PyTree, weights: Float[Array, " slot"], block: Outputs) -> PyTree:
    def added(old: Array, leaf: Array) -> Array:
        new = (_by_unit(weights, leaf) * _counted(weights, leaf)).astype(old.dtype)
        return old + new.sum(axis=0) if block.bins is None else old.at[block.bins].add(new)

    return jax.tree.map(added, total, block.total)


class Sample(eqx.Module):
    """The data, weights and uniforms of some units. Its methods can be traced."""

    data: PyTree
    weights: Float[Array, " unit"]
    uniforms: tuple[Uniforms, ...] = ()
    numbers: Int[Array, " unit"] | None = None
    """Each unit's number in the streams, where that is not its position."""

    def run(self, task: Task, mesh: Mesh | None = None) -> Outputs:
        """The task on every unit."""
        n_units, n_shards = len(self.weights), 1 if mesh is None else mesh.size
        sample = self if mesh is None else self._filled(n_shards)
        n_own = len(sample.weights) // n_shards
        blocks = self.blocks_of(task, jnp.arange(n_own))
        each, total, _ = sample.run_blocks(task, jnp.tile(blocks, (n_shards, 1)), mesh)

        def in_order(leaf: Array) -> Array:
            by_shard = leaf.reshape(n_shards, blocks.size, *leaf.shape[2:])[:, :n_own]
            return by_shard.reshape(n_shards * n_own, *leaf.shape[2:])[:n_units]

        return Outputs(jax.tree.map(in_order, each), total)

    def blocks_of(self, task: Task, units: Int[Array, " unit"]) -> Blocks:
        in_a_cache = max(IN_A_CACHE // task.load(self.data, self.uniforms).held, 1)
        size = batch_size(lambda some: self._at_positions(task)(some), units, in_a_cache)
        return jnp.pad(units, (0, -len(units) % size), constant_values=-1).reshape(-1, size)

    def run_blocks(self, task: Task, blocks: Blocks, mesh: Mesh | None = None) -> Outputs:
        """With a mesh, each device takes its share of the blocks, which index its own units."""
        if mesh is None:
            return self._scanned(blocks, task)
        each, totals, _ = self._by_shard(Sample._scanned, mesh, blocks, task)
        return Outputs(each, jax.tree.map(lambda leaf: leaf.sum(axis=0), totals))

    def run_first(self, task: Task, n_blocks: Count, block: int, mesh: Mesh | None) -> Outputs:
        """For arrays whose first two axes are slots: so many blocks of each device's.

        Its totals lead with the devices, and it has no derivative in reverse mode.
        """
        return self._by_shard(Sample._first, mesh, None, task, n_blocks, block)

    def _by_shard(
        self, loop: Callable[..., Outputs], mesh: Mesh | None, own: Blocks | None, *shared: PyTree
    ) -> Outputs:
        """Nothing passes between the devices, so programs on several threads cannot deadlock."""

        def alone(sample: Sample, own: Blocks | None, *shared: PyTree) -> Outputs:
            each, total, _ = loop(sample, own, *shared)
            return Outputs(each, jax.tree.map(lambda leaf: leaf[None], total))

        if mesh is None:
            return alone(self, own, *shared)
        units, streams = eqx.partition(self, eqx.is_array, is_leaf=_is_stream)
        arrays, rest = eqx.partition((streams, *shared), eqx.is_array)

        def on_shard(split: tuple[Sample, Blocks | None], arrays: PyTree) -> Outputs:
            streams, *shared = eqx.combine(arrays, rest)
            return alone(eqx.combine(split[0], streams, is_leaf=_is_stream), split[1], *shared)

        specs = PartitionSpec(AXIS), PartitionSpec()
        mapped = jax.shard_map(
            on_shard, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
        )
        return mapped((units, own), arrays)

    def _filled(self, n_shards: int) -> "Sample":
        """With units of weight zero added, until there are equal shares."""
        spare = -len(self.weights) % n_shards

        def fill(leaf: Array | Stream) -> Array | Stream:
            return (
                leaf if isinstance(leaf, Stream) else jnp.concatenate([leaf, *[leaf[-1:]] * spare])
            )

        data, uniforms = jax.tree.map(fill, (self.data, self.uniforms), is_leaf=_is_stream)
        weights = jnp.pad(self.weights, (0, spare))
        return Sample(data, weights, uniforms, jnp.arange(len(weights)))

    def _on_a_block(self, task: Task) -> Callable[[Callable[[Array], Array], Array], Outputs]:
        """The task, given a function that takes a block's rows from an array, and their numbers."""
        # Draws that all units share are made once.
        common = [
            Draws(one, jnp.int32(0)).whole() if isinstance(one, Stream) and one.shared else one
            for one in self.uniforms
        ]
        given = [None if _is_stream(one) else one for one in self.uniforms]

        def one_unit(unit: PyTree, own: list[Array | None], number: Array) -> Outputs:
            sources = (shared if x is None else x for shared, x in zip(common, own, strict=True))
            return task(unit, *(Draws(source, number) for source in sources))  # type: ignore

        def on_a_block(rows: Callable[[Array], Array], numbers: Array) -> Outputs:
            data, own = jax.tree.map(rows, (self.data, given))
            return jax.vmap(one_unit)(data, own, numbers)

        return on_a_block

    def _no_total(self, task: Task, shapes: Outputs) -> PyTree:
        def zeros(leaf: jax.ShapeDtypeStruct) -> Array:
            shape = (task.n_bins, *leaf.shape[2:]) if task.n_bins else leaf.shape[1:]
            return jnp.zeros(shape, jnp.result_type(self.weights, leaf))

        return jax.tree.map(zeros, shapes.total)

    def _at_positions(self, task: Task) -> Callable[[Int[Array, " slot"]], Outputs]:
        on_a_block = self._on_a_block(task)

        def one_block(positions: Int[Array, " slot"]) -> Outputs:
            def rows(leaf: Array) -> Array:
                return jnp.asarray(leaf)[positions]

            return on_a_block(rows, positions if self.numbers is None else rows(self.numbers))

        return one_block

    def _scanned(self, blocks: Blocks, task: Task) -> Outputs:
        # Reverse mode recomputes a block, where it would otherwise store every one. The jit lets
        # the shapes and the loop's body share one trace.
        one_block = jax.jit(jax.checkpoint(self._at_positions(task)), inline=True)  # type: ignore

        def add(total: PyTree, block: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
            outputs, weights = one_block(block[0]), block[1]
            each = jax.tree.map(functools.partial(_counted, weights), outputs.each)
            return _added(total, weights, outputs), each

        positions = jnp.maximum(blocks, 0)
        weights = jnp.where(blocks >= 0, jnp.asarray(self.weights)[positions], 0)
        nothing = self._no_total(task, jax.eval_shape(one_block, positions[0]))
        total, each = jax.lax.scan(add, nothing, (positions, weights))
        return Outputs(each, total)

    def _first(self, _: None, task: Task, n_blocks: Count, block: int) -> Outputs:
        n_turns, exactly = self.weights.size // block, {"axis": 0, "allow_negative_indices": False}
        on_a_block = self._on_a_block(task)

        @functools.partial(jax.jit, inline=True)
        def one_block(k: Count) -> tuple[Array, Outputs]:
            def rows(leaf: PyTree) -> Array:
                blocks = leaf.reshape(n_turns, block, *leaf.shape[2:])
                return jax.lax.dynamic_index_in_dim(blocks, k, keepdims=False, **exactly)

            return rows(self.weights), on_a_block(rows, rows(self.numbers))

        def turn(k: Count, so_far: Outputs) -> Outputs:
            weights, outputs = one_block(k)
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=k, **exactly)
            each = jax.tree.map(put, so_far.each, outputs.each)
            return Outputs(each, _added(so_far.total, weights, outputs))

        _, shapes = jax.eval_shape(one_block, n_blocks)
        blank = jax.tree.map(lambda x: jnp.zeros((n_turns, *x.shape), x.dtype), shapes.each)
        nothing = Outputs(blank, self._no_total(task, shapes))
        return jax.lax.fori_loop(np.int32(0), n_blocks, turn, nothing)
