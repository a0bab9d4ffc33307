"""An interval's probability and a draw from it, computed together: one step of GHK.

The step also returns the ratios of densities that make up its derivatives. Their own derivatives
are products of the same outputs, so no order of differentiation needs another special function.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from . import _coefficients as fitted
from ._cdf import LOG_ROOT_TWO_PI, hazard
from ._elementwise import Values, polynomial, positive_log
from ._quantile import centre_fraction

FAR = 1e4
"""A finite limit that is as good as an infinite one."""
_PEAK = 0.3989422804014327
# Below this limit the fit to the quantile may run out, and the draw is found as a small step.
_END_OF_THE_FIT = -35.0


class Step(NamedTuple):
    """With P the probability of [a, b] and x the draw. One-sided steps have None for a's parts."""

    log_probability: Values
    draw: Values
    upper_rate: Values
    """φ(b) / P."""
    upper_ratio: Values
    """φ(b) / φ(x)."""
    stretch: Values
    """P / φ(x), the draw's derivative in the uniform."""
    lower_rate: Any = None
    lower_ratio: Any = None


class _Masses(NamedTuple):
    """Those of an interval with a ≤ −|b|. Below zero, masses and densities are in units of φ(b)."""

    log_unit: Values
    before: Values | int
    within: Values
    beyond: Values
    at_a: Values | None
    at_b: Values
    height: Values
    """φ(b), in no such unit."""
    rate: Values
    """The hazard at |b|."""


def _masses(a: Values | None, b: Values, width: Any) -> _Masses:
    tiny, eps = jnp.finfo(b.dtype).tiny, jnp.finfo(b.dtype).eps
    negative = b < 0
    height, rate = _PEAK * jnp.exp(-0.5 * b * b), hazard(jnp.where(negative, -b, b))
    near = jnp.where(negative, b, 0)
    offset = jnp.where(negative, 0, LOG_ROOT_TWO_PI)
    at_b = jnp.where(negative, 1, height)
    beyond = at_b / rate
    mass = jnp.where(negative, beyond, 1 - beyond)
    at_a, before = None, 0
    if a is not None:
        at_a = jnp.exp(0.5 * (near - a) * (near + a) - offset)
        before = at_a / hazard(-a)
        # Where the difference would cancel, the trapezoid rule with its end correction is exact.
        narrow = width * jnp.maximum(-a, 1) < 4 * eps**0.2
        width = jnp.where(narrow, width, 0)
        trapezoid = width / 2 * (at_a + at_b + width / 6 * (b * at_b - a * at_a))
        mass = jnp.where(narrow, trapezoid, mass - before)
    log_unit = offset - 0.5 * near * near - LOG_ROOT_TWO_PI
    return _Masses(log_unit, before, jnp.maximum(mass, tiny), beyond, at_a, at_b, height, rate)


@jax.custom_jvp
@jax.jit
def interval_rates(lower: Values, upper: Values) -> tuple[Values, Values, Values]:
    """A step's log probability, lower rate and upper rate, without its draw."""
    flip = lower + upper > 0
    of = _masses(jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper), upper - lower)
    at_a, at_b = (height * (1 / of.within) for height in (of.at_a, of.at_b))  # type: ignore
    log_probability = of.log_unit + positive_log(of.within)
    return log_probability, jnp.where(flip, at_b, at_a), jnp.where(flip, at_a, at_b)


@interval_rates.defjvp
def _rates_jvp(
    primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[tuple, tuple]:
    (a, b), (da, db) = primals, tangents
    _, lower_rate, upper_rate = rates = interval_rates(a, b)
    d_log = upper_rate * db - lower_rate * da
    return rates, (d_log, -lower_rate * (a * da + d_log), -upper_rate * (b * db + d_log))


def _solve(u: Values, rest: Values, a: Values | None, b: Values, width: Any) -> Step:
    """The step for a ≤ −|b|."""
    log_unit, before, mass, beyond, at_a, at_b, height, rate = _masses(a, b, width)
    tiny, negative = jnp.finfo(b.dtype).tiny, b < 0
    near, offset = jnp.where(negative, b, 0), jnp.where(negative, 0, LOG_ROOT_TWO_PI)
    below, above = before + u * mass, beyond + rest * mass
    from_middle = below * jnp.where(negative, height, 1) - 0.5
    is_low, far = from_middle < 0, b < _END_OF_THE_FIT
    tail = jnp.where(is_low, below, above) * jnp.where(far, rate, 1)
    depth = -positive_log(jnp.maximum(tail, tiny))
    # Out there the hazard is nearly a line, of slope 1 - 1 / hazard².
    reach, slope = jnp.where(far, rate, 0), 1 - beyond * beyond
    root = jnp.sqrt(jnp.where(far, reach * reach + 2 * slope * depth, depth - log_unit))
    central = jnp.abs(from_middle) < fitted.CENTRE_END
    top, bottom = centre_fraction(from_middle)
    fit_at = jnp.where(far, 1, root)
    tail_top = jnp.where(is_low, -root, root) * polynomial(fitted.TAIL_TOP[::-1], fit_at)
    tail_bottom = polynomial(fitted.TAIL_BOTTOM[::-1], fit_at)
    top = jnp.where(far, b * (root + rate) - 2 * depth, jnp.where(central, top, tail_top))
    x = top / jnp.where(far, root + rate, jnp.where(central, bottom, tail_bottom))

    inverse, per_mass = jnp.exp(0.5 * (x - near) * (x + near) + offset), 1 / mass
    step = Step(log_unit + positive_log(mass), x, at_b * per_mass, at_b * inverse, mass * inverse)
    if at_a is None:
        return step
    return step._replace(lower_rate=at_a * per_mass, lower_ratio=at_a * inverse)


@jax.custom_jvp
@jax.jit
def interval_step(u: Values, lower: Values | None, upper: Values, width: Any) -> Step:
    """The step on [lower, upper], for finite limits. With ``lower=None`` it is one-sided.

    ``width`` is ``upper - lower``, from the caller, who may know it to more digits.
    """
    if lower is None:
        return _solve(u, 1 - u, None, upper, None)
    flip = lower + upper > 0

    def pick(flipped: Values, kept: Values) -> Values:
        return jnp.where(flip, flipped, kept)

    limits = pick(-upper, lower), pick(-lower, upper)
    step = _solve(pick(1 - u, u), pick(u, 1 - u), *limits, width)
    return step._replace(
        draw=pick(-step.draw, step.draw),
        upper_rate=pick(step.lower_rate, step.upper_rate),
        upper_ratio=pick(step.lower_ratio, step.upper_ratio),
        lower_rate=pick(step.upper_rate, step.lower_rate),
        lower_ratio=pick(step.upper_ratio, step.lower_ratio),
    )


def _step_jvp(primals: tuple, tangents: tuple) -> tuple[Step, Step]:
    (u, a, b, _), (du, da, db, _) = primals, tangents
    da, db = (jnp.zeros_like(b) if isinstance(d, SymbolicZero) else d for d in (da, db))
    step = interval_step(*primals)
    d_log, dx = step.upper_rate * db, u * step.upper_ratio * db
    if a is not None:
        d_log, dx = d_log - step.lower_rate * da, dx + (1 - u) * step.lower_ratio * da
    if not isinstance(du, SymbolicZero):
        dx += step.stretch * du
    rise = step.draw * dx
    change = Step(
        d_log,
        dx,
        -step.upper_rate * (b * db + d_log),
        step.upper_ratio * (rise - b * db),
        step.stretch * (rise + d_log),
    )
    if a is None:
        return step, change
    return step, change._replace(
        lower_rate=-step.lower_rate * (a * da + d_log),
        lower_ratio=step.lower_ratio * (rise - a * da),
    )


interval_step.defjvp(_step_jvp, symbolic_zeros=True)
