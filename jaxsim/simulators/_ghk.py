"""The GHK simulator of normal rectangle probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsim.simulators._cholesky import cholesky_with_inverse
from jaxsim.simulators._sweep import Rectangle, log_mean_exp, remote, sweep
from jaxsim.simulators._tilting import minimax_tilt, tightest_first, tilted


def _checked(lower: Any, upper: Any, chol: Any, uniforms: Any) -> list[Array]:
    arrays = [jnp.asarray(x) for x in (lower, upper, chol, uniforms)]
    shapes, n = [x.shape for x in arrays], arrays[0].size
    if n == 0 or [*shapes[:3], shapes[3][1:]] != [(n,), (n,), (n, n), (n,)]:
        raise ValueError(
            "GHK takes one problem: lower (n_dims,), upper (n_dims,), chol (n_dims, n_dims) and "
            f"uniforms (n_draws, n_dims). Got {shapes}. Use jax.vmap for a batch."
        )
    return [x.astype(jnp.result_type(*arrays, float)) for x in arrays]


def _standardised(lower: Array, upper: Array, chol: Array) -> tuple[Rectangle, Bool[Array, ""]]:
    """The rectangle, and whether it is empty. A negative diagonal only changes a draw's sign."""
    empty, far = lower >= upper, remote(chol.dtype)
    size = jnp.abs(jnp.diagonal(chol))

    def limit(x: Array, side: int) -> Array:
        absent = empty | (side * x >= far)
        return jnp.where(absent, side * far, jnp.where(absent, 0, x) / size)

    slopes = jnp.tril(chol, -1) * jnp.sign(jnp.diagonal(chol)) / size[:, None]
    return Rectangle(limit(lower, -1), limit(upper, 1), slopes), empty.any()


def _simulate(
    lower: Array, upper: Array, chol: Array, uniforms: Array, adapt: bool
) -> tuple[Float[Array, "draw dim"], Float[Array, " draw"], Bool[Array, ""]]:
    """The draws, their log weights, and whether the rectangle is empty."""
    places = slice(None)
    if adapt:
        cov = jnp.tril(chol) @ jnp.tril(chol).T
        places = tightest_first(*jax.lax.stop_gradient((lower, upper, cov)))
        order = jnp.argsort(places)
        lower, upper, chol = (
            lower[order],
            upper[order],
            cholesky_with_inverse(cov[order][:, order])[0],
        )
    box, empty = _standardised(lower, upper, chol)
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
    lower, upper, chol, uniforms = _checked(lower, upper, chol, uniforms)
    _, log_weights, empty = _simulate(lower, upper, chol, uniforms, adapt)
    return jnp.where(empty, -jnp.inf, log_mean_exp(log_weights))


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
    lower, upper, chol, uniforms = _checked(lower, upper, chol, uniforms)
    draws, log_weights, empty = _simulate(lower, upper, chol, uniforms, adapt)
    return jnp.where(empty, jnp.nan, draws), jnp.where(empty, -jnp.inf, log_weights)
