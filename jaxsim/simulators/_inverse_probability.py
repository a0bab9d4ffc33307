"""An unbiased simulator of the reciprocal of a rectangle's probability."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked, inside
from jaxsim.simulators._rejection import status_of


@full_precision
def inverse_probability(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw trial dim"],
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Simulate 1 / P(``lower <= chol @ e <= upper``) by counting trials until one lands inside.

    The count is geometric, with mean 1 / P and variance (1 − P) / P². It is a step function of the
    arguments, so its derivatives are zero.

    Parameters
    ----------
    uniforms
        Shape ``(n_draws, n_trials, n_dims)``. A draw's trials must be independent, so use
        pseudo-random numbers.

    Returns
    -------
    count, status
        The mean count over the draws, not its logarithm. The status is zero, or
        ``Status.OUT_OF_UNIFORMS`` if all the trials of some draw missed. Such a draw counts as
        ``n_trials``, which makes the expectation too small by the fraction (1 − P)^n_trials.
    """
    lower, upper, chol, uniforms = checked(
        "inverse_probability", lower, upper, chol, uniforms, inner="n_trials"
    )
    hits = inside(lower, upper, chol, uniforms)
    has_hit = hits.any(axis=1)
    counts = jnp.where(has_hit, hits.argmax(axis=1) + 1, hits.shape[1])
    return counts.mean(dtype=chol.dtype), status_of(has_hit.all())
