"""One unit's logit and mixed logit log-likelihood, plain and tuned."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.models._mixing import Mixing
from jaxsim.models._problem import Parameter, UnitLikelihood
from jaxsim.simulators import (
    DrawBlocks,
    LogitTerms,
    log_choice_probabilities,
    log_mean_derivatives,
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
    def bounds(self) -> tuple[PyTree, PyTree]:
        lower = np.array([p.lower for p in self.parameters[self.mixing.n_means :]])
        return {"mean": None, "scale": lower}, None

    def report(self, stored: Array) -> Array:
        return self.mixing.report(stored)

    def store(self, reported: Array) -> Array:
        return self.mixing.store(reported)

    def effort(self, data: PyTree) -> Float[np.ndarray, " unit"]:
        return np.asarray(data["available"]).any(axis=2).sum(axis=1)

    def width(self, data: PyTree) -> int:
        _, n_cases, n_alternatives, n_columns = data["x"].shape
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
    ) -> tuple[Float[Array, ""], Float[Array, " param"], Float[Array, "param param"]]:
        r"""The value, score and Hessian.

        With weights :math:`w_r \propto \exp l_r`, the score is :math:`g = \sum w_r g_r` and the
        Hessian is :math:`\sum w_r (H_r + g_r g_r') - g g'`.
        """
        if not self.mixing.columns:
            return _logit_derivatives(params["mean"], unit)
        mixing = self.mixing
        fixed = np.array(mixing.fixed_columns, dtype=int)
        terms = LogitTerms(
            unit["x"][..., fixed],
            unit["x"][..., np.array(mixing.columns)],
            params["mean"][fixed],
            unit["choice"],
            unit["available"],
        )
        # Each other parameter is one entry of a matrix that multiplies the features (1, base).
        located = [row for row, column in enumerate(mixing.columns) if column < mixing.n_means]
        rows = np.array([*located, *(row for row, _ in mixing.entries)])
        features = np.array([*[0] * len(located), *(1 + dim for _, dim in mixing.entries)])
        location, loadings = mixing.location(params["mean"]), mixing.loadings(params["scale"])

        def kernel(block: Array) -> tuple[Array, Any]:
            base = jax.lax.optimization_barrier(mixing.base(block.T))
            tau = jnp.concatenate([jnp.ones_like(base[:1]), base])
            coefficients, slope, bend = _link(mixing, location[:, None] + loadings @ base)
            draw, fixed_rows = terms.at(coefficients)
            slopes = slope[rows] * tau[features]
            scores = jnp.concatenate([draw.fixed_score, draw.score[rows] * slopes])
            latent = draw.hessian * slope[:, None] * slope[None, :]
            latent += jnp.eye(len(latent), dtype=latent.dtype)[:, :, None] * (draw.score * bend)

            def sums(weights: Array) -> PyTree:
                moments = jnp.einsum("abr,ijr->abij", latent, tau[:, None] * (tau * weights))
                parts = fixed_rows(weights, rows, slopes) if len(fixed) else None
                return scores @ weights, (scores * weights) @ scores.T, moments, parts

            return draw.value, sums

        value, (score, outer, moments, parts) = log_mean_derivatives(
            kernel, DrawBlocks.of(uniforms)
        )
        hessian = moments[rows[:, None], rows, features[:, None], features]
        if parts is not None:
            own, cross = parts
            hessian = jnp.block([[own, cross], [cross.T, hessian]])
        hessian += outer - score[:, None] * score
        scales = range(mixing.n_means, len(self.parameters))
        order = np.argsort([*fixed, *(mixing.columns[row] for row in located), *scales])
        return value, score[order], hessian[order][:, order]


def _link(mixing: Mixing, latent: Array) -> tuple[Array, Array, Array]:
    """The coefficients, with their first two derivatives in the latent values."""
    ones = jnp.ones_like(latent)
    if mixing.is_linear:
        return latent, ones, jnp.zeros_like(latent)
    first = lambda y: jax.jvp(mixing.link, (y,), (ones,))  # noqa: E731
    (coefficients, slope), (_, bend) = jax.jvp(first, (latent,), (ones,))
    return coefficients, slope, bend


def _logit_derivatives(coefficients: Array, unit: PyTree) -> tuple[Array, Array, Array]:
    chosen = (unit["choice"][:, None] == jnp.arange(unit["x"].shape[1]))[:, :, None]
    # Differencing first makes a regressor that is constant within cases exactly zero.
    x = unit["x"] - jnp.where(chosen, unit["x"], 0).sum(axis=1, keepdims=True)
    logs = log_choice_probabilities((x @ coefficients)[:, :, None], unit["available"])
    p = jnp.where(unit["available"][:, :, None], jnp.exp(logs), 0)
    mean = (p * x).sum(axis=1, keepdims=True)
    hessian = -jnp.einsum("tja,tjb->ab", p * (x - mean), x - mean)
    return jnp.where(chosen, logs, 0).sum(), -mean.sum(axis=(0, 1)), hessian
