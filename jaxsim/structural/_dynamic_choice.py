"""Dynamic discrete choice by the full solution (Rust, 1987; Berkovec and Stern, 1991)."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim import draws, normal
from jaxsim.data import refuse
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models import (
    AdaptedIntegrand,
    GroupedSpecification,
    Labels,
    Specification,
    UnitLikelihood,
    UserFunction,
    UserModel,
    checked_dims,
    checked_labels,
    named_start,
    shapes_of,
    traced,
)
from jaxsim.runtime import compiled, side_by_side
from jaxsim.simulators import log_mean_exp
from jaxsim.structural._bellman import Program, require_probabilities


class DynamicChoice(UserModel):
    """An agent who looks ahead, fitted to a frame of states and choices, both numbered from zero.

    Parameters
    ----------
    utility
        ``utility(params)`` gives an array of states by actions, with a first axis of periods if it
        changes over a finite horizon. With ``n_dims`` it is ``utility(params, shocks)``.
    transitions
        An array ``(action, state, next state)``, or a function of ``params`` that gives one.
    horizon
        The number of periods, or ``None`` for no end.
    n_dims
        How many standard normal ``shocks`` each unit keeps for life.
    state, choice, unit, period
        The columns. Without ``unit`` each row is one. A finite horizon needs ``period``, from zero.
    max_steps
        The most Newton steps on the value function.
    labels
        As in :class:`jaxsim.Likelihood`.
    """

    def __init__(
        self,
        utility: Callable[..., Any],
        transitions: Any,
        *,
        discount: float,
        horizon: int | None = None,
        n_dims: int = 0,
        state: Hashable = "state",
        choice: Hashable = "choice",
        unit: Hashable = None,
        period: Hashable = None,
        max_steps: int = 100,
        labels: Labels | None = None,
    ) -> None:
        if not callable(utility):
            raise ModelError("utility must be a function of params.")
        _require_discount(discount, horizon)
        if horizon is not None and (checked_dims(horizon) < 1 or period is None):
            raise ModelError(
                "A horizon must be one or more, and needs period=, which counts from 0."
            )
        if n_dims and unit is None:
            raise ModelError(
                "Shocks that last need unit=, the column that says whose rows they are."
            )
        moves = transitions if callable(transitions) else np.array(transitions, dtype=float)
        self.program = Program(
            utility, moves, float(discount), horizon, checked_dims(n_dims), max_steps
        )
        self.state, self.choice, self.unit, self.period = state, choice, unit, period
        self.labels = checked_labels(labels)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return DynamicSpecification(self, start, self.labels)

    def policy(
        self, result: Any, *, n_draws: int = 256, errors: Any = "delta", **changes: Any
    ) -> Any:
        """The probability of each action in each state, averaged over any lasting shocks.

        For a counterfactual, give another ``utility``, ``transitions`` or ``discount``.
        """
        known = "utility", "transitions", "discount"
        if unknown := [name for name in changes if name not in known]:
            raise ModelError(
                f"policy can change utility, transitions or discount, not {unknown[0]!r}."
                + did_you_mean(unknown[0], known)
            )
        _require_discount(changes.get("discount", self.program.discount), self.program.horizon)
        if not callable(moves := changes.get("transitions", self.program.transitions)):
            changes["transitions"] = np.array(moves, dtype=float)
        names = named_start(result.params, self.labels)
        program, moves = _checked(dataclasses.replace(self.program, **changes), names)
        n_actions, n_states, _ = moves.shape
        levels = {"period": program.horizon, "state": n_states, "action": n_actions}
        levels = {name: range(count) for name, count in levels.items() if count}

        def function(named: Mapping[str, Array]) -> Array:
            return _mean_policy(program, {name: named[name] for name in names}, n_draws)

        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return result.derive(function, index=index, errors=errors)


def _require_discount(discount: float, horizon: int | None) -> None:
    if not (0 <= discount < 1 or (discount == 1 and horizon)):
        raise ModelError(f"discount must be at least 0 and below 1, not {discount!r}.")


@compiled
def _mean_policy(program: Program, params: PyTree, n_draws: int) -> Array:
    uniforms = draws.uniforms(
        jax.random.key(0), 1, n_draws if program.n_dims else 1, program.n_dims
    )
    logs = side_by_side(lambda own: program.log_policy(params, own), normal.quantile(uniforms[0]))
    return jnp.exp(logs).mean(axis=0)


def _checked(program: Program, params: PyTree) -> tuple[Program, np.ndarray]:
    """The program with its digest, and its transitions."""
    with jax.enable_x64(True):
        _, digest = traced(
            "utility or transitions", program.parts, params, np.zeros(program.n_dims)
        )
        moves = program.transitions
        moves = np.asarray(moves(dict(params)) if callable(moves) else moves)
    require_probabilities(moves)
    return dataclasses.replace(program, digest=digest), moves


class _PathLikelihood(UserFunction, UnitLikelihood):
    """The probability of a unit's choices given its states."""

    program: Program

    @property
    def n_dims(self) -> int:
        return self.program.n_dims

    @property
    def methods(self) -> tuple[str, ...]:
        return ("msl",)

    def adapted(self) -> AdaptedIntegrand | None:
        return AdaptedIntegrand(self) if self.n_dims else None

    def adapts_by_default(self, data: PyTree) -> bool:
        return False

    def _logs(
        self, params: PyTree, unit: PyTree, uniforms: Array
    ) -> Float[Array, "draw slot action"]:
        if not self.n_dims:
            # A solution that does not depend on the unit is found once for a whole block of them.
            return self.program.log_policy(params, jnp.zeros(0))[
                None, unit["period"], unit["state"]
            ]
        logs = jax.vmap(lambda shocks: self.program.log_policy(params, shocks))(
            normal.quantile(uniforms)
        )
        return logs[:, unit["period"], unit["state"]]

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        logs = self._logs(params, unit, uniforms)
        chosen = (unit["choice"][:, None] == jnp.arange(logs.shape[2])) & unit["real"][:, None]
        return log_mean_exp(jnp.where(chosen, logs, 0).sum(axis=(1, 2)))

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, "slot action"]:
        return jnp.exp(self._logs(params, unit, uniforms)).mean(axis=0)

    def n_shocks(self, unit: PyTree) -> int:
        return self.n_dims + 2 * len(unit["real"])

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        """A path of states and choices from the unit's first state."""
        shocks = normal.quantile(uniforms[: self.n_dims]) if self.n_dims else jnp.zeros(0)
        policy = jnp.exp(self.program.log_policy(params, shocks))
        _, moves = self.program.parts(params, shocks)

        def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            period, u = now
            action = draws.categorical(u[0], policy[period, state]).astype(state.dtype)
            following = draws.categorical(u[1], moves[action, state]).astype(state.dtype)
            return following, jnp.stack([state, action])

        inputs = unit["period"], uniforms[self.n_dims :].reshape(-1, 2)
        return jax.lax.scan(step, unit["state"][0], inputs)[1]


class DynamicSpecification(GroupedSpecification):
    title = "Dynamic discrete choice"

    def __init__(self, model: DynamicChoice, start: Any, labels: Labels) -> None:
        super().__init__(model.unit, model.period, "row" if model.unit is None else "unit")
        self._model, self._start = model, named_start(start, labels)
        self.program, self.moves = _checked(model.program, self._start)
        self.shapes = shapes_of(self._start, labels)
        self.log_likelihood = _PathLikelihood(
            self.program, shapes=self.shapes, digest=self.program.digest
        )

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        table, model = self.table(data), self._model

        def numbered(column: Hashable, count: int) -> np.ndarray:
            values = table.column(column)
            fault = f"{column!r} is not a whole number from 0 to {count - 1}"
            refuse(table, ~np.isin(values, range(count)), fault, "Number it from zero.")
            return values.astype(np.int32)

        states, horizon = numbered(model.state, self.moves.shape[1]), model.program.horizon
        periods = numbered(model.period, horizon) if horizon else 0 * states
        arrays = {"state": states, "period": periods, "real": table.observed}
        return arrays | ({"choice": numbered(model.choice, len(self.moves))} if outcomes else {})

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        return self._start

    def label_predictions(self, values: np.ndarray, data: Any) -> pd.DataFrame:
        table = self.table(data)
        return pd.DataFrame(table.unpad(values), table.row_index).rename_axis(columns="action")

    def with_outcomes(self, data: Any, drawn: np.ndarray) -> Any:
        columns = {self._model.state: drawn[:, :, 0], self._model.choice: drawn[:, :, 1]}
        return self.like(data, self.table(data).with_columns(columns))

    def why_not_finite(self, params: PyTree, data: Any) -> str | None:
        program = self._model.program
        flows, moves = program.parts(params, jnp.zeros(program.n_dims))
        bad = np.argwhere(np.isnan(flows) | (np.asarray(flows) == np.inf))
        if len(bad):
            state, action = bad[0, -2:]
            return f"At the start, utility is not finite for action {action} in state {state}."
        solution = None if program.horizon else program.stationary(flows, moves)
        if solution is None or solution.converged:
            return None
        worst = int(np.nan_to_num(np.abs(solution.residual), nan=np.inf).argmax())
        return (
            f"The value function does not converge at the start: after {program.max_steps} steps, "
            f"Bellman's equation is off by {abs(float(solution.residual[worst])):.3g} in state "
            f"{worst}. Raise max_steps, or give another start."
        )
