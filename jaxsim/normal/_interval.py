"""The log probability of an interval."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._cdf import LOG_ROOT_TWO_PI, UNDERFLOW, density, hazard
from ._elementwise import Values, evaluate

# Up to this value of width × max(1, |middle|), six nodes integrate the density to rounding error.
_NARROW = 0.5
_RULE = np.column_stack(np.polynomial.legendre.leggauss(6)).tolist()


def _log_narrow(middle: Values, width: Values) -> Values:
    """Gauss–Legendre quadrature, for where a difference of two values of Φ would cancel."""
    mean = jnp.zeros_like(middle)
    for node, weight in _RULE:
        step = node / 2 * width
        mean += weight / 2 * jnp.exp(-step * (middle + 0.5 * step))
    return jnp.log(width * mean) - 0.5 * middle * middle - LOG_ROOT_TWO_PI


@jax.jit
def _log_interval(lower: Values, upper: Values) -> Values:
    # Each branch is a sum of terms that do not cancel, nor do their derivatives: no rule is needed.
    empty = lower >= upper
    lower, upper = jnp.where(empty, -1, lower), jnp.where(empty, 1, upper)
    reflect = upper > -lower
    lower, upper = jnp.where(reflect, -upper, lower), jnp.where(reflect, -lower, upper)
    upper = jnp.where(upper > UNDERFLOW, UNDERFLOW, upper)
    # So distant a lower limit takes nothing away, and a finite stand-in keeps its terms finite.
    one_sided = upper - lower > 2 * UNDERFLOW
    lower = jnp.where(one_sided, -UNDERFLOW, lower)

    width = jnp.where(one_sided, 0, upper - lower)
    middle = upper - 0.5 * width
    narrow = ~one_sided & (width * jnp.maximum(1, -middle) < _NARROW)
    log_narrow = _log_narrow(jnp.where(narrow, middle, 0), jnp.where(narrow, width, _NARROW))

    straddles = upper > 0
    near, far = jnp.where(straddles, upper, -upper), -lower
    near_rate, far_rate = hazard(near), hazard(far)
    # Across zero, take both tails from one. Below zero, take Φ(lower) / Φ(upper) from one.
    tails = density(near) / near_rate + density(far) / far_rate
    ratio = jnp.where(one_sided, 0, jnp.exp(width * middle) * near_rate / far_rate)
    log_kept = jnp.log1p(-jnp.where(narrow, 0, jnp.where(straddles, tails, ratio)))
    log_upper = jnp.where(straddles, 0, -0.5 * near * near - LOG_ROOT_TWO_PI - jnp.log(near_rate))
    return jnp.where(empty, -jnp.inf, jnp.where(narrow, log_narrow, log_upper + log_kept))


def log_interval(lower: ArrayLike, upper: ArrayLike) -> Values:
    """log(Φ(upper) − Φ(lower)), accurate for narrow intervals and in both tails.

    Either limit may be infinite, and the derivative with respect to it is then zero. An empty
    interval, ``lower >= upper``, gives −∞ with zero derivatives.
    """
    return evaluate(_log_interval, lower, upper)
