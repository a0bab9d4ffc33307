"""What the normal functions share: the handling of arguments, and polynomials."""

from collections.abc import Callable, Sequence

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
