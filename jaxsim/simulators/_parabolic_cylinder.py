"""The parabolic cylinder simulator: draw a direction, and integrate the density along it."""

import math

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked, standardised
from jaxsim.simulators._sweep import log_mean_exp, remote

PerDraw = Float[Array, " draw"]

# A ray is followed until the log of its integrand has fallen this far, which loses 1e-9 of it.
_DROP = 21.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_QUARTILE = 0.6744897501960817


def _log_radial(power: int, slope: PerDraw, exit_rate: PerDraw) -> PerDraw:
    """log ∫ t^power exp(−slope t − t² / 2) dt from zero to 1 / exit_rate, for power ≥ 1.

    Without an end this is a parabolic cylinder function. Its recursion in the power cancels
    for a positive slope or a short ray, so a Gauss–Legendre rule is laid over the peak instead.
    The integrand is log-concave, which bounds how far from the peak it matters.
    """
    c, rate = stop_gradient((slope, exit_rate))
    half = (jnp.abs(c) + jnp.sqrt(c * c + 4 * power)) / 2
    mode = jnp.where(c > 0, power / half, half)
    peak = 1 / jnp.maximum(rate, 1 / mode)

    rise, curvature = jnp.maximum(power / peak - peak - c, 0), 1 + power / peak**2
    start = jnp.maximum(peak - 2 * _DROP / (rise + jnp.sqrt(rise**2 + 2 * _DROP * curvature)), 0)
    # Past the mode, either factor alone gives a step that is too long. Newton's method trims it.
    r = _DROP / power
    step = jnp.minimum(mode * (r + math.sqrt(r * r + 2 * r)), math.sqrt(2 * _DROP))
    fall = power * (step / mode - jnp.log1p(step / mode)) + step**2 / 2
    step -= (fall - _DROP) / (step * (1 + power / (mode * (mode + step))))
    length = 1 / jnp.maximum(exit_rate, 1 / (mode + step)) - start

    nodes, weights = jnp.asarray((_NODES + 1) / 2, c.dtype), jnp.asarray(_WEIGHTS / 2, c.dtype)
    t = start + length * nodes[:, None]
    logs = power * normal.positive_log(t / peak) - (t - peak) * (slope + (t + peak) / 2)
    at_peak = power * jnp.log(peak) - peak * (slope + peak / 2)
    return at_peak + jnp.log(length * (weights @ jnp.exp(logs)))


@full_precision
def parabolic_cylinder(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
) -> Float[Array, ""]:
    r"""Simulate log P(``lower <= chol @ e <= upper``) by integrating along random rays.

    With f the density, x the origin of the rays, and :math:`v_r` uniform on the part of the unit
    sphere that points into the rectangle, whose area is A,

    .. math::

        \hat P = \frac{A}{R} \sum_r \int_0^{T_r} f(x + \rho v_r)\, \rho^{n - 1}\, d\rho

    where the ray leaves the rectangle at :math:`T_r`. An element with one limit starts from that
    limit, so for an orthant x is the corner. Any other starts from the median of its restricted
    marginal distribution. Each is measured in units of that distribution's spread.

    The probability is unbiased and positive, and exact in one dimension. It is smooth in the
    arguments unless some element has two finite limits: it then has a kink wherever a ray changes
    the face by which it leaves. An empty rectangle gives minus infinity.
    """
    lower, upper, chol, uniforms = checked("parabolic_cylinder", lower, upper, chol, uniforms)
    n, dtype = len(lower), chol.dtype
    sd = jnp.linalg.norm(chol, axis=1)
    low, high, empty = standardised(lower, upper, sd)
    low, high = low[:, None], high[:, None]
    marginal = normal.interval_step(jnp.array([[0.25, 0.5, 0.75]], dtype), low, high, high - low)
    if n == 1:
        return jnp.where(empty, -jnp.inf, marginal.log_probability.sum())

    has_low, has_high = low > -remote(dtype), high < remote(dtype)
    one_sided = has_low != has_high
    first, median, third = jnp.split(marginal.draw, 3, axis=1)
    origin = jnp.where(one_sided, jnp.where(has_low, low, high), median)
    # Between very narrow limits, rounding can make these distances zero.
    least = jnp.finfo(dtype).eps ** 0.5 * jnp.minimum(high - low, 1)
    spread = jnp.where(one_sided, jnp.abs(median - origin), (third - first) / 2)
    unit = jnp.maximum(spread, least) / _QUARTILE

    z = normal.quantile(jnp.where(one_sided, uniforms.T / 2, uniforms.T))
    z = jnp.where(one_sided & has_low, -z, z)
    # Uniforms that are all one half point nowhere.
    z = jnp.where((z == 0).all(axis=0), 1, z)
    ray = unit * z
    room = jnp.maximum(jnp.where(z > 0, high - origin, origin - low), least)
    exit_rate = (jnp.abs(ray) / room).max(axis=0)

    whiten = solve_triangular(chol / sd[:, None], jnp.eye(n, dtype=dtype), lower=True)
    centre, heading = whiten @ origin[:, 0], whiten @ ray
    speed = jnp.linalg.norm(heading, axis=0)
    radial = _log_radial(n - 1, centre @ heading / speed, exit_rate / speed)
    log_weights = radial + n * jnp.log(jnp.linalg.norm(z, axis=0) / speed)

    # The area of the sphere, over the (2π)^(n/2) of the density. A single limit halves it.
    log_area = (1 - n / 2 - one_sided.sum(dtype=dtype)) * math.log(2) - math.lgamma(n / 2)
    log_jacobian = jnp.log(unit[:, 0] * jnp.abs(jnp.diagonal(whiten))).sum()
    total = log_area + log_jacobian - centre @ centre / 2 + log_mean_exp(log_weights)
    return jnp.where(empty, -jnp.inf, total)
