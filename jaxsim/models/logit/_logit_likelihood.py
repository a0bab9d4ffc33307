"""One unit's logit and mixed logit log-likelihood, plain and tuned."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, Parameter
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.mixture._marginals import LOGNORMAL_SIGNS, Marginal
from jaxsim.models.mixture._mixing import Mixing, with_two_derivatives
from jaxsim.models.mixture._tastes import LogitMixture, Tastes
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    PerDraw,
    Placement,
    Rivals,
    affine_derivatives,
    chain,
    log_choice_probabilities,
    log_mean_exp,
    panel_terms,
    single_case_terms,
)


class LogitLikelihood(LogitMixture):
    """A unit is ``{"x": (case, alternative, column), "available", "choice"}``."""

    mixing: Mixing = eqx.field(static=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.mixing.parameters

    @property
    def n_dims(self) -> int:
        return len(self.mixing.dims)

    @property
    def n_means(self) -> int:
        return self.mixing.n_means

    @property
    def is_linear(self) -> bool:
        """Whether utility is linear in the latent coefficients."""
        return self.mixing.is_linear

    def located_means(self) -> tuple[int, ...]:
        return self.mixing.located

    def report(self, stored: Array) -> Array:
        return self.mixing.report(stored)

    def store(self, reported: Array) -> Array:
        return self.mixing.store(reported)

    def width(self, data: PyTree) -> int:
        _, n_cases, n_alternatives, n_columns = data["x"].shape
        if n_cases == 1 and self.is_linear and n_alternatives <= n_columns + 1:
            return n_alternatives**2 + self.n_dims**2
        return min(n_cases, 16) * (2 * n_alternatives + n_columns) + len(self.mixing.columns) ** 2

    def adapted(self) -> AdaptedLikelihood | None:
        return AdaptedLogit(self) if self.n_dims else None

    @property
    def has_kinks(self) -> bool:
        return "censored_normal" in self.mixing.kinds

    def adapts_by_default(self, data: PyTree) -> bool:
        # One choice says too little about a person's tastes to repay the cost.
        return data["x"].shape[1] > 1

    def place(self, params: PyTree) -> Placement:
        """The location and loadings side by side, and the coefficients that are not random."""
        mixing, mean = self.mixing, params["mean"]
        matrix = jnp.column_stack([mixing.location(mean), mixing.loadings(params["scale"])])
        fixed = mean[np.array(mixing.fixed_columns, dtype=int)]
        return Placement(matrix, fixed, jnp.zeros((), mean.dtype))

    def rivals(self, unit: PyTree) -> Rivals:
        order = np.array([*self.mixing.columns, *self.mixing.fixed_columns])
        return Rivals.of(unit["x"][..., order], unit["choice"], unit["available"])

    def terms(self, unit: PyTree, *, concave: bool = False) -> Callable[[Array, Array], PerDraw]:
        """``per_draw`` with its derivatives. A logit is concave whether or not that is asked."""
        return functools.partial(panel_terms, self.rivals(unit))

    def in_columns(
        self, random: Float[Array, "row draw"], fixed: Float[Array, " fixed"]
    ) -> Float[Array, "column draw"]:
        """The coefficients on the columns of ``unit["x"]``."""
        every = jnp.concatenate([random, jnp.repeat(fixed[:, None], random.shape[1], axis=1)])
        return every[np.argsort([*self.mixing.columns, *self.mixing.fixed_columns])]

    def factors_of(self, column: int, *, scaled: bool = True) -> tuple[int, ...]:
        """The columns of the mixing whose values make up this column's coefficient."""
        return (column,)

    def _drawn(self, params: PyTree, uniforms: Array) -> tuple[Array, Array]:
        matrix, fixed, _ = self.place(params)
        latent = matrix[:, :1] + matrix[:, 1:] @ self.mixing.base(uniforms.T)
        return self.mixing.link(latent), fixed

    def _log_probabilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        mixing, x = self.mixing, unit["x"]
        utility = x[..., np.array(mixing.fixed_columns, dtype=int)] @ fixed + unit.get("offset", 0)
        utility = utility[:, :, None]
        if mixing.columns:
            utility = utility + x[..., np.array(mixing.columns)] @ random
        return log_choice_probabilities(utility, unit["available"])

    def per_draw(self, unit: PyTree, random: Array, fixed: Array) -> Float[Array, " draw"]:
        """The log probability of the unit's choices under each draw of the coefficients."""
        logs = self._log_probabilities(unit, random, fixed)
        chosen = unit["choice"][:, None] == jnp.arange(logs.shape[1])
        return jnp.where(chosen[:, :, None], logs, 0).sum(axis=(0, 1))

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        return log_mean_exp(self.per_draw(unit, *self._drawn(params, uniforms)))

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        return jnp.exp(self._log_probabilities(unit, *self._drawn(params, uniforms))).mean(axis=2)

    def tastes(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        return Tastes.equally_likely(self.in_columns(*self._drawn(params, uniforms)))

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        return self.mixing.marginal(params["mean"], params["scale"], column)

    def tilted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Array, price: int
    ) -> tuple[Array, Array]:
        """Importance sampling from a mixture of normals, with one for each lognormal tail.

        In money, each term of utility and its noise grow at most as some ``exp(tilt @ z)``. The
        mean of that comes from near ``z = tilt``, so a copy of the draws is moved there.
        """
        mixing, (matrix, fixed, _) = self.mixing, self.place(params)
        factors = [self.factors_of(column) for column in range(unit["x"].shape[-1])]
        is_lognormal = np.isin(mixing.kinds, list(LOGNORMAL_SIGNS))
        powers = np.array([np.isin(mixing.columns, one) & is_lognormal for one in (*factors, ())])
        if not powers.any():
            return super().tilted_tastes(params, unit, uniforms, price)
        tilts = np.unique(powers.astype(int) - powers[price], axis=0) @ matrix[:, 1:]
        z = (mixing.base(uniforms.T)[:, None] + tilts.T[:, :, None]).reshape(self.n_dims, -1)
        log_ratios = tilts @ z - (tilts**2).sum(axis=1, keepdims=True) / 2
        weights = jnp.exp(-jax.nn.logsumexp(log_ratios, axis=0)) / len(uniforms)
        # The median tastes take up the rest of the weight. Dividing by its sum would add a bias.
        latent = matrix[:, :1] + matrix[:, 1:] @ jnp.pad(z, ((0, 0), (0, 1)))
        return self.in_columns(mixing.link(latent), fixed), jnp.append(weights, 1 - weights.sum())

    def posterior(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        if not self.n_dims:
            return self.tastes(params, unit, uniforms)
        adapted: Any = self.adapted()
        fitted = Adapted(unit, jax.lax.stop_gradient(adapted.propose(params, unit)))
        _, random, logs = adapted.weighted_draws(params, fitted, uniforms)
        return Tastes(self.in_columns(random, self.place(params).shared), jax.nn.log_softmax(logs))

    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        factors = self.factors_of(column, scaled=scaled)
        return any(self.mixing.nears_zero(params["mean"], params["scale"], k) for k in factors)

    def n_shocks(self, unit: PyTree) -> int:
        return self.n_dims + unit["available"].size

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        tastes, noise = uniforms[None, : self.n_dims], uniforms[self.n_dims :]
        logs = self._log_probabilities(unit, *self._drawn(params, tastes))[:, :, 0]
        return logs - jnp.log(-jnp.log(noise)).reshape(logs.shape)

    @property
    def methods(self) -> tuple[str, ...]:
        return "msl", "mss", "msm", "sem"

    def utility_moments(self, params: PyTree, unit: PyTree) -> tuple[Array, Array]:
        """Each case's utilities and their covariance, to first order in the random terms."""
        matrix, fixed, _ = self.place(params)

        def utility(latent: Float[Array, " row"]) -> Float[Array, "case alternative"]:
            return unit["x"] @ self.in_columns(self.mixing.link(latent[:, None]), fixed)[:, 0]

        loadings = jax.jacfwd(utility)(matrix[:, 0]) @ matrix[:, 1:]
        return utility(matrix[:, 0]), loadings @ loadings.swapaxes(1, 2)

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The value, score and Hessian."""
        mixing = self.mixing
        if not mixing.columns:
            return logit_derivatives(params["mean"], unit)
        rivals, (flat, unravel) = self.rivals(unit), ravel_pytree(params)
        (n_rivals, n_cases, n_columns), n_random = rivals.x.shape, len(mixing.columns)
        terms = self.terms(unit)
        # A cross-section often has fewer utilities than coefficients.
        direct = n_cases == 1 and self.is_linear and n_rivals <= n_columns

        def place(flat: Array) -> Placement:
            matrix, fixed, constant = self.place(unravel(flat))
            if not direct:
                return Placement(matrix, fixed, constant)
            below = jnp.pad(fixed[:, None], ((0, 0), (0, matrix.shape[1] - 1)))
            return Placement(rivals.x[:, 0] @ jnp.concatenate([matrix, below]), fixed[:0], constant)

        def integrand(latent: Array, fixed: Array) -> PerDraw:
            if direct:
                return single_case_terms(latent, rivals.available[:, 0])
            if mixing.is_linear:
                return terms(latent, fixed)
            coefficients, slope, curvature = with_two_derivatives(mixing.link, latent)
            draw, rows = terms(coefficients, fixed), np.arange(n_random)
            return chain(
                draw, n_random, rows, slope, (rows, rows, curvature * draw.score[:n_random])
            )

        def features(block: Array) -> tuple[Array, int]:
            return mixing.base(block.T), 0

        blocks = DrawBlocks.of(uniforms)
        return affine_derivatives(place, flat, features, integrand, blocks, is_linear=True)


class AdaptedLogit(AdaptedMixture):
    @property
    def mixing(self) -> Mixing:
        return self.inner.mixing

    def place(self, params: PyTree, unit: PyTree) -> Placement:
        return self.inner.place(params)

    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        return self.inner.per_draw(unit, random, shared)

    def terms(self, unit: PyTree) -> Callable[[Array, Array], PerDraw]:
        return self.inner.terms(unit)

    def concave_terms(self, unit: PyTree) -> Callable[[Array, Array], PerDraw]:
        return self.inner.terms(unit, concave=True)

    def width(self, data: Adapted) -> int:
        return self.inner.width(data.unit) + 4 * self.n_dims**2


def logit_derivatives(coefficients: Array, unit: PyTree) -> tuple[Array, Array, Array]:
    chosen = (unit["choice"][:, None] == jnp.arange(unit["x"].shape[1]))[:, :, None]
    # Differencing first makes a regressor that is constant within cases exactly zero.
    x = unit["x"] - jnp.where(chosen, unit["x"], 0).sum(axis=1, keepdims=True)
    logs = log_choice_probabilities((x @ coefficients)[:, :, None], unit["available"])
    p = jnp.where(unit["available"][:, :, None], jnp.exp(logs), 0)
    mean = (p * x).sum(axis=1, keepdims=True)
    hessian = -jnp.einsum("tja,tjb->ab", p * (x - mean), x - mean)
    return jnp.where(chosen, logs, 0).sum(), -mean.sum(axis=(0, 1)), hessian
