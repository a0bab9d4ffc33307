"""Simulated moments for choices: residuals times instruments from independent draws."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.fitting.likelihood._equations import Equations, Values
from jaxsim.models import HasShares

Instruments = Float[Array, "case alternative moment"]


class ChoiceMoments(Equations):
    """Each case's choice less its simulated probabilities, times the instruments.

    A unit's ``"extra"`` holds further instruments.
    """

    likelihood: HasShares
    simulator: str = eqx.field(static=True)
    is_crude: bool = eqx.field(static=True)
    instrument_draws: int = eqx.field(static=True)
    is_score: ClassVar[bool] = False

    @property
    def is_smooth(self) -> bool:
        return self.simulator != "frequency"

    @property
    def n_dims(self) -> int:
        return self.likelihood.share_dims

    def counts(self, n_draws: int) -> tuple[int, int]:
        return n_draws, self.instrument_draws

    def prepare(self, reference: PyTree, unit: PyTree, uniforms: Array) -> Instruments:
        flat, unravel = ravel_pytree(reference)
        if self.is_crude:
            instruments = jax.jacfwd(lambda x: self._expansion(unravel(x), reference, unit))(flat)
        else:
            shares = jax.jacfwd(
                lambda x: (self.likelihood.shares(unravel(x), unit, uniforms),) * 2, has_aux=True
            )
            slopes, p = shares(flat)
            instruments = slopes / jnp.maximum(p, jnp.finfo(p.dtype).tiny)[:, :, None]
        if "extra" in unit:
            instruments = jnp.concatenate([instruments, unit["extra"]], axis=2)
        return jnp.where(unit["available"][:, :, None], instruments, 0)

    def _expansion(self, params: PyTree, reference: PyTree, unit: PyTree) -> Array:
        """Talvitie's expansion of the log probabilities round a logit, to second order."""
        mean, cov = self.likelihood.utility_moments(params, unit)
        at = self.likelihood.utility_moments(reference, unit)[0]
        p = jax.nn.softmax(at, where=unit["available"])
        gaps = jnp.eye(p.shape[1], dtype=p.dtype) - p[:, None]
        terms = mean + jnp.einsum("tja,tab,tjb->tj", gaps, cov, gaps) / 2
        return terms - (p * terms).sum(axis=1, keepdims=True)

    def _moments(self, unit: PyTree, instruments: Instruments, shares: Array) -> Array:
        chosen = self.likelihood.chosen(unit)[:, None] == jnp.arange(shares.shape[1])
        return jnp.einsum("tj,tjk->k", chosen - shares, instruments)

    def __call__(
        self, params: PyTree, unit: PyTree, prepared: Instruments, uniforms: Array
    ) -> Values:
        shares = self.likelihood.shares(params, unit, uniforms, self.simulator)
        return self._moments(unit, prepared, shares), True

    def smoothed(
        self, params: PyTree, unit: PyTree, prepared: Instruments, uniforms: Array
    ) -> Array:
        simulator = self.simulator if self.is_smooth else "ghk"
        return self._moments(
            unit, prepared, self.likelihood.shares(params, unit, uniforms, simulator)
        )
