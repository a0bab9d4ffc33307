"""The distribution function and its relatives, all built on one rational fit to the hazard.

Reverse mode through `lax.scan` drops a `custom_jvp` rule at second order and differentiates the
code beneath it. That code therefore has right derivatives too: it uses `where` in place of `abs`
and `minimum`, whose slopes are wrong at a tie, and gives safe inputs to the branch not taken.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ._coefficients import HAZARD_BOTTOM, HAZARD_SHIFT, HAZARD_TOP
from ._elementwise import Values, bounded_exp, evaluate, polynomial, positive_log

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# The density has underflowed to zero by here, even in float64.
UNDERFLOW = 40.0


@jax.jit
def excess(a: Values) -> Values:
    """φ(a) / Φ(−a) − a, for a ≥ 0."""
    s = 1 / (a + HAZARD_SHIFT)
    return s * polynomial(HAZARD_TOP, s) / polynomial(HAZARD_BOTTOM, s)


def hazard(a: Values) -> Values:
    """φ(a) / Φ(−a), for a ≥ 0."""
    return a + excess(a)


def _magnitude(x: Values) -> Values:
    return jnp.where(x < 0, -x, x)


def density(a: Values) -> Values:
    """φ(a) for a ≥ 0, without the error of a² rounding units that squaring would bring."""
    a = jnp.where(a > UNDERFLOW, UNDERFLOW, a)
    # The head has twelve bits at most, so its square is exact.
    head = jnp.floor(a * 64) / 64
    rest = a - head
    return jnp.exp(-0.5 * head * head) * jnp.exp(-rest * (head + 0.5 * rest) - LOG_ROOT_TWO_PI)


def _log_pdf(x: Values) -> Values:
    infinite = jnp.isinf(x)
    x = jnp.where(infinite, 0, x)
    return jnp.where(infinite, -jnp.inf, -0.5 * x * x - LOG_ROOT_TWO_PI)


@jax.custom_jvp
@jax.jit
def _cdf(x: Values) -> Values:
    a = _magnitude(x)
    tail = density(a) / hazard(a)
    return jnp.where(x < 0, tail, 1 - tail)


@_cdf.defjvp
def _cdf_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    (x,), (dx,) = primals, tangents
    return _cdf(x), density(_magnitude(x)) * dx


@jax.jit
def _inverse_mills(x: Values) -> Values:
    a = _magnitude(x)
    rate, height = hazard(a), density(a)
    return jnp.where(x < 0, rate, height / (1 - height / rate))


@jax.custom_jvp
@jax.jit
def _log_cdf(x: Values) -> Values:
    a = _magnitude(x)
    rate = hazard(a)
    return jnp.where(x < 0, _log_pdf(a) - jnp.log(rate), jnp.log1p(-density(a) / rate))


@_log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    (x,), (dx,) = primals, tangents
    # An infinite slope at −∞ would turn a zero tangent into NaN.
    return _log_cdf(x), _inverse_mills(jnp.where(jnp.isinf(x), UNDERFLOW, x)) * dx


@jax.custom_jvp
def log_cdf_terms(x: Values) -> tuple[Values, Values, Values]:
    """log Φ(x), its slope, and that slope plus x, for finite x.

    Their derivatives are products of themselves, so the first two are quick to trace and to run.
    """
    a, is_low = _magnitude(x), x < 0
    gap, log_height = excess(a), -0.5 * a * a - LOG_ROOT_TWO_PI
    rate, height = a + gap, bounded_exp(log_height)
    above = 1 - height / rate
    slope = jnp.where(is_low, rate, height / above)
    value = jnp.where(is_low, log_height, 0) + positive_log(jnp.where(is_low, 1 / rate, above))
    return value, slope, jnp.where(is_low, gap, x + slope)


@log_cdf_terms.defjvp
def _log_cdf_terms_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[tuple, tuple]:
    (_, slope, gap), (dx,) = (terms := log_cdf_terms(*primals)), tangents
    return terms, (slope * dx, -slope * gap * dx, (1 - slope * gap) * dx)


def log_pdf(x: ArrayLike) -> Values:
    """log φ(x), the logarithm of the standard normal density."""
    return evaluate(_log_pdf, x)


def cdf(x: ArrayLike) -> Values:
    """Φ(x), the standard normal distribution function."""
    return evaluate(_cdf, x)


def log_cdf(x: ArrayLike) -> Values:
    """log Φ(x), accurate in both tails. Its derivatives at ±∞ are zero."""
    return evaluate(_log_cdf, x)


def inverse_mills(x: ArrayLike) -> Values:
    """φ(x) / Φ(x), the derivative of `log_cdf`."""
    return evaluate(_inverse_mills, x)
