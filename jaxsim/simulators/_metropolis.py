"""Metropolis–Hastings chains over uniforms drawn in advance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import Vector, floating


class Chains(NamedTuple):
    """What :func:`metropolis` returns."""

    draws: Float[Array, "chain step dim"]
    """Where each chain stands after each step."""
    acceptance: Float[Array, " chain"]
    """The share of its proposals that each chain accepted."""

    def estimate(
        self,
        function: Callable[[Vector], Float[Array, "*shape"]],
        *,
        burn_in: int = 0,
        accelerated: bool = False,
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The expectation of a function of one draw, and its standard error.

        The estimate is the mean over chains and steps. The standard error comes from the spread of
        the chains' means, so it allows for dependence along a chain, and is NaN for a single one.
        It leaves out the bias from the start, which is of order 1 / n_steps.

        Parameters
        ----------
        burn_in
            How many steps to drop from the start of each chain.
        accelerated
            Remove that bias by McFadden's regression, at the price of a larger standard error. The
            chains are stopped at lengths r from a quarter of the steps to all of them, and their
            means are regressed on a constant and 1 / r, with weights r. The constant is the
            estimate. The shortest chain must be long enough to forget its start.
        """
        n_chains, n_steps = self.draws.shape[0], self.draws.shape[1] - burn_in
        if burn_in < 0 or n_steps < 1 + accelerated or (accelerated and n_chains < 3):
            raise ValueError(
                "An estimate needs a step after the burn-in, and an accelerated one needs two "
                f"steps and three chains. Got draws {self.draws.shape} and burn_in={burn_in}."
            )
        values, _ = floating(jax.vmap(jax.vmap(function))(self.draws[:, burn_in:]), self.draws)
        shape, dtype = values.shape[2:], values.dtype
        lengths = np.ceil(np.linspace(n_steps / 4 if accelerated else n_steps, n_steps, n_chains))
        kept = (np.arange(n_steps) < lengths[:, None])[..., None]
        sums = jnp.where(kept, values.reshape(n_chains, n_steps, -1), 0).sum(axis=1)

        # Without acceleration the lengths are equal, and the regression is a plain mean.
        root = np.sqrt(lengths)[:, None]
        design = np.hstack([root, 1 / root]) if accelerated else root
        design, solve, root = (
            jnp.asarray(x, dtype) for x in (design, np.linalg.pinv(design), root)
        )
        coefficients = solve @ (sums / root)
        residuals = sums / root - design @ coefficients
        freedom = n_chains - len(solve)
        variance = (residuals**2).sum(axis=0) * (
            solve[0] @ solve[0] / freedom if freedom else np.nan
        )
        return coefficients[0].reshape(shape), jnp.sqrt(variance).reshape(shape)


@full_precision
def metropolis(
    log_density: Callable[[Vector], Float[Array, ""]],
    start: Float[ArrayLike, " dim"] | Float[ArrayLike, "chain dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "chain step dim+1"],
    *,
    independent: bool = False,
) -> Chains:
    """Markov chains whose distribution tends to a density, by Metropolis–Hastings.

    A chain at x proposes ``x + chol @ e``, for standard normal e. The draws jump where a decision
    to accept changes, so their derivatives are not those of their expectations.

    Parameters
    ----------
    log_density
        Of one point, up to a constant. Minus infinity or NaN marks a point outside the support. A
        chain that starts there stays until it proposes a point inside.
    start
        One point for all the chains, or one for each.
    chol
        The lower Cholesky factor of the proposals' covariance.
    uniforms
        Shape ``(n_chains, n_steps, n_dims + 1)``, whose last column decides on acceptance. The
        steps must be independent, so use pseudo-random numbers.
    independent
        Propose ``start + chol @ e``, wherever the chain is. This mixes well when the proposals
        resemble the density and are wider than it, and sticks in the tails when they are narrower.
    """
    start, chol, uniforms = floating(start, chol, uniforms)
    n = uniforms.shape[2] - 1 if uniforms.ndim == 3 else 0
    if (
        n < 1
        or uniforms.size == 0
        or start.shape not in [(n,), (len(uniforms), n)]
        or chol.shape != (n, n)
    ):
        raise ValueError(
            "metropolis takes start (n_dims,) or (n_chains, n_dims), chol (n_dims, n_dims) and "
            "uniforms (n_chains, n_steps, n_dims + 1), with no empty axis. The last column decides "
            f"on acceptance. Got {start.shape}, {chol.shape} and {uniforms.shape}."
        )
    chol = jnp.tril(chol)

    def height(x: Vector) -> Float[Array, ""]:
        value = jnp.asarray(log_density(x), x.dtype)
        if value.ndim != 0:
            raise ValueError(f"log_density must return a scalar, but gave shape {value.shape}.")
        return jax.lax.stop_gradient(jnp.where(jnp.isnan(value), -jnp.inf, value))

    def chain(start: Vector, uniforms: Float[Array, "step dim+1"]) -> Chains:
        def step(state: tuple[Vector, Array], inputs: tuple[Vector, Array]) -> tuple[tuple, tuple]:
            (x, here), (e, log_u) = state, inputs
            proposal = (start if independent else x) + chol @ e
            # Independent proposals are judged by the density over their own, which peaks at start.
            there = height(proposal) + (e @ e / 2 if independent else 0)
            moves = log_u <= there - here
            x = jnp.where(moves, proposal, x)
            return (x, jnp.where(moves, there, here)), (x, moves)

        inputs = normal.quantile(uniforms[:, :-1]), jnp.log(uniforms[:, -1])
        _, (draws, moves) = jax.lax.scan(step, (start, height(start)), inputs)
        return Chains(draws, moves.mean(dtype=draws.dtype))

    return jax.vmap(chain)(jnp.broadcast_to(start, (len(uniforms), n)), uniforms)
