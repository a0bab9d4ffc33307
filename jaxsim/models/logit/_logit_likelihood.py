"""One unit's logit and mixed logit log-likelihood, plain and tuned."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._rounded import Rounded
from jaxsim.models.mixture._marginals import LOGNORMAL_SIGNS, Marginal
from jaxsim.models.mixture._mixture import MixtureLikelihood, Terms
from jaxsim.models.mixture._rounding import rounded_mixing
from jaxsim.models.mixture._tastes import LogitMixture, of_choices
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    PerDraw,
    Placement,
    Rivals,
    affine_derivatives,
    log_choice_probabilities,
    mean_probabilities,
    panel_terms,
    single_case_terms,
)


class LogitLikelihood(MixtureLikelihood, LogitMixture):
    """A unit is ``{"x": (case, alternative, column), "available", "choice"}``."""

    @property
    def is_linear(self) -> bool:
        """Whether utility is linear in the latent coefficients."""
        return self.mixing.is_linear

    @property
    def is_concave(self) -> bool:
        return self.is_linear and not self.mixing.bounded

    def located_means(self) -> tuple[int, ...]:
        if self.mixing.shifts is not None:
            raise ModelError(
                "A model with shifts has no single linear index to replace. Leave that option out, "
                "and write its terms in the mean function."
            )
        return self.mixing.located

    def width(self, data: PyTree) -> int:
        _, n_cases, n_alternatives, n_columns = data["x"].shape
        if n_cases == 1 and self.is_linear and n_alternatives <= n_columns + 1:
            return n_alternatives**2 + self.n_dims**2
        return min(n_cases, 16) * (2 * n_alternatives + n_columns) + len(self.mixing.columns) ** 2

    def adapts_by_default(self, data: PyTree) -> bool:
        # One choice says too little about a person's tastes to repay the cost.
        return data["available"].shape[1] > 1

    def rounded(self) -> Rounded | None:
        # A subclass may read the columns in its own way.
        if type(self) is not LogitLikelihood or self.mixing.shifts is not None:
            return None
        mixing, columns, places = rounded_mixing(self.mixing, may_add_rows=True)
        function = _WithIdleDims(mixing, np.array(self.n_dims, np.int32))
        return Rounded(function, columns, places, skips_padding=True)

    def rivals(self, unit: PyTree) -> Rivals:
        order = np.array([*self.mixing.columns, *self.mixing.fixed_columns])
        return Rivals.of(unit["x"][..., order], unit["choice"], unit["available"])

    def terms(self, unit: PyTree) -> Terms:
        return functools.partial(panel_terms, self.rivals(unit))

    def factors_of(self, column: int, *, scaled: bool = True) -> tuple[int, ...]:
        """The columns of the mixing whose values make up this column's coefficient."""
        return (column,)

    def _drawn_utilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        mixing, x = self.mixing, unit["x"]
        utility = x[..., np.array(mixing.fixed_columns, dtype=int)] @ fixed + unit.get("offset", 0)
        utility = utility[:, :, None]
        if mixing.columns:
            utility = utility + x[..., np.array(mixing.columns)] @ random
        return utility

    def _log_probabilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        utilities = self._drawn_utilities(unit, random, fixed)
        return log_choice_probabilities(utilities, unit["available"])

    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        return of_choices(unit, self._log_probabilities(unit, random, shared))

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        utilities = self._drawn_utilities(unit, *self.drawn(params, unit, uniforms))
        return mean_probabilities(utilities, unit["available"])

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        mean = self.mixing.own_mean(params["mean"], unit)
        return self.mixing.marginal(mean, params["scale"], column)

    def tilted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Array, price: int
    ) -> tuple[Array, Array]:
        """Importance sampling from a mixture of normals, with one for each lognormal tail.

        In money, each term of utility and its noise grow at most as some ``exp(tilt @ z)``. The
        mean of that comes from near ``z = tilt``, so a copy of the draws is moved there.
        """
        mixing = self.mixing
        n_columns = len(mixing.columns) + len(mixing.fixed_columns)
        factors = [self.factors_of(column) for column in range(n_columns)]
        is_lognormal = np.isin(mixing.kinds, list(LOGNORMAL_SIGNS))
        powers = np.array([np.isin(mixing.columns, one) & is_lognormal for one in (*factors, ())])
        if not powers.any():
            return super().tilted_tastes(params, unit, uniforms, price)
        return self._tilted(params, unit, uniforms, powers.astype(int) - powers[price])

    def _tilted(
        self, params: PyTree, unit: PyTree, uniforms: Array, powers: Int[np.ndarray, "term row"]
    ) -> tuple[Array, Array]:
        """For the means of terms that are these powers of the lognormal coefficients."""
        mixing, (matrix, fixed, _) = self.mixing, self.place(params, unit)
        tilts = np.unique(powers, axis=0) @ matrix[:, 1:]
        z = (mixing.base(uniforms.T)[:, None] + tilts.T[:, :, None]).reshape(self.n_dims, -1)
        log_ratios = tilts @ z - (tilts**2).sum(axis=1, keepdims=True) / 2
        weights = jnp.exp(-jax.nn.logsumexp(log_ratios, axis=0)) / len(uniforms)
        # The median tastes take up the rest of the weight. Dividing by its sum would add a bias.
        latent = matrix[:, :1] + matrix[:, 1:] @ jnp.pad(z, ((0, 0), (0, 1)))
        return self.in_columns(mixing.link(latent), fixed), jnp.append(weights, 1 - weights.sum())

    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        factors = self.factors_of(column, scaled=scaled)
        return any(self.mixing.nears_zero(params["mean"], params["scale"], k) for k in factors)

    def n_shocks(self, unit: PyTree) -> int:
        return self.n_dims + unit["available"].size

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        tastes, noise = uniforms[None, : self.n_dims], uniforms[self.n_dims :]
        logs = self._log_probabilities(unit, *self.drawn(params, unit, tastes))[:, :, 0]
        return logs - jnp.log(-jnp.log(noise)).reshape(logs.shape)

    @property
    def methods(self) -> tuple[str, ...]:
        return ("msl", "mss", "msm", *["sem"] * (self.mixing.shifts is None))

    def utility_moments(self, params: PyTree, unit: PyTree) -> tuple[Array, Array]:
        """Each case's utilities and their covariance, to first order in the random terms."""
        matrix, fixed, _ = self.place(params, unit)

        def utility(latent: Float[Array, " row"]) -> Float[Array, "case alternative"]:
            coefficients = self.in_columns(self.mixing.link(latent[:, None]), fixed)
            return self.utilities(unit, coefficients)[:, :, 0]

        loadings = jax.jacfwd(utility)(matrix[:, 0]) @ matrix[:, 1:]
        return utility(matrix[:, 0]), loadings @ loadings.swapaxes(1, 2)

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        if not self.n_dims:
            return self._exact_derivatives(params, unit)
        n_cases, n_alternatives, n_columns = unit["x"].shape
        if n_cases > 1 or not self.is_linear or n_alternatives > n_columns + 1:
            return super().derivatives(params, unit, uniforms)
        # A cross-section often has fewer utilities than coefficients.
        rivals, (flat, unravel) = self.rivals(unit), ravel_pytree(params)

        def place(flat: Array) -> Placement:
            matrix, fixed, constant = self.place(unravel(flat), unit)
            below = jnp.pad(fixed[:, None], ((0, 0), (0, matrix.shape[1] - 1)))
            return Placement(rivals.x[:, 0] @ jnp.concatenate([matrix, below]), fixed[:0], constant)

        def integrand(utilities: Array, *_: Array) -> PerDraw:
            return single_case_terms(utilities, rivals.available[:, 0])

        def features(block: Array) -> tuple[Array, int]:
            return self.mixing.base(block.T), 0

        blocks = DrawBlocks.of(uniforms)
        return affine_derivatives(place, flat, features, integrand, blocks, is_linear=True)

    def _exact_derivatives(self, params: PyTree, unit: PyTree) -> Derivatives:
        mean = params["mean"]
        if self.is_linear and self.mixing.shifts is None:
            return logit_derivatives(mean, unit)

        def coefficients(mean: Array) -> Float[Array, " column"]:
            none = jnp.zeros((1, 0), mean.dtype)
            return self.tastes({**params, "mean": mean}, unit, none).coefficients[:, 0]

        value, score, hessian = logit_derivatives(coefficients(mean), unit)
        jacobian = jax.jacfwd(coefficients)(mean)
        curvature = jax.hessian(lambda x: score @ coefficients(x))(mean)
        return value, score @ jacobian, jacobian.T @ hessian @ jacobian + curvature


class _WithIdleDims(LogitLikelihood):
    n_used: Int[Array | np.ndarray, ""]

    @property
    def n_used_dims(self) -> Int[Array, ""]:
        return jnp.asarray(self.n_used)


def logit_derivatives(coefficients: Array, unit: PyTree) -> tuple[Array, Array, Array]:
    chosen = (unit["choice"][:, None] == jnp.arange(unit["x"].shape[1]))[:, :, None]
    # Differencing first makes a regressor that is constant within cases exactly zero.
    x = unit["x"] - jnp.where(chosen, unit["x"], 0).sum(axis=1, keepdims=True)
    logs = log_choice_probabilities((x @ coefficients)[:, :, None], unit["available"])
    p = jnp.where(unit["available"][:, :, None], jnp.exp(logs), 0)
    mean = (p * x).sum(axis=1, keepdims=True)
    hessian = -jnp.einsum("tja,tjb->ab", p * (x - mean), x - mean)
    return jnp.where(chosen, logs, 0).sum(), -mean.sum(axis=(0, 1)), hessian
