"""The search for the parameters that bring a model's moments nearest to the data's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsim.errors import Status
from jaxsim.estimators import gauss_newton, in_standard_errors, inverse_diagonal, probe
from jaxsim.fitting.moments._conditions import MomentConditions, Square, Variance
from jaxsim.fitting.moments._large_residuals import (
    by_secants,
    is_crawling,
    most_level,
    with_best_linear,
)
from jaxsim.fitting.moments._nonsmooth import (
    LocalMinimum,
    length,
    smoothness,
    wide_steps,
    without_derivatives,
)
from jaxsim.fitting.moments._weighting import chosen_weighting
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.fitting.request._starts import distinct, optima_table, scattered
from jaxsim.solvers import Quadratic, newton_steps

_SETTLED, _GOOD_FIRST_STEP = 1e-10, 1e-2
_STARTS_WITHOUT_DERIVATIVES = 5
# In standard errors, how far an exact Jacobian is trusted once that of a subsample has updated it:
# for a step on the way, and for the answer.
_CARRIES_A_STEP, _CARRIES_THE_ANSWER = 2.0, 0.01
_MOST_CHEAP_STEPS = 20


class Minimum(NamedTuple):
    local: LocalMinimum
    weighting: Square
    variance: Variance
    """The one behind ``weighting``."""
    minima: pd.DataFrame
    smoothness: str


class _Carried:
    """Exact values, with the last exact Jacobian plus the change in the sketch's since then."""

    def __init__(self, conditions: MomentConditions, x: Vector, weighting: Square) -> None:
        self._conditions, self._weighting = conditions, weighting
        self._anchor(x)

    def _anchor(self, x: Vector) -> None:
        self._x, self._exact, self._offset = x, self._conditions.linear(x), None

    def within(self, reach: float) -> Callable[[Vector], tuple]:
        """A stand-in for ``conditions.linear``, which calls it once ``x`` is beyond ``reach``."""

        def linear(x: Vector) -> tuple:
            jacobian, conditions = self._exact[1], self._conditions
            # Each parameter's own effect counts, since a long move along a ridge changes little.
            moves = (jacobian * (x - self._x)).T
            is_blind = ((x != self._x) & ~jacobian.any(axis=0)).any()
            if is_blind or max(length(move, self._weighting) for move in moves) > reach:
                self._anchor(x)
            if (x == self._x).all():
                return self._exact
            if self._offset is None:
                self._offset = jacobian - conditions.sketch(self._x)[1]
            return conditions.value(x), conditions.sketch(x)[1] + self._offset

        return linear


def _newton_on(
    linear: Callable[[Vector], tuple],
    conditions: MomentConditions,
    x: Vector,
    weighting: Square,
    enough: float,
    max_steps: int = 300,
    *,
    may_learn: bool = True,
) -> LocalMinimum:
    """Gauss-Newton steps, until they settle or the decrement falls below ``enough``."""
    coordinates, seen = conditions.coordinates, {}

    def objective(x: Vector) -> Quadratic:
        seen[x.tobytes()] = value, jacobian = linear(x)
        with np.errstate(invalid="ignore", over="ignore"):
            return gauss_newton(value, jacobian, weighting)

    limits = {"lower": coordinates.lower, "upper": coordinates.upper, "tolerance": _SETTLED}
    state: Any = None
    states, is_large = [], conditions.function.has_large_residuals
    for state in newton_steps(objective, x, max_steps=max_steps, dtype=conditions.dtype, **limits):
        if state.status == Status.RUNNING and state.decrement < enough:
            state = state._replace(status=Status.CONVERGED)
            break
        states.append(state)
        if is_large and may_learn and state.status == Status.RUNNING and is_crawling(states):
            x = by_secants(conditions, np.asarray(state.x), weighting)
            return _newton_on(linear, conditions, x, weighting, enough, max_steps, may_learn=False)
    # The solver takes its last, tiny step without looking.
    x = np.asarray(state.x)
    last = min(seen, key=lambda key: float(np.abs(np.frombuffer(key) - x).sum()))
    value, jacobian = seen[last]
    value = value + jacobian @ (x - np.frombuffer(last)) if last != x.tobytes() else value
    minimum = LocalMinimum(
        x, value, jacobian, Status(int(state.status)), state.held, state.at_fault
    )
    if is_large and minimum.status == Status.CONVERGED:
        return most_level(conditions, minimum, seen, weighting)
    return minimum


def _head_start(conditions: MomentConditions, x: Vector, weighting: Square) -> Vector:
    """A point near the minimum, by steps on the sketch's Jacobian, or ``x`` if they go astray."""

    def mixed(x: Vector) -> tuple:
        return conditions.value(x), conditions.sketch(x)[1]

    minimum = _newton_on(mixed, conditions, x, weighting, _GOOD_FIRST_STEP, _MOST_CHEAP_STEPS)
    return minimum.x if minimum.status == Status.CONVERGED else x


def _by_newton(
    conditions: MomentConditions, x: Vector, weighting: Square, *, is_final: bool
) -> LocalMinimum:
    enough = 0.0 if is_final else _GOOD_FIRST_STEP
    if not conditions.has_sketch:
        return _newton_on(conditions.linear, conditions, x, weighting, enough)
    x = _head_start(conditions, x, weighting)
    carried = _Carried(conditions, x, weighting)
    for reach, goal in [(_CARRIES_A_STEP, 1e-7), (_CARRIES_THE_ANSWER, 0.0)]:
        minimum = _newton_on(
            carried.within(reach), conditions, x, weighting, max(goal, enough), _MOST_CHEAP_STEPS
        )
        if minimum.status != Status.CONVERGED:
            # Only exact derivatives can say what is wrong.
            return _newton_on(conditions.linear, conditions, x, weighting, enough)
        x = minimum.x
        if not is_final:
            break
    return minimum


class GmmSearch:
    def __init__(self, conditions: MomentConditions) -> None:
        self._conditions, self._free = conditions, ~conditions.coordinates.fixed
        self._is_nonsmooth = conditions.method.search == "derivative_free"
        self._is_nonsmooth |= conditions.function.has_jumps
        self._smoothness, self._scale = "", np.eye(len(conditions.names))

    def _local(self, x: Vector, weighting: Square, *, is_final: bool) -> LocalMinimum:
        if self._is_nonsmooth:
            return without_derivatives(
                self._conditions, x, weighting, self._scale, is_final=is_final
            )
        return _by_newton(self._conditions, x, weighting, is_final=is_final)

    def _checked(self, minimum: LocalMinimum, weighting: Square, *, is_final: bool) -> LocalMinimum:
        """Hold the exact Jacobian to real changes of the moments, and go on accordingly."""
        conditions, scale = self._conditions, self._scale
        if self._is_nonsmooth or minimum.status == Status.NOT_FINITE:
            return minimum
        # The cause is likely rounding, which a long search without derivatives would not cure.
        if conditions.dtype != np.float64 and minimum.status in (Status.STALLED, Status.MAX_STEPS):
            self._smoothness = "rounded"
            return minimum
        idle = self._free & ~minimum.jacobian.any(axis=0)
        if idle.any():
            steps = wide_steps(conditions, minimum.x, scale) * idle
            inward = np.where(minimum.x + steps <= conditions.coordinates.upper, steps, -steps)
            moved = np.clip(
                minimum.x + inward, conditions.coordinates.lower, conditions.coordinates.upper
            )
            jumping = (steps > 0) & ~conditions.linear(moved)[1].any(axis=0)
            if jumping.any() or not steps.any():
                self._smoothness = "jumps" if jumping.any() else "idle"
                at_fault = jumping if jumping.any() else idle
                return minimum._replace(status=Status.SINGULAR, at_fault=at_fault)
            # The start was a stationary point, as a standard deviation of zero can be.
            minimum = _by_newton(conditions, moved, weighting, is_final=is_final)
        if not is_final and minimum.status == Status.CONVERGED:
            return minimum
        step = np.asarray(probe(minimum.jacobian, scale, self._free))
        self._smoothness = smoothness(conditions, minimum.x, step / 2, scale, minimum.jacobian)
        if self._smoothness == "jumps":
            each = [
                smoothness(conditions, minimum.x, own, scale, minimum.jacobian)
                for own in np.diag(step)
            ]
            at_fault = np.array(each) == "jumps"
            at_fault = at_fault if at_fault.any() else self._free
            return minimum._replace(status=Status.STALLED, at_fault=at_fault)
        if self._smoothness == "kinks" or minimum.status in (Status.STALLED, Status.MAX_STEPS):
            other = without_derivatives(conditions, minimum.x, weighting, scale, is_final=is_final)
            if self._smoothness == "kinks" or other.status == Status.CONVERGED:
                self._is_nonsmooth, self._smoothness = True, "kinks"
                return other
        return minimum

    def _best_of(self, first: LocalMinimum, weighting: Square) -> tuple[LocalMinimum, pd.DataFrame]:
        """The lowest of several searches, and a row for each distinct minimum."""
        conditions = self._conditions
        count = conditions.request.n_starts or (
            _STARTS_WITHOUT_DERIVATIVES if self._is_nonsmooth else 1
        )
        coordinates, rng = conditions.coordinates, np.random.default_rng(conditions.request.seed)
        size = np.maximum(np.abs(first.x), np.abs(coordinates.start))
        starts = scattered(coordinates, coordinates.start, size, rng, count - 1)
        starts = [x for x in starts if np.isfinite(conditions.value(x)).all()]
        minima = [first, *(self._local(x, weighting, is_final=False) for x in starts)]
        groups = distinct(
            (one for one in minima if one.status == Status.CONVERGED),
            lambda known, one: length(one.jacobian @ (known.x - one.x), weighting) < 2,
        )
        # A mirror image, such as a negative standard deviation, must gain more than noise to win.
        groups.sort(key=lambda g: length(g[0].gap, weighting) ** 2 - 4 * (g[0] is first))
        rows = [(length(group[0].gap, weighting) ** 2, len(group), group[0].x) for group in groups]
        return groups[0][0] if groups else first, optima_table(coordinates, "objective", rows)

    def solve(self, x: Vector, first_weighting: Square | None) -> Minimum:
        """A first step on the moments' own scales, and a second with the chosen weighting."""
        conditions = self._conditions
        if first_weighting is not None and (n_linear := conditions.function.linear_params):
            x = with_best_linear(conditions, x, first_weighting, n_linear)
        value, nothing = conditions.value(x), np.zeros_like(self._free)
        variance = conditions.variance(x, at_start=True)
        self._scale = weighting = np.asarray(inverse_diagonal(variance.total))
        if not (np.isfinite(value).all() and np.isfinite(variance.total).all()):
            blank = np.zeros((len(value), len(x)))
            minimum = LocalMinimum(x, value, blank, Status.NOT_FINITE, nothing, nothing)
            return Minimum(minimum, weighting, variance, pd.DataFrame(), "")
        chosen = conditions.method.weighting
        if isinstance(chosen, str) and chosen == "diagonal_at_start":
            first_weighting = weighting
        if first_weighting is not None:
            weighting = np.asarray(in_standard_errors(first_weighting, variance.total))
        # The second step's weighting depends a little on the first step, so that is finished too,
        # unless derivatives are missing or dear.
        is_exact = first_weighting is not None or not (self._is_nonsmooth or conditions.has_sketch)
        first, first_scaled = self._local(x, weighting, is_final=is_exact), weighting
        minimum, minima = self._checked(first, weighting, is_final=False), pd.DataFrame()
        if self._smoothness not in ("jumps", "idle", "rounded"):
            minimum, minima = self._best_of(minimum, weighting)
        if minimum.status != Status.CONVERGED:
            return Minimum(minimum, weighting, variance, minima, self._smoothness)

        variance = conditions.variance(minimum.x)
        self._scale = np.asarray(inverse_diagonal(variance.total))
        weighting = chosen_weighting(chosen, first_weighting, variance.total, conditions.names)
        scaled = np.asarray(in_standard_errors(weighting, variance.total))
        # A given weighting has only been rescaled, which matters if it tightens the tolerance.
        is_settled = is_exact and minimum is first and not self._is_nonsmooth
        is_settled &= weighting is first_weighting
        if not (is_settled and np.trace(scaled) < 2 * np.trace(first_scaled)):
            minimum = self._local(minimum.x, scaled, is_final=True)
        minimum = self._checked(minimum, scaled, is_final=True)
        return Minimum(minimum, weighting, variance, minima, self._smoothness)
