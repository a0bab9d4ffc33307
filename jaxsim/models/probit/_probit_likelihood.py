"""Choices and rankings as signs of differences between normal utilities."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsim import normal, simulators
from jaxsim.models.base._functions import Parameter
from jaxsim.models.base._rounded import Rounded
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.models.mixture._mixing import Mixing
from jaxsim.models.mixture._rounding import rounded_mixing
from jaxsim.models.mixture._tastes import HasTastes, Tastes
from jaxsim.models.probit._choice_errors import ChoiceErrors
from jaxsim.models.rectangle._canonical import Latent, LatentLikelihood
from jaxsim.runtime import side_by_side


def comparisons(
    rank: Int[np.ndarray, "case alternative"], available: Bool[np.ndarray, "case alternative"]
) -> dict[str, np.ndarray]:
    """The pairs that a ranking orders. A choice is a ranking of one.

    Each ranked alternative beats the next, and the last of them beats all that are unranked.
    """
    n = rank.shape[1]
    key = np.where(available, np.where(rank > 0, rank, n + 1), n + 2)
    order = np.argsort(key, axis=1, kind="stable").astype(np.int32)
    last = np.maximum((rank > 0).sum(axis=1, keepdims=True) - 1, 0)
    return {
        "better": np.take_along_axis(order, np.minimum(np.arange(n - 1), last), axis=1),
        "worse": order[:, 1:],
        "compared": np.take_along_axis(available, order[:, 1:], axis=1),
    }


class ProbitLikelihood(LatentLikelihood, HasTastes):
    """A unit is ``{"x": (case, alternative, column), "available", "time"}`` and comparisons."""

    mixing: Mixing = eqx.field(static=True)
    errors: ChoiceErrors = eqx.field(static=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.mixing.parameters, *self.errors.parameters)

    @property
    def n_means(self) -> int:
        return self.mixing.n_means

    def located_means(self) -> tuple[int, ...]:
        return self.mixing.located

    @property
    def dims_per_slot(self) -> int:
        return len(self.errors.order)

    def rounded(self) -> Rounded:
        mixing, columns, places = rounded_mixing(self.mixing, may_add_rows=False)
        of_errors = len(mixing.parameters) + np.arange(len(self.errors.parameters))
        function = dataclasses.replace(self, mixing=mixing)
        return Rounded(function, columns, np.append(places, of_errors))

    def report(self, stored: Array) -> Array:
        n = len(self.mixing.parameters)
        return self.mixing.report(stored).at[n:].set(self.errors.report(stored[n:]))

    def store(self, reported: Array) -> Array:
        n = len(self.mixing.parameters)
        return self.mixing.store(reported).at[n:].set(self.errors.store(reported[n:]))

    def _differences(
        self, params: PyTree, unit: PyTree, worse: Array, better: Array, compared: Array
    ) -> Latent:
        x, n = unit["x"], len(self.mixing.entries)
        alternatives = jnp.arange(x.shape[1])
        contrast = (worse[..., None] == alternatives).astype(x.dtype)
        contrast -= better[..., None] == alternatives
        errors = self.errors.cov(params["scale"][n:], unit["time"])
        cov = jnp.einsum("saj,stjk,tbk->satb", contrast, errors, contrast)
        cov, x = cov.reshape(worse.size, worse.size), (contrast @ x).reshape(worse.size, x.shape[2])
        if self.mixing.columns:
            loadings = x[:, np.array(self.mixing.columns)] @ self.mixing.loadings(
                params["scale"][:n]
            )
            cov += loadings @ loadings.T
        mean = x @ params["mean"]
        if "offset" in unit:
            mean += (contrast @ unit["offset"][:, :, None]).ravel()
        upper = jnp.where(compared.ravel(), jnp.zeros_like(mean), jnp.inf)
        return Latent(mean, cov, jnp.full_like(mean, -jnp.inf), upper)

    def latent(self, params: PyTree, unit: PyTree) -> Latent:
        return self._differences(params, unit, unit["worse"], unit["better"], unit["compared"])

    def _less_first(self, params: PyTree, part: PyTree) -> Latent:
        """Utilities less that of the first alternative."""
        everyone = jnp.indices(part["available"].shape)[1]
        return self._differences(params, part, everyone, 0 * everyone, everyone > 0)

    def tastes(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        mixing = self.mixing
        z = normal.quantile(uniforms[:, : len(mixing.dims)].T)
        loadings = mixing.loadings(params["scale"][: len(mixing.entries)])
        random = mixing.location(params["mean"])[:, None] + loadings @ z
        return Tastes.equally_likely(mixing.in_columns(random, params["mean"]))

    @property
    def taste_dims(self) -> int:
        return len(self.mixing.dims) + self.share_dims

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        scale = params["scale"][: len(self.mixing.entries)]
        return self.mixing.marginal(params["mean"], scale, column)

    def best_utility(
        self, params: PyTree, unit: PyTree, coefficients: Array, uniforms: Array
    ) -> Array:
        plain = params | {"scale": params["scale"].at[: len(self.mixing.entries)].set(0)}
        chol = jnp.linalg.cholesky(self.utility_moments(plain, unit)[1][:, 1:, 1:])
        noise = chol @ normal.quantile(uniforms[:, len(self.mixing.dims) :].T)
        utilities = unit["x"] @ coefficients
        utilities += jnp.pad(noise, ((0, 0), (1, 0), (0, 0)))
        offered: Any = unit["available"] | ~unit["available"].any(axis=1, keepdims=True)
        return jnp.where(offered[:, :, None], utilities, -jnp.inf).max(axis=1)

    def taste_moments(self, params: PyTree, unit: PyTree, uniforms: Array) -> tuple[Array, Array]:
        """Tweedie's formulas, from the likelihood's derivatives in the coefficients' means."""
        n, proposal = self.n_means, self.order_and_tilt(params, unit)
        _, score, hessian = self.derivatives(params, unit, uniforms, proposal)
        loadings = self.mixing.loadings(params["scale"][: len(self.mixing.entries)])
        loadings = self.mixing.in_columns(loadings, 0 * params["mean"])
        cov = loadings @ loadings.T
        return params["mean"] + cov @ score[:n], jnp.diagonal(cov + cov @ hessian[:n, :n] @ cov)

    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        return self.mixing.nears_zero(params["mean"], params["scale"], column)

    def n_shocks(self, unit: PyTree) -> int:
        return unit["available"].size

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        latents = jax.vmap(self._less_first, (None, 0))(params, self.parts(unit))
        drawn = jax.vmap(Latent.draw)(latents, uniforms.reshape(latents.mean.shape))
        return drawn.reshape(unit["available"].shape)

    @property
    def methods(self) -> tuple[str, ...]:
        return *super().methods, "msm"

    @property
    def share_dims(self) -> int:
        return len(self.errors.order)

    def chosen(self, unit: PyTree) -> Array:
        return unit["better"][:, 0]

    def utility_moments(self, params: PyTree, unit: PyTree) -> tuple[Array, Array]:
        """Each case's utilities less the first alternative's, and their covariance."""
        cases = jax.tree.map(lambda leaf: leaf[:, None], unit)
        return jax.vmap(self._less_first, (None, 0))(params, cases)[:2]

    def shares(
        self, params: PyTree, unit: PyTree, uniforms: Array, simulator: str = "ghk"
    ) -> Float[Array, "case alternative"]:
        """Unbiased probabilities of being first. They sum to one only on average."""
        n = unit["x"].shape[1]
        if simulator == "frequency":
            mean, cov = self.utility_moments(params, unit)
            noise = jnp.linalg.cholesky(cov[:, 1:, 1:]) @ normal.quantile(uniforms.T)
            utility = mean[:, :, None] + jnp.pad(noise, ((0, 0), (1, 0), (0, 0)))
            best = jnp.where(unit["available"][:, :, None], utility, -jnp.inf).argmax(axis=1)
            return jax.nn.one_hot(best, n, dtype=mean.dtype).mean(axis=1)

        def case(one: PyTree) -> Array:
            def first(j: Array) -> Array:
                others = (jnp.arange(n - 1) + (jnp.arange(n - 1) >= j))[None]
                mean, cov, lower, upper = self._differences(
                    params, one, others, jnp.full_like(others, j), one["available"][0][others]
                )
                chol = simulators.cholesky_with_inverse(cov)[0]
                return getattr(simulators, simulator)(lower, upper - mean, chol, uniforms)

            return jnp.where(one["available"][0], jnp.exp(jax.vmap(first)(jnp.arange(n))), 0)

        return side_by_side(case, jax.tree.map(lambda leaf: leaf[:, None], unit))

    def predict(
        self, params: PyTree, unit: PyTree, uniforms: Array
    ) -> Float[Array, "case alternative"]:
        share_uniforms = (
            uniforms[:, : self.share_dims] if self.n_dims else jnp.full((1, 1), 0.5, uniforms.dtype)
        )
        shares = self.shares(params, unit, share_uniforms)
        total = shares.sum(axis=1, keepdims=True)
        return shares / jnp.where(total > 0, total, 1)
