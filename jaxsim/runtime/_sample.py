"""The one loop that runs a task over units: a ``scan`` over blocks, and a ``vmap`` within each."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.runtime._hardware import AXIS, block_room
from jaxsim.runtime._task import Draws, Outputs, Task, Uniforms

Blocks = Int[Array, "block slot"]
"""Positions of units, a block to a row. A negative one marks an empty slot."""
Count = Int[Array, ""]


def _is_stream(leaf: object) -> bool:
    return isinstance(leaf, Stream)


def _row(leaf: Array, position: Count) -> Array:
    return jax.lax.dynamic_index_in_dim(
        leaf, position, keepdims=False, allow_negative_indices=False
    )


def _by_unit(weights: Float[Array, " slot"], leaf: Array) -> Array:
    return weights.reshape(-1, *[1] * (leaf.ndim - 1))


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
        size = min(max(block_room() // task.load(self.data, self.uniforms).held, 1), len(units))
        return jnp.pad(units, (0, -len(units) % size), constant_values=-1).reshape(-1, size)

    def run_blocks(
        self, task: Task, blocks: Blocks, mesh: Mesh | None = None, n_used: Count | None = None
    ) -> Outputs:
        """With a mesh, each device takes its share of the blocks, which index its own units.

        With ``n_used`` it runs only so many of them, and has no derivative in reverse mode.
        """
        if mesh is None:
            return self._scanned(task, blocks, n_used)
        units, streams = eqx.partition(self, eqx.is_array, is_leaf=_is_stream)
        arrays, rest = eqx.partition((task, streams, n_used), eqx.is_array)

        def on_shard(split: tuple[Sample, Blocks], arrays: PyTree) -> tuple[PyTree, PyTree]:
            task, streams, n_used = eqx.combine(arrays, rest)
            shard = eqx.combine(split[0], streams, is_leaf=_is_stream)
            each, total, _ = shard._scanned(task, split[1], n_used)
            return each, jax.lax.psum(total, AXIS)

        specs = PartitionSpec(AXIS), PartitionSpec()
        mapped = jax.shard_map(
            on_shard, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False
        )
        return Outputs(*mapped((units, blocks), arrays))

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

    def _scanned(self, task: Task, blocks: Blocks, n_used: Count | None) -> Outputs:
        # Draws that all units share are made once.
        common = [
            Draws(one, jnp.int32(0)).whole() if isinstance(one, Stream) and one.shared else None
            for one in self.uniforms
        ]

        def one_unit(position: Array) -> Outputs:
            def own(leaf: Array) -> Array:
                return _row(jnp.asarray(leaf), position)

            number = position if self.numbers is None else own(self.numbers)
            sources = (
                made if made is not None else one if _is_stream(one) else own(one)
                for one, made in zip(self.uniforms, common, strict=True)
            )
            unit = jax.tree.map(own, self.data)
            return task(unit, *(Draws(source, number) for source in sources))  # type: ignore

        # Reverse mode recomputes a block, where it would otherwise store every one. The jit lets
        # the shapes and the loop's body share one trace.
        batched = jax.vmap(one_unit)
        one_block = jax.jit(jax.checkpoint(batched) if n_used is None else batched, inline=True)  # type: ignore

        def add(total: PyTree, block: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
            positions, weights = block
            each, terms, bins = one_block(positions)

            def counted(leaf: Array) -> Array:
                is_idle = (_by_unit(weights, leaf) == 0) & ~jnp.isfinite(leaf)
                return jnp.where(is_idle, jnp.zeros_like(leaf), leaf)

            def added(old: Array, leaf: Array) -> Array:
                new = (_by_unit(weights, leaf) * counted(leaf)).astype(old.dtype)
                return old + new.sum(axis=0) if bins is None else old.at[bins].add(new)

            return jax.tree.map(added, total, terms), jax.tree.map(counted, each)

        def zeros(leaf: jax.ShapeDtypeStruct) -> Array:
            shape = (task.n_bins, *leaf.shape[2:]) if task.n_bins else leaf.shape[1:]
            return jnp.zeros(shape, jnp.result_type(self.weights, leaf))

        positions = jnp.maximum(blocks, 0)
        weights = jnp.where(blocks >= 0, jnp.asarray(self.weights)[positions], 0)
        shapes = jax.eval_shape(one_block, jax.ShapeDtypeStruct(blocks.shape[1:], blocks.dtype))
        nothing = jax.tree.map(zeros, shapes.total)
        if n_used is None:
            return Outputs(*jax.lax.scan(add, nothing, (positions, weights))[::-1])

        def turn(k: Count, so_far: Outputs) -> Outputs:
            total, each = add(so_far.total, (_row(positions, k), _row(weights, k)))
            put = functools.partial(
                jax.lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False
            )
            return Outputs(jax.tree.map(put, so_far.each, each), total)

        blank = jax.tree.map(lambda x: jnp.zeros((len(blocks), *x.shape), x.dtype), shapes.each)
        return jax.lax.fori_loop(np.int32(0), n_used, turn, Outputs(blank, nothing))
