"""One unit's logit and mixed logit log-likelihood, plain and tuned."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._rounded import Rounded
from jaxsim.models.logit._kernel import Kernel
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
    case_terms,
    linear_derivatives,
    log_choice_probabilities,
    mean_probabilities,
    panel_terms,
    single_case_terms,
)


class LogitLikelihood(MixtureLikelihood, LogitMixture):
    """A unit is ``{"x": (case, alternative, column), "available", "choice"}``.

    A kernel's values are the mixing's first ancillary parameters.
    """

    kernel: Kernel | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def is_linear(self) -> bool:
        """Whether utility is linear in the latent coefficients."""
        return self.mixing.is_linear

    @property
    def is_concave(self) -> bool:
        return self.is_nearly_concave and not (self.kernel and self.kernel.n_nests)

    @property
    def is_nearly_concave(self) -> bool:
        return self.is_linear and not self.mixing.bounded

    @property
    def has_short_sums(self) -> bool:
        return self.kernel is not None and self.n_dims > 0

    def _converted(self, values: Array, convert: Callable[[Kernel, Array], Array]) -> Array:
        if self.kernel is None or not self.kernel.shared_out:
            return values
        own = slice(first := self.mixing.ancillary.start, first + self.kernel.size)
        return values.at[own].set(convert(self.kernel, values[own]))

    def report(self, stored: Array) -> Array:
        return self._converted(super().report(stored), Kernel.report)

    def store(self, reported: Array) -> Array:
        return self._converted(super().store(reported), Kernel.store)

    def located_means(self) -> tuple[int, ...]:
        if self.mixing.shifts is not None:
            raise ModelError(
                "A model with shifts has no single linear index to replace. Leave that option out, "
                "and write its terms in the mean function."
            )
        return (*self.mixing.located, *range(self.n_means)[self.mixing.ancillary])

    def width(self, data: PyTree) -> int:
        _, n_cases, n_alternatives, n_columns = data["x"].shape
        if self.kernel is not None:
            return n_cases * (n_alternatives + self.kernel.size) ** 2 + n_columns**2
        if n_cases == 1 and self.is_linear and n_alternatives <= n_columns + 1:
            return n_alternatives**2 + self.n_dims**2
        return min(n_cases, 16) * (2 * n_alternatives + n_columns) + len(self.mixing.columns) ** 2

    def adapts_by_default(self, data: PyTree) -> bool:
        # One choice says too little about a person's tastes to repay the cost.
        return data["available"].shape[1] > 1

    def rounded(self) -> Rounded | None:
        # A subclass may read the columns in its own way.
        if type(self) is not LogitLikelihood or self.n_means > self.mixing.n_means:
            return None
        mixing, columns, places = rounded_mixing(self.mixing, may_add_rows=True)
        function = _WithIdleDims(mixing, np.array(self.n_dims, np.int32))
        return Rounded(function, columns, places, skips_padding=True)

    def rivals(self, unit: PyTree) -> Rivals:
        order = np.array(self.mixing.random_first)
        return Rivals.of(unit["x"][..., order], unit["choice"], unit["available"])

    def terms(self, unit: PyTree) -> Terms:
        if self.kernel is not None:
            return functools.partial(self._kernel_terms, self.kernel, unit)
        return functools.partial(panel_terms, self.rivals(unit))

    def _kernel_terms(self, kernel: Kernel, unit: PyTree, random: Array, shared: Array) -> PerDraw:
        """The indices are the utilities, less the first, and the kernel's values."""
        x = unit["x"].swapaxes(0, 1)
        x = jnp.pad(x[1:] - x[0], ((0, 0), (0, 0), (0, kernel.size)))
        own = np.eye(kernel.size, x.shape[2], self.mixing.n_columns, x.dtype)[:, None]
        design = jnp.concatenate([x, jnp.broadcast_to(own, (kernel.size, *x.shape[1:]))])
        order = np.array(self.mixing.random_first)
        chosen = (unit["choice"] == jnp.arange(len(x) + 1)[:, None]) & unit["available"].T

        def log_density(indices: Float[Array, "index case draw"]) -> Float[Array, "case draw"]:
            utilities = jnp.pad(indices[: len(x)], ((1, 0), (0, 0), (0, 0)))
            logs, _ = kernel(utilities, indices[len(x) :], unit)
            return (chosen[:, :, None] * logs).sum(axis=0)

        return case_terms(log_density, design[..., order], random, shared)

    def conditional(self, coefficients: Float[Array, " column"], unit: PyTree) -> Float[Array, ""]:
        return of_choices(unit, self.log_probabilities(unit, coefficients[:, None]))[0]

    def _of_kernel(self, kernel: Kernel, coefficients: Array) -> Float[Array, "ancillary 1 draw"]:
        return coefficients[self.mixing.n_columns :][: kernel.size, None]

    def log_shares(self, unit: PyTree, utilities: Array, coefficients: Array) -> Array:
        if (kernel := self.kernel) is None:
            return super().log_shares(unit, utilities, coefficients)
        offered = unit["available"][:, :, None]
        utilities = jnp.where(offered, utilities, 0).swapaxes(0, 1)
        logs, _ = kernel(utilities, self._of_kernel(kernel, coefficients), unit)
        return jnp.where(offered, logs.swapaxes(0, 1), -jnp.inf)

    def best_utility(
        self, params: PyTree, unit: PyTree, coefficients: Array, uniforms: Array
    ) -> Array:
        if (kernel := self.kernel) is None:
            return super().best_utility(params, unit, coefficients, uniforms)
        values = self._of_kernel(kernel, coefficients)
        _, logsum = kernel(self.utilities(unit, coefficients).swapaxes(0, 1), values, unit)
        return logsum / kernel.scale(values, unit)

    def factors_of(self, column: int, *, scaled: bool = True) -> tuple[int, ...]:
        """The columns of the mixing whose values make up this column's coefficient."""
        return (column,)

    def _drawn_utilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        mixing, x = self.mixing, unit["x"]
        columns = np.array([k for k in mixing.fixed_columns if k < mixing.n_means], dtype=int)
        utility = (x[..., columns] @ fixed[: len(columns)] + unit.get("offset", 0))[:, :, None]
        if mixing.columns:
            utility = utility + x[..., np.array(mixing.columns)] @ random
        return utility

    def _log_probabilities(
        self, unit: PyTree, random: Array, fixed: Array
    ) -> Float[Array, "case alternative draw"]:
        utilities = self._drawn_utilities(unit, random, fixed)
        return self.log_shares(unit, utilities, self.in_columns(random, fixed))

    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        return of_choices(unit, self._log_probabilities(unit, random, shared))

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        drawn = self.drawn(params, unit, uniforms)
        if self.kernel is not None:
            return jnp.exp(self._log_probabilities(unit, *drawn)).mean(axis=2)
        return mean_probabilities(self._drawn_utilities(unit, *drawn), unit["available"])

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
        factors = [self.factors_of(column) for column in range(mixing.n_columns)]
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

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        tastes, noise = uniforms[None, : self.n_dims], uniforms[self.n_dims :]
        logs = self._log_probabilities(unit, *self.drawn(params, unit, tastes))[:, :, 0]
        return logs - jnp.log(-jnp.log(noise)).reshape(logs.shape)

    @property
    def methods(self) -> tuple[str, ...]:
        # The moments' first instruments expand a plain logit.
        others = ["msm"] * (self.kernel is None) + ["sem"] * (self.mixing.shifts is None)
        return ("msl", "mss", *others)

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
        if self.mixing.n_ancillary:
            return super().derivatives(params, unit, uniforms)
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
        return linear_derivatives(place, flat, features, integrand, blocks)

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
