"""McFadden's multinomial approximation and sequential simulation (MASS), for a panel.

A history is a path down a binary tree: period by period, halving the cells of the outcome. Each
fork adds the probability of the branch not taken, simulated without bias, times an instrument from
independent draws. With exact probabilities the sum is the score of the cells that were seen.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.fitting.likelihood._equations import Equations, Values
from jaxsim.models import LatentLikelihood
from jaxsim.normal import interval_step
from jaxsim.simulators import cholesky_with_inverse, log_mean_exp, remote


class SequentialMoments(Equations):
    likelihood: LatentLikelihood
    cuts: Float[Array | np.ndarray, " cut"]
    """The increasing boundaries between the outcome's cells."""
    instrument_draws: int = eqx.field(static=True)
    is_score: ClassVar[bool] = False

    @property
    def n_dims(self) -> int:
        return self.likelihood.layout.size

    def counts(self, n_draws: int) -> tuple[int, int]:
        return n_draws, self.instrument_draws

    def _forks(self, unit: PyTree) -> tuple[Float[Array, "slot level branch 2"], Array]:
        """The limits of the branch taken and of the other, and which forks are real."""
        far = remote(self.cuts.dtype)
        edges = jnp.pad(self.cuts, 1, constant_values=(-far, far))
        lower, upper = unit["lower"], unit["upper"]
        cell = jnp.where(upper == jnp.inf, len(self.cuts), (upper[:, None] > self.cuts).sum(axis=1))
        is_free = (lower == -jnp.inf) & (upper == jnp.inf)
        first, last = jnp.zeros_like(cell), jnp.full_like(cell, len(self.cuts) + 1)
        forks, real = [], []
        for _ in range(math.ceil(math.log2(len(self.cuts) + 1))):
            splits, middle = ~is_free & (last - first > 1), (first + last) // 2
            low, high = jnp.stack([first, middle], 1), jnp.stack([middle, last], 1)
            whole, goes_up = jnp.stack([first, last], 1), (cell >= middle)[:, None]
            taken = jnp.where(splits[:, None], jnp.where(goes_up, high, low), whole)
            other = jnp.where(splits[:, None], jnp.where(goes_up, low, high), whole)
            first, last = taken.T
            forks.append(edges[jnp.stack([taken, other], 1)])
            real.append(splits)
        return jnp.stack(forks, 1), jnp.stack(real, 1)

    def _log_branches(
        self, params: PyTree, unit: PyTree, uniforms: Array
    ) -> Float[Array, "slot level 2"]:
        """The log probability of reaching each branch, from one sweep of GHK."""
        latent, (forks, _) = self.likelihood.latent(params, unit), self._forks(unit)
        chol, n = cholesky_with_inverse(latent.used_cov)[0], len(latent.mean)
        u = jnp.broadcast_to(uniforms.T, (n, len(uniforms)))

        def advance(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
            means, logs = carry
            limits = (forks[j][..., None] - means[j]) / chol[j, j]
            low, high = limits[:, :, 0], limits[:, :, 1]
            step = interval_step(jnp.broadcast_to(u[j], low.shape), low, high, high - low)
            reached = logs + step.log_probability
            means += chol[:, j, None] * step.draw[-1, 0]
            return (means, reached[-1, 0]), log_mean_exp(reached)

        start = jnp.broadcast_to(latent.mean[:, None], u.shape), jnp.zeros_like(u[0])
        return jax.lax.scan(advance, start, jnp.arange(n))[1]

    def prepare(self, reference: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        flat, unravel = ravel_pytree(reference)
        both = jax.jacfwd(
            lambda x: (self._log_branches(unravel(x), unit, uniforms),) * 2, has_aux=True
        )
        slopes, logs = both(flat)
        # The slope of the log conditional probability of the branch taken.
        scores = (slopes[:, :, 0] - slopes[:, :, 1]) * jax.nn.softmax(logs)[:, :, 1:]
        return jnp.where(self._forks(unit)[1][..., None], scores, 0), logs[:, :, 1]

    def __call__(self, params: PyTree, unit: PyTree, prepared: PyTree, uniforms: Array) -> Values:
        scores, log_other = prepared
        ratios = jnp.exp(self._log_branches(params, unit, uniforms)[:, :, 1] - log_other)
        return jnp.einsum("tl,tlk->k", ratios, scores), True
