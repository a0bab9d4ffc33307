"""The mixing distributions.

A coefficient is ``link(location + scale * base(u))`` for a uniform ``u``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsim import normal


class Distribution(NamedTuple):
    base: Callable[[Array], Array]
    link: Callable[[Array], Array] | None
    moments: Callable[[float, float], tuple[float, float]]
    """The coefficient's mean and standard deviation, from its location and scale."""
    of_normal: Callable[[Array], Array] | None = None
    """``base`` of the normal distribution function, where that is not the identity."""
    sign: int = 0
    """That of every coefficient, where they cannot have both."""
    scale: str = ""
    """What the parameters describe, where that is not the coefficient itself."""

    @property
    def is_bounded(self) -> bool:
        return self.base is not normal.quantile


def _triangular(u: Array) -> Array:
    return jnp.where(u < 0.5, 1, -1) * (jnp.sqrt(2 * jnp.minimum(u, 1 - u)) - 1)


def _triangular_of_normal(z: Array) -> Array:
    sign = jnp.where(z < 0, -1, 1)
    return sign * (1 - jnp.exp((math.log(2) + normal.log_cdf(-sign * z)) / 2))


def _lognormal_moments(location: float, scale: float, sign: int = 1) -> tuple[float, float]:
    with np.errstate(over="ignore"):
        mean = np.exp(location + scale**2 / 2)
        return sign * mean, mean * np.sqrt(np.expm1(scale**2))


def _censored_moments(location: float, scale: float) -> tuple[float, float]:
    if scale == 0:
        return max(location, 0), 0
    z = location / scale
    share, density = math.erfc(-z / math.sqrt(2)) / 2, math.exp(-z * z / 2) / math.sqrt(math.tau)
    mean = z * share + density
    return scale * mean, scale * math.sqrt(max((z * z + 1) * share + z * density - mean**2, 0))


DISTRIBUTIONS = {
    "normal": Distribution(normal.quantile, None, lambda m, s: (m, s)),
    "lognormal": Distribution(normal.quantile, jnp.exp, _lognormal_moments, sign=1, scale="log"),
    "negative_lognormal": Distribution(
        normal.quantile,
        lambda y: -jnp.exp(y),
        lambda m, s: _lognormal_moments(m, s, -1),
        sign=-1,
        scale="log",
    ),
    "censored_normal": Distribution(
        normal.quantile, lambda y: jnp.where(y > 0, y, 0), _censored_moments, sign=1, scale="latent"
    ),
    "triangular": Distribution(
        _triangular, None, lambda m, s: (m, s / math.sqrt(6)), _triangular_of_normal
    ),
    "uniform": Distribution(
        lambda u: 2 * u - 1,
        None,
        lambda m, s: (m, s / math.sqrt(3)),
        lambda z: 2 * normal.cdf(z) - 1,
    ),
}
