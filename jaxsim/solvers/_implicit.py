"""The derivative of a minimiser, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jaxtyping import Array, Float, PyTree

MOST_FOR_A_HESSIAN = 300
"""With more parameters than this, Hessian-vector products take the place of the Hessian."""


def _solve_by_products(linear: Callable[[Array], Array], right: Array) -> Array:
    """Conjugate gradients. A system that they fail to solve gives NaN, and no wrong number."""
    accuracy = float(jnp.finfo(right.dtype).eps) ** 0.6

    def solve(product: Callable[[Array], Array], b: Array) -> Array:
        x, _ = jax.scipy.sparse.linalg.cg(product, b, tol=accuracy)
        solved = jnp.linalg.norm(product(x) - b) <= 100 * accuracy * jnp.linalg.norm(b)
        return jnp.where(solved, x, jnp.nan)

    return jax.lax.custom_linear_solve(linear, right, solve, symmetric=True)


def _solve_by_columns(linear: Callable[[Array], Array], right: Array) -> Array:
    """In float32 the matrix loses its small eigenvalues, and is taken again along its axes."""
    matrix = jax.lax.map(linear, jnp.eye(len(right), dtype=right.dtype)).T
    size = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(jnp.diagonal(matrix))))
    size = jnp.where(size > 0, size, 1)
    scaled, limits = matrix / size[:, None] / size, jnp.finfo(right.dtype)
    if limits.bits == 64:
        return jnp.linalg.solve(scaled, right / size) / size
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(scaled))
    basis = vectors / size[:, None] / jnp.sqrt(jnp.maximum(jnp.abs(values), limits.eps))
    return basis @ jnp.linalg.solve((jax.lax.map(linear, basis.T) @ basis).T, right @ basis)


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
        # Putting the bounds in for the parameters on them keeps the Jacobian symmetric.
        bound = jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, 0))
        held = (x <= lower) | (x >= upper)
        return jnp.where(held, x - bound, jax.grad(objective)(jnp.where(held, bound, x)))

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        if start.size > MOST_FOR_A_HESSIAN:
            return _solve_by_products(linear, right)
        return _solve_by_columns(linear, right)

    return jax.lax.custom_root(condition, start, lambda _, x: solve(x), tangent_solve, has_aux=True)
