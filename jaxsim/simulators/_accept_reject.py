"""Draws from a normal vector restricted to a rectangle, by crude rejection."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked, inside
from jaxsim.simulators._rejection import first_accepted


@full_precision
def accept_reject(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw trial dim"],
) -> tuple[Float[Array, "draw dim"], Int[Array, " draw"]]:
    """Exact draws of ``chol @ e`` given that it lies in [lower, upper], and a status for each.

    Each draw is the first of its own trials to land inside. It jumps where another trial becomes
    the first, so its derivatives are not those of its expectation.

    Parameters
    ----------
    uniforms
        Shape ``(n_draws, n_trials, n_dims)``. A draw's trials must be independent, so use
        pseudo-random numbers. If the rectangle holds probability P, all of them miss with
        probability (1 − P)^n_trials.

    Returns
    -------
    draws, status
        The status is zero, or ``Status.OUT_OF_UNIFORMS`` for a draw whose trials all missed. That
        draw is NaN, and the others are still exact.
    """
    lower, upper, chol, uniforms = checked(
        "accept_reject", lower, upper, chol, uniforms, inner="n_trials"
    )
    chosen, status = first_accepted(uniforms, inside(lower, upper, chol, uniforms))
    return jnp.where(status[:, None] == 0, normal.quantile(chosen) @ chol.T, jnp.nan), status
