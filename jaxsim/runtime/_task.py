"""A function of one unit, with what the runtime must know to run it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.simulators import DrawBlocks

Uniforms = Float[Array | np.ndarray, "unit draw dim"] | Stream


class Outputs(NamedTuple):
    """What one unit gives, and what a sample of them does."""

    each: PyTree = None
    """It is kept for every unit."""
    total: PyTree = None
    """It is weighted, and summed over the units."""
    bins: Int[Array, " row"] | None = None
    """For each row of a unit's ``total``, the row of the sample's to which it is added."""


class Load(NamedTuple):
    """About how many numbers a task takes for one unit."""

    held: int
    """At once, which sets the size of a block."""
    work: int
    """In all, which sets the size of a piece."""
    is_known: bool
    """Whether these can be trusted. A user's function may do far more than its arrays suggest."""


class Draws(NamedTuple):
    """One unit's uniforms, which a stream makes only when they are asked for."""

    source: Float[Array, "draw dim"] | Stream
    number: Int[Array, ""]

    def whole(self) -> Float[Array, "draw dim"]:
        if isinstance(self.source, Stream):
            return self.source.block(self.number, 0, self.source.n_draws)
        return self.source

    def in_blocks(self, size: int, n_draws: int | np.ndarray | Array) -> DrawBlocks:
        source = self.source
        if isinstance(source, Stream):
            seeds = source.seeds(self.number)
            return DrawBlocks(lambda first: source.from_seeds(seeds, first, size), size, n_draws)
        last = len(source) - 1
        return DrawBlocks(lambda n: source[jnp.minimum(n + jnp.arange(size), last)], size, n_draws)


class Task(eqx.Module):
    """``kernel(function, params, unit, *uniforms)``. It gives :class:`Outputs`, or their ``each``.

    ``function`` is the model's. On units that were cut to a shorter length, the runtime puts its
    ``shortened(length)`` in its place.
    """

    kernel: Callable[..., PyTree]
    function: Any
    params: PyTree
    _: dataclasses.KW_ONLY
    n_passes: int = 1
    """About how many times as long it takes as one value of the function."""
    holds: int = 0
    """The fewest numbers that it holds for a unit, however small the unit is."""
    n_bins: int = 0

    def __call__(self, unit: PyTree, *draws: Draws) -> Outputs:
        value = self.kernel(self.function, self.params, unit, *map(self.uniforms_from, draws))
        return value if isinstance(value, Outputs) else Outputs(value)

    def uniforms_from(self, draws: Draws) -> Float[Array, "draw dim"] | DrawBlocks:
        return draws.whole()

    def load(self, data: PyTree, uniforms: Sequence[Uniforms]) -> Load:
        size, n_draws = unit_size(data), sum(one.shape[1] for one in uniforms)
        held = max(n_draws * (16 + 4 * size) if uniforms else 16 * size, self.holds, 1)
        return Load(held, self.n_passes * held, self.is_cost_known)

    @property
    def is_cost_known(self) -> bool:
        return getattr(self.function, "is_cost_known", False)


def unit_size(data: PyTree) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(data))


def flattened(params: PyTree) -> tuple[Float[Array, " param"], Callable[[Array], PyTree]]:
    """The floating arrays as one vector, and the map from such a vector back to the pytree."""
    estimated, rest = eqx.partition(params, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(estimated)
    return flat, lambda x: eqx.combine(unravel(x), rest)


def shaped_like(like: PyTree, x: Float[np.ndarray, " param"]) -> PyTree:
    """A vector as a pytree of NumPy arrays, without compiling anything."""
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(x, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return structure.unflatten(p.reshape(a.shape) for p, a in zip(pieces, leaves, strict=True))
