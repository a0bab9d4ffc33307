"""One market of Berry, Levinsohn and Pakes's (1995) model: shares, their inverse, and prices."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim import draws, normal
from jaxsim.models import UnitMoments
from jaxsim.solvers import FixedPoint, fixed_point
from jaxsim.structural._base import VectorFunction

Products = Float[Array, " product"]
Choices = Float[Array, "product agent"]


class Agents(NamedTuple):
    nodes: Float[Array, "agent column"]
    demographics: Float[Array, "agent trait"]
    weights: Float[Array, " agent"]


def _probabilities(utilities: Choices, real: Array) -> Choices:
    top = jax.lax.stop_gradient(jnp.maximum(utilities.max(axis=0), 0))
    odds = jnp.where(real[:, None], jnp.exp(utilities - top), 0)
    return odds / (jnp.exp(-top) + odds.sum(axis=0))


class MarketMoments(VectorFunction, UnitMoments):
    """Instruments times the unobserved quality that makes the model's shares the market's.

    The parameters are the linear coefficients, a ``sigma`` for each random one, and interactions.
    """

    instruments: tuple[str, ...] = eqx.field(static=True)
    n_linear: int = eqx.field(static=True)
    n_random: int = eqx.field(static=True)
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The column and the trait of each interaction."""
    price_columns: tuple[int | None, int | None] = eqx.field(static=True)
    draws_agents: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    has_large_residuals = True
    """Real markets often reject the moments by far, which the search then has to allow for."""

    @property
    def linear_params(self) -> int:
        return self.n_linear

    @property
    def names(self) -> tuple[str, ...]:
        return self.instruments

    @property
    def n_dims(self) -> int:
        return self.n_random + bool(self.pairs) if self.draws_agents else 0

    def prepare(self, start: PyTree, unit: PyTree, uniforms: Array) -> Agents:
        agents = Agents(unit["nodes"], unit["demographics"], unit["weights"])
        if not self.n_dims:
            return agents
        who = draws.categorical(uniforms[:, -1], agents.weights / agents.weights.sum()).astype(int)
        weights = jnp.full(len(uniforms), agents.weights.sum() / len(uniforms))
        return Agents(
            normal.quantile(uniforms[:, : self.n_random]), agents.demographics[who], weights
        )

    def _deviations(
        self, params: Array, unit: PyTree, agents: Agents
    ) -> Float[Array, "column agent"]:
        sigma, pi = jnp.split(params[self.n_linear :], [self.n_random])
        tastes = jnp.zeros((unit["x2"].shape[1], len(agents.weights)), params.dtype)
        tastes = tastes.at[: self.n_random].set(sigma[:, None] * agents.nodes.T)
        columns, traits = np.array(self.pairs, dtype=int).reshape(-1, 2).T
        return tastes.at[columns].add(pi[:, None] * agents.demographics.T[traits])

    def mean_utilities(self, params: Array, unit: PyTree, agents: Agents) -> FixedPoint:
        real, logs = unit["real"], jnp.log(jnp.where(unit["real"], unit["shares"], 1))

        def contraction(delta: Products, mu: Choices) -> Products:
            shares = _probabilities(delta[:, None] + mu, real) @ agents.weights
            return jnp.where(real, delta + logs - jnp.log(jnp.where(real, shares, 1)), 0)

        # Importance weights need not sum to one, and the agents who buy nothing are what is left.
        outside = agents.weights.sum() - unit["shares"].sum()
        logit = jnp.where(real, logs - jnp.log(jnp.where(outside > 0, outside, 1)), 0)
        mu = unit["x2"] @ self._deviations(params, unit, agents)
        limits = {"tolerance": self.tolerance, "max_steps": self.max_steps, "order": 1}
        return fixed_point(contraction, logit, mu, **limits)

    def with_details(
        self, params: PyTree, unit: PyTree, prepared: Agents
    ) -> tuple[Float[Array, " moment"], Products]:
        """The details are each product's unobserved quality, with any fixed effects still in it."""
        delta = self.mean_utilities(params, unit, prepared).x
        quality = delta - unit["x1"] @ params[: self.n_linear]
        # The instruments are free of the fixed effects, so those drop out of the sample's sum.
        return quality @ unit["z"], quality

    def evaluate(self, params: PyTree, unit: PyTree, prepared: Agents) -> Float[Array, " moment"]:
        return self.with_details(params, unit, prepared)[0]

    def market(self, params: Array, unit: PyTree, uniforms: Array) -> "Market":
        agents = self.prepare(params, unit, uniforms)
        deviations, (linear, random) = self._deviations(params, unit, agents), self.price_columns
        slopes = jnp.zeros_like(agents.weights) + (0 if linear is None else params[linear])
        slopes += 0 if random is None else deviations[random]
        utilities = self.mean_utilities(params, unit, agents).x[:, None] + unit["x2"] @ deviations
        return Market(utilities, slopes, agents.weights, unit["prices"], unit["real"])


class Market(NamedTuple):
    """Demand as a function of the prices."""

    utilities: Choices
    slopes: Float[Array, " agent"]
    """Each agent's coefficient of price."""
    weights: Float[Array, " agent"]
    prices: Products
    real: Array

    def _at(self, prices: Products) -> tuple[Products, Products, Float[Array, "product product"]]:
        """The shares, and their Jacobian in the prices as a diagonal less a matrix."""
        p = _probabilities(
            self.utilities + (prices - self.prices)[:, None] * self.slopes, self.real
        )
        weighted = p * (self.weights * self.slopes)
        return p @ self.weights, jnp.where(self.real, weighted.sum(axis=1), 1), weighted @ p.T

    def elasticities(self) -> Float[Array, "product changed"]:
        shares, own, cross = self._at(self.prices)
        return (jnp.diag(own) - cross) * self.prices / jnp.where(self.real, shares, 1)[:, None]

    def margins(self, firms: Array) -> Products:
        """Price less marginal cost, if firms set prices as Bertrand's do."""
        shares, own, cross = self._at(self.prices)
        return -jnp.linalg.solve(jnp.diag(own) - (firms[:, None] == firms) * cross, shares)

    def equilibrium(self, firms: Array, costs: Products) -> FixedPoint:
        """Bertrand prices, by Morrow and Skerlos's (2011) iteration."""

        def better(prices: Products, args: tuple[Market, Products]) -> Products:
            market, costs = args
            shares, own, cross = market._at(prices)
            return costs + (((firms[:, None] == firms) * cross) @ (prices - costs) - shares) / own

        return fixed_point(better, self.prices, (self, costs), tolerance=1e-12, order=1)
