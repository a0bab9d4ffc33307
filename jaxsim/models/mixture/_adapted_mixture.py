"""Importance sampling of random coefficients, round each unit's posterior.

A unit keeps a quadratic fit to its log-likelihood in the coefficients. That quadratic times the
current mixing density is a normal, in closed form, whose centre and scale are the frame in which
the draws are made. So they move with the parameters: draws that stayed put would give wrong
standard errors on a long panel. Within the frame they are logistic if the posterior is
log-concave, and otherwise come from :class:`Components` that were fitted to its shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._functions import Adapted, AdaptedLikelihood
from jaxsim.models.base._proposal import logistic, posterior_mode, semidefinite
from jaxsim.models.mixture._components import fitted_components
from jaxsim.models.mixture._mixing import Mixing
from jaxsim.models.mixture._overflow import without_overflow, without_overflow_in_gradient
from jaxsim.models.mixture._site import Site, times
from jaxsim.simulators import (
    Derivatives,
    DrawBlocks,
    PerDraw,
    Placement,
    affine_derivatives,
    chain,
    cholesky_with_inverse,
    log_mean_exp,
    pair_numbers,
    with_two_derivatives,
)

_DRAWS_FOR_A_QUADRATIC = 16
_MOST_STIFFENING = 30
_MOST_DIMS_FOR_FEW_DRAWS = 2
_Place = Callable[[Float[Array, " param"]], tuple[Placement, PyTree]]
_Integrand = Callable[[PyTree, Array, Array, Array], PerDraw]


def _log_determinant(triangular: Float[Array, "dim dim"]) -> Float[Array, ""]:
    return jnp.log(jnp.where(np.eye(len(triangular), dtype=bool), triangular, 1)).sum()


def _stiffening(
    information: Float[Array, "row row draw"], loadings: Float[Array, "row dim"]
) -> Float[Array, ""]:
    """A factor for the mean information, from one where it is even among the draws.

    Where it is not, the likelihood has cliffs. A draw that crosses one as the parameters move has
    huge derivatives, and more information holds the draws still. They cannot stay still under
    a covariance that is nearly singular, and there the attempt would only add noise.
    """
    squares, tiny = loadings**2, jnp.finfo(loadings.dtype).tiny
    sizes = jnp.abs(jnp.einsum("kkr,kd->r", information, squares))
    uneven = (sizes**2).mean() / jnp.maximum(sizes.mean() ** 2, tiny)
    own_shares = jnp.diagonal(squares / jnp.maximum(squares.sum(axis=1, keepdims=True), tiny))
    return jnp.clip(uneven**4, 1, 1 + _MOST_STIFFENING * own_shares.min())


class AdaptedMixture(AdaptedLikelihood):
    """``inner`` is a :class:`MixtureLikelihood`, or has that form too."""

    @property
    def mixture(self) -> Any:
        return self.inner.as_mixture()

    @property
    def mixing(self) -> Mixing:
        return self.mixture.mixing

    @property
    def n_dims(self) -> int:
        return len(self.mixing.dims)

    @property
    def needs_few_draws(self) -> bool:
        return self.n_dims <= _MOST_DIMS_FOR_FEW_DRAWS

    def width(self, data: Adapted) -> int:
        return self.mixture.width(data.unit) + 4 * self.n_dims**2

    def _noise(self, site: Site, uniforms: Array) -> tuple[Float[Array, "dim draw"], Array]:
        """Draws in the frame, and the log of the normal's constant over their density."""
        if site.components is None:
            return logistic(uniforms, self.mixture.n_used_dims)
        return site.components.draw(uniforms)

    def _site_among(
        self, terms: Callable[[Array, Array], PerDraw], at: Placement, z: Float[Array, "dim draw"]
    ) -> Site:
        """The quadratic with the log-likelihood's mean slope and curvature among these points."""
        mixing, (matrix, shared, _), n_rows = self.mixing, at, len(at.matrix)
        base, gain = jax.jvp(mixing.base_of_normal, (z,), (jnp.ones_like(z),))
        latent = matrix[:, :1] + matrix[:, 1:] @ base
        coefficients, slope = jax.jvp(mixing.link, (latent,), (jnp.ones_like(latent),))
        draw = terms(coefficients, shared)
        # The link's own curvature is left out. It would often make the information negative.
        information = -draw.hessian[pair_numbers(n_rows, len(shared))[:n_rows]] * slope[:, None]
        information *= jnp.pad(slope, ((0, len(shared)), (0, 0)), constant_values=1)
        if z.shape[1] > 1:
            information *= _stiffening(information[:, :n_rows], matrix[:, 1:])
        information, score = information.mean(axis=2), (slope * draw.score[:n_rows]).mean(axis=1)
        if not self.mixture.is_concave:
            information = information.at[:, :n_rows].set(semidefinite(information[:, :n_rows]))
            is_sound = jnp.isfinite(information.sum() + score.sum())
            information, score = (jnp.where(is_sound, x, 0) for x in (information, score))
        natural = score + information @ jnp.append(latent.mean(axis=1), shared)
        if not mixing.bounded:
            return Site(natural, information)
        gain = gain.mean(axis=1)
        return Site(natural, information, base.mean(axis=1) - gain * z.mean(axis=1), gain)

    def propose(self, params: PyTree, unit: PyTree) -> Site:
        mixture, mixing = self.mixture, self.mixing
        at, terms = mixture.place(params, unit), mixture.terms(unit)
        identity = jnp.eye(self.n_dims, dtype=at.matrix.dtype)

        def log_likelihood(z: Float[Array, "dim draw"]) -> Float[Array, " draw"]:
            latent = at.matrix[:, :1] + at.matrix[:, 1:] @ mixing.base_of_normal(z)
            return mixture.per_draw(unit, mixing.link(latent), at.shared)

        def expansion(z: Array) -> tuple[Array, Array, Site]:
            site = self._site_among(terms, at, z[:, None])
            slope, precision = site.quadratic(at)
            return slope - (precision - identity) @ z, precision - identity, site

        mode, information, site = posterior_mode(log_likelihood, expansion, 0 * identity[0])
        if mixture.is_nearly_concave:
            return self._less_normal_part(site, at, unit, mode)
        _, inverse = cholesky_with_inverse(identity + information)
        components, z, weights = fitted_components(log_likelihood, mode, inverse.T @ inverse)
        levels = (np.arange(_DRAWS_FOR_A_QUADRATIC) + 0.5) / _DRAWS_FOR_A_QUADRATIC
        picked = (jnp.cumsum(weights) < levels.astype(z.dtype)[:, None]).sum(axis=1)
        site = self._site_among(terms, at, z[:, picked])
        site = site._replace(components=components.in_frame(*site.frame(at, is_lower=True)))
        return self._less_normal_part(site, at, unit, z[:, picked].mean(axis=1))

    def _less_normal_part(self, site: Site, at: Placement, unit: PyTree, z: Array) -> Site:
        """The site that was fitted at ``z``, without what the model itself adds at every step."""
        if self.mixture.normal_part(unit, at.shared) is None:
            return site
        rows = at.matrix[:, 0] + at.matrix[:, 1:] @ self.mixing.base_of_normal(z[:, None])[:, 0]

        def slope(values: Float[Array, " value"]) -> tuple[Array, Array]:
            natural, information = self.mixture.normal_part(unit, values[len(rows) :])
            return (natural - information @ values[: len(rows)],) * 2

        change, level = jax.jacrev(slope, has_aux=True)(values := jnp.append(rows, at.shared))
        return site.plus(change @ values - level, change)

    def _proposed(self, params: PyTree, unit: Adapted) -> Placement:
        """Rows for the latent coefficients, then the normals ``z``, then the bounded spreads.

        A bounded coefficient's own row holds only its centre.
        """
        at, bounded = self.mixture.place(params, unit.unit), np.array(self.mixing.bounded, int)
        matrix, shared, constant = at
        site, part = unit.proposal, self.mixture.normal_part(unit.unit, shared)
        site = site if part is None else site.plus(*part)
        centre, factor, _ = site.frame(at, is_lower=site.components is not None)
        normals = jnp.concatenate([centre[:, None], factor], axis=1)
        constant += _log_determinant(factor)
        first, spreads = np.eye(1, self.n_dims + 1, dtype=matrix.dtype), []
        if len(bounded):
            spreads = [matrix[bounded, bounded + 1][:, None] * first]
            matrix = matrix.at[bounded, 1:].set(0)
        latent = matrix @ jnp.concatenate([first, normals])
        return Placement(jnp.concatenate([latent, normals, *spreads]), shared, constant)

    def _split(self, latent: Array) -> tuple[Array, Array, Array]:
        n_rows = len(self.mixing.columns)
        end = n_rows + self.n_dims
        return latent[:n_rows], latent[n_rows:end], latent[end:]

    def _coefficients(self, latent: Array) -> Float[Array, "row draw"]:
        values, z, spreads = self._split(latent)
        bounded = np.array(self.mixing.bounded, dtype=int)
        deviations = spreads * self.mixing.base_of_normal(z)[bounded]
        return self.mixing.link(values).at[bounded].add(deviations)

    def weighted_draws(
        self, params: PyTree, unit: Adapted, uniforms: Array
    ) -> tuple[Float[Array, "row draw"], Float[Array, "row draw"], Float[Array, " draw"]]:
        """Latent values, their coefficients, and log weights whose mean is the likelihood."""
        matrix, shared, constant = self._proposed(params, unit)
        noise, log_weights = self._noise(unit.proposal, uniforms)
        latent = matrix[:, :1] + matrix[:, 1:] @ noise
        values, z, _ = self._split(latent)

        def per_draw(latent: Array) -> Float[Array, " draw"]:
            logs = self.mixture.per_draw(unit.unit, self._coefficients(latent), shared)
            return logs - (self._split(latent)[1] ** 2).sum(axis=0) / 2

        is_safe = self.mixture.is_nearly_concave
        logs = per_draw(latent) if is_safe else without_overflow_in_gradient(per_draw, latent, z)
        return values, self._coefficients(latent), constant + logs + log_weights

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        return log_mean_exp(self.weighted_draws(params, unit, uniforms)[2])

    def _through_links(self, draw: PerDraw, latent: Array) -> PerDraw:
        """From derivatives in the coefficients to those in the latent rows, with their density."""
        mixing, (values, z, spreads) = self.mixing, self._split(latent)
        n_rows, dims, bounded = len(values), np.arange(len(z)), np.array(mixing.bounded, int)
        acts_on = np.r_[np.arange(n_rows), np.where(np.isin(dims, bounded), dims, 0), bounded]
        diagonal = np.arange(n_rows + len(dims))
        rows = np.append(diagonal, len(diagonal) + np.arange(len(bounded)))
        columns = np.append(diagonal, n_rows + bounded)

        _, slope, second = with_two_derivatives(mixing.link, values)
        parts = with_two_derivatives(mixing.base_of_normal, z)
        base, gain, curve, score = (x[bounded] for x in (*parts, draw.score))
        slope_in_z = jnp.zeros_like(z).at[bounded].set(spreads * gain)
        second_in_z = jnp.full_like(z, -1).at[bounded].add(score * spreads * curve)
        slopes = jnp.concatenate([slope, slope_in_z, base])
        curvature = jnp.concatenate([second * draw.score[:n_rows], second_in_z, score * gain])
        draw = chain(draw, n_rows, acts_on, slopes, (rows, columns, curvature))
        prior = jnp.zeros_like(draw.score).at[n_rows : len(diagonal)].set(z)
        return draw._replace(value=draw.value - sum(z**2) / 2, score=draw.score - prior)

    def _with_normals(
        self, params_at: Callable[[Array], PyTree], unit: Adapted
    ) -> tuple[_Place, _Integrand]:
        """The log integrand as a function of all the rows of :meth:`_proposed`."""
        terms = self.mixture.terms(unit.unit)

        def integrand(_: None, latent: Array, shared: Array, _noise: Array) -> PerDraw:
            draw = self._through_links(terms(self._coefficients(latent), shared), latent)
            is_safe = self.mixture.is_nearly_concave
            return draw if is_safe else without_overflow(draw, self._split(latent)[1])

        return lambda flat: (self._proposed(params_at(flat), unit), None), integrand

    def _less_site(
        self, params_at: Callable[[Array], PyTree], unit: Adapted
    ) -> tuple[_Place, _Integrand]:
        """The same in half as many rows, if the frame is exactly the site times the prior.

        That product is then a constant times a standard normal density of the noise. Only the
        log-likelihood less the site's quadratic has derivatives that differ among the draws.
        """
        site, terms = unit.proposal, self.mixture.terms(unit.unit)

        def place(flat: Array) -> tuple[Placement, tuple[Array, Array, Array]]:
            matrix, shared, constant = at = self.mixture.place(params_at(flat), unit.unit)
            centre, factor, _ = site.frame(at, is_lower=site.components is not None)
            mode = matrix[:, 0] + times(matrix[:, 1:], centre)
            # Any origin gives the same sum. Near the draws, no large terms cancel.
            origin = jax.lax.stop_gradient(mode)
            height = site.rise(origin, mode, shared) - (centre**2).sum() / 2
            constant += height + _log_determinant(factor)
            matrix = jnp.column_stack([mode, matrix[:, 1:] @ factor])
            return Placement(matrix, shared, constant), (origin, centre, factor)

        def integrand(frame: PyTree, latent: Array, shared: Array, noise: Array) -> PerDraw:
            origin, centre, factor = frame
            draw = self.mixture.through_link(terms, latent, shared)
            fitted = site.terms(origin, latent, shared)
            value = draw.value - fitted.value - (noise**2).sum(axis=0) / 2
            score, hessian = draw.score - fitted.score, draw.hessian - fitted.hessian
            draw = draw._replace(value=value, score=score, hessian=hessian)
            is_safe = self.mixture.is_nearly_concave
            return draw if is_safe else without_overflow(draw, centre[:, None] + factor @ noise)

        return place, integrand

    def derivatives(
        self, params: PyTree, unit: Adapted, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The value, score and Hessian."""
        (flat, unravel), shared = ravel_pytree(params), self.mixture.place(params, unit.unit).shared
        if self.mixing.bounded or self.mixture.normal_part(unit.unit, shared) is not None:
            place, integrand = self._with_normals(unravel, unit)
        else:
            place, integrand = self._less_site(unravel, unit)
        blocks, noise = DrawBlocks.of(uniforms), functools.partial(self._noise, unit.proposal)
        return affine_derivatives(place, flat, noise, integrand, blocks)
