"""Draws from a truncated normal, by inversion.

The draw x solves Φ(x) = (1 − u) Φ(lower) + u Φ(upper). The equation keeps its form when all three
points change sign, so it is solved on the side where x ≤ 0 and Φ loses no digits.
"""

import math

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import ArrayLike

from ._cdf import UNDERFLOW, excess, hazard, log_cdf, log_pdf
from ._coefficients import CENTRE_END
from ._elementwise import Values, evaluate
from ._interval import log_interval
from ._quantile import centre_fraction, quantile_of_log

Triple = tuple[Values, Values, Values]

# An interval wholly beyond this many standard deviations takes its derivatives from `_tail_draw`.
_DEEP = 3.0


def _log_weight(weight: Values) -> Values:
    return jnp.where(weight == 0, -jnp.inf, jnp.log(jnp.where(weight == 0, 1, weight)))


def _mass_from_zero(x: Values) -> Values:
    """Φ(x) − 1/2."""
    return 0.5 * jax.lax.erf(jnp.clip(x, -UNDERFLOW, UNDERFLOW) * math.sqrt(0.5))


@jax.custom_jvp
@jax.jit
def _truncated(u: Values, lower: Values, upper: Values) -> Values:
    offset = (1 - u) * _mass_from_zero(lower) + u * _mass_from_zero(upper)
    central = jnp.abs(offset) < CENTRE_END
    top, bottom = centre_fraction(offset)

    sign = jnp.where(offset > 0, -1, 1).astype(u.dtype)
    first = _log_weight(1 - u) + log_cdf(sign * lower)
    second = _log_weight(u) + log_cdf(sign * upper)
    # Either x is infinite, or the limits are so remote that their squares overflow.
    lost = (first == -jnp.inf) & (second == -jnp.inf)
    log_p = jnp.logaddexp(jnp.where(lost | central, -4, first), second)
    outer = sign * quantile_of_log(jnp.where(central, -4, log_p))
    x = jnp.where(central, top / bottom, outer)

    # Across a hair's breadth, the slope in u would be a difference of nearly equal masses.
    narrow = (upper - lower) * jnp.maximum(1, jnp.abs(lower)) < 1e-6
    start, width = jnp.where(narrow, lower, 0), jnp.where(narrow, upper - lower, 0)
    x = jnp.where(narrow, start + u * width * (1 - (1 - u) * width * start / 2), x)

    # Rounding may step over a limit. Clipping mends the value, and must leave the slope alone.
    x = stop_gradient(jnp.clip(x, lower, upper)) + (x - stop_gradient(x))
    x = jnp.where(lost, jnp.where(offset > 0, lower, upper), x)
    x = jnp.where(u == 0, lower, jnp.where(u == 1, upper, x))
    return jnp.where((lower <= upper) & (u >= 0) & (u <= 1), x, jnp.nan)


def _log_fall(a: Values, step: Values) -> Values:
    """log Φ(−a) − log Φ(−a − step), the integral of the hazard, however small the step."""
    rest = excess(a)
    end = excess(a + step)
    simpson = step / 6 * (rest + 4 * excess(a + 0.5 * step) + end)
    exact = jnp.log1p((step + (end - rest)) / (a + rest))
    return step * (a + 0.5 * step) + jnp.where(jnp.abs(step) < 1e-3, simpson, exact)


def _tail_draw(guess: Values, u: Values, lower: Values, upper: Values) -> Values:
    """The draw from an interval deep in one tail, as a limit plus a small step.

    Far out, x moves almost one for one with a limit, and its curvature is the difference of nearly
    equal numbers unless the step is kept apart. Two Newton steps from a constant that is already
    the solution have the solution's derivatives up to the third.
    """
    sign = jnp.where(lower > 0, 1, -1).astype(u.dtype)
    near, far = jnp.where(lower > 0, lower, -upper), jnp.where(lower > 0, upper, -lower)
    near_weight, far_weight = jnp.where(lower > 0, 1 - u, u), jnp.where(lower > 0, u, 1 - u)
    one_sided = far - near > UNDERFLOW
    fall = jnp.where(one_sided, jnp.inf, _log_fall(near, jnp.where(one_sided, 1, far - near)))

    # Step from the limit that contributes more to Φ(x): the other's slope may be tiny.
    from_far = far_weight * jnp.exp(-fall) > near_weight
    anchor = jnp.where(from_far, far, near)
    own = jnp.where(from_far, far_weight, near_weight)
    other = jnp.where(from_far, near_weight, far_weight)
    log_ratio = jnp.where(from_far, fall, -fall)
    gentle = fall < 1
    small = jnp.log1p(other * jnp.expm1(jnp.where(gentle, log_ratio, 0)))
    target = -jnp.where(gentle, small, jnp.log(own + other * jnp.exp(log_ratio)))

    step = stop_gradient(sign * guess - anchor)
    for _ in range(2):
        step -= (_log_fall(anchor, step) - target) / hazard(anchor + step)
    return sign * (anchor + step)


@jax.jit
def _tangent(x: Values, primals: Triple, tangents: Triple) -> Values:
    """Solve φ(x) dx = (1 − u) φ(lower) d lower + u φ(upper) d upper + P du for dx."""
    u, lower, upper = primals
    du, d_lower, d_upper = tangents
    infinite = jnp.isinf(x)
    deep = ((lower > _DEEP) | (upper < -_DEEP)) & (u > 0) & (u < 1) & ~infinite
    stand_ins = (_DEEP, 0.5, _DEEP, _DEEP)
    guess, *safe = (jnp.where(deep, v, s) for v, s in zip((x, *primals), stand_ins, strict=True))
    _, in_tail = jax.jvp(lambda *args: _tail_draw(guess, *args), tuple(safe), tangents)

    unused = deep | infinite
    x = jnp.where(unused, 0, x)

    def slope(weight: Values, limit: Values) -> Values:
        idle = unused | (weight == 0) | (jnp.abs(limit) > jnp.abs(x) + UNDERFLOW)
        limit = jnp.where(idle, x, limit)
        return jnp.where(idle, 0, weight * jnp.exp(0.5 * (x - limit) * (x + limit)))

    by_u = jnp.exp(jnp.where(unused, -jnp.inf, log_interval(lower, upper) - log_pdf(x)))
    elsewhere = slope(1 - u, lower) * d_lower + slope(u, upper) * d_upper + by_u * du
    return jnp.where(deep, in_tail, elsewhere)


@_truncated.defjvp
def _truncated_jvp(primals: Triple, tangents: Triple) -> tuple[Values, Values]:
    x = _truncated(*primals)
    return x, _tangent(x, primals, tangents)


def truncated(u: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Values:
    """The u-quantile of the standard normal restricted to [lower, upper].

    A uniform `u` gives a draw from that distribution. The result lies within the limits however
    remote they are, and either may be infinite. It is NaN if ``lower > upper`` or `u` is outside
    [0, 1].
    """
    return evaluate(_truncated, u, lower, upper)
