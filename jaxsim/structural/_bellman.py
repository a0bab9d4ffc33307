"""A dynamic program with finitely many states and actions, and Gumbel shocks to utility."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.solvers import FixedPoint, fixed_point

Transitions = Float[Array, "action state next"]
Values = Float[Array, "state action"]


class Program(eqx.Module):
    utility: Callable[..., Any]
    transitions: Any
    """An array, or a function of the parameters."""
    discount: float = eqx.field(static=True)
    horizon: int | None = eqx.field(static=True)
    n_dims: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    digest: str = eqx.field(static=True, default="")

    def parts(self, params: PyTree, shocks: Float[Array, " dim"]) -> tuple[Array, Transitions]:
        moves = self.transitions(dict(params)) if callable(self.transitions) else self.transitions
        flows = jnp.asarray(self.utility(dict(params), *[shocks] * bool(self.n_dims))) * 1.0
        moves = jnp.asarray(moves, flows.dtype)
        shapes = [moves.shape[1::-1], (self.horizon, *moves.shape[1::-1])]
        if moves.ndim != 3 or moves.shape[1] != moves.shape[2] or flows.shape not in shapes:
            raise ModelError(
                "transitions must have shape (actions, states, states), and utility (states, "
                f"actions), or (horizon, states, actions), but they have {moves.shape} and "
                f"{flows.shape}."
            )
        return flows, moves

    def _choice_values(self, values: Array, flows: Values, moves: Transitions) -> Values:
        return flows + self.discount * (moves @ values).T

    def stationary(self, flows: Values, moves: Transitions) -> FixedPoint:
        """Each state's value less the first's, which stays small as the discount nears one."""

        def bellman(values: Array, args: tuple[Values, Transitions]) -> Array:
            best = jax.nn.logsumexp(self._choice_values(values, *args), axis=1)
            return best - best[0]

        start = jnp.zeros_like(flows[:, 0])
        options = {"method": "newton", "tolerance": 1e-12, "max_steps": self.max_steps}
        return fixed_point(bellman, start, (flows, moves), **options)

    def log_policy(self, params: PyTree, shocks: Array) -> Float[Array, "period state action"]:
        """The log probability of each action. An infinite horizon has one period."""
        flows, moves = self.parts(params, shocks)
        if self.horizon is None:
            values = self._choice_values(self.stationary(flows, moves).x, flows, moves)
            return jax.nn.log_softmax(values)[None]

        def earlier(later: Array, own: Values) -> tuple[Array, Values]:
            values = self._choice_values(later, own, moves)
            best = jax.nn.logsumexp(values, axis=1)
            return best, values - best[:, None]

        flows = jnp.broadcast_to(flows, (self.horizon, *flows.shape[-2:]))
        return jax.lax.scan(earlier, jnp.zeros_like(flows[0, :, 0]), flows, reverse=True)[1]


def require_probabilities(moves: Float[np.ndarray, "action state next"]) -> None:
    totals = moves.sum(axis=2)
    bad = ~(np.abs(totals - 1) < 1e-8) | (moves < 0).any(axis=2)
    if bad.any():
        action, state = np.argwhere(bad)[0]
        raise ModelError(
            f"Each row of transitions must hold probabilities that sum to one, but {bad.sum():,} "
            f"do not: after action {action} in state {state} they sum to "
            f"{totals[action, state]:.10g}, and the least is {moves[action, state].min():.3g}. The "
            "axes are (action, state, next state). Let the last state keep what would pass it."
        )
