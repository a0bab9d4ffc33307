"""Importance sampling for any likelihood that is the logarithm of a mean over draws.

The proposal is a normal fit at the posterior mode of ``z``, the uniforms' normal quantiles. Its
centre and scale follow the parameters to first order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim import normal
from jaxsim.errors import ModelError
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, UnitLikelihood
from jaxsim.models.base._proposal import logistic, posterior_mode
from jaxsim.runtime import Runner, Task, flattened, unit_size
from jaxsim.simulators import Derivatives, DrawBlocks, log_mean_derivatives, log_mean_exp


class Laplace(NamedTuple):
    params: Float[Array, " param"]
    """Where it was fitted."""
    mode: Float[Array, " dim"]
    scale: Float[Array, "dim dim"]
    log_determinant: Float[Array, ""]
    mode_moves: Float[Array, "dim param"]
    scale_moves: Float[Array, "dim dim param"]
    """The derivative of a lower triangular matrix by which ``scale`` is multiplied."""


def _each_draw(function: Any, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
    return jax.vmap(lambda u: function(params, unit, u[None]))(uniforms)


class AdaptedIntegrand(AdaptedLikelihood):
    """It calls ``inner`` on one draw at a time, and weights the results."""

    def check(self, params: PyTree, data: PyTree) -> None:
        _require_log_mean(self.inner, params, data)

    def width(self, data: Adapted) -> int:
        return 64 + 16 * unit_size(data.unit)

    def _at(self, params: PyTree, unit: PyTree, z: Float[Array, "dim draw"]) -> Array:
        # Beyond this the uniform would round to one.
        most = 8.0 if z.dtype == jnp.float64 else 5.0
        return _each_draw(self.inner, params, unit, normal.cdf(jnp.clip(z, -most, most)).T)

    def propose(self, params: PyTree, unit: PyTree) -> Laplace:
        flat, rebuild = flattened(params)
        n = self.n_dims

        def expand(x: Array, z: Array) -> tuple[Array, Array]:
            slope = jax.grad(lambda z: self._at(rebuild(x), unit, z[:, None])[0])
            hessian, gradient = jax.jacfwd(lambda z: (slope(z),) * 2, has_aux=True)(z)
            return gradient, -hessian

        def spectrum(information: Array) -> tuple[Array, Array]:
            values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(information), information, 0))
            return jnp.maximum(values, 0), vectors

        def expansion(z: Array) -> tuple[Array, Array, None]:
            slope, information = expand(flat, z)
            values, vectors = spectrum(information)
            return slope, vectors * values @ vectors.T, None

        start = jnp.zeros(n, flat.dtype)
        mode, *_ = posterior_mode(lambda z: self._at(params, unit, z), expansion, start)
        (_, information), change = jax.linearize(expand, flat, mode)
        values, vectors = spectrum(information)
        scale = vectors * jax.lax.rsqrt(1 + values)

        def moves(direction: Array) -> tuple[Array, Array]:
            shift = scale @ (change(direction, start)[0] @ scale)
            relative = scale.T @ change(direction, shift)[1] @ scale
            return shift, -relative * (np.tri(n) - np.eye(n) / 2).astype(flat.dtype)

        tangents = jax.vmap(moves, out_axes=-1)(jnp.eye(len(flat), dtype=flat.dtype))
        usable = (jnp.where(jnp.isfinite(x), x, 0) for x in tangents)
        return Laplace(flat, mode, scale, -jnp.log1p(values).sum() / 2, *usable)

    def _per_draw(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, " draw"]:
        fit = unit.proposal
        step = flattened(params)[0] - fit.params
        change = fit.scale_moves @ step
        stretch = jnp.tril(change, -1) + jnp.diag(jnp.exp(jnp.diagonal(change)))
        noise, log_weights = logistic(uniforms, self.n_dims)
        z = (fit.mode + fit.mode_moves @ step)[:, None] + fit.scale @ stretch @ noise
        log_weights += fit.log_determinant + jnp.trace(change) - (z**2).sum(axis=0) / 2
        return self._at(params, unit.unit, z) + log_weights

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        return log_mean_exp(self._per_draw(params, unit, uniforms))

    def derivatives(
        self, params: PyTree, unit: Adapted, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The value, score and Hessian by autodiff, a block of draws at a time."""
        flat, rebuild = flattened(params)

        def kernel(block: Array) -> Any:
            logs = self._per_draw(params, unit, block)

            def sums(weights: Array) -> tuple[Array, Array]:
                # A draw without weight may have no derivative, so the best draw stands in for it.
                counts, best = weights > 0, jnp.argmax(weights)
                safe, level = (
                    jnp.where(counts[:, None], block, block[best]),
                    jnp.where(counts, logs, logs[best]),
                )

                def total(x: Array) -> Array:
                    return weights @ jnp.exp(self._per_draw(rebuild(x), unit, safe) - level)

                derivatives = jax.jacfwd(lambda x: (jax.grad(total)(x),) * 2, has_aux=True)(flat)
                return jax.tree.map(lambda x: jnp.where(counts.any(), x, 0), derivatives)

            return logs, sums

        value, (square, score) = log_mean_derivatives(kernel, DrawBlocks.of(uniforms))
        return value, score, square - score[:, None] * score


def _whole_and_pooled(
    function: UnitLikelihood, params: PyTree, unit: PyTree
) -> tuple[Array, Array]:
    uniforms = jnp.asarray(np.random.default_rng(0).uniform(0.01, 0.99, (8, function.n_dims)))
    pooled = log_mean_exp(_each_draw(function, params, unit, uniforms))
    return function(params, unit, uniforms), pooled


def _require_log_mean(function: UnitLikelihood, params: PyTree, data: PyTree) -> None:
    """Raise unless the likelihood on many draws is the mean of those on each."""
    whole, pooled = Runner(data).run(Task(_whole_and_pooled, function, params, holds=512)).each
    differs = np.isfinite(whole) & ~np.isclose(whole, pooled, rtol=1e-6, atol=1e-6)
    if differs.any():
        k = int(np.argmax(differs))
        raise ModelError(
            "adapt=True needs log_likelihood to be the logarithm of a mean over draws. For unit "
            f"{k} it gives {whole[k]:.6g} on eight draws, but {pooled[k]:.6g} when they are passed "
            "one at a time and averaged. Rewrite it in that form, or pass adapt=False."
        )
