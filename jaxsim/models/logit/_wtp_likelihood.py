"""The logit in willingness-to-pay space: utility is ``scale * (x @ wtp - price)``."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._rounded import Rounded
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.models.mixture._mixture import MixtureLikelihood, Terms
from jaxsim.models.mixture._rounding import rounded_mixing
from jaxsim.simulators import PerDraw, Rivals, pair_numbers, panel_terms, take


class WtpLikelihood(LogitLikelihood):
    """The mixing describes each willingness to pay, and the scale in the price's column.

    The scale always has a row of the mixing, without loadings where it is not random.
    """

    price: int = eqx.field(static=True)
    """The price's column."""

    @property
    def methods(self) -> tuple[str, ...]:
        # With a random scale, the moments can give a correlation far too small a standard error.
        has_moments = not self._has_random_scale and self.kernel is None
        return ("msl", "mss", *["msm"] * has_moments)

    @property
    def _has_random_scale(self) -> bool:
        return any(self.mixing.columns[row] == self.price for row, _ in self.mixing.entries)

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def is_nearly_concave(self) -> bool:
        return self.mixing.is_linear and not (self._has_random_scale or self.mixing.bounded)

    def rounded(self) -> Rounded | None:
        if self.n_means > self.mixing.n_means:
            return None
        mixing, columns, places = rounded_mixing(self.mixing, may_add_rows=False)
        function = WtpLikelihood(mixing, int(places[self.price]))
        return Rounded(function, columns, places, skips_padding=True)

    def in_columns(
        self, random: Float[Array, "row draw"], shared: Float[Array, " shared"]
    ) -> Float[Array, "column draw"]:
        values = super().in_columns(random, shared)
        is_money = np.arange(len(values)) < self.mixing.n_columns - len(self.mixing.standard)
        return jnp.where(is_money[:, None], values[self.price], 1) * values.at[self.price].set(-1)

    def _drawn_utilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        return self.utilities(unit, self.in_columns(random, fixed))

    def factors_of(self, column: int, *, scaled: bool = True) -> tuple[int, ...]:
        return (column,) * (column != self.price) + (self.price,) * scaled

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        if column == self.price:
            return Marginal.constant(-jnp.ones(1))
        return super().marginal(params, unit, column)

    @property
    def has_common_scale(self) -> bool:
        return True

    def common_scale(self, params: PyTree, unit: PyTree) -> Marginal:
        return super().marginal(params, unit, self.price)

    def terms(self, unit: PyTree) -> Terms:
        if self.kernel is not None:
            return MixtureLikelihood.terms(self, unit)
        row = self.mixing.columns.index(self.price)
        return functools.partial(_scaled_terms, self.rivals(unit), row)

    def located_means(self) -> tuple[int, ...]:
        raise ModelError(
            "A model with wtp has no single linear index to replace. Leave that option out, and "
            "write its terms in the mean function."
        )


def _scaled_terms(
    rivals: Rivals,
    row: int,
    random: Float[Array, "random draw"],
    fixed: Float[Array, " fixed"],
) -> PerDraw:
    """The logit's derivatives, carried to the scale (``random[row]``) and each willingness to pay.

    The fixed terms join the price in one column, whose coefficient is the scale. Their own columns
    stay, with coefficients of zero, so the Hessian among them is still not kept for each draw.
    """
    n_random, scale = len(random), random[row]
    money = rivals.x[..., n_random:] @ fixed - rivals.x[..., row]
    rivals = rivals._replace(x=rivals.x.at[..., row].set(money))
    # How the random columns' coefficients move with the scale.
    direction = jnp.where((np.arange(n_random) == row)[:, None], 1, random)
    draw = panel_terms(rivals, scale * direction, jnp.zeros_like(fixed))

    numbers = pair_numbers(n_random, len(fixed))
    products = take(draw.hessian, numbers[:n_random]) * direction[:, None]
    # As products with ones these sums are made once. XLA would fuse plain ones into each reader.
    along = jnp.einsum("k,kvr->vr", jnp.ones_like(direction[:, 0]), products)
    both = jnp.stack([along, draw.score])[:, :n_random] * direction
    bend, slope = jnp.einsum("k,nkr->nr", jnp.ones_like(direction[:, 0]), both)
    is_scale = (np.arange(len(numbers)) == row)[:, None]
    with_scale = jnp.where(is_scale, bend, scale * along + draw.score)
    partner = np.full(len(draw.hessian), -1)
    partner[numbers[row]] = np.arange(len(numbers))
    of_scale = take(with_scale, np.maximum(partner, 0))
    hessian = jnp.where((partner >= 0)[:, None], of_scale, scale**2 * draw.hessian)
    score = jnp.where(is_scale, slope, scale * draw.score)
    among_fixed = draw.shared_hessian
    rest = None if among_fixed is None else lambda weights: among_fixed(weights * scale**2)
    return PerDraw(draw.value, score, hessian, rest)
