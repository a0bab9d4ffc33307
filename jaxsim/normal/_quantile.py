"""The inverse of the distribution function, from a probability or from its logarithm."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from . import _coefficients as fitted
from ._cdf import LOG_ROOT_TWO_PI, hazard
from ._elementwise import Values, evaluate, polynomial, positive_log

_LOG_CENTRE_START = math.log(0.5 - fitted.CENTRE_END)


def centre_fraction(offset: Values) -> tuple[Values, Values]:
    """Numerator and denominator of Φ⁻¹(1/2 + offset), for |offset| ≤ CENTRE_END."""
    room = fitted.CENTRE_END**2 - offset * offset
    return offset * polynomial(fitted.CENTRE_TOP, room), polynomial(fitted.CENTRE_BOTTOM, room)


@jax.custom_jvp
@jax.jit
def _quantile(p: Values) -> Values:
    offset = p - 0.5
    tail = jnp.where(offset < 0, p, 1 - p)
    inside = tail > 0
    root = jnp.sqrt(-positive_log(jnp.where(inside, tail, 0.5)))
    # The fit is in 1 / root. Reversing both polynomials saves that division.
    top = jnp.where(offset < 0, -root, root) * polynomial(fitted.TAIL_TOP[::-1], root)
    bottom = polynomial(fitted.TAIL_BOTTOM[::-1], root)
    central = tail >= 0.5 - fitted.CENTRE_END
    centre_top, centre_bottom = centre_fraction(jnp.where(central, offset, 0))
    edge = jnp.where(tail == 0, jnp.where(offset < 0, -jnp.inf, jnp.inf), jnp.nan)
    x = jnp.where(central, centre_top, top) / jnp.where(central, centre_bottom, bottom)
    return jnp.where(inside, x, edge)


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    x = _quantile(*primals)
    safe = jnp.where(jnp.isinf(x), 0, x)
    slope = jnp.where(jnp.isinf(x), 0, jnp.exp(0.5 * safe * safe + LOG_ROOT_TWO_PI))
    return x, slope * tangents[0]


@jax.custom_jvp
@jax.jit
def quantile_of_log(log_p: Values) -> Values:
    """Φ⁻¹(exp(log_p)) for log_p ≤ log(1/2), however negative.

    A larger `log_p` is not checked: reflect it into the lower tail first.
    """
    impossible = log_p == -jnp.inf
    central = log_p > _LOG_CENTRE_START
    # The second term is what rounding takes from log 2. It matters next to the median.
    log_two = log_p.dtype.type(math.log(2))
    rounding = math.log(2) - float(log_two) + 2.3190468138462996e-17
    doubled = jnp.expm1(jnp.where(central, log_p, -1) + log_two)
    centre_top, centre_bottom = centre_fraction(0.5 * (doubled + rounding * (1 + doubled)))

    depth = jnp.where(central | impossible, 4, -log_p)
    root = jnp.sqrt(depth)
    s, far = 1 / root, depth > fitted.TAIL_END
    top = jnp.where(far, polynomial(fitted.FAR_TOP, s), polynomial(fitted.TAIL_TOP, s))
    bottom = jnp.where(far, polynomial(fitted.FAR_BOTTOM, s), polynomial(fitted.TAIL_BOTTOM, s))
    a = root * top / bottom
    # The far piece has nine digits, and one Newton step on log Φ(−a) = −depth doubles them.
    rate = hazard(a)
    a += (depth - jnp.log(rate) - LOG_ROOT_TWO_PI) / rate - 0.5 * a * (a / rate)
    return jnp.where(impossible, -jnp.inf, jnp.where(central, centre_top / centre_bottom, -a))


@quantile_of_log.defjvp
def _quantile_of_log_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    x = quantile_of_log(*primals)
    return x, 1 / hazard(-x) * tangents[0]


def quantile(p: ArrayLike) -> Values:
    """Φ⁻¹(p). It is −∞ at 0 and ∞ at 1, with zero derivatives there, and NaN outside."""
    return evaluate(_quantile, p)
