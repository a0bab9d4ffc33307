"""Draws so far out that the conditional likelihood overflows.

Such a draw counts as impossible. Nearer in, a NaN is the model's own fault, and spoils the result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsim.simulators import PerDraw

FAR_OUT = 4.0
"""In standard deviations. A half-space beyond it holds three units in 100,000."""


def _is_lost(is_finite: Array, z: Float[Array, "dim draw"]) -> Bool[Array, " draw"]:
    return ~is_finite & ((z**2).sum(axis=0) > FAR_OUT**2)


def without_overflow(draw: PerDraw, z: Float[Array, "dim draw"]) -> PerDraw:
    is_finite = jnp.isfinite(draw.value + draw.score.sum(axis=0) + draw.hessian.sum(axis=0))
    return draw._replace(value=jnp.where(_is_lost(is_finite, z), -jnp.inf, draw.value))


def without_overflow_in_gradient(
    per_draw: Callable[[Float[Array, "row draw"]], Float[Array, " draw"]],
    x: Float[Array, "row draw"],
    z: Float[Array, "dim draw"],
) -> Float[Array, " draw"]:
    """``per_draw(x)``. Autodiff sees the best draw in the place of each that has no weight."""
    logs = jax.lax.stop_gradient(per_draw(x))
    logs = jnp.where(_is_lost(jnp.isfinite(logs), z), -jnp.inf, logs)
    is_idle = jnp.exp(logs - logs.max()) == 0
    return jnp.where(is_idle, logs, per_draw(jnp.where(is_idle, x[:, logs.argmax(), None], x)))
