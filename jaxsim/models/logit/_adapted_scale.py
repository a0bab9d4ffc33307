"""Importance sampling for a logit in willingness-to-pay space whose scale is random.

The posterior is a funnel: at a low scale a person's choices say little about willingness to pay,
and at a high one a lot. No single normal covers that. So the scale is drawn first, and the rest
from fits that were made at several scales and are interpolated between them. Each fit is a
:class:`Site`, and so moves with the parameters in closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._functions import Adapted
from jaxsim.models.base._proposal import logistic
from jaxsim.models.logit._logit_likelihood import AdaptedLogit
from jaxsim.models.mixture._adapted_mixture import Site
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    Placement,
    cholesky_with_inverse,
    log_mean_derivatives,
    pair_numbers,
)

# In standard deviations from the joint mode, which lies towards the funnel's neck.
_NODES = np.arange(-5.0, 6.0)


class Funnel(NamedTuple):
    """The standard normals are ``frame @ (level, others)``, and the level alone sets the scale."""

    frame: Float[Array, "dim dim"]
    joint: Site
    """The fit at the joint mode, whose mean and standard deviation of the level are the ruler."""
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    """The level's posterior mean and standard deviation, on that ruler."""
    sites: Site
    """The fit at each node."""


class _Layout(NamedTuple):
    """What the parameters decide, before any draw."""

    matrix: Float[Array, "row feature"]
    shared: Float[Array, " shared"]
    level: Float[Array, " 2"]
    """The ruler's zero and unit."""
    centres: Float[Array, "node other"]
    factors: Float[Array, "node other other"]


def _ruler(site: Site, at: Placement, frame: Array) -> Float[Array, " 2"]:
    slope, precision = site.quadratic(at, frame)
    _, inverse = cholesky_with_inverse(precision)
    return jnp.stack([inverse[:, 0] @ (inverse @ slope), jnp.linalg.norm(inverse[:, 0])])


def _given_level(site: Site, level: Array, at: Placement, frame: Array) -> tuple[Array, Array]:
    """The others' mean, and a triangular factor of their covariance."""
    slope, precision = site.quadratic(at, frame)
    _, inverse = cholesky_with_inverse(precision[1:, 1:])
    return inverse.T @ (inverse @ (slope[1:] - precision[1:, 0] * level)), inverse.T


class AdaptedScale(AdaptedLogit):
    """It needs a random scale, and at least one more dimension."""

    def _frame(self, loadings: Float[Array, "row dim"]) -> Float[Array, "dim dim"]:
        """A reflection whose first column lies along the scale's loadings."""
        row = self.mixing.columns.index(self.inner.price)
        identity, length = (
            jnp.eye(self.n_dims, dtype=loadings.dtype),
            jnp.linalg.norm(loadings[row]),
        )
        at_zero = identity[max(dim for r, dim in self.mixing.entries if r == row)]
        along = jnp.where(length > 0, loadings[row] / jnp.where(length > 0, length, 1), at_zero)
        mirror = along + jnp.where(along[0] < 0, -1, 1) * identity[0]
        return identity - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror)

    def _values(self, matrix: Array, z: Float[Array, "dim draw"]) -> tuple[Array, Array]:
        latent = matrix[:, :1] + matrix[:, 1:] @ self.mixing.base_of_normal(z)
        return latent, self.mixing.link(latent)

    def propose(self, params: PyTree, unit: PyTree) -> Any:
        at = self.place(params, unit)
        frame, joint = self._frame(at.matrix[:, 1:]), self.fit_site(params, unit)
        zero, step = _ruler(joint, at, frame)
        nodes = _NODES.astype(frame.dtype)

        def at_level(level: Array) -> tuple[Site, Array]:
            site = self.fit_site(params, unit, (frame[:, 0] * level, frame[:, 1:]))
            centre, factor = _given_level(site, level, at, frame)
            z = frame @ jnp.append(level, centre)
            height = self.per_draw(unit, self._values(at.matrix, z[:, None])[1], at.shared)[0]
            return site, height - z @ z / 2 + jnp.log(jnp.diagonal(factor)).sum()

        sites, log_mass = jax.vmap(at_level)(zero + step * nodes)
        mass = jax.nn.softmax(log_mass)
        centre = mass @ nodes
        # Nodes one apart cannot measure a spread much below a half.
        spread = jnp.maximum(jnp.sqrt(mass @ (nodes - centre) ** 2), 0.5)
        return Funnel(frame, joint, centre, spread, sites)

    def _layout(self, params: PyTree, unit: Adapted) -> _Layout:
        at, funnel = self.place(params, unit.unit), unit.proposal
        ruler = _ruler(funnel.joint, at, funnel.frame)
        levels = ruler[0] + ruler[1] * _NODES.astype(ruler.dtype)
        fits = jax.vmap(_given_level, (0, 0, None, None))(funnel.sites, levels, at, funnel.frame)
        return _Layout(at.matrix, at.shared, ruler, *fits)

    def _drawn(
        self, layout: _Layout, funnel: Funnel, uniforms: Array
    ) -> tuple[Array, Array, Array]:
        """Latent values, what their links make of them, and the log of prior over proposal."""
        noise, log_weights = logistic(uniforms)
        mark, nodes = funnel.centre + funnel.spread * noise[0], _NODES.astype(noise.dtype)
        shares = jnp.maximum(1 - jnp.abs(jnp.clip(mark, nodes[0], nodes[-1]) - nodes[:, None]), 0)
        factor = jnp.einsum("nab,nr->abr", layout.factors, shares)
        others = layout.centres.T @ shares + (factor * noise[1:]).sum(axis=1)
        level = layout.level[0] + layout.level[1] * mark
        z = funnel.frame @ jnp.concatenate([level[None], others])
        diagonal = jnp.diagonal(layout.factors, axis1=1, axis2=2).T @ shares
        log_weights += jnp.log(layout.level[1] * funnel.spread) + jnp.log(diagonal).sum(axis=0)
        return *self._values(layout.matrix, z), log_weights - (z**2).sum(axis=0) / 2

    def weighted_draws(
        self, params: PyTree, unit: Adapted, uniforms: Array
    ) -> tuple[Float[Array, "row draw"], Float[Array, "row draw"], Float[Array, " draw"]]:
        layout = self._layout(params, unit)
        latent, values, log_weights = self._drawn(layout, unit.proposal, uniforms)
        return latent, values, log_weights + self.per_draw(unit.unit, values, layout.shared)

    def derivatives(
        self, params: PyTree, unit: Adapted, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The logit's tuned derivatives, which autodiff carries through the making of the draws."""
        terms, (flat, unravel) = self.terms(unit.unit), ravel_pytree(params)

        def laid_out(x: Array) -> tuple[Array, _Layout]:
            layout = self._layout(unravel(x), unit)
            return ravel_pytree(layout)[0], layout

        jacobian, layout = jax.jacfwd(laid_out, has_aux=True)(flat)
        at, rebuild = ravel_pytree(layout)
        n_rows, n_shared = len(layout.matrix), len(layout.shared)
        shared_moves = jax.vmap(lambda change: rebuild(change).shared)(jacobian.T)

        def along_each(function: Any) -> Any:
            push = jax.vmap(lambda change: jax.jvp(function, (at,), (change,)), out_axes=(None, 0))
            return push(jacobian.T)

        def kernel(block: Array) -> Any:
            def drawn(entries: Array) -> tuple[Array, Array]:
                return self._drawn(rebuild(entries), unit.proposal, block)[1:]

            (values, log_weights), (moves, weight_moves) = along_each(drawn)
            draw = terms(values, layout.shared)
            random_score = draw.score[:n_rows]
            scores = (
                weight_moves
                + (moves * random_score).sum(axis=1)
                + shared_moves @ draw.score[n_rows:]
            )

            def sums(weights: Array) -> tuple[Array, Array, Array]:
                def linearised(entries: Array) -> Array:
                    values, log_weights = drawn(entries)
                    return weights @ (log_weights + (random_score * values).sum(axis=0))

                slope, bends = along_each(jax.grad(linearised))
                hessian = draw.hessian[pair_numbers(n_rows, n_shared)[:n_rows]] * weights
                pushed = (moves[:, :, None] * hessian).sum(axis=1)
                square = bends @ jacobian + (scores * weights) @ scores.T
                square += jnp.einsum("pkr,qkr->pq", pushed[:, :n_rows], moves)
                if draw.shared_hessian is not None:
                    cross = pushed[:, n_rows:].sum(axis=2) @ shared_moves.T
                    among = shared_moves @ draw.shared_hessian(weights) @ shared_moves.T
                    square += cross + cross.T + among
                return scores @ weights, square, slope

            return draw.value + log_weights, sums

        value, (score, square, slope) = log_mean_derivatives(kernel, DrawBlocks.of(uniforms))
        # The shared values are linear in the parameters, so slope can leave them out.
        curvature = jax.hessian(lambda x: slope @ laid_out(x)[0])(flat)
        return value, score, square + curvature - score[:, None] * score
