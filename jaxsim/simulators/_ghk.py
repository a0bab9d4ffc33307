"""The GHK simulator of normal rectangle probabilities."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsim.normal import full_precision
from jaxsim.simulators._cholesky import cholesky_with_inverse
from jaxsim.simulators._limits import checked, standardised
from jaxsim.simulators._sweep import Rectangle, log_mean_exp, sweep
from jaxsim.simulators._tilting import minimax_tilt, tightest_first, tilted


def _rectangle(lower: Array, upper: Array, chol: Array) -> tuple[Rectangle, Bool[Array, ""]]:
    """The rectangle, and whether it is empty. A negative diagonal only changes a draw's sign."""
    size = jnp.abs(jnp.diagonal(chol))
    low, high, empty = standardised(lower, upper, size)
    slopes = jnp.tril(chol, -1) * jnp.sign(jnp.diagonal(chol)) / size[:, None]
    return Rectangle(low, high, slopes), empty


def _simulate(
    lower: Array, upper: Array, chol: Array, uniforms: Array, adapt: bool
) -> tuple[Float[Array, "draw dim"], Float[Array, " draw"], Bool[Array, ""]]:
    """The draws, their log weights, and whether the rectangle is empty."""
    places = slice(None)
    if adapt:
        cov = chol @ chol.T
        places = tightest_first(*jax.lax.stop_gradient((lower, upper, cov)))
        order = jnp.argsort(places)
        lower, upper, chol = (
            lower[order],
            upper[order],
            cholesky_with_inverse(cov[order][:, order])[0],
        )
    box, empty = _rectangle(lower, upper, chol)
    if adapt:
        tilt = minimax_tilt(jax.lax.stop_gradient(box))
        e, log_weights = sweep(tilted(box, tilt), uniforms.T)
        e, log_weights = e + tilt[:, None], log_weights - tilt @ e - tilt @ tilt / 2
    else:
        e, log_weights = sweep(box, uniforms.T)
    draws = (e + box.slopes @ e).T * jnp.abs(jnp.diagonal(chol))
    # Rounding may step over a limit.
    draws = jnp.where(draws < lower, lower, jnp.where(draws > upper, upper, draws))
    return draws[:, places], log_weights, empty


@full_precision
def ghk(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
    *,
    adapt: bool = False,
) -> Float[Array, ""]:
    """Simulate the log probability that ``lower <= chol @ e <= upper``, for standard normal ``e``.

    The probability, not its logarithm, is unbiased. Limits may be infinite, and an empty rectangle
    gives minus infinity. Only the lower triangle of ``chol`` is read, and the last column of
    ``uniforms`` does not affect the result.

    ``adapt`` takes the tightest limits first and tilts the draws towards the rectangle, which cuts
    the error most in the tails. The result then jumps a little wherever the order changes, so an
    optimiser should use ``Problem.adapt``, which holds the order fixed.
    """
    lower, upper, chol, uniforms = checked("ghk", lower, upper, chol, uniforms)
    _, log_weights, empty = _simulate(lower, upper, chol, uniforms, adapt)
    return jnp.where(empty, -jnp.inf, log_mean_exp(log_weights))


@full_precision
def ghk_draws(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
    *,
    adapt: bool = False,
) -> tuple[Float[Array, "draw dim"], Float[Array, " draw"]]:
    """Draws of ``chol @ e`` inside the limits, and their log weights.

    The weighted draws follow the truncated normal, and the weights' mean is :func:`ghk`'s
    probability. An empty rectangle gives NaN draws of weight zero.
    """
    lower, upper, chol, uniforms = checked("ghk_draws", lower, upper, chol, uniforms)
    draws, log_weights, empty = _simulate(lower, upper, chol, uniforms, adapt)
    return jnp.where(empty, jnp.nan, draws), jnp.where(empty, -jnp.inf, log_weights)
