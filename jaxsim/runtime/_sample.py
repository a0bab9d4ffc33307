"""Running a function of one unit over a sample, in blocks that fit the cache."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.simulators import DrawBlocks

Blocks = Int[Array, "block slot"]
"""Unit numbers, a block to a row. A negative number marks an empty slot."""


def _room() -> int:
    """How many numbers a block may hold."""
    return 2**17 if jax.default_backend() == "cpu" else 2**26


def takes_blocks(function: Callable | None) -> bool:
    """Whether it can take a unit's draws a block at a time. It says so by having ``width``."""
    return callable(getattr(function, "width", None))


def _width(function: Any, data: PyTree) -> int:
    if takes_blocks(function):
        return function.width(data)
    return 16 + 4 * sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data))


def unit_cost(function: Any, data: PyTree, n_draws: int, n_params: int) -> float:
    """About how many full blocks take as long as one unit's derivatives."""
    n_passes = 1 if takes_blocks(function) else n_params
    return n_passes * _width(function, data) * n_draws / _room()


def block_shape(function: Any, data: PyTree, n_draws: int) -> tuple[int, int]:
    """How many units, and how many of their draws, to compute at once.

    A function that can take its draws in blocks says so with ``width(data)``: about how many
    numbers it holds for each draw.
    """
    if takes_blocks(function):
        most = 64 if jax.default_backend() == "cpu" else 512
        n_draws = min(most, 1 << (n_draws - 1).bit_length())
    per_block = _room() // (_width(function, data) * n_draws)
    return max(1, min(per_block, len(jax.tree.leaves(data)[0]))), n_draws


def in_blocks(units: Int[Array, " unit"], per_block: int) -> Blocks:
    per_block = min(max(per_block, 1), len(units))
    return jnp.pad(units, (0, -len(units) % per_block), constant_values=-1).reshape(-1, per_block)


def flattened(params: PyTree) -> tuple[Float[Array, " param"], Callable[[Array], PyTree]]:
    """The floating arrays as one vector, and the map from such a vector back to the pytree."""
    estimated, rest = eqx.partition(params, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(estimated)
    return flat, lambda x: eqx.combine(unravel(x), rest)


def autodiff_derivatives(
    function: Callable, params: PyTree, unit: PyTree, uniforms: Array
) -> tuple:
    """One unit's value, score and Hessian, from the plain function."""
    flat, params_at = flattened(params)

    def value(x: Array) -> Array:
        out = function(params_at(x), unit, uniforms)
        if jnp.shape(out) != ():
            raise ValueError(
                f"log_likelihood must return one number for a unit, not shape {jnp.shape(out)}. "
                "Average over the draws and sum over the unit's observations inside it."
            )
        return out

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        out, score = jax.value_and_grad(value)(x)
        return score, (out, score)

    hessian, (out, score) = jax.jacfwd(gradient, has_aux=True)(flat)
    return out, score, hessian


class Sample(eqx.Module):
    """The data, uniforms and weights of all units."""

    data: PyTree
    uniforms: Float[Array, "unit draw dim"] | Stream
    weights: Float[Array, " unit"]
    numbers: Int[Array, " unit"] | None = None
    """Each unit's number in the stream, when these units are a share of a larger sample."""

    def parted(self) -> tuple[PyTree, Stream | None]:
        """The arrays that lead with the unit axis, and the stream if there is one."""
        stream = self.uniforms if isinstance(self.uniforms, Stream) else None
        return (self.data, None if stream else self.uniforms, self.weights, self.numbers), stream

    @staticmethod
    def joined(units: PyTree, stream: Stream | None) -> "Sample":
        data, uniforms, weights, numbers = units
        return Sample(data, stream or uniforms, weights, numbers)

    def filled(self, n_shards: int) -> "Sample":
        """With units of weight zero added, until there are equal shares."""
        (data, uniforms, weights, _), stream = self.parted()
        spare = -len(weights) % n_shards

        def fill(leaf: Array) -> Array:
            return jnp.concatenate([leaf, *[leaf[-1:]] * spare])

        rest = jnp.pad(weights, (0, spare)), jnp.arange(len(weights) + spare)
        return Sample.joined((*jax.tree.map(fill, (data, uniforms)), *rest), stream)

    def check(self) -> None:
        if len(self.uniforms.shape) != 3:
            raise ValueError(
                f"uniforms must have shape (n_units, n_draws, n_dims), not {self.uniforms.shape}."
            )
        n_units = self.uniforms.shape[0]
        for path, leaf in jax.tree.leaves_with_path(self.data):
            if jnp.shape(leaf)[:1] != (n_units,):
                raise ValueError(
                    f"Each array in data must lead with the unit axis, of length {n_units} as in "
                    f"uniforms, but data{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}."
                )
        if self.weights.shape != (n_units,):
            raise ValueError(f"weights must have shape ({n_units},), not {self.weights.shape}.")

    def _unit(self, number: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[number], self.data)

    def _in_stream(self, number: Array) -> Array:
        return number if self.numbers is None else self.numbers[number]

    def _uniforms(self, number: Array) -> Array:
        if isinstance(self.uniforms, Stream):
            return self.uniforms.block(self._in_stream(number), 0, self.uniforms.n_draws)
        return self.uniforms[number]

    def _draw_blocks(self, number: Array, size: int, n_draws: Any) -> DrawBlocks:
        source = self.uniforms
        if isinstance(source, Stream):
            seeds = source.seeds(self._in_stream(number))
            return DrawBlocks(lambda first: source.from_seeds(seeds, first, size), size, n_draws)
        own, last = source[number], source.shape[1] - 1
        return DrawBlocks(lambda n: own[jnp.minimum(n + jnp.arange(size), last)], size, n_draws)

    def map(self, function: Callable, params: PyTree, blocks: Blocks) -> PyTree:
        """``function(params, unit, uniforms)`` for each slot of ``blocks``."""

        def one(number: Array) -> PyTree:
            return function(params, self._unit(number), self._uniforms(number))

        # Reverse mode recomputes a block, where it would otherwise store every one.
        return jax.lax.map(jax.checkpoint(jax.vmap(one)), jnp.maximum(blocks, 0))  # type: ignore

    def block_weights(self, blocks: Blocks) -> Float[Array, "block slot"]:
        return jnp.where(blocks >= 0, self.weights[jnp.maximum(blocks, 0)], 0)

    def derivatives(
        self, log_likelihood: Any, params: PyTree, blocks: Blocks, size: int, n_draws: Any
    ) -> tuple[Float[Array, "block slot"], Float[Array, "block slot param"], Array]:
        """Each slot's value and score, and the weighted sum of the Hessians.

        Slots of weight zero give zeros. A function with ``width`` gets the first ``n_draws``
        draws, ``size`` at a time. Any other gets all its unit's uniforms.
        """
        tuned = getattr(log_likelihood, "derivatives", None)

        def one(number: Array) -> tuple[Array, Array, Array]:
            unit = self._unit(number)
            if tuned is None:
                return autodiff_derivatives(log_likelihood, params, unit, self._uniforms(number))
            if takes_blocks(log_likelihood):
                return tuned(params, unit, self._draw_blocks(number, size, n_draws))
            return tuned(params, unit, self._uniforms(number))

        def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            numbers, weights = block
            values, scores, hessians = jax.vmap(one)(numbers)
            counts = weights != 0
            weighted = jnp.where(counts[:, None, None], weights[:, None, None] * hessians, 0)
            kept = jnp.where(counts, values, 0), jnp.where(counts[:, None], scores, 0)
            return total + weighted.sum(axis=0).astype(total.dtype), kept

        n_params = sum(leaf.size for leaf in jax.tree.leaves(params) if eqx.is_inexact_array(leaf))
        zeros = jnp.zeros((n_params, n_params), self.weights.dtype)
        inputs = jnp.maximum(blocks, 0), self.block_weights(blocks)
        hessian, (values, scores) = jax.lax.scan(add, zeros, inputs)
        return values, scores, hessian
