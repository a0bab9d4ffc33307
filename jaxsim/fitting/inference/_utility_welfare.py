"""Willingness to pay and surplus under a utility function: ratios of its derivatives."""

import functools
from collections.abc import Hashable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim.data import ChoiceData
from jaxsim.errors import ModelError
from jaxsim.fitting.inference._averages import prediction_uniforms
from jaxsim.fitting.inference._derived import Derived, KrinskyRobb, propagated, smooth_quantiles
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.inference._probe import Probe, Readings
from jaxsim.fitting.request._options import half_width, nearest
from jaxsim.models import ChoiceSpecification, Column, LogitMixture, Utility
from jaxsim.runtime import evaluated

# For a value, and for its changes.
_VALUES_IN_ALL = 2**21, 2**17
# The quantile of eight standard deviations.
_FAR = 6e-16

Slopes = Float[Array, "unit case alternative point"]


def _responses(
    utility: Utility, name: Hashable, coefficients: Array, unit: PyTree
) -> Float[Array, "case point alternative moved"]:
    return jax.vmap(utility.responses, (1, None, None), 1)(coefficients, unit, name)


def _own(responses: Array) -> Float[Array, "case alternative point"]:
    return jnp.diagonal(responses, axis1=2, axis2=3).swapaxes(1, 2)


def _slopes(utility: Utility, name: Hashable, coefficients: Array, unit: PyTree) -> Array:
    return _own(_responses(utility, name, coefficients, unit))


def _at_the_extremes(
    params: PyTree, function: LogitMixture, utility: Utility, name: Hashable, arrays: PyTree
) -> tuple[Slopes, Bool[Array, " unit"]]:
    """The slopes, and whether an alternative's value of the column moves a rival's utility.

    They are at the median tastes or in each class, and with each random term far out either way.
    """
    steps = (0.5 - _FAR) * np.eye(function.taste_dims)
    uniforms = 0.5 + jnp.vstack([np.zeros((1, len(steps))), steps, -steps])

    def one(unit: PyTree) -> tuple[Array, Array]:
        each = _responses(utility, name, function.tastes(params, unit, uniforms).coefficients, unit)
        return _own(each), (jnp.abs(each) > 0).any(where=~np.eye(each.shape[2], dtype=bool))

    return jax.vmap(one)(arrays)


def _mean_slopes(params: PyTree, masses: Array, n_points: int, *args: PyTree) -> Array:
    return jnp.tensordot(masses, _at_the_extremes(params, *args)[0][..., :n_points], 3)


class MarginalUtility:
    """The slope of utility in one column, in the cells where it has one."""

    def __init__(self, estimates: Estimates, name: Hashable, data: ChoiceData) -> None:
        spec = cast(ChoiceSpecification, estimates.fit.spec)
        self._estimates, self.name = estimates, name
        self._numeric = numeric = [one.name for one in spec.utility.columns if one.labels is None]
        if name in spec.components:
            raise ModelError(
                f"The slope of utility in {name} would leave out its error component. Write that "
                "in the function, as a parameter times a 'standard_normal'."
            )
        if name not in numeric:
            raise ModelError(
                "With a utility function, money values are ratios of derivatives in the data, and "
                f"{name!r} is no numeric column that it reads. Try {nearest(name, numeric)}."
            )
        self._arrays, self._weights = spec.arrays(data, outcomes=False), data.weights
        self._arguments = spec.function, spec.utility, name, self._arrays
        params = estimates.point.params
        self.values, moves_rivals = evaluated(_at_the_extremes, params, *self._arguments)
        if moves_rivals.any():
            raise ModelError(
                f"One alternative's {name} moves the utility of others, so no single slope gives "
                "its value. Leave it out of names, or work the ratio out with derive."
            )
        n_central = max(len(spec.function.latent_classes), 1)
        if (is_bad := ~np.isfinite(data.unpad(self.values)[..., :n_central])).any():
            raise ModelError(
                f"Utility has no finite derivative in {name!r} in case "
                f"{data.cases.tolist()[np.argwhere(is_bad)[0, 0]]}, as a root has none at zero."
            )
        self.cells: Bool[np.ndarray, "unit case alternative"] = (self.values != 0).any(axis=3)

    def attributes(self) -> list[str]:
        """The columns that vary between alternatives, and have a slope where this one has."""
        estimates, data = self._estimates, self._estimates.fit.data
        return [
            cast(str, name)
            for name in self._numeric
            if np.ptp(self._arrays[Column(name).key], axis=2).any()
            and (MarginalUtility(estimates, name, data).cells & self.cells).any()
        ]

    def why_no_mean(self) -> str:
        if not self.cells.any():
            raise ModelError(f"Utility does not move with {self.name}, so it cannot measure value.")
        signs = np.sign(self.values[self.cells])
        n_classes = max(len(self._estimates.fit.spec.function.latent_classes), 1)
        if signs.all() and not np.ptp(signs.reshape(-1, n_classes), axis=0).any():
            return ""
        return (
            f"The slope of utility in {self.name} comes arbitrarily near zero for some people or "
            "cases, so a ratio to it has no mean. For a mean, let it keep one sign, as a fixed or "
            "negative_lognormal coefficient does."
        )

    def caution(self) -> str:
        """Whether its mean at the median tastes, or in some class, cannot be told from zero."""
        n = max(len(self._estimates.fit.spec.function.latent_classes), 1)
        masses = self.cells * self._weights[:, None, None]

        def quantity(probe: Probe) -> Readings:
            return probe.exact(_mean_slopes, masses, n, *self._arguments)

        mean = propagated(self._estimates, quantity, pd.RangeIndex(n), "delta")
        if not (mean.params.abs() < half_width(0.05) * mean.bse).any():
            return ""
        return (
            f"The slope of utility in {self.name} cannot be told from zero at the 5% level. The "
            "confidence set of a ratio to it is then unbounded (Fieller), so do not rely on these "
            "standard errors or intervals."
        )

    def of_cases(self) -> Float[np.ndarray, "unit case point"]:
        """Its one value in each case, without which a gain in utility has no value in money."""
        first = np.take_along_axis(self.values, self.cells.argmax(axis=2)[..., None, None], 2)
        is_same = np.isclose(self.values, first, rtol=1e-9, atol=0, equal_nan=True)
        is_priced = self.cells.any(axis=2) == self._arrays["available"].any(axis=2)
        if not (is_same[self.cells].all() and is_priced.all()):
            raise self.not_linear()
        return first[:, :, 0]

    def not_linear(self) -> ModelError:
        return ModelError(
            f"Surplus needs one marginal utility of money in each case, but the slope of utility "
            f"in {self.name} differs between alternatives or scenarios, or is zero in a whole "
            "case. Make utility linear in it."
        )


def _pooled_ratios(
    params: PyTree,
    n_in_all: int,
    is_for_mean: bool,
    function: LogitMixture,
    utility: Utility,
    names: tuple[Hashable, Hashable],
    arrays: PyTree,
    masses: Float[Array, "unit case alternative"],
) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    count = 1 << (n_in_all // masses.size // (4 if is_for_mean else 2)).bit_length()
    stream = prediction_uniforms(count, function.taste_dims)

    def one(number: Array, unit: PyTree, mass: Array) -> tuple[Array, Array]:
        # The units share out one sequence, which is then evenly spread over all of them.
        uniforms = stream.block(0, number * stream.n_draws, stream.n_draws)
        coefficients, weights = function.weighted_tastes(params, unit, uniforms, is_for_mean)
        above, below = (_slopes(utility, name, coefficients, unit) for name in names)
        counts = mass[..., None] > 0
        return jnp.where(counts, -above / jnp.where(counts, below, 1), 0), mass[..., None] * weights

    values, weights = jax.vmap(one)(jnp.arange(len(masses)), arrays, masses)
    return values.ravel(), weights.ravel()


def _summaries(
    params: PyTree, n_in_all: int, n_moments: int, levels: Float[Array, " level"], *sample: PyTree
) -> Float[Array, " entry"]:
    """The mean and the standard deviation, or fewer, and then the quantiles."""
    parts = []
    if n_moments:
        values, masses = _pooled_ratios(params, n_in_all, True, *sample)
        # Gaps from one of the values are exactly zero where nothing varies.
        gaps = values - (first := values[masses.argmax()])
        variance = (gaps - masses @ gaps) ** 2 @ masses
        sd = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
        parts.append(jnp.stack([first + masses @ gaps, sd])[:n_moments])
    if len(levels):
        parts.append(smooth_quantiles(*_pooled_ratios(params, n_in_all, False, *sample), levels))
    return jnp.concatenate(parts)


class Ratio:
    """Minus one marginal utility over another, over people, their cases and the alternatives."""

    def __init__(self, estimates: Estimates, name: Hashable, price: MarginalUtility) -> None:
        spec, data = estimates.fit.spec, estimates.fit.data
        cells = MarginalUtility(estimates, name, data).cells & price.cells
        if not cells[data.weights > 0].any():
            raise ModelError(
                f"No alternative's utility has a slope in both {name} and {price.name}. For a "
                "column that utility reads in steps, give surplus_change a scenario."
            )
        each = data.weights / np.maximum(cells.sum(axis=(1, 2)), 1)
        masses = cells * each[:, None, None]
        utility, arrays = cast(ChoiceSpecification, spec).utility, spec.arrays(data, outcomes=False)
        self._sample = spec.function, utility, (name, price.name), arrays, masses / masses.sum()

    def drawn(self, params: PyTree) -> tuple[Float[np.ndarray, " point"], ...]:
        """Its values, and their probabilities."""
        return evaluated(_pooled_ratios, params, _VALUES_IN_ALL[0], False, *self._sample)

    def summaries(self, n_moments: int, levels: Sequence[float], probe: Probe) -> Readings:
        wanted = n_moments, np.array(levels)
        return probe.simulated(_summaries, _VALUES_IN_ALL, *wanted, *self._sample)


def derivative_ratios(
    estimates: Estimates,
    price: MarginalUtility,
    names: Sequence[Hashable],
    n_moments: int,
    levels: Sequence[float],
    index: pd.Index,
    errors: str | KrinskyRobb,
    note: str,
) -> Derived:
    """For each column its mean and standard deviation, or fewer, and then its quantiles."""
    entries = np.arange(len(index)).reshape(len(names), -1)
    ratios = (Ratio(estimates, name, price) for name in names)
    parts = (functools.partial(ratio.summaries, n_moments, levels) for ratio in ratios)
    return propagated(estimates, zip(entries, parts, strict=True), index, errors, note=note)


class UtilitySurplus(eqx.Module):
    """A kernel for each case's gain in money."""

    utility: Utility
    price: Hashable = eqx.field(static=True)
    is_median: bool = eqx.field(static=True)

    def __call__(
        self, function: LogitMixture, params: PyTree, pair: PyTree, uniforms: Array
    ) -> Float[Array, "case 1 1"]:
        (before, weights), (after, _) = (
            function.weighted_tastes(params, unit, uniforms, not self.is_median) for unit in pair
        )
        old = function.best_utility(params, pair[0], before, uniforms)
        new = function.best_utility(params, pair[1], after, uniforms)
        slopes = _slopes(self.utility, self.price, before, pair[0])
        slope = slopes.sum(axis=1) / jnp.maximum((slopes != 0).sum(axis=1), 1)
        gains = (old - new) / jnp.where(pair[0]["available"].any(axis=1)[:, None], slope, 1)
        if not self.is_median:
            return (gains @ weights)[:, None, None]
        return jax.vmap(smooth_quantiles, (0, None, None))(gains, weights, jnp.array([0.5]))[
            :, None
        ]
