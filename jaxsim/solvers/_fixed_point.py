"""Fixed points, and their derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim.normal import full_precision

Vector = Float[Array, " entry"]


class FixedPoint(NamedTuple):
    """What :func:`fixed_point` returns."""

    x: Vector
    """NaN unless it has converged."""
    converged: Bool[Array, ""]
    residual: Vector
    """``function(x) - x`` where the iteration stopped."""


@full_precision
def fixed_point(
    function: Callable[[Vector, PyTree], Vector],
    start: Float[Array, "*shape"] | float,
    args: PyTree,
    *,
    method: str = "squarem",
    tolerance: float = 1e-13,
    max_steps: int = 1000,
    order: int = 2,
) -> FixedPoint:
    """Solve ``x = function(x, args)``. It runs under ``jit`` and ``vmap``.

    Parameters
    ----------
    start
        A number, or an array of any shape.
    args
        Arrays in which the solution is differentiable. The iteration itself never is.
    method
        ``"squarem"`` accelerates plain iteration (Varadhan and Roland, 2008). ``"newton"`` solves
        a linear system at each step, and suits a contraction whose modulus is near one.
    tolerance
        On the largest residual, relative to the largest entry if that is above one.
    order
        How many orders of derivative are exact.
    """
    if method not in ("squarem", "newton"):
        raise ValueError(f"method must be 'squarem' or 'newton', not {method!r}.")
    start = jnp.asarray(start, jnp.result_type(jnp.asarray(start), float))
    shape = start.shape
    start, frozen = jax.lax.stop_gradient((start.ravel(), args))
    tolerance = max(tolerance, 4 * float(jnp.finfo(start.dtype).eps))

    def on_vectors(x: Vector, args: PyTree) -> Vector:
        return jnp.ravel(function(x.reshape(shape), args))

    def residual(x: Vector) -> Vector:
        return on_vectors(x, frozen) - x

    def is_settled(x: Vector, r: Vector) -> Array:
        return jnp.abs(r).max() <= tolerance * jnp.maximum(jnp.abs(x).max(), 1)

    def step(state: tuple) -> tuple:
        x, r, reach, count = state
        if method == "newton":
            x = x - jnp.linalg.solve(jax.jacfwd(residual)(x), r)
            return x, residual(x), reach, count + 1
        second = residual(x + r)
        second_difference = second - r
        size = jnp.clip(
            jnp.sqrt(
                r @ r / jnp.maximum(second_difference @ second_difference, jnp.finfo(r.dtype).tiny)
            ),
            1,
            reach,
        )
        leap = on_vectors(x + 2 * size * r + size**2 * second_difference, frozen)
        is_safe = jnp.isfinite(leap).all()
        x = jnp.where(is_safe, leap, x + r + second)
        reach = jnp.where(is_safe, jnp.where(size < reach, reach, 4 * reach), 1)
        return x, residual(x), reach, count + 1

    def going(state: tuple) -> Array:
        x, r, _, count = state
        return ~is_settled(x, r) & jnp.isfinite(r).all() & (count < max_steps)

    x, r, _, _ = jax.lax.while_loop(
        going, step, (start, residual(start), jnp.ones((), start.dtype), 0)
    )
    converged, inverse = is_settled(x, r), jnp.linalg.inv(jax.jacfwd(residual)(x))
    # Each Newton step on the frozen Jacobian makes one more order of derivative exact. Unlike a
    # custom rule, that survives reverse mode inside a scan.
    for _ in range(order):
        x = x - inverse @ (on_vectors(x, args) - x)
    return FixedPoint(jnp.where(converged, x, jnp.nan).reshape(shape), converged, r.reshape(shape))
