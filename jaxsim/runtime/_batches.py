"""Independent jobs: a few at a time on a CPU, and elsewhere as many as fit."""

import itertools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsim.runtime._memory import n_bytes, peak_bytes
from jaxsim.runtime._room import room, widened


def _count(inputs: PyTree) -> int:
    return len(jax.tree.leaves(inputs)[0])


def batch_size(of_a_batch: Callable[[PyTree], PyTree], inputs: PyTree, on_a_cpu: int) -> int:
    """The function takes some of the inputs, which lead with the jobs."""
    count = _count(inputs)
    if not room().is_wide or count == 1:
        return min(on_a_cpu, count)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), inputs)
    peak = peak_bytes(jax.make_jaxpr(lambda some: of_a_batch(some))(one).jaxpr)
    most = max(room().for_a_batch // max(peak, 1), 1)
    return math.ceil(count / math.ceil(count / most))


def _mapped(of_a_batch: Callable[[PyTree], PyTree], inputs: PyTree, size: int) -> PyTree:
    """The last job is repeated to fill its batch, since a remainder would compile apart."""
    count = _count(inputs)
    if size == count:
        return of_a_batch(inputs)
    n_turns = math.ceil(count / size)

    def batched(leaf: jax.Array) -> jax.Array:
        if spare := n_turns * size - count:
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (spare, *leaf.shape[1:]))])
        return leaf.reshape(n_turns, size, *leaf.shape[1:])

    outputs = jax.lax.map(of_a_batch, jax.tree.map(batched, inputs))
    return jax.tree.map(lambda x: x.reshape(n_turns * size, *x.shape[2:])[:count], outputs)


def in_batches(of_a_batch: Callable[[PyTree], PyTree], inputs: PyTree, on_a_cpu: int) -> PyTree:
    return _mapped(of_a_batch, inputs, batch_size(of_a_batch, inputs, on_a_cpu))


def side_by_side(function: Callable[[PyTree], PyTree], inputs: PyTree, on_a_cpu: int = 1) -> PyTree:
    """``jax.lax.map``, in batches that suit the device."""
    size = batch_size(jax.vmap(function), inputs, on_a_cpu)
    return jax.lax.map(function, inputs) if size == 1 else _mapped(jax.vmap(function), inputs, size)


def in_rounds(jobs: Iterator[PyTree], on_a_cpu: int) -> Iterator[list[PyTree]]:
    """Like jobs, whose arrays are made on the host, in lists that each make one call."""
    for first in jobs:
        fitting = room().for_a_piece // max(n_bytes(first), 1) if room().is_wide else on_a_cpu
        yield [first, *itertools.islice(jobs, max(min(widened(on_a_cpu), fitting) - 1, 0))]
