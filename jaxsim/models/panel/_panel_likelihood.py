"""A panel with normal errors, as one rectangle for each unit."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._functions import AdaptedLikelihood, Parameter
from jaxsim.models.base._rounded import Rounded, rounded_count
from jaxsim.models.mixture._adapted_mixture import AdaptedMixture
from jaxsim.models.mixture._mixing import Mixing, build_mixing
from jaxsim.models.panel._outcome import Outcome
from jaxsim.models.panel._panel_errors import PanelErrors
from jaxsim.models.panel._random_effect import RandomEffect
from jaxsim.models.panel._row_mixture import RowMixture, with_effect
from jaxsim.models.rectangle._canonical import Latent, LatentLikelihood
from jaxsim.runtime import LABELS


class PanelLikelihood(LatentLikelihood):
    """A unit is ``{"x": (slot, column), "time", "period", "lower", "upper"}``.

    A ``mixing`` holds any cuts and random slopes, and then also the unit's effect. Its parameters
    come before those of the ``errors``.
    """

    names: tuple[str, ...] = eqx.field(static=True, metadata=LABELS)
    errors: PanelErrors = eqx.field(static=True)
    censoring: tuple[float, float] | None = eqx.field(static=True)
    mixing: Mixing | None = eqx.field(static=True, default=None)

    @property
    def outcome(self) -> Outcome:
        if self.censoring is not None:
            return Outcome("censored", censoring=self.censoring)
        n_cuts = self.n_means - len(self.names)
        return Outcome("ordered" if n_cuts else "binary", n_cuts=n_cuts)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        first = map(Parameter, self.names) if self.mixing is None else self.mixing.parameters
        return (*first, *self.errors.parameters)

    @property
    def n_means(self) -> int:
        return len(self.names) if self.mixing is None else self.mixing.ancillary.stop

    def located_means(self) -> tuple[int, ...]:
        return tuple(range(len(self.names), self.n_means))

    def rounded(self) -> Rounded | None:
        if self.mixing is not None:
            return None
        old, new = self.n_means, rounded_count(self.n_means)
        places = np.r_[:old, new : new + len(self.errors.parameters)]
        columns = np.append(np.arange(old), np.full(new - old, -1))
        return Rounded(dataclasses.replace(self, names=("",) * new), columns, places)

    def report(self, stored: Array) -> Array:
        n = len(stored) - len(self.errors.parameters)
        stored = stored if self.mixing is None else self.mixing.report(stored)
        return stored.at[n:].set(self.errors.report(stored[n:]))

    def store(self, reported: Array) -> Array:
        n = len(reported) - len(self.errors.parameters)
        reported = reported if self.mixing is None else self.mixing.store(reported)
        return reported.at[n:].set(self.errors.store(reported[n:]))

    def _effects(self, mixing: Mixing, params: PyTree, unit: PyTree) -> tuple[Array, Array]:
        """The random terms' columns, and their loadings."""
        columns = with_effect(mixing, unit["x"])[:, np.array(mixing.columns, int)]
        return columns, mixing.loadings(params["scale"][: len(mixing.entries)])

    def latent(self, params: PyTree, unit: PyTree) -> Latent:
        n, scale = len(self.names), params["scale"]
        cov = self.errors.cov(scale[len(scale) - len(self.errors.parameters) :], unit)
        if self.mixing is not None:
            loadings = jnp.matmul(*self._effects(self.mixing, params, unit))
            cov += loadings @ loadings.T
        limits = (self.outcome.limit(unit[side], params["mean"][n:]) for side in ("lower", "upper"))
        return Latent(unit["x"] @ params["mean"][:n] + unit.get("offset", 0), cov, *limits)

    def n_shocks(self, unit: PyTree) -> int:
        return len(unit["x"])

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        value = self.latent(params, unit).draw(uniforms)
        return self.outcome.observed(value, params["mean"][len(self.names) :])

    @property
    def methods(self) -> tuple[str, ...]:
        return *super().methods, *["mass"] * (not self.outcome.n_cuts)

    @property
    def _has_only_an_effect(self) -> bool:
        return self.errors.has_effect and not self.errors.serial

    def adapted(self) -> AdaptedLikelihood | None:
        return AdaptedMixture(self) if self._has_only_an_effect else super().adapted()

    def as_mixture(self) -> RandomEffect:
        return RandomEffect(has_sigma=self.errors.has_sigma)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        mean, cov, _, _ = self.latent(params, unit)
        values = self.outcome.expected(mean, jnp.diagonal(cov), params["mean"][len(self.names) :])
        return values if self.outcome.n_cuts else values[:, 0]

    @property
    def has_posterior(self) -> bool:  # type: ignore
        return self.errors.has_effect or bool(self.mixing and self.mixing.columns)

    def taste_moments(self, params: PyTree, unit: PyTree, uniforms: Array) -> tuple[Array, Array]:
        """The means and variances of the coefficients and the effect, given the unit's outcomes.

        By Tweedie's formula they follow from the log-likelihood's derivatives in their means.
        """
        mixing = self.mixing or build_mixing(
            [*map(str, range(self.n_means))], {}, ["unit"], False, {}
        )
        if self._has_only_an_effect:
            scale, sigma = jnp.split(params["scale"], [1])
            rows = RowMixture(mixing.with_ancillary(self.errors.parameters[1:]), self.outcome)
            own = {"mean": jnp.append(params["mean"], sigma), "scale": scale}
            return rows.taste_moments(own, unit, uniforms[:, :1])
        columns, loadings = self._effects(mixing, params, unit)
        proposal, origin = self.order_and_tilt(params, unit), jnp.zeros_like(loadings[0])

        def slope(z: Float[Array, " dim"]) -> tuple[Array, Array]:
            def moved(z: Array) -> Array:
                return self(params, unit | {"offset": columns @ loadings @ z}, uniforms, proposal)

            return (jax.grad(moved)(z),) * 2

        curvature, mean = jax.jacfwd(slope, has_aux=True)(origin)
        variance = (loadings @ (curvature + jnp.eye(len(mean))) * loadings).sum(axis=1)
        places = np.eye(mixing.n_columns)[list(mixing.columns)]
        means = jnp.pad(params["mean"][: mixing.n_means], (0, mixing.n_columns - mixing.n_means))
        return means + loadings @ mean @ places, variance @ places
