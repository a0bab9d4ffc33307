"""The crude frequency simulator."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked, inside


@full_precision
def frequency(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
) -> Float[Array, ""]:
    """The log of the share of draws with ``lower <= chol @ e <= upper``, for standard normal e.

    The share is unbiased for the probability P, with variance P (1 − P) / R over R independent
    draws. It is a step function of the arguments, so its derivatives are zero, and its logarithm
    is minus infinity when no draw lands inside.
    """
    lower, upper, chol, uniforms = checked("frequency", lower, upper, chol, uniforms)
    return jnp.log(inside(lower, upper, chol, uniforms).mean(dtype=chol.dtype))
