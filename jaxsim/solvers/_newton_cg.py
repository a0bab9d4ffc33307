"""Trust-region Newton minimisation that never forms the Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsim.errors import Status

Vector = Float[Array, " param"]
_MOST_PRODUCTS = 500


class _Inner(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    count: Any
    on_edge: Any


def _steihaug(product: Callable, gradient: Vector, radius: Array, accuracy: Array) -> _Inner:
    """Conjugate gradients on the Newton equations, stopped at the edge of the trust region."""

    def advance(s: _Inner) -> _Inner:
        moved = product(s.direction)
        curvature, size = s.direction @ moved, s.residual @ s.residual
        a, b = s.direction @ s.direction, s.step @ s.direction
        to_edge = (jnp.sqrt(b * b + a * (radius**2 - s.step @ s.step)) - b) / a
        on_edge = ~(curvature * to_edge > size)
        length = jnp.where(on_edge, to_edge, size / curvature)
        residual = s.residual - length * moved
        direction = residual + residual @ residual / size * s.direction
        return _Inner(s.step + length * s.direction, residual, direction, s.count + 1, on_edge)

    def going(s: _Inner) -> Array:
        unsolved = jnp.linalg.norm(s.residual) > accuracy * jnp.linalg.norm(gradient)
        return unsolved & ~s.on_edge & (s.count < _MOST_PRODUCTS)

    return jax.lax.while_loop(going, advance, _Inner(0 * gradient, -gradient, -gradient, 0, False))


def newton_cg(
    objective: Callable[[Vector], Float[Array, ""]],
    start: Vector,
    lower: Vector,
    upper: Vector,
    max_steps: int,
) -> tuple[Vector, Array, Array]:
    """Minimise within bounds from Hessian-vector products. Return the point, status and steps.

    It has converged when conjugate gradients solve the Newton equations, meet only positive
    curvature, and find a tiny decrement. They must then solve for an arbitrary right side too,
    which they cannot if the Hessian is singular.
    """
    eps = jnp.finfo(start.dtype).eps
    tolerance = 1e-12 if jnp.finfo(start.dtype).bits == 64 else 1e-5

    def hessian_at(x: Vector, free: Array) -> Callable[[Vector], Vector]:
        return lambda v: jnp.where(free, jax.jvp(jax.grad(objective), (x,), (v,))[1], 0)

    def advance(state: tuple) -> tuple:
        x, radius, last_decrement, _, count = state
        value, gradient = jax.value_and_grad(objective)(x)
        free = ~(
            ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)) | (lower >= upper)
        )
        gradient = jnp.where(free, gradient, 0)
        accuracy = jnp.clip(jnp.sqrt(last_decrement), jnp.sqrt(eps), 0.1)
        inner = _steihaug(hessian_at(x, free), gradient, radius, accuracy)
        decrement = -gradient @ inner.step
        expected = (decrement + inner.residual @ inner.step) / 2
        trial, length = jnp.clip(x + inner.step, lower, upper), jnp.linalg.norm(inner.step)
        noise = 50 * eps * (1 + jnp.abs(value))
        ratio = jnp.nan_to_num((value - objective(trial) + noise) / (expected + noise), nan=-1)
        grown = jnp.where(ratio > 0.7, jnp.maximum(radius, 2.5 * length), radius)
        solved = ~inner.on_edge & (inner.count < _MOST_PRODUCTS) & (accuracy < 0.01)
        status = jnp.select(
            [
                ~jnp.isfinite(value) | ~jnp.isfinite(gradient).all(),
                solved & (decrement < tolerance),
                radius < eps * jnp.linalg.norm(x),
                count + 1 >= max_steps,
            ],
            [
                Status.NOT_FINITE.value,
                Status.CONVERGED.value,
                Status.STALLED.value,
                Status.MAX_STEPS.value,
            ],
            Status.RUNNING.value,
        )
        radius = jnp.where(ratio < 0.2, 0.3 * length, grown)
        return (
            jnp.where(ratio > 1e-3, trial, x),
            radius,
            decrement,
            status.astype(jnp.int32),
            count + 1,
        )

    one = jnp.ones((), start.dtype)
    first = jnp.clip(start, lower, upper), one, one, jnp.int32(Status.RUNNING), jnp.int32(0)
    x, _, _, status, count = jax.lax.while_loop(
        lambda s: s[3] == Status.RUNNING.value, advance, first
    )
    free = (x > lower) & (x < upper)
    arbitrary = jnp.where(free, jnp.sin(jnp.arange(1, len(x) + 1, dtype=x.dtype) ** 2), 0)
    probe = _steihaug(hessian_at(x, free), arbitrary, one / eps, 1e-3 * one)
    is_flat = (status == Status.CONVERGED.value) & (probe.on_edge | (probe.count >= _MOST_PRODUCTS))
    return x, jnp.where(is_flat, Status.SINGULAR.value, status), count
