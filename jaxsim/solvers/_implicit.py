"""The derivative of a minimiser, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def implicit_minimum(
    objective: Callable[[Float[Array, " param"]], Float[Array, ""]],
    solve: Callable[[Float[Array, " param"]], tuple[Any, PyTree]],
    start: Float[Array, " param"],
    lower: Float[Array, " param"],
    upper: Float[Array, " param"],
) -> tuple[Float[Array, " param"], PyTree]:
    """Return ``solve(start)``, a minimiser and extras, differentiable in what ``objective`` uses.

    ``solve`` itself is never differentiated, and its extras count as constants. A parameter on
    a bound moves with that bound.
    """

    def condition(x: Array) -> Array:
        bound = jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, 0))
        return jnp.where((x <= lower) | (x >= upper), x - bound, jax.grad(objective)(x))

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        matrix = jax.lax.map(linear, jnp.eye(start.size, dtype=start.dtype)).T
        size = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(jnp.diagonal(matrix))))
        size = jnp.where(size > 0, size, 1)
        return jnp.linalg.solve(matrix / size[:, None] / size, right / size) / size

    return jax.lax.custom_root(condition, start, lambda _, x: solve(x), tangent_solve, has_aux=True)
