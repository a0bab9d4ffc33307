"""One unit's logit and mixed logit log-likelihood, plain and tuned."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.models._mixing import Mixing
from jaxsim.models._problem import Parameter, UnitLikelihood
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    PerDraw,
    Placement,
    Rivals,
    affine_derivatives,
    chain,
    log_choice_probabilities,
    panel_terms,
    single_case_terms,
)


class LogitLikelihood(UnitLikelihood):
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

    def report(self, stored: Array) -> Array:
        return self.mixing.report(stored)

    def store(self, reported: Array) -> Array:
        return self.mixing.store(reported)

    def effort(self, data: PyTree) -> Float[np.ndarray, " unit"]:
        return np.asarray(data["available"]).any(axis=2).sum(axis=1)

    def width(self, data: PyTree) -> int:
        _, n_cases, n_alternatives, n_columns = data["x"].shape
        if n_cases == 1 and self.mixing.is_linear and n_alternatives <= n_columns + 1:
            return n_alternatives**2 + self.n_dims**2
        return min(n_cases, 16) * (2 * n_alternatives + n_columns) + len(self.mixing.columns) ** 2

    def _log_probabilities(
        self, params: PyTree, unit: PyTree, uniforms: Array
    ) -> Float[Array, "case alternative draw"]:
        mixing, x = self.mixing, unit["x"]
        fixed = np.array(mixing.fixed_columns, dtype=int)
        utility = (x[..., fixed] @ params["mean"][fixed])[:, :, None]
        if mixing.columns:
            noise = mixing.loadings(params["scale"]) @ mixing.base(uniforms.T)
            coefficients = mixing.link(mixing.location(params["mean"])[:, None] + noise)
            utility = utility + x[..., np.array(mixing.columns)] @ coefficients
        return log_choice_probabilities(utility, unit["available"])

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        logs = self._log_probabilities(params, unit, uniforms)
        chosen = unit["choice"][:, None] == jnp.arange(logs.shape[1])
        per_draw = jnp.where(chosen[:, :, None], logs, 0).sum(axis=(0, 1))
        return jax.nn.logsumexp(per_draw) - math.log(len(per_draw))

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        return jnp.exp(self._log_probabilities(params, unit, uniforms)).mean(axis=2)

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The value, score and Hessian."""
        mixing = self.mixing
        if not mixing.columns:
            return _logit_derivatives(params["mean"], unit)
        order = np.array([*mixing.columns, *mixing.fixed_columns])
        rivals = Rivals.of(unit["x"][..., order], unit["choice"], unit["available"])
        (n_rivals, n_cases, n_columns), n_random = rivals.x.shape, len(mixing.columns)
        flat, unravel = ravel_pytree(params)

        def place(flat: Array) -> Placement:
            params = unravel(flat)
            location, loadings = mixing.location(params["mean"]), mixing.loadings(params["scale"])
            fixed = params["mean"][np.array(mixing.fixed_columns, dtype=int)]
            return Placement(
                jnp.column_stack([location, loadings]), fixed, jnp.zeros((), flat.dtype)
            )

        def in_coefficients(latent: Array, fixed: Array) -> PerDraw:
            if mixing.is_linear:
                return panel_terms(rivals, latent, fixed)
            ones = jnp.ones_like(latent)
            first = lambda y: jax.jvp(mixing.link, (y,), (ones,))  # noqa: E731
            (coefficients, slope), (_, bend) = jax.jvp(first, (latent,), (ones,))
            draw, rows = panel_terms(rivals, coefficients, fixed), np.arange(n_random)
            return chain(draw, n_random, rows, slope, (rows, rows, bend * draw.score[:n_random]))

        def place_utilities(flat: Array) -> Placement:
            matrix, fixed, constant = place(flat)
            below = jnp.pad(fixed[:, None], ((0, 0), (0, matrix.shape[1] - 1)))
            return Placement(rivals.x[:, 0] @ jnp.concatenate([matrix, below]), fixed[:0], constant)

        def in_utilities(utility: Array, _: Array) -> PerDraw:
            return single_case_terms(utility, rivals.available[:, 0])

        # A cross-section often has fewer utilities than coefficients.
        direct = n_cases == 1 and mixing.is_linear and n_rivals <= n_columns
        return affine_derivatives(
            place_utilities if direct else place,
            flat,
            lambda block: (mixing.base(block.T), 0),
            in_utilities if direct else in_coefficients,
            DrawBlocks.of(uniforms),
            is_linear=True,
        )


def _logit_derivatives(coefficients: Array, unit: PyTree) -> tuple[Array, Array, Array]:
    chosen = (unit["choice"][:, None] == jnp.arange(unit["x"].shape[1]))[:, :, None]
    # Differencing first makes a regressor that is constant within cases exactly zero.
    x = unit["x"] - jnp.where(chosen, unit["x"], 0).sum(axis=1, keepdims=True)
    logs = log_choice_probabilities((x @ coefficients)[:, :, None], unit["available"])
    p = jnp.where(unit["available"][:, :, None], jnp.exp(logs), 0)
    mean = (p * x).sum(axis=1, keepdims=True)
    hessian = -jnp.einsum("tja,tjb->ab", p * (x - mean), x - mean)
    return jnp.where(chosen, logs, 0).sum(), -mean.sum(axis=(0, 1)), hessian
