"""Tastes in money: willingness to pay, and the change in consumer surplus."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import ChoiceData
from jaxsim.draws import Stream
from jaxsim.errors import DataError, FitWarning, ModelError
from jaxsim.fitting._averages import Averager, shared_uniforms
from jaxsim.fitting._derived import Derived, KrinskyRobb, propagated
from jaxsim.fitting._options import nearest
from jaxsim.fitting._scenarios import warn_if_unread
from jaxsim.fitting._shared_terms import SharedTerms
from jaxsim.fitting._weak_price import Divisor
from jaxsim.models import (
    ChoiceSpecification,
    ClassLikelihood,
    HasTastes,
    ModelFunction,
    ratio_moments,
)

if TYPE_CHECKING:
    from jaxsim.fitting._result import Result

_DRAWS_IN_ALL, _ROUGH_DRAWS_IN_ALL = 2**17, 2**13


def taste_function(result: "Result") -> HasTastes:
    function = result._found.spec.function
    if not isinstance(function, HasTastes):
        raise ModelError("This needs a choice model's coefficients. Use derive for other models.")
    return function


def _specification(result: "Result") -> ChoiceSpecification:
    taste_function(result)
    return cast(ChoiceSpecification, result._found.spec)


def column_of(result: "Result", name: str) -> int:
    names = list(_specification(result).coefficient_names)
    if name not in names:
        raise ModelError(f"{name!r} is no coefficient of the model. Try {nearest(name, names)}.")
    return names.index(name)


@eqx.filter_jit
def _pooled(
    function: HasTastes,
    params: PyTree,
    arrays: PyTree,
    weights: Float[np.ndarray, " unit"],
    stream: Stream,
) -> tuple[Float[Array, "column point"], Float[Array, " point"]]:
    def one(number: Array, unit: PyTree) -> tuple[Array, Array]:
        # The units share out one sequence, which is then evenly spread over all of them.
        uniforms = stream.block(0, number * stream.n_draws, stream.n_draws)
        return function.tastes(params, unit, uniforms)

    coefficients, logs = jax.vmap(one)(jnp.arange(len(weights)), arrays)
    masses = weights[:, None] * jnp.exp(logs) / weights.sum()
    return coefficients.swapaxes(0, 1).reshape(coefficients.shape[1], -1), masses.ravel()


@eqx.filter_jit
def _pooled_moments(
    function: HasTastes,
    params: PyTree,
    arrays: PyTree,
    weights: Float[np.ndarray, " unit"],
    columns: tuple[int, ...],
    price: int,
) -> Float[Array, "column 2"]:
    def one(unit: PyTree) -> tuple[Array, Array]:
        cost = function.marginal(params, unit, price)
        itself = jnp.ones_like(cost.location), jnp.zeros_like(cost.location)
        moments = [
            itself if k == price else ratio_moments(function.marginal(params, unit, k), cost)
            for k in columns
        ]
        return jnp.array(moments), function.class_shares(params, unit)

    moments, shares = jax.vmap(one)(arrays)
    means, variances = moments.transpose(2, 1, 0, 3).reshape(2, len(columns), -1)
    masses = (weights[:, None] * shares).ravel() / weights.sum()
    # Gaps from one of the means are exactly zero where nothing varies.
    first = means[:, weights.argmax() * shares.shape[1]]
    gaps = jnp.where(masses > 0, means - first[:, None], 0)
    gap = gaps @ masses
    variance = (jnp.where(masses > 0, variances, 0) + (gaps - gap[:, None]) ** 2) @ masses
    sd = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
    return jnp.column_stack([-(first + gap), sd])


class Population:
    """The distribution of the coefficients among people like those in the fitted data."""

    def __init__(self, result: "Result") -> None:
        spec, data = _specification(result), result._found.data
        self._function, self._weights = taste_function(result), data.weights
        self._result, self._arrays = result, spec.arrays(data, outcomes=False)
        self.terms = SharedTerms(spec, data, self._arrays["x"])

    def __call__(self, params: PyTree, is_rough: bool = False) -> tuple[Array, Array]:
        total = _ROUGH_DRAWS_IN_ALL if is_rough else _DRAWS_IN_ALL
        count = 1 << (total // len(self._weights)).bit_length()
        stream = shared_uniforms(count, self._function.taste_dims)
        return _pooled(self._function, params, self._arrays, self._weights, stream)

    def wtp_moments(
        self, params: PyTree, columns: Sequence[int], price: int
    ) -> Float[Array, "column 2"]:
        """The exact mean and standard deviation of minus each coefficient over the price's."""
        arrays, weights = self._arrays, self._weights
        return _pooled_moments(self._function, params, arrays, weights, tuple(columns), price)

    def term_cautions(self, columns: Sequence[int], price: int, *, only_mean: bool) -> list[str]:
        """What the ratios of these columns leave out of the price and of their attributes."""
        left_out = {k: self.terms.beside_attribute(k) for k in columns if k != price}
        components = sorted(set(self.terms.components) & set().union(*left_out.values()))
        if only_mean and components:
            # An error component moves the mean only if it is correlated with the price.
            with jax.enable_x64(True):
                means = np.asarray(self.wtp_moments(self._result._point.params, components, price))
            idle = np.array(components)[means[:, 0] == 0]
            left_out = {k: [j for j in others if j not in idle] for k, others in left_out.items()}
        return [
            self.terms.price_caution(price),
            self.terms.attribute_caution(left_out, price),
        ]

    def divisor(self, price: str) -> Divisor:
        """The price's coefficient, before any common scale."""
        sample = self._result, self._function, self._arrays, self._weights
        return Divisor(*sample, column_of(self._result, price), f"coefficient of {price}")

    def scale_caution(self, *, for_mean: bool) -> str:
        """Whether the scale of willingness-to-pay space may be zero."""
        if not self._function.has_common_scale:
            return ""
        sample = self._result, self._function, self._arrays, self._weights
        return Divisor(*sample, None, "scale").caution(for_mean=for_mean)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _warn(cautions: Sequence[str], stacklevel: int) -> None:
    if message := _joined(*cautions):
        warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)


def taste_sample(result: "Result", name: str, price: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Values of a coefficient, or of the willingness to pay for it, and their probabilities."""
    column, population = column_of(result, name), Population(result)
    with jax.enable_x64(True):
        coefficients, masses = map(np.asarray, population(result._point.params))
    if price is None:
        return coefficients[column], masses
    cost = column_of(result, price)
    _warn(population.term_cautions([column], cost, only_mean=False), stacklevel=3)
    with np.errstate(divide="ignore", invalid="ignore"):
        return -coefficients[column] / coefficients[cost], masses


@jax.jit
def _quantiles(values: Array, masses: Array, levels: Array) -> Array:
    """Each is a mean over a narrow band of ranks, since one rank's derivative is only noise."""
    order = jnp.argsort(values)
    width = jnp.minimum(0.1 * jnp.minimum(levels, 1 - levels), 0.01)[:, None]
    t = jnp.clip((jnp.append(0, jnp.cumsum(masses[order])) - levels[:, None]) / width, -1, 1)
    parts = jnp.diff(0.75 * t - 0.25 * t**3, axis=1)
    return jnp.where(parts > 0, parts * values[order], 0).sum(axis=1)


def _why_no_mean(result: "Result", price: str, *, scaled: bool) -> str:
    function = taste_function(result)
    if not function.nears_zero(result._point.params, column_of(result, price), scaled=scaled):
        return ""
    if isinstance(function, ClassLikelihood):
        return (
            f"The coefficient of {price} is zero in a class, so a ratio to it has no mean. Use "
            "derive for the other classes' ratios."
        )
    cure = "make it fixed or negative_lognormal, or use wtp="
    if function.has_common_scale:
        is_money = price not in result.params
        cure = f"make {'the scale' if is_money else 'it'} fixed or lognormal"
    return (
        f"The coefficient of {price} comes arbitrarily near zero for some people, so a ratio to it "
        f"has no mean. For a mean, {cure}."
    )


def _require_an_effect(result: "Result", price: str) -> None:
    varies = any(f"{word}({price})" in result.params for word in ("sd", "spread"))
    if result.params.get(price) == 0 and not varies:
        raise ModelError(f"The coefficient of {price} is zero, so nothing has a value in money.")


def _ratios(
    result: "Result",
    price: str,
    names: str | Sequence[str] | None,
    moments: Sequence[str],
    levels: Sequence[float],
    errors: str | KrinskyRobb,
    *,
    caution: str = "",
    note: str = "",
) -> Derived:
    """``moments`` is the mean, or that and the standard deviation. A ``caution`` also warns."""
    cost, population = column_of(result, price), Population(result)
    every = [name for name in _specification(result).coefficient_names if name != price]
    names = every if names is None else [names] if isinstance(names, str) else list(names)
    columns = [column_of(result, name) for name in names]
    if not names:
        raise ModelError(f"The model has no coefficient but {price} to pay for.")
    _require_an_effect(result, price)
    divisor = population.divisor(price)
    cautions = [
        caution,
        *population.term_cautions(columns, cost, only_mean=not levels),
        divisor.caution(for_mean=bool(moments)),
    ]
    # Willingness-to-pay space divides by nothing, but a weak scale still spoils its intervals.
    weak_scale = population.scale_caution(for_mean=False)
    note = _joined(note, *cautions, divisor.note_on_signs(), weak_scale)

    def quantity(params: PyTree, is_rough: bool) -> Array:
        parts = []
        if moments:
            parts.append(population.wtp_moments(params, columns, cost)[:, : len(moments)])
        if levels:
            coefficients, masses = population(params, is_rough)
            ratios = (-coefficients[column] / coefficients[cost] for column in columns)
            parts.append(jnp.stack([_quantiles(one, masses, np.array(levels)) for one in ratios]))
        return jnp.hstack(parts).ravel()

    labels = [*moments, *(f"{100 * level:g}%" for level in levels)]
    index = pd.MultiIndex.from_product([names, labels])
    index = index if len(labels) > 1 else index.get_level_values(0)
    derived = propagated(result, quantity, index, errors, note=note)
    _warn(cautions, stacklevel=3)
    return derived


def willingness_to_pay(
    result: "Result",
    price: str,
    names: str | Sequence[str] | None = None,
    *,
    statistic: str = "mean",
    errors: str | KrinskyRobb = "delta",
) -> Derived:
    """Minus each coefficient over that of ``price``: its ``"mean"`` or ``"median"`` over people.

    Where the mean does not exist, it gives the median, and warns with the reason. It also warns
    if the attribute or the price enters other terms, or if the price's coefficient may be zero.
    """
    if statistic not in ("mean", "median"):
        raise ModelError(f"statistic must be 'mean' or 'median', not {statistic!r}.")
    if statistic == "median":
        return _ratios(result, price, names, [], [0.5], errors)
    if why := _why_no_mean(result, price, scaled=False):
        return _ratios(result, price, names, [], [0.5], errors, caution=f"These are medians. {why}")
    return _ratios(result, price, names, ["mean"], [], errors)


def wtp_distribution(
    result: "Result",
    price: str,
    names: str | Sequence[str] | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    errors: str | KrinskyRobb = "delta",
) -> Derived:
    """Quantiles of willingness to pay, after its mean and standard deviation if those exist."""
    levels = np.ravel(quantiles).tolist()
    if not (levels and all(0 < level < 1 for level in levels)):
        raise ModelError(f"quantiles must lie between 0 and 1, such as [0.5], not {quantiles!r}.")
    note = _why_no_mean(result, price, scaled=False)
    moments = [] if note else ["mean", "std dev"]
    return _ratios(result, price, names, moments, levels, errors, note=note)


class _Surplus(eqx.Module):
    cost: int = eqx.field(static=True)
    is_median: bool = eqx.field(static=True)

    def _points(
        self, function: HasTastes, params: PyTree, unit: PyTree, uniforms: Array
    ) -> tuple[Float[Array, "column point"], Float[Array, " point"]]:
        if not self.is_median:
            return function.tilted_tastes(params, unit, uniforms, self.cost)
        coefficients, logs = function.tastes(params, unit, uniforms)
        return coefficients, jnp.exp(logs)

    def __call__(
        self, function: ModelFunction, params: PyTree, pair: PyTree, uniforms: Array
    ) -> Float[Array, "case 1"]:
        assert isinstance(function, HasTastes)
        (after, _), (before, weights) = (self._points(function, params, u, uniforms) for u in pair)
        new = function.best_utility(params, pair[0], after, uniforms)
        old = function.best_utility(params, pair[1], before, uniforms)
        gains = (old - new) / before[self.cost]
        if not self.is_median:
            return gains @ weights[:, None]
        return jax.vmap(_quantiles, (0, None, None))(gains, weights, jnp.array([0.5]))


def surplus_change(
    result: "Result",
    price: str,
    data: ChoiceData,
    *,
    relative_to: ChoiceData | None = None,
    errors: str | KrinskyRobb = "delta",
    n_draws: int = 4096,
) -> Derived:
    """The gain for each case, in units of ``price``, of ``data`` over the fitted data.

    ``relative_to`` names another baseline. Both need the same cases, and their alternatives may
    differ. Where the mean over tastes does not exist, each case gives its median, with a warning.
    """
    cost, spec = column_of(result, price), _specification(result)
    _require_an_effect(result, price)
    if others := spec.design.terms_like(price):
        raise ModelError(
            f"Surplus needs utility to be linear in {price}, but it also enters {others[0]}."
        )
    before = result._found.data if relative_to is None else relative_to
    n_dims = taste_function(result).taste_dims
    new, old = (Averager(spec, one, n_draws, n_dims) for one in (data, before))
    if not (data.cases.equals(before.cases) and data.units.equals(before.units)):
        raise DataError(
            "A change in surplus compares the same cases under two scenarios. Build both data sets "
            "with the same case and person columns."
        )
    warn_if_unread(spec, data, before, stacklevel=2)
    why, population = _why_no_mean(result, price, scaled=True), Population(result)
    divisor = population.divisor(price)
    cautions = [
        why and f"This is the mean of each case's median. {why}",
        population.terms.surplus_caution(cost),
        divisor.caution(for_mean=not why),
        population.scale_caution(for_mean=not why),
    ]
    note = _joined(*cautions, divisor.note_on_signs())

    def quantity(params: PyTree, is_rough: bool) -> Array:
        return old.mean(_Surplus(cost, bool(why)), params, (new.arrays, old.arrays), is_rough)

    derived = propagated(result, quantity, pd.Index(["surplus"]), errors, note=note)
    _warn(cautions, stacklevel=2)
    return derived
