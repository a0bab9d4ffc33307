"""Averaging over one unit's draws a block at a time, so that memory does not grow with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class DrawBlocks(NamedTuple):
    """One unit's uniforms, handed out in blocks."""

    take: Callable[[Any], Float[Array, "size dim"]]
    """Maps the number of a draw to the block that starts there."""
    size: int
    n_draws: Any
    """It may be traced, so that one compiled function serves any number of draws."""

    @staticmethod
    def of(uniforms: "Float[Array, 'draw dim'] | DrawBlocks") -> "DrawBlocks":
        if isinstance(uniforms, DrawBlocks):
            return uniforms
        size = min(len(uniforms), 64)
        padded = jnp.pad(uniforms, ((0, -len(uniforms) % size), (0, 0)), constant_values=0.5)
        return DrawBlocks(
            lambda first: jax.lax.dynamic_slice_in_dim(padded, first, size), size, len(uniforms)
        )


Kernel = Callable[[Array], tuple[Array, Callable[[Array], PyTree]]]


def log_mean_derivatives(kernel: Kernel, draws: DrawBlocks) -> tuple[Float[Array, ""], PyTree]:
    r"""Return :math:`\log \text{mean}_r \exp l_r`, and means weighted by :math:`\exp l_r`.

    ``kernel`` maps a block of uniforms to its :math:`l_r`, and to a function from those draws'
    weights to any pytree of weighted sums.
    """

    def block(number: Any) -> tuple[Array, Array, PyTree]:
        first = number * draws.size
        logs, weighted_sums = kernel(draws.take(first))
        logs = jnp.where(first + jnp.arange(draws.size) < draws.n_draws, logs, -jnp.inf)
        top = jnp.maximum(logs.max(), jnp.finfo(logs.dtype).min)
        weights = jnp.exp(logs - top)
        return top, weights.sum(), weighted_sums(weights)

    if isinstance(draws.n_draws, int) and draws.n_draws <= draws.size:
        top, mass, sums = block(0)
    else:
        # Tracing the kernel is slow, so its shapes and the loop's body share one trace.
        traced = jax.jit(block, inline=True)

        def merge(number: Any, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            old_top, old = carry
            new_top, *new = traced(number)
            top = jnp.maximum(old_top, new_top)
            a, b = jnp.exp(old_top - top), jnp.exp(new_top - top)
            return top, jax.tree.map(lambda x, y: a * x + b * y, old, new)

        zero = jnp.int32(0)
        shape, *rest = jax.eval_shape(traced, zero)
        lowest = jnp.full((), jnp.finfo(shape.dtype).min, shape.dtype)
        empty = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), rest)
        n_blocks = jnp.asarray((draws.n_draws + draws.size - 1) // draws.size, jnp.int32)
        top, (mass, sums) = jax.lax.fori_loop(zero, n_blocks, merge, (lowest, empty))
    value = top + jnp.log(mass / jnp.asarray(draws.n_draws, mass.dtype))
    return value, jax.tree.map(lambda total: total / mass, sums)
