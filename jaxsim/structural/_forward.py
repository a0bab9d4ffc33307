"""Dynamic choice without solving the program (Hotz, Miller, Sanders and Smith, 1994)."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import DataError, ModelError, Status
from jaxsim.models import (
    Labels,
    Specification,
    UnitMoments,
    UserFunction,
    UserModel,
    checked_labels,
    independent_columns,
)
from jaxsim.solvers import Quadratic, newton_steps
from jaxsim.structural._bellman import Program
from jaxsim.structural._dynamic_choice import DynamicChoice, DynamicSpecification

_MOST_PERIODS = 1000


class ForwardSimulation(UserModel):
    """Match the data's log odds to values that are simulated under its own choice probabilities.

    Parameters
    ----------
    model
        A :class:`DynamicChoice` with no end, no lasting shocks, and an array of transitions.
    basis
        An array of states by regressors, for the first stage's logit. The default is each state's
        own frequencies, which needs every action to be seen in every state.
    n_periods
        The length of a path. The default is where the discount falls to 1e-4, and at most 1,000.
    labels
        As in :class:`jaxsim.Likelihood`. The default is those of ``model``.
    """

    def __init__(
        self,
        model: DynamicChoice,
        *,
        basis: Any = None,
        n_periods: int | None = None,
        labels: Labels | None = None,
    ) -> None:
        program = model.program
        if program.horizon or program.n_dims or callable(program.transitions):
            raise ModelError(
                "Forward simulation needs an array of transitions, no lasting shocks and no "
                "horizon. For a finite life, make age part of the state."
            )
        enough = math.ceil(math.log(1e-4) / math.log(max(program.discount, 1e-4)))
        self.model, self.basis = model, basis
        self.labels = checked_labels(model.labels if labels is None else labels)
        self.n_periods = min(enough, _MOST_PERIODS) if n_periods is None else int(n_periods)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _ForwardSpecification(self, data, start)


class _OddsMoments(UserFunction, UnitMoments):
    """A unit is a state that the data visit."""

    program: Program
    log_policy: Float[Array, "state action"]
    n_periods: int = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.parameters)

    @property
    def n_dims(self) -> int:
        return 2 * self.n_periods

    def _visits(self, state: Array, uniforms: Array) -> Float[Array, "first state"]:
        """Discounted visits to each state after each first action. All take the same uniforms, so
        their paths soon merge, and the rest cancels."""
        moves, policy = self.program.transitions, jnp.exp(self.log_policy)
        below, to_act = jnp.cumsum(moves, axis=2)[:, :, :-1], jnp.cumsum(policy, axis=1)[:, :-1]
        firsts = jnp.broadcast_to(jnp.arange(len(moves))[:, None], (len(moves), len(uniforms)))

        def step(carry: tuple, now: tuple[Array, Array]) -> tuple[tuple, None]:
            (states, actions, visits), (weight, u) = carry, now
            states = (below[actions, states] < u[0, :, None]).sum(axis=2)
            actions = (to_act[states] < u[1, :, None]).sum(axis=2)
            return (states, actions, visits.at[firsts, states].add(weight / len(uniforms))), None

        weights = self.program.discount ** jnp.arange(1, self.n_periods + 1, dtype=policy.dtype)
        start = state + 0 * firsts, firsts, jnp.zeros_like(policy.T)
        return jax.lax.scan(step, start, (weights, uniforms.T.reshape(self.n_periods, 2, -1)))[0][2]

    def _values(self, params: PyTree, state: Array, visits: Array) -> Float[Array, "half action"]:
        flows = self.program.parts(params, jnp.zeros(0))[0]
        # Less the log probability of an action is the mean of its shock, given that it is chosen.
        expected = (jnp.exp(self.log_policy) * (flows - self.log_policy)).sum(axis=1)
        return flows[state] + visits @ expected

    def prepare(self, start: PyTree, unit: PyTree, uniforms: Array) -> PyTree:
        if len(uniforms) % 2:
            raise ModelError("Forward simulation needs an even n_draws: half make the instruments.")
        state, (flat, unravel) = unit["state"], ravel_pytree(start)
        visits = jax.vmap(self._visits, (None, 0))(state, uniforms.reshape(2, -1, self.n_dims))
        # Each half's instruments are the other half's slopes, so their noise is independent.
        slopes = jax.jacfwd(lambda x: self._values(unravel(x), state, visits))(flat)[::-1]
        p = jnp.exp(self.log_policy[state])
        return visits, unit["count"] * (jnp.diag(p) - p[:, None] * p) @ slopes / 2

    def evaluate(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Float[Array, " moment"]:
        visits, instruments = prepared
        gaps = self.log_policy[unit["state"]] - self._values(params, unit["state"], visits)
        return jnp.einsum("ha,hak->k", gaps, instruments)

    def with_details(
        self, params: PyTree, unit: PyTree, prepared: PyTree
    ) -> tuple[Float[Array, " moment"], Float[Array, "action moment"]]:
        """The details are the moments' slope in this state's log probabilities. Their part in the
        future drops out, since values are flat in the policy at its optimum."""
        return self.evaluate(params, unit, prepared), prepared[1].sum(axis=0)


def _first_stage(counts: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A multinomial logit's log probabilities, their slopes, and its information."""
    totals = counts.sum(axis=1)

    def at(b: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs = x @ b - np.logaddexp.reduce(x @ b, axis=1, keepdims=True)
        slopes = x - np.einsum("sa,sak->sk", np.exp(logs), x)[:, None]
        rows = slopes.reshape(counts.size, -1)
        return logs, slopes, rows.T * (totals[:, None] * np.exp(logs)).ravel() @ rows

    def objective(b: Any) -> Quadratic:
        logs, slopes, information = at(b)
        return Quadratic(
            -(counts * logs).sum(), -np.einsum("sa,sak->k", counts, slopes), information
        )

    far = np.full(x.shape[2], np.inf)
    *_, last = newton_steps(objective, np.zeros_like(far), lower=-far, upper=far)
    if last.status != Status.CONVERGED:
        state = int(counts.min(axis=1).argmin())
        raise DataError(
            f"The first stage has no finite estimate: state {state} has the counts "
            f"{counts[state].astype(int).tolist()} of each action. Give basis= a few smooth "
            "functions of the state."
        )
    return at(last.x)


class _ForwardSpecification(DynamicSpecification):
    title = "Dynamic discrete choice, by forward simulation"

    def __init__(self, model: ForwardSimulation, data: Any, start: Any) -> None:
        super().__init__(model.model, start, model.labels)
        self._paths, (n_actions, n_states, _) = super().arrays(data), self.moves.shape
        basis = np.eye(n_states) if model.basis is None else np.array(model.basis, dtype=float)
        if basis.ndim != 2 or len(basis) != n_states or not np.isfinite(basis).all():
            raise ModelError(f"basis must be finite, with a row for each of {n_states} states.")
        if (super().weights(data) != 1).any():
            raise ModelError("Forward simulation takes no weights.")
        basis, real = basis[:, independent_columns(basis)], self._paths["real"]
        counts = np.zeros((n_states, n_actions))
        np.add.at(counts, (self._paths["state"][real], self._paths["choice"][real]), 1)
        x = np.einsum("ab,sk->sabk", np.eye(n_actions)[:, 1:], basis).reshape(*counts.shape, -1)
        logs, self._slopes, self._information = _first_stage(counts, x)
        self._states = np.flatnonzero(counts.any(axis=1))
        self._counts, self.log_likelihood = counts.sum(axis=1)[self._states], None
        parts: Any = self.program, logs, model.n_periods
        self.moments = _OddsMoments(*parts, shapes=self.shapes, digest=self.program.digest)

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        return {"state": self._states, "count": self._counts}

    def weights(self, data: Any) -> Float[np.ndarray, " state"]:
        return np.ones(len(self._states))

    def unit_labels(self, data: Any) -> Any:
        return self._states

    def variance_rows(self, details: np.ndarray) -> np.ndarray:
        """Each unit's influence on the moments, all of which passes through the first stage."""
        paths, through = self._paths, np.einsum("sam,sak->km", details, self._slopes[self._states])
        influence = self._slopes @ np.linalg.solve(self._information, through)
        return (influence[paths["state"], paths["choice"]] * paths["real"][:, :, None]).sum(axis=1)

    def simulate(self, params: PyTree, data: Any, rng: np.random.Generator) -> Any:
        return DynamicSpecification(self._model, self._start, {}).simulate(params, data, rng)

    def why_not_finite(self, params: PyTree, data: Any) -> str | None:
        return None
