"""What the normal functions share: the handling of arguments, and polynomials."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, "..."]


def evaluate(function: Callable[..., Values], *arguments: ArrayLike) -> Values:
    """Call a function on arguments broadcast to one shape and promoted to one floating type."""
    dtype = jnp.result_type(*arguments, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"The normal functions take real numbers, not {dtype}.")
    # The coefficients overflow a 16-bit float.
    working = jnp.promote_types(dtype, jnp.float32)
    arrays = jnp.broadcast_arrays(*(jnp.asarray(argument, working) for argument in arguments))
    return function(*arrays).astype(dtype)


def polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """Horner's rule, starting from the highest power."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def positive_log(x: Values) -> Values:
    """The logarithm of a positive, finite, normal number.

    XLA calls the C library for each float64 logarithm. This form vectorises, and is five times
    faster. The bits give only a power of two, so differentiating the rest is exact.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x) * math.sqrt(2), jnp.int64)
    exponent = jax.lax.shift_right_logical(bits, jnp.int64(52))
    mantissa = x * jax.lax.bitcast_convert_type((2046 - exponent) << 52, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = s * polynomial([2 / k for k in range(21, 0, -2)], s * s)
    return (exponent.astype(jnp.int32) - 1023).astype(x.dtype) * math.log(2) + series
