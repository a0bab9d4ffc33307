"""Hajivassiliou and McFadden's two proposals for drawing exactly from a rectangle's normal.

Each returns proposals for ``e`` and the log probability with which to accept each.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsim.normal import interval_step
from jaxsim.simulators._sweep import Rectangle, sweep
from jaxsim.simulators._tilting import tilt_and_bound, tilted

Proposals = tuple[Float[Array, "dim draw"], Float[Array, " draw"]]


def proposals_by_ghk(box: Rectangle, uniforms: Float[Array, "dim draw"]) -> Proposals:
    """GHK's draws under the minimax tilt, whose saddle value is the supremum of their weights."""
    tilt, log_bound = tilt_and_bound(box)
    e, logs = sweep(tilted(box, tilt), uniforms)
    return e + tilt[:, None], logs - tilt @ e - tilt @ tilt / 2 - log_bound


def proposals_independent(box: Rectangle, uniforms: Float[Array, "dim draw"]) -> Proposals:
    """Independent truncated normals, just wide enough that their covariance dominates."""
    assert box.lower is not None
    chol = box.slopes + jnp.eye(len(box.upper), dtype=uniforms.dtype)
    sd = jnp.linalg.norm(chol, axis=1)
    sd = (sd * jnp.linalg.norm(chol / sd[:, None], ord=2))[:, None]
    lower, upper = (
        jnp.broadcast_to(x[:, None] / sd, uniforms.shape) for x in (box.lower, box.upper)
    )
    z = interval_step(uniforms, lower, upper, upper - lower).draw
    e = jax.scipy.linalg.solve_triangular(chol, sd * z, lower=True)
    return e, (z**2 - e**2).sum(axis=0) / 2
