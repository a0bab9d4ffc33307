"""What the pickles of released problems name, and no model makes any longer.

Each still gives the values that it gave. ``Problem.adapt`` replaces the proposals with today's.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._functions import Adapted, AdaptedLikelihood
from jaxsim.models.base._proposal import logistic
from jaxsim.models.latent_class import _class_likelihood
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.mixture._mixing import Shifts as Shifts
from jaxsim.models.mixture._mixing import build_mixing
from jaxsim.models.mixture._site import Site
from jaxsim.simulators import cholesky_with_inverse, log_mean_exp

AdaptedEffect = AdaptedLogit = AdaptedMixture


class ShiftedLikelihood(eqx.Module):
    """It opens as the likelihood that it wrapped, with the shifts in its mixing."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        plain = state["plain"]
        shifted = dataclasses.replace(plain, mixing=plain.mixing.with_shifts(state["shifts"]))
        vars(self).update(vars(shifted))
        object.__setattr__(self, "__class__", type(shifted))


class ClassLikelihood(eqx.Module):
    """It opens as classes of a logit on its columns."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        logit = LogitLikelihood(build_mixing(state["columns"], {}, (), False, {}))
        classes = _class_likelihood.ClassLikelihood(logit, state["classes"], state["covariates"])
        vars(self).update(vars(classes))
        object.__setattr__(self, "__class__", type(classes))


class Funnel(NamedTuple):
    """The normals are ``frame @ (level, others)``, with a site for each of eleven levels."""

    frame: Float[Array, "dim dim"]
    joint: Site
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    sites: Site


class AdaptedScale(AdaptedLikelihood):
    """It draws a random scale first, and the rest from sites interpolated between its levels."""

    def propose(self, params: PyTree, unit: PyTree) -> Site:
        return AdaptedMixture(self.inner).propose(params, unit)

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        if isinstance(funnel := unit.proposal, Site):
            return AdaptedMixture(self.inner)(params, unit, uniforms)
        mixing, at = self.inner.mixing, self.inner.place(params, unit.unit)

        def quadratic(site: Site) -> tuple[Array, Array]:
            slope, precision = site.quadratic(at)
            return slope @ funnel.frame, funnel.frame.T @ precision @ funnel.frame

        def given_level(site: Site, level: Array) -> tuple[Array, Array]:
            slope, precision = quadratic(site)
            _, inverse = cholesky_with_inverse(precision[1:, 1:])
            return inverse.T @ (inverse @ (slope[1:] - precision[1:, 0] * level)), inverse.T

        slope, precision = quadratic(funnel.joint)
        _, inverse = cholesky_with_inverse(precision)
        zero, step = inverse[:, 0] @ (inverse @ slope), jnp.linalg.norm(inverse[:, 0])
        noise, logs = logistic(uniforms, uniforms.shape[1])
        nodes, mark = np.arange(-5, 6, dtype=noise.dtype), funnel.centre + funnel.spread * noise[0]
        centres, factors = jax.vmap(given_level)(funnel.sites, zero + step * nodes)
        shares = jnp.maximum(1 - jnp.abs(jnp.clip(mark, -5, 5) - nodes[:, None]), 0)
        others = centres.T @ shares + jnp.einsum("nab,nr,br->ar", factors, shares, noise[1:])
        z = funnel.frame @ jnp.concatenate([(zero + step * mark)[None], others])
        diagonal = jnp.diagonal(factors, axis1=1, axis2=2).T @ shares
        logs += jnp.log(step * funnel.spread) + (jnp.log(diagonal).sum(0) - (z**2).sum(0) / 2)
        latent = at.matrix[:, :1] + at.matrix[:, 1:] @ mixing.base_of_normal(z)
        return log_mean_exp(logs + self.inner.per_draw(unit.unit, mixing.link(latent), at.shared))


_AdaptedShifted = AdaptedScale
