"""What the normal functions share: the handling of arguments, and polynomials."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, "..."]

# The head has 32 bits, so that its multiples are exact.
_LOG_TWO_HEAD, _LOG_TWO_TAIL = 0.6931471803691238, 1.9082149292705877e-10
# The Padé approximant of order eight to log m at one is (m - 1) - (m - 1)² top(m) / bottom(m).
_LOG_TOP = 1.0, 8339 / 140, 44397 / 70, 57997 / 28, 2450.0, 29811 / 28, 10483 / 70, 621 / 140
_LOG_BOTTOM = tuple(float(math.comb(8, k) ** 2) for k in range(9))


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
    # The quotient is used only once. XLA would otherwise store it, and leave what follows scalar.
    gap, ratio = mantissa - 1, polynomial(_LOG_TOP, mantissa) / polynomial(_LOG_BOTTOM, mantissa)
    power = (exponent.astype(jnp.int32) - 1023).astype(x.dtype)
    return power * math.log(2) + (gap - gap * gap * ratio)


@jax.custom_jvp
def bounded_exp(x: Values) -> Values:
    """The exponential of a number below 709, to two rounding units. Below −708 it is zero.

    It is a power of two times a Padé approximant, and three times as fast as XLA's in float64.
    """
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jax.lax.max(x, -709.0)
    # So large a sum is rounded to a whole number, whose lowest bits are the power's exponent.
    rounded = jax.lax.stop_gradient(x) / math.log(2) + (1.5 * 2**52 + 1023)
    bits = jax.lax.bitcast_convert_type(rounded, jnp.int64)
    power = (bits.astype(jnp.int32) - 1023).astype(x.dtype)
    rest = x - power * _LOG_TWO_HEAD - power * _LOG_TWO_TAIL
    even = polynomial([1 / 665280, 1 / 792, 5 / 44, 1.0], rest * rest)
    odd = rest * polynomial([1 / 15840, 1 / 66, 0.5], rest * rest)
    return jax.lax.bitcast_convert_type(bits << 52, jnp.float64) * (even + odd) / (even - odd)


bounded_exp.defjvps(lambda change, value, _: change * value)
