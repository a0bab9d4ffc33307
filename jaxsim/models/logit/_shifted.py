"""A mixed logit whose locations shift with each unit's characteristics.

For one unit it is the model without shifts, at parameters that are linear in its own. So that
model's draws and derivatives serve as they are.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, Parameter
from jaxsim.models.logit._logit_likelihood import LogitLikelihood
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.models.mixture._tastes import LogitMixture, Tastes
from jaxsim.simulators import Derivatives, DrawBlocks


@dataclasses.dataclass(frozen=True)
class Shifts:
    """A parameter for each entry of ``unit["characteristics"]``."""

    names: tuple[str, ...]
    columns: tuple[int, ...]
    """The column whose location each one moves."""
    seen: Float[np.ndarray, "unit shift"] = dataclasses.field(compare=False, repr=False)
    """The sample's characteristics. No traced code reads them, so a new sample compiles nothing."""


class ShiftedLikelihood(LogitMixture):
    """``params["mean"]`` holds the means of ``plain``, and then the shifts."""

    plain: LogitLikelihood
    shifts: Shifts = eqx.field(static=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        named, n = self.plain.parameters, self.plain.n_means
        return (*named[:n], *map(Parameter, self.shifts.names), *named[n:])

    @property
    def n_dims(self) -> int:
        return self.plain.n_dims

    @property
    def n_means(self) -> int:
        return self.plain.n_means + len(self.shifts.names)

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(method for method in self.plain.methods if method != "sem")

    @property
    def has_kinks(self) -> bool:
        return self.plain.has_kinks

    @property
    def _unshifted(self) -> np.ndarray:
        """Where the parameters of ``plain`` are."""
        return np.r_[: self.plain.n_means, self.n_means : len(self.parameters)]

    def located_means(self) -> tuple[int, ...]:
        raise ModelError(
            "A model with shifts has no single linear index to replace. Leave that option out, "
            "and write its terms in the mean function."
        )

    def report(self, stored: Array) -> Array:
        stored = jnp.asarray(stored)
        return stored.at[self._unshifted].set(self.plain.report(stored[self._unshifted]))

    def store(self, reported: Array) -> Array:
        reported = jnp.asarray(reported)
        return reported.at[self._unshifted].set(self.plain.store(reported[self._unshifted]))

    def _moves(self, unit: PyTree) -> Float[Array, "column shift"]:
        is_moved = np.arange(self.plain.n_means)[:, None] == np.array(self.shifts.columns)
        return jnp.where(is_moved, unit["characteristics"], 0)

    def own(self, params: PyTree, unit: PyTree) -> PyTree:
        """The parameters of ``plain`` for this unit."""
        mean, n = params["mean"], self.plain.n_means
        return {**params, "mean": mean[:n] + self._moves(unit) @ mean[n:]}

    def pulled_back(self, derivatives: Derivatives, unit: PyTree) -> Derivatives:
        """Derivatives in a unit's own parameters, as derivatives in the model's."""
        (value, score, hessian), n = derivatives, self.plain.n_means
        identity = jnp.eye(len(score), dtype=score.dtype)
        moves = identity[:, :n] @ self._moves(unit)
        jacobian = jnp.concatenate([identity[:, :n], moves, identity[:, n:]], axis=1)
        return value, score @ jacobian, jacobian.T @ hessian @ jacobian

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        return self.plain(self.own(params, unit), unit, uniforms)

    def derivatives(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        return self.pulled_back(
            self.plain.derivatives(self.own(params, unit), unit, uniforms), unit
        )

    def width(self, data: PyTree) -> int:
        return self.plain.width(data)

    def adapted(self) -> AdaptedLikelihood | None:
        return _AdaptedShifted(self) if self.n_dims else None

    def adapts_by_default(self, data: PyTree) -> bool:
        return self.plain.adapts_by_default(data)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        return self.plain.predict(self.own(params, unit), unit, uniforms)

    def n_shocks(self, unit: PyTree) -> int:
        return self.plain.n_shocks(unit)

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        return self.plain.simulate(self.own(params, unit), unit, uniforms)

    def tastes(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        return self.plain.tastes(self.own(params, unit), unit, uniforms)

    def posterior(self, params: PyTree, unit: PyTree, uniforms: Array) -> Tastes:
        return self.plain.posterior(self.own(params, unit), unit, uniforms)

    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        return self.plain.marginal(self.own(params, unit), unit, column)

    @property
    def has_common_scale(self) -> bool:
        return self.plain.has_common_scale

    def common_scale(self, params: PyTree, unit: PyTree) -> Marginal:
        return self.plain.common_scale(self.own(params, unit), unit)

    def tilted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Array, price: int
    ) -> tuple[Array, Array]:
        return self.plain.tilted_tastes(self.own(params, unit), unit, uniforms, price)

    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        """Whether it does at any location between the lowest and the highest in the sample."""
        mean, mixing = np.asarray(params["mean"]), self.plain.mixing
        closest = mean[: mixing.n_means].copy()
        for k in set(self.plain.factors_of(column, scaled=scaled)) & set(self.shifts.columns):
            slopes = np.where(np.equal(self.shifts.columns, k), mean[mixing.n_means :], 0)
            locations = mean[k] + self.shifts.seen @ slopes
            closest[k] = np.clip(0, locations.min(), locations.max())
            if closest[k] == 0 and k not in mixing.located:
                return True
        return self.plain.nears_zero({**params, "mean": closest}, column, scaled=scaled)

    def utility_moments(self, params: PyTree, unit: PyTree) -> tuple[Array, Array]:
        return self.plain.utility_moments(self.own(params, unit), unit)


class _AdaptedShifted(AdaptedLikelihood):
    @property
    def _plain(self) -> Any:
        return self.inner.plain.adapted()

    def width(self, data: Adapted) -> int:
        return self._plain.width(data)

    def propose(self, params: PyTree, unit: PyTree) -> PyTree:
        return self._plain.propose(self.inner.own(params, unit), unit)

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        return self._plain(self.inner.own(params, unit.unit), unit, uniforms)

    def derivatives(
        self, params: PyTree, unit: Adapted, uniforms: Float[Array, "draw dim"] | DrawBlocks
    ) -> Derivatives:
        derivatives = self._plain.derivatives(self.inner.own(params, unit.unit), unit, uniforms)
        return self.inner.pulled_back(derivatives, unit.unit)
