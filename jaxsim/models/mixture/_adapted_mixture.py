"""Importance sampling of random coefficients, round each unit's posterior.

A unit keeps a quadratic fit to its log-likelihood in the coefficients. The proposal is that
quadratic times the current mixing density, in closed form, so it moves with the parameters. One
that stayed put would give wrong standard errors on a long panel.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._functions import Adapted, AdaptedLikelihood
from jaxsim.models.base._proposal import logistic, posterior_mode
from jaxsim.models.mixture._mixing import Mixing, with_two_derivatives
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
)

_CLEAR_OF_PLATEAU = 6.0


class Site(NamedTuple):
    """The log-likelihood's slope in the latent coefficients: ``natural - information @ values``.

    The values are those coefficients and then the shared ones. The base draws, as functions of
    standard normals ``z``, are taken to be ``offset + gain * z``.
    """

    natural: Float[Array, " row"]
    information: Float[Array, "row value"]
    offset: Float[Array, " dim"]
    gain: Float[Array, " dim"]

    def quadratic(self, at: Placement, frame: Float[Array, "dim dim"]) -> tuple[Array, Array]:
        """The log posterior's slope at zero and its precision, in the frame's coordinates."""
        location, loadings = at.matrix[:, 0], at.matrix[:, 1:]
        moves = loadings @ (self.gain[:, None] * frame)
        values = jnp.append(location + loadings @ self.offset, at.shared)
        slope = self.natural - self.information @ values
        information = moves.T @ self.information[:, : len(location)] @ moves
        return slope @ moves, jnp.eye(len(frame), dtype=frame.dtype) + information


def _mode_within(
    log_likelihood: Callable[[Array], Array],
    slope_and_information: Callable[[Array], tuple[Array, Array]],
    origin: Float[Array, " dim"],
    directions: Float[Array, "dim free"],
) -> Float[Array, " dim"]:
    def projected(free: Array) -> tuple[Array, Array]:
        slope, information = slope_and_information(origin + directions @ free)
        return slope @ directions, directions.T @ information @ directions

    def height(free: Array) -> Array:
        return log_likelihood(origin[:, None] + directions @ free)

    return origin + directions @ posterior_mode(height, projected, jnp.zeros_like(directions[0]))


class AdaptedMixture(AdaptedLikelihood):
    """A log-likelihood that is concave in coefficients drawn from a :class:`Mixing`."""

    @property
    @abc.abstractmethod
    def mixing(self) -> Mixing: ...

    @abc.abstractmethod
    def place(self, params: PyTree, unit: PyTree) -> Placement:
        """The location and loadings side by side, and the shared values."""

    @abc.abstractmethod
    def per_draw(self, unit: PyTree, random: Array, shared: Array) -> Float[Array, " draw"]:
        """The plain log-likelihood under each draw of the coefficients."""

    @abc.abstractmethod
    def terms(self, unit: PyTree) -> Callable[[Array, Array], PerDraw]:
        """``per_draw`` with its derivatives."""

    def concave_terms(self, unit: PyTree) -> Callable[[Array, Array], PerDraw]:
        """``terms`` with a negative semidefinite stand-in for a Hessian that may not be so."""
        return self.terms(unit)

    @property
    def n_dims(self) -> int:
        return len(self.mixing.dims)

    def propose(self, params: PyTree, unit: PyTree) -> Any:
        return self.fit_site(params, unit)

    def fit_site(
        self,
        params: PyTree,
        unit: PyTree,
        plane: tuple[Float[Array, " dim"], Float[Array, "dim free"]] | None = None,
    ) -> Site:
        """The quadratic at the posterior mode of ``z``, or at the mode within a plane.

        The plane is its point nearest zero, and orthonormal directions.
        """
        mixing, terms = self.mixing, self.concave_terms(unit)
        matrix, shared, _ = self.place(params, unit)
        n_rows, loadings = len(matrix), matrix[:, 1:]

        def log_likelihood(z: Array) -> Array:
            latent = matrix[:, :1] + loadings @ mixing.base_of_normal(z)
            return self.per_draw(unit, mixing.link(latent), shared)

        def expand(z: Array) -> tuple[Array, Site]:
            base, gain, _ = with_two_derivatives(mixing.base_of_normal, z[:, None])
            latent = matrix[:, :1] + loadings @ base
            coefficients, slope, _ = with_two_derivatives(mixing.link, latent)
            draw = terms(coefficients, shared)
            # Leaving out the link's own curvature keeps the information semidefinite.
            information = -draw.hessian[pair_numbers(n_rows, len(shared))[:n_rows], 0]
            information *= slope * jnp.append(slope, jnp.ones_like(shared))
            score = (slope * draw.score[:n_rows])[:, 0]
            natural = score + information @ jnp.append(latent, shared)
            return score, Site(natural, information, base[:, 0] - gain[:, 0] * z, gain[:, 0])

        def slope_and_information(z: Array) -> tuple[Array, Array]:
            score, site = expand(z)
            moves = loadings * site.gain
            return score @ moves, moves.T @ site.information[:, :n_rows] @ moves

        if plane is None:
            start = jnp.zeros_like(loadings[0])
            mode = posterior_mode(log_likelihood, slope_and_information, start)
        else:
            mode = _mode_within(log_likelihood, slope_and_information, *plane)
        site = expand(mode)[1]
        if "censored_normal" not in mixing.kinds:
            return site
        # Below zero a censored coefficient's likelihood is a plateau, which no quadratic fits.
        # Unless the data rule the plateau out, that coefficient keeps its prior as its proposal.
        latent = matrix[:, 0] + loadings @ (site.offset + site.gain * mode)
        is_clear = latent * jnp.sqrt(jnp.abs(jnp.diagonal(site.information))) > _CLEAR_OF_PLATEAU
        kept = is_clear | np.array([kind != "censored_normal" for kind in mixing.kinds])
        at, columns = jnp.append(latent, shared), jnp.append(kept, jnp.ones(len(shared), bool))
        natural = jnp.where(kept, site.natural - site.information @ jnp.where(columns, 0, at), 0)
        return site._replace(
            natural=natural, information=site.information * (kept[:, None] & columns)
        )

    def _proposed(self, params: PyTree, unit: Adapted) -> Placement:
        """Rows for the latent coefficients, then the normals ``z``, then the bounded spreads.

        A bounded coefficient's own row holds only its centre.
        """
        at, bounded = self.place(params, unit.unit), np.array(self.mixing.bounded, dtype=int)
        matrix, shared, constant = at
        location, loadings = matrix[:, 0], matrix[:, 1:]
        identity = jnp.eye(self.n_dims, dtype=matrix.dtype)
        slope, precision = unit.proposal.quadratic(at, identity)
        _, inverse = cholesky_with_inverse(precision)
        normals = inverse.T @ jnp.column_stack([inverse @ slope, identity])
        constant += jnp.log(jnp.where(identity == 1, inverse, 1)).sum()

        first = np.eye(1, self.n_dims + 1, dtype=matrix.dtype)
        is_linear = ~np.isin(np.arange(len(matrix)), bounded)[:, None]
        latent = location[:, None] @ first + jnp.where(is_linear, loadings, 0) @ normals
        spreads = loadings[bounded, bounded][:, None] @ first
        return Placement(jnp.concatenate([latent, normals, spreads]), shared, constant)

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
        noise, log_weights = logistic(uniforms)
        latent = matrix[:, :1] + matrix[:, 1:] @ noise
        values, z, _ = self._split(latent)
        coefficients = self._coefficients(latent)
        logs = self.per_draw(unit.unit, coefficients, shared)
        return values, coefficients, constant + logs + log_weights - (z**2).sum(axis=0) / 2

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        return log_mean_exp(self.weighted_draws(params, unit, uniforms)[2])

    def derivatives(
        self, params: PyTree, unit: Adapted, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        """The value, score and Hessian."""
        mixing, terms, (flat, unravel) = self.mixing, self.terms(unit.unit), ravel_pytree(params)
        n_rows, dims = len(mixing.columns), np.arange(self.n_dims)
        bounded = np.array(mixing.bounded, dtype=int)
        acts_on = np.concatenate(
            [np.arange(n_rows), np.where(np.isin(dims, bounded), dims, 0), bounded]
        )
        diagonal = np.arange(n_rows + len(dims))
        rows = np.append(diagonal, len(diagonal) + np.arange(len(bounded)))
        columns = np.append(diagonal, n_rows + bounded)

        def integrand(latent: Array, shared: Array) -> PerDraw:
            values, z, spreads = self._split(latent)
            draw = terms(self._coefficients(latent), shared)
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

        def place(flat: Array) -> Placement:
            return self._proposed(unravel(flat), unit)

        blocks = DrawBlocks.of(uniforms)
        return affine_derivatives(place, flat, logistic, integrand, blocks, is_linear=False)
