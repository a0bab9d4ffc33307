"""Simulated scores of the canonical model (Hajivassiliou and McFadden, 1998).

The score is the expectation, given what is seen, of the latent vector's own score. That is linear
in its first two moments, so the simulators differ only in how they draw it.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.fitting.likelihood._equations import Equations, Values
from jaxsim.models import LatentLikelihood, Problem, arrangement, conditioned, natural_places
from jaxsim.runtime import Runner, Task, side_by_side
from jaxsim.simulators import (
    Rectangle,
    cholesky_with_inverse,
    gibbs,
    minimax_tilt,
    proposals_by_ghk,
    proposals_independent,
    remote,
    sweep,
    tilted,
)


class LatentScore(Equations):
    """``simulator`` is ``"ghk"``, ``"gibbs"`` or ``"accept_reject"``."""

    likelihood: LatentLikelihood
    simulator: str = eqx.field(static=True)
    adapt: bool = eqx.field(static=True)
    n_sweeps: int = eqx.field(static=True, default=1)
    bound: str = eqx.field(static=True, default="ghk")
    n_proposals: int | None = eqx.field(static=True, default=None)
    n_draws: int = eqx.field(static=True, default=1)

    @property
    def is_smooth(self) -> bool:
        return self.simulator != "accept_reject"

    @property
    def n_dims(self) -> int:
        size = self.likelihood.layout.size
        return {"ghk": size, "gibbs": size * self.n_sweeps, "accept_reject": size + 1}[
            self.simulator
        ]

    def counts(self, n_draws: int) -> tuple[int, int]:
        if self.is_smooth:
            return n_draws, 1
        usual = 64 + 2 * n_draws if self.bound == "ghk" else 1024 + 16 * n_draws
        return self.n_proposals or usual, 1

    def prepare(self, reference: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        """An order for each part, which must not change as the parameters move."""
        return self.likelihood.order_and_tilt(reference, unit)[0] if self.adapt else None

    def _draw(self, box: Rectangle, u: Array) -> tuple[Float[Array, "dim draw"], Array]:
        """Draws of the standardised vector, and their weights. The weights are zero on failure."""
        assert box.lower is not None
        if self.simulator == "ghk":
            tilt = minimax_tilt(box) if self.adapt else jnp.zeros_like(box.upper)
            e, logs = sweep(tilted(box, tilt), u.T)
            return e + tilt[:, None], jax.nn.softmax(logs - tilt @ e)
        if self.simulator == "gibbs":
            far, chol = remote(u.dtype), box.slopes + jnp.eye(len(box.upper), dtype=u.dtype)
            lower, upper = (jnp.where(jnp.abs(x) < far, x, x * jnp.inf) for x in box[:2])  # type: ignore
            draws = gibbs(lower, upper, chol, u.reshape(len(u), self.n_sweeps, -1))
            e = jax.scipy.linalg.solve_triangular(chol, draws.T, lower=True)
            return e, jnp.full_like(e[0], 1 / len(u))
        propose = proposals_by_ghk if self.bound == "ghk" else proposals_independent
        e, log_chance = propose(box, u[:, 1:].T)
        accepted = jnp.log(u[:, 0]) < log_chance
        # The mean of the accepted draws is unbiased however few there are.
        kept = (accepted & (jnp.cumsum(accepted) <= self.n_draws)).astype(u.dtype)
        return e, kept / jnp.maximum(kept.sum(), 1)

    def __call__(self, params: PyTree, unit: PyTree, prepared: PyTree, uniforms: Array) -> Values:
        likelihood = self.likelihood

        def one(part: PyTree, places: PyTree) -> tuple[Array, Array]:
            latent = likelihood.latent(params, part)
            turn = arrangement(latent, natural_places(latent) if places is None else places, True)
            layout = dataclasses.replace(likelihood.layout, two_sided=True)
            e, weights = self._draw(conditioned(latent, turn, layout)[0], uniforms)
            inverse = cholesky_with_inverse(turn @ latent.used_cov @ turn.T)[1] @ turn
            is_seen = latent.lower == latent.upper
            seen_part = inverse @ jnp.where(is_seen, latent.lower - latent.mean, 0)
            e = jnp.where((turn @ is_seen > 0)[:, None], seen_part[:, None], e)
            used = turn @ ~latent.is_free
            e = e * used[:, None]

            def moments(params: PyTree) -> tuple[Array, Array]:
                moved = likelihood.latent(params, part)
                return moved.mean, moved.used_cov

            on_cov = inverse.T @ (e * weights @ e.T - jnp.diag(used)) @ inverse / 2
            (score,) = jax.vjp(moments, params)[1]((e @ weights @ inverse, on_cov))
            return ravel_pytree(score)[0], 1 - weights.sum()

        score, missing = likelihood.over_parts(one, side_by_side, unit, prepared)
        return score, ~(missing > 0.5)


def _limits_move(likelihood: LatentLikelihood, params: PyTree, unit: PyTree) -> Array:
    flat, unravel = ravel_pytree(params)
    direction = unravel(jnp.sqrt(jnp.arange(2, len(flat) + 2, dtype=flat.dtype)))
    limits = jax.jvp(lambda p: jnp.stack(likelihood.latent(p, unit)[2:]), (params,), (direction,))
    return (jnp.isfinite(limits[0]) & (limits[1] != 0)).any()


def require_fixed_limits(problem: Problem) -> None:
    task = Task(_limits_move, problem.log_likelihood, problem.start)
    if problem.log_likelihood.layout.two_sided and Runner(problem.data).run(task).each.any():
        raise ModelError(
            "These limits depend on the parameters, which the latent vector's score leaves out. "
            "Use method='msl', or MSS(simulator='ratio')."
        )
