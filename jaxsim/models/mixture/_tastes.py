"""Choice models whose coefficients vary over units."""

import abc
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.models.base._functions import UnitLikelihood
from jaxsim.models.mixture._marginals import Marginal
from jaxsim.simulators import log_choice_probabilities


class Tastes(NamedTuple):
    """A distribution of the coefficients: under a formula, those on ``unit["x"]``."""

    coefficients: Float[Array, "column draw"]
    log_weights: Float[Array, " draw"]
    """Their exponentials sum to one."""

    @staticmethod
    def equally_likely(coefficients: Float[Array, "column draw"]) -> "Tastes":
        return Tastes(coefficients, jax.nn.log_softmax(jnp.zeros_like(coefficients[0])))

    def moments(self) -> tuple[Float[Array, " column"], Float[Array, " column"]]:
        """The means and the variances."""
        weights = jnp.exp(self.log_weights)
        best = self.coefficients[:, weights.argmax()]
        gaps = jnp.where(weights == 0, 0, self.coefficients - best[:, None])
        mean = gaps @ weights
        return best + mean, (gaps - mean[:, None]) ** 2 @ weights


class HasTastes(UnitLikelihood):
    """The specification names the columns in ``coefficient_names``."""

    has_tastes = has_posterior = True

    @abc.abstractmethod
    def tastes(self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]) -> Tastes:
        """Among people like this unit, whatever it chose. A finite mixture ignores the uniforms."""

    @property
    def taste_dims(self) -> int:
        """How many uniforms make one draw of :meth:`tastes` and :meth:`best_utility`."""
        return self.n_dims

    @abc.abstractmethod
    def marginal(self, params: PyTree, unit: PyTree, column: int) -> Marginal:
        """A coefficient's distribution among people like this unit, before :meth:`common_scale`."""

    @property
    def has_common_scale(self) -> bool:
        return False

    def common_scale(self, params: PyTree, unit: PyTree) -> Marginal:
        """A factor of every coefficient, which cancels from their ratios."""
        return Marginal.constant(jnp.ones(1))

    def class_shares(self, params: PyTree, unit: PyTree) -> Float[Array, " latent_class"]:
        return jnp.ones(1)

    def tilted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"], price: int
    ) -> tuple[Float[Array, "column point"], Float[Array, " point"]]:
        """Coefficients, and weights that sum to one, for the mean of utility over a price's."""
        coefficients, logs = self.tastes(params, unit, uniforms)
        return coefficients, jnp.exp(logs)

    @abc.abstractmethod
    def best_utility(
        self,
        params: PyTree,
        unit: PyTree,
        coefficients: Float[Array, "column point"],
        uniforms: Float[Array, "draw dim"],
    ) -> Float[Array, "case point"]:
        """The highest utility under each set of coefficients, up to a constant and noise."""

    @abc.abstractmethod
    def taste_moments(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]
    ) -> tuple[Float[Array, " column"], Float[Array, " column"]]:
        """The coefficients' means and variances, given the unit's choices."""

    @abc.abstractmethod
    def nears_zero(self, params: PyTree, column: int, *, scaled: bool = True) -> bool:
        """Whether a coefficient has so much mass at or near zero that its inverse has no mean.

        Without ``scaled``, :meth:`common_scale` does not count.
        """


class HasShares(Protocol):
    """What a choice model supplies in order to offer the method ``"msm"``."""

    @property
    def share_dims(self) -> int:
        """How many uniforms make one draw of :meth:`shares`."""
        ...

    def shares(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"], simulator: str = ...
    ) -> Float[Array, "case alternative"]: ...

    def chosen(self, unit: PyTree) -> Int[Array, " case"]: ...

    def utility_moments(
        self, params: PyTree, unit: PyTree
    ) -> tuple[Float[Array, "case alternative"], Float[Array, "case alternative alternative"]]: ...

    def shortened(self, length: int) -> Self: ...


class LogitMixture(HasTastes):
    """Given its coefficients, a unit's choices are independent logits."""

    is_logit_mixture = is_cost_known = True

    @property
    def share_dims(self) -> int:
        return self.n_dims

    def shares(self, params: PyTree, unit: PyTree, uniforms: Array, simulator: str = "") -> Array:
        return self.predict(params, unit, uniforms)

    def chosen(self, unit: PyTree) -> Array:
        return unit["choice"]

    def weighted_tastes(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"], is_for_mean: bool
    ) -> tuple[Float[Array, "column point"], Float[Array, " point"]]:
        """Coefficients, and weights that sum to one. For a mean they reach into the tails."""
        coefficients, logs = self.tastes(params, unit, uniforms)
        return coefficients, jnp.exp(logs)

    def utilities(
        self, unit: PyTree, coefficients: Float[Array, "column draw"]
    ) -> Float[Array, "case alternative draw"]:
        return unit["x"] @ coefficients[: unit["x"].shape[-1]]

    def log_shares(
        self,
        unit: PyTree,
        utilities: Float[Array, "case alternative draw"],
        coefficients: Float[Array, "column draw"],
    ) -> Float[Array, "case alternative draw"]:
        """The choices' log probabilities given these utilities."""
        return log_choice_probabilities(utilities, unit["available"])

    def log_probabilities(
        self, unit: PyTree, coefficients: Float[Array, "column draw"]
    ) -> Float[Array, "case alternative draw"]:
        return self.log_shares(unit, self.utilities(unit, coefficients), coefficients)

    def best_utility(
        self, params: PyTree, unit: PyTree, coefficients: Array, uniforms: Array
    ) -> Array:
        utilities = self.utilities(unit, coefficients)
        offered: Any = unit["available"] | ~unit["available"].any(axis=1, keepdims=True)
        return jax.nn.logsumexp(utilities, axis=1, where=offered[:, :, None])

    def taste_moments(self, params: PyTree, unit: PyTree, uniforms: Array) -> tuple[Array, Array]:
        return self.posterior(params, unit, uniforms).moments()

    @abc.abstractmethod
    def posterior(self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]) -> Tastes:
        """The unit's tastes given its choices."""


def of_choices(unit: PyTree, logs: Float[Array, "case alternative draw"]) -> Float[Array, " draw"]:
    """The log probability of all the unit's choices, from that of each alternative."""
    chosen = (unit["choice"][:, None] == jnp.arange(logs.shape[1])) & unit["available"]
    return jnp.where(chosen[:, :, None], logs, 0).sum(axis=(0, 1))
