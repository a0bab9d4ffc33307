"""A few logistic components that cover a posterior of any shape, fitted from weighted draws.

The last component is the prior. A draw's weight divides by the density of them all, so it is
never more than a fixed multiple of the weight that it would have among plain draws.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsim.simulators import cholesky_with_inverse

_PILOT_DRAWS, _ROUNDS = 128, 4
# How far each component starts from the normal at the mode, on the way to the prior.
_TOWARDS_THE_PRIOR = np.array([0, 0.1, 0.4])

Points = Float[Array, "dim draw"]
Normals = tuple[Float[Array, "component dim"], Float[Array, "component dim dim"]]


class _Plan(NamedTuple):
    shares: tuple[float, ...]
    margin: float
    """How much wider than its normal each component is, in one dimension."""


_SEVERAL = _Plan((5 / 16, 5 / 16, 5 / 16, 1 / 16), 0.4)
# Quasi-random draws lose by being split, so a posterior that is nearly normal gets one component.
_ONE = _Plan((15 / 16, 0, 0, 1 / 16), 0.2)


class Components(NamedTuple):
    """Each is ``centre + factor @ noise``, for independent logistic noise."""

    shares: Float[Array, " component"]
    centres: Float[Array, "component dim"]
    factors: Float[Array, "component dim dim"]
    inverses: Float[Array, "component dim dim"]
    log_heights: Float[Array, " component"]
    """Each one's share over its determinant and the normal's constant."""

    @staticmethod
    def like(normals: Normals, plan: _Plan) -> "Components":
        """Those that stand in for these normals, and then for the standard one."""
        (means, covariances), n_dims = normals, normals[0].shape[1]
        identity = jnp.eye(n_dims, dtype=means.dtype)[None]
        # A logistic of scale 0.55 has unit variance.
        scale = 0.55 + plan.margin / math.sqrt(n_dims)
        factors, inverses = jax.vmap(cholesky_with_inverse)(
            scale**2 * jnp.concatenate([covariances, identity])
        )
        own = jnp.asarray(plan.shares, means.dtype)
        logs = jnp.log(own) + jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)).sum(axis=1)
        logs += n_dims * math.log(math.tau) / 2
        return Components(own, jnp.pad(means, ((0, 1), (0, 0))), factors, inverses, logs)

    def in_frame(self, origin: Array, factor: Array, inverse: Array) -> "Components":
        """Those of ``e``, where these are of ``origin + factor @ e`` and that is triangular."""
        return Components(
            self.shares,
            (self.centres - origin) @ inverse.T,
            inverse @ self.factors,
            self.inverses @ factor,
            self.log_heights + jnp.log(jnp.diagonal(factor)).sum(),
        )

    def log_terms(self, x: Points) -> Float[Array, "component draw"]:
        """The logarithms of the density's terms, over the normal's constant."""
        noise = jnp.abs(self.inverses @ (x - self.centres[:, :, None])).swapaxes(0, 1)
        bells = functools.reduce(jnp.multiply, 1 + jnp.exp(-noise))
        logs = -functools.reduce(jnp.add, noise) - 2 * jnp.log(bells)
        return logs + self.log_heights[:, None]

    def log_density(self, x: Points) -> Float[Array, " draw"]:
        terms = self.log_terms(x)
        top = functools.reduce(jnp.maximum, terms)
        return top + jnp.log(functools.reduce(jnp.add, jnp.exp(terms - top)))

    def draw(self, uniforms: Float[Array, "draw dim"]) -> tuple[Points, Float[Array, " draw"]]:
        """Draws, and the log of the normal's constant over their density."""
        u, tiny, shares = uniforms.T, jnp.finfo(uniforms.dtype).eps, self.shares[:, None]
        # The first uniform picks the component, and is then stretched to be uniform within it.
        beyond = u[0] - (jnp.cumsum(shares, axis=0) - shares)
        is_from = (beyond >= 0) & (beyond < shares)
        first = sum(jnp.where(is_from, beyond / jnp.maximum(shares, tiny), 0))
        u = jnp.concatenate([jnp.clip(first, tiny, 1 - tiny)[None], u[1:]])
        each = self.centres[:, :, None] + self.factors @ jnp.log(u / (1 - u))
        x = functools.reduce(jnp.add, jnp.where(is_from[:, None], each, 0))
        return x, -self.log_density(x)


@functools.cache
def _pilot_uniforms(n_dims: int) -> Float[np.ndarray, "round draw dim"]:
    """The same for every unit and seed."""
    from scipy.stats import qmc

    points = qmc.Sobol(n_dims, bits=22, rng=0).random(_ROUNDS * _PILOT_DRAWS) + 2.0**-23
    return points.reshape(_ROUNDS, _PILOT_DRAWS, n_dims)


def _matched(z: Points, weights: Float[Array, " draw"], mean: Array, cov: Array) -> Normals:
    """A normal moved towards the draws' moments, as far as their effective number warrants."""
    weights /= weights.sum()
    trust = 1 / (1 + (len(z) + 1) * (weights @ weights))
    gaps, step = z - (z @ weights)[:, None], z @ weights - mean
    spread = gaps * weights @ gaps.T + (1 - trust) * jnp.outer(step, step)
    moved = mean + trust * step, cov + trust * (spread - cov)
    is_sound = jnp.isfinite(moved[1]).all()
    return jnp.where(is_sound, moved[0], mean), jnp.where(is_sound, moved[1], cov)


def fitted_components(
    log_likelihood: Callable[[Points], Float[Array, " draw"]],
    mode: Float[Array, " dim"],
    covariance: Float[Array, "dim dim"],
) -> tuple[Components, Points, Float[Array, " draw"]]:
    """A few steps of EM under a standard normal prior. It also gives the last weighted draws."""
    n_dims, dtype = len(mode), mode.dtype

    def improve(normals: Normals, uniforms: Array) -> tuple[Normals, tuple[Array, Array, Array]]:
        components = Components.like(normals, _SEVERAL)
        z, log_weights = components.draw(uniforms)
        heights = log_likelihood(z) - (z**2).sum(axis=0) / 2
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        weights = jax.nn.softmax(heights + log_weights)
        parts = weights * jax.nn.softmax(components.log_terms(z)[:-1], axis=0)
        return jax.vmap(_matched, (None, 0, 0, 0))(z, parts, *normals), (z, heights, log_weights)

    towards = _TOWARDS_THE_PRIOR.astype(dtype)[:, None]
    widening = towards[:, None] * (jnp.eye(n_dims, dtype=dtype) - covariance)
    first = mode * (1 - towards), covariance + widening
    uniforms = jnp.asarray(_pilot_uniforms(n_dims), dtype)
    normals, (z, heights, log_weights) = jax.lax.scan(improve, first, uniforms)

    every, logs = jnp.concatenate(z, axis=1), (heights + log_weights).ravel()
    pooled = _matched(every, jax.nn.softmax(logs), mode, covariance)
    one = Components.like(jax.tree.map(lambda x, like: jnp.full_like(like, x), pooled, first), _ONE)
    several = Components.like(normals, _SEVERAL)
    # Each is judged by the noise that it would leave in a fourth moment, as a Hessian is.
    squares = ((cholesky_with_inverse(pooled[1])[1] @ (every - pooled[0][:, None])) ** 2).mean(0)
    terms = logs + heights.ravel() + jnp.log1p(squares**2)
    noise = [jax.nn.logsumexp(terms - which.log_density(every)) for which in (one, several)]
    best = jax.tree.map(functools.partial(jnp.where, noise[0] < noise[1]), one, several)
    return best, every, jax.nn.softmax(logs)
