"""Between a latent class model's parameters and the plain coefficients on which EM works."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsim.models.latent_class._class_em import (
    ClassSample,
    Vector,
    membership_index,
    sizes_of,
    softmax,
)
from jaxsim.models.latent_class._class_likelihood import ClassLikelihood
from jaxsim.models.logit._wtp import in_money
from jaxsim.models.mixture._marginals import LOGNORMAL_SIGNS
from jaxsim.models.mixture._mixing_summaries import mixing_start

# A term that moves utility by less than this has no effect to speak of.
_NO_EFFECT = 0.02


def tied_columns(function: ClassLikelihood, price: int | None) -> Bool[np.ndarray, " column"]:
    """A shared amount of money is one coefficient in utility only if the scale is shared too."""
    is_shared = np.isin(np.arange(function.logit.n_means), function.shared)
    return is_shared & (price is None or is_shared[price])


class PlainClasses:
    """Each class at its median tastes, in units of utility. ``price`` is that of ``wtp``."""

    def __init__(self, function: ClassLikelihood, sample: ClassSample, price: int | None) -> None:
        self.function, self.sample, self._price = function, sample, price
        self._mixing = mixing = function.logit.mixing
        self._signs = np.zeros(mixing.n_means, int)
        self._signs[list(mixing.columns)] = [LOGNORMAL_SIGNS.get(kind, 0) for kind in mixing.kinds]
        self._places = np.r_[function.places[:, : mixing.n_means].ravel(), function.membership]
        self._is_plain = np.ones(len(self._places), bool)
        sample.split(self._is_plain)[0][:] = (self._signs == 0) & (price is None)

    @property
    def sizes(self) -> Vector:
        """How far each parameter moves an index. It is zero where that is not linear."""
        sample, sizes = self.sample, np.zeros(len(self.function.parameters))
        each = (np.sqrt(np.diagonal(moments)) for moments in (sample.x_moments, sample.z_moments))
        plain = np.concatenate([*map(np.tile, each, (sample.n_classes, sample.n_classes - 1))])
        sizes[self._places] = plain * self._is_plain
        return sizes

    def shares(self, x: Vector) -> Float[np.ndarray, " class"]:
        index = membership_index(self.function.shaped(x)["membership"], self.sample.z)
        return self.sample.mean(softmax(index, 0)[0])

    def of(self, x: Vector) -> Vector:
        plain = x[self._places]
        coefficients, is_log = self.sample.split(plain)[0], self._signs != 0
        coefficients[:, is_log] = self._signs[is_log] * np.exp(coefficients[:, is_log])
        if self._price is not None:
            scale, coefficients[:, self._price] = coefficients[:, [self._price]], -1
            coefficients *= scale
        return plain

    def ignores_the_price(self, x: Vector) -> Bool[np.ndarray, " class"]:
        """In willingness-to-pay space, the classes whose scale has all but vanished."""
        if self._price is None:
            return np.zeros(self.sample.n_classes, bool)
        scales = np.abs(self.sample.split(self.of(x))[0][:, self._price])
        return scales * sizes_of(self.sample.x_moments)[self._price] < _NO_EFFECT

    def _one_class(self, coefficients: Vector) -> Vector:
        size = np.sqrt(2) * sizes_of(self.sample.x_moments)
        if (price := self._price) is not None:
            sign = -1 if coefficients[price] > 0 and not self._signs[price] else 1
            coefficients, size = in_money(sign * coefficients, size, price)
            coefficients[price] *= sign
        return np.concatenate([*mixing_start(self._mixing, coefficients, size).values()])

    def parameters(self, plain: Vector) -> Vector:
        """Spreads take their usual start, and what is shared is an average over the classes."""
        (coefficients, membership), places = self.sample.split(plain), self.function.places
        x = np.zeros(len(self.function.parameters))
        x[self.function.membership] = membership.ravel()
        x[places] = each = np.stack([*map(self._one_class, coefficients)])
        weights = self.shares(x) * (1 if self._price is None else coefficients[:, self._price] ** 2)
        shared = list(self.function.shared)
        x[places[0, shared]] = np.average(each[:, shared], axis=0, weights=weights + 1e-300)
        return x

    def em(
        self,
        plain: Vector,
        lower: Vector,
        upper: Vector,
        given: Bool[np.ndarray, " param"] | None = None,
    ) -> Vector:
        """The parameters after a few steps from these coefficients, of which it holds any given."""
        is_held = np.zeros(len(plain), bool) if given is None else given[self._places]
        low, high = (
            np.where(is_held, plain, np.where(self._is_plain, limit[self._places], far))
            for limit, far in ((lower, -np.inf), (upper, np.inf))
        )
        return np.clip(self.parameters(self.sample.em(plain, low, high)), lower, upper)
