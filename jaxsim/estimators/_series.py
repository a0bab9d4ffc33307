"""Simulators that loop over a long time, and so need their own order of work.

Each turn of a loop has a fixed cost, so it should advance many data sets and derivatives at once.
On a CPU the statistic is quickest on one data set and one derivative at a time, in the cache.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from jaxsim.runtime import in_batches, side_by_side

_LONG_LOOP, _LONG_SERIES, _NUMBERS_AT_ONCE = 256, 2**11, 2**22


def width(inputs: PyTree) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(inputs))


def batch_size(inputs: PyTree, n_numbers: int) -> int:
    """The most data sets that hold this many numbers, and leave no remainder to compile."""
    count, room = len(jax.tree.leaves(inputs)[0]), max(n_numbers // max(width(inputs), 1), 1)
    return max(k for k in range(1, min(room, count) + 1) if count % k == 0)


def _has_long_loop(jaxpr: core.Jaxpr) -> bool:
    return any(
        (step.primitive.name == "scan" and step.params["length"] >= _LONG_LOOP)
        or any(map(_has_long_loop, core.jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def is_series(simulate: Callable[[PyTree], PyTree], inputs: PyTree) -> bool:
    """``inputs`` lead with the data sets, and ``simulate`` takes those of one."""
    if width(inputs) < _LONG_SERIES:
        return False
    first = jax.tree.map(lambda leaf: leaf[0], inputs)
    return _has_long_loop(jax.make_jaxpr(lambda own: simulate(own))(first).jaxpr)


def statistics(
    simulate: Callable[[PyTree], PyTree], measure: Callable[[PyTree], Array], inputs: PyTree
) -> Float[Array, "draw moment"]:
    size = batch_size(inputs, _NUMBERS_AT_ONCE)
    return in_batches(lambda batch: side_by_side(measure, jax.vmap(simulate)(batch)), inputs, size)


def linearised(
    simulate: Callable[[Array, PyTree], PyTree],
    measure: Callable[[PyTree], Array],
    x: Float[Array, " param"],
    inputs: PyTree,
) -> tuple[Float[Array, "draw moment"], Float[Array, "draw moment param"]]:
    """Each data set's statistic, and its Jacobian."""

    def pushed(own: PyTree, direction: Array) -> tuple:
        def parted(x: Array) -> tuple[PyTree, PyTree]:
            return eqx.partition(jax.tree.map(jnp.asarray, simulate(x, own)), eqx.is_inexact_array)

        return jax.jvp(parted, (x,), (direction,), has_aux=True)

    def made(own: PyTree) -> tuple:
        return jax.vmap(pushed, (None, 0), (None, 0, None))(own, jnp.eye(len(x), dtype=x.dtype))

    def measured(parts: tuple) -> tuple[Array, Array]:
        floats, tangents, rest = parts
        # A data set of whole numbers has no tangents to loop over.
        each = jnp.arange(len(x))
        value, along = jax.linearize(lambda own: measure(eqx.combine(own, rest)), floats)
        return value, side_by_side(
            lambda k: along(jax.tree.map(lambda leaf: leaf[k], tangents)), each
        ).T

    size = batch_size(inputs, _NUMBERS_AT_ONCE // len(x))
    return in_batches(lambda batch: side_by_side(measured, jax.vmap(made)(batch)), inputs, size)
