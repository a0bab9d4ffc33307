"""Fitting GHK to one rectangle: the order of its coordinates, and a shift of its draws.

Any order and any shift leave the probability unbiased, so neither is differentiated.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsim.normal import interval_rates
from jaxsim.simulators._sweep import Rectangle, remote

_MOST_STEPS = 40


def _truncated_moments(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """A standard normal's log probability of an interval, and its mean and variance there."""
    log_probability, at_lower, at_upper = interval_rates(lower, upper)
    mean = at_lower - at_upper
    variance = 1 + at_lower * (lower - mean) - at_upper * (upper - mean)
    return log_probability, jnp.clip(mean, lower, upper), jnp.clip(variance, 1e-12, 1)


def tightest_first(
    lower: Float[Array, " dim"], upper: Float[Array, " dim"], cov: Float[Array, "dim dim"]
) -> Int[Array, " dim"]:
    """Each coordinate's place in Genz and Bretz's order.

    Next comes the least likely interval, with the earlier coordinates at their truncated means.
    Coordinates with equal limits lead, and those with none come last.
    """
    n, far = len(lower), remote(cov.dtype)
    kind = jnp.where(lower == upper, -1, (lower == -jnp.inf) & (upper == jnp.inf))

    def choose(state: tuple[Array, Array, Array], place: Array) -> tuple[Any, None]:
        places, mean, cov = state
        sd = jnp.sqrt(jnp.maximum(jnp.diagonal(cov), jnp.finfo(cov.dtype).tiny))
        a, b = (jnp.clip((limit - mean) / sd, -far, far) for limit in (lower, upper))
        log_p, centre, _ = _truncated_moments(a, b)
        key = jnp.where(kind == 0, jnp.clip(jnp.nan_to_num(log_p), -far / 2, 0), kind * far)
        j = jnp.argmin(jnp.where(places < 0, key, jnp.inf))
        column = cov[j] / sd[j]
        mean += column * jnp.where(kind[j] < 0, a[j], centre[j])
        return (
            jnp.where(jnp.arange(n) == j, place, places),
            mean,
            cov - column[:, None] * column,
        ), None

    start = jnp.full(n, -1, jnp.int32), jnp.zeros_like(lower), cov
    return jax.lax.scan(choose, start, jnp.arange(n, dtype=jnp.int32))[0][0]


def minimax_tilt(box: Rectangle) -> Float[Array, " dim"]:
    return tilt_and_bound(box)[0]


def tilt_and_bound(box: Rectangle) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    r"""Botev's means for the draws, which minimise the largest weight, and that weight's log.

    With :math:`m(s)` the truncated means when the limits are lowered by :math:`s`, his saddle point
    solves :math:`s = (W + W' + W W') m(s)`, and the tilt is :math:`W' m(s)`.
    """
    upper, slopes = box.upper, box.slopes
    lower = jnp.full_like(upper, -remote(upper.dtype)) if box.lower is None else box.lower
    coupling = slopes + slopes.T + slopes @ slopes.T
    fractions = 0.5 ** jnp.arange(10, dtype=upper.dtype)[:, None]

    def improve(state: tuple) -> tuple:
        count, _, shift, step, _ = state
        trials = shift + fractions * step
        _, means, variances = _truncated_moments(lower - trials, upper - trials)
        residuals = trials - means @ coupling
        sizes = jnp.nan_to_num((residuals**2).sum(axis=1), nan=jnp.inf)
        k = jnp.argmin(sizes)
        jacobian = jnp.eye(len(upper), dtype=upper.dtype) + coupling * (1 - variances[k])
        return count + 1, sizes[k], trials[k], -jnp.linalg.solve(jacobian, residuals[k]), means[k]

    zeros = jnp.zeros_like(upper)
    _, size, shift, _, mean = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[1] > jnp.finfo(upper.dtype).eps),
        improve,
        (0, jnp.full((), jnp.inf, upper.dtype), zeros, zeros, zeros),
    )
    tilt, solved = mean @ slopes, size < 1e-4
    peak = _truncated_moments(lower - shift, upper - shift)[0].sum() - tilt @ (mean + tilt / 2)
    # Without a tilt no weight exceeds one.
    return jnp.where(solved, tilt, 0), jnp.where(solved, peak + 1e-3, 0)


def tilted(box: Rectangle, tilt: Float[Array, " dim"]) -> Rectangle:
    """The rectangle that ``e - tilt`` must lie in."""
    shift = tilt + box.slopes @ tilt
    return Rectangle(
        None if box.lower is None else box.lower - shift, box.upper - shift, box.slopes
    )
