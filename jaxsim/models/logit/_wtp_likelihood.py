"""The logit in willingness-to-pay space: utility is ``scale * (x @ wtp - price)``."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._functions import AdaptedLikelihood
from jaxsim.models.logit._adapted_scale import AdaptedScale
from jaxsim.models.logit._logit_likelihood import LogitLikelihood, logit_derivatives
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    PerDraw,
    Rivals,
    pair_numbers,
    panel_terms,
)


class WtpLikelihood(LogitLikelihood):
    """The mixing describes each willingness to pay, and the scale in the price's column.

    The scale always has a row of the mixing, without loadings where it is not random.
    """

    price: int = eqx.field(static=True)
    """The price's column."""

    @property
    def methods(self) -> tuple[str, ...]:
        # With a random scale, the moments can give a correlation far too small a standard error.
        return ("msl", "mss") if self._has_random_scale else ("msl", "mss", "msm")

    @property
    def _has_random_scale(self) -> bool:
        return any(self.mixing.columns[row] == self.price for row, _ in self.mixing.entries)

    @property
    def is_linear(self) -> bool:
        return False

    def adapted(self) -> AdaptedLikelihood | None:
        is_funnel = self._has_random_scale and self.n_dims > 1
        return AdaptedScale(self) if is_funnel else super().adapted()

    def _scaled(self, values: Float[Array, "column *draw"]) -> Float[Array, "column *draw"]:
        return values[self.price] * values.at[self.price].set(-1)

    def in_columns(
        self, random: Float[Array, "row draw"], fixed: Float[Array, " fixed"]
    ) -> Float[Array, "column draw"]:
        return self._scaled(super().in_columns(random, fixed))

    def _log_probabilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        return self.log_probabilities(unit, self.in_columns(random, fixed))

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

    def terms(self, unit: PyTree, *, concave: bool = False) -> Callable[[Array, Array], PerDraw]:
        row = self.mixing.columns.index(self.price)
        return functools.partial(_scaled_terms, self.rivals(unit), row, concave)

    def located_means(self) -> tuple[int, ...]:
        raise ModelError(
            "A model with wtp has no single linear index to replace. Leave that option out, and "
            "write its terms in the mean function."
        )

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        if self.n_dims:
            return super().derivatives(params, unit, uniforms)
        mean = params["mean"]
        value, score, hessian = logit_derivatives(self._scaled(mean), unit)
        jacobian = jax.jacfwd(self._scaled)(mean)
        curvature = jax.hessian(lambda x: score @ self._scaled(x))(mean)
        return value, score @ jacobian, jacobian.T @ hessian @ jacobian + curvature


def _scaled_terms(
    rivals: Rivals,
    row: int,
    concave: bool,
    random: Float[Array, "random draw"],
    fixed: Float[Array, " fixed"],
) -> PerDraw:
    """The logit's derivatives, carried to the scale (``random[row]``) and each willingness to pay.

    The fixed terms join the price in one column, whose coefficient is the scale. Their own columns
    stay, with coefficients of zero, so the Hessian among them is still not kept for each draw.
    ``concave`` leaves out the curvature of the product.
    """
    n_random, scale = len(random), random[row]
    money = rivals.x[..., n_random:] @ fixed - rivals.x[..., row]
    rivals = rivals._replace(x=rivals.x.at[..., row].set(money))
    # How the random columns' coefficients move with the scale.
    direction = random.at[row].set(1)
    draw = panel_terms(rivals, scale * direction, jnp.zeros_like(fixed))

    numbers = pair_numbers(n_random, len(fixed))
    along = functools.reduce(
        jnp.add, (draw.hessian[numbers[k]] * direction[k] for k in range(n_random))
    )
    with_scale = scale * along + (0 if concave else draw.score)
    with_scale = with_scale.at[row].set((along[:n_random] * direction).sum(axis=0))
    partner = np.full(len(draw.hessian), -1)
    partner[numbers[row]] = np.arange(len(numbers))
    hessian = jnp.where((partner >= 0)[:, None], with_scale[partner], scale**2 * draw.hessian)
    score = (scale * draw.score).at[row].set((draw.score[:n_random] * direction).sum(axis=0))
    among_fixed = draw.shared_hessian
    rest = None if among_fixed is None else lambda weights: among_fixed(weights * scale**2)
    return PerDraw(draw.value, score, hessian, rest)
