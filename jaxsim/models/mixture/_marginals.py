r"""One coefficient's distribution, and the exact moments of a ratio of two.

A sample mean misses the tail of a lognormal. But for standard normal :math:`z`,

.. math::

    E[g(z) \exp(a'z)] = \exp(a'a / 2) \, E[g(z + a)].

So dividing by a lognormal only moves the numerator's location (exponential tilting), and every
distribution's mean and variance have a closed form. A bounded coefficient is independent of all
the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsim import normal

LOGNORMAL_SIGNS = {"lognormal": 1, "negative_lognormal": -1}
_BASE_VARIANCES = {"normal": 1, "uniform": 1 / 3, "triangular": 1 / 6}
# Below this square of spread over location, four terms of a series are exact to rounding.
_SERIES_LIMIT = 1e-4

ByClass = Float[Array, " latent_class"]


class Marginal(NamedTuple):
    """``link(location + loadings @ base)``. A model without latent classes has one class."""

    kind: str
    location: ByClass
    loadings: Float[Array, "*latent_class dim"]

    @staticmethod
    def constant(value: ByClass) -> "Marginal":
        return Marginal("normal", value, jnp.zeros(0, value.dtype))

    @property
    def is_bounded(self) -> bool:
        return self.kind in ("uniform", "triangular")

    @property
    def square(self) -> ByClass:
        return (self.loadings * self.loadings).sum(axis=-1)

    @property
    def centre(self) -> ByClass:
        """The median, before any censoring."""
        sign = LOGNORMAL_SIGNS.get(self.kind)
        return self.location if sign is None else sign * jnp.exp(self.location)

    @property
    def inner_end(self) -> ByClass:
        """The end of a bounded coefficient's range that is on the side of zero."""
        return self.location - jnp.sign(self.location) * jnp.abs(self.loadings.sum(axis=-1))

    def moments(self) -> tuple[ByClass, ByClass]:
        """The mean and the variance."""
        location, square = self.location, self.square
        if self.kind in LOGNORMAL_SIGNS:
            mean = self.centre * jnp.exp(square / 2)
            return mean, mean**2 * jnp.expm1(square)
        if self.kind in _BASE_VARIANCES:
            return location, jnp.full_like(location, _BASE_VARIANCES[self.kind] * square)
        sd = jnp.sqrt(jnp.where(square > 0, square, 1))
        z = location / sd
        share, density = normal.cdf(z), jnp.exp(normal.log_pdf(z))
        mean = z * share + density
        return (
            jnp.where(square > 0, sd * mean, jnp.maximum(location, 0)),
            square * ((z * z + 1) * share + z * density - mean**2),
        )

    def inverse_moments(self) -> tuple[ByClass, ByClass]:
        """The mean and the variance of one over the coefficient.

        They are NaN if a bounded range holds zero. A normal or censored coefficient has them only
        without a spread, which the caller checks.
        """
        if self.kind in LOGNORMAL_SIGNS:
            return self._replace(location=-self.location).moments()
        if not self.is_bounded:
            return 1 / self.moments()[0], jnp.zeros_like(self.location)
        q = self.square / self.location**2
        is_narrow = q < _SERIES_LIMIT
        r = jnp.sqrt(jnp.where(is_narrow, 0.25, q))
        if self.kind == "uniform":
            first = jnp.where(is_narrow, 1 + q / 3 + q**2 / 5 + q**3 / 7, jnp.arctanh(r) / r)
            second = 1 / (1 - q)
        else:
            wide = ((1 + r) * jnp.log1p(r) + (1 - r) * jnp.log1p(-r)) / r**2
            first = jnp.where(is_narrow, 1 + q / 6 + q**2 / 15 + q**3 / 28, wide)
            wide = -jnp.log1p(-(r**2)) / r**2
            second = jnp.where(is_narrow, 1 + q / 2 + q**2 / 3 + q**3 / 4, wide)
        return first / self.location, (second - first**2) / self.location**2


def ratio_moments(numerator: Marginal, denominator: Marginal) -> tuple[ByClass, ByClass]:
    """The mean and the variance of the ratio of two different coefficients."""
    is_tilted = denominator.kind in LOGNORMAL_SIGNS and numerator.loadings.size > 0
    covariance = (numerator.loadings * denominator.loadings).sum(axis=-1) if is_tilted else 0
    (once, _), (twice, variance) = (
        numerator._replace(location=numerator.location - power * covariance).moments()
        for power in (1, 2)
    )
    inverse, inverse_variance = denominator.inverse_moments()
    # The mean square less the squared mean, arranged to be exactly zero where nothing varies.
    own = inverse**2 * (variance + (twice - once) * (twice + once))
    return inverse * once, own + inverse_variance * (variance + twice**2)
