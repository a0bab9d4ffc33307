"""The search for the parameters that bring a model's moments nearest to the data's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsim.errors import Status
from jaxsim.estimators import gauss_newton, in_standard_errors, inverse_diagonal
from jaxsim.fitting._coordinates import Vector
from jaxsim.fitting._gap import Gap, Square, Variance
from jaxsim.fitting._large_residuals import by_secants, is_crawling, most_level, with_best_linear
from jaxsim.fitting._rough import Found, length, roughness, wide_steps, without_derivatives
from jaxsim.fitting._weighting import chosen_weighting
from jaxsim.solvers import Quadratic, newton_steps

_SETTLED, _GOOD_FIRST_STEP = 1e-10, 1e-2
_STARTS_WITHOUT_DERIVATIVES = 5
# Distances in standard errors, within which a sketch can carry an exact Jacobian along: for a step
# on the way, and for the answer.
_CARRIES_A_STEP, _CARRIES_THE_ANSWER = 2.0, 0.01
_MOST_CHEAP_STEPS = 20


class Minimum(NamedTuple):
    found: Found
    weighting: Square
    variance: Variance
    """The one behind ``weighting``."""
    minima: pd.DataFrame
    roughness: str


class _Carried:
    """Exact values, with the last exact Jacobian plus the change in the sketch's since then."""

    def __init__(self, gap: Gap, x: Vector, weighting: Square) -> None:
        self._gap, self._weighting = gap, weighting
        self._anchor(x)

    def _anchor(self, x: Vector) -> None:
        self._x, self._exact, self._offset = x, self._gap.linear(x), None

    def within(self, reach: float) -> Callable[[Vector], tuple]:
        """A stand-in for ``gap.linear``, which calls it when ``x`` has gone beyond ``reach``."""

        def linear(x: Vector) -> tuple:
            jacobian, gap = self._exact[1], self._gap
            # Each parameter's own effect counts, since a long move along a ridge changes little.
            moves = (jacobian * (x - self._x)).T
            is_blind = ((x != self._x) & ~jacobian.any(axis=0)).any()
            if is_blind or max(length(move, self._weighting) for move in moves) > reach:
                self._anchor(x)
            if (x == self._x).all():
                return self._exact
            if self._offset is None:
                self._offset = jacobian - gap.sketch(self._x)[1]
            return gap.value(x), gap.sketch(x)[1] + self._offset

        return linear


def _newton_on(
    linear: Callable[[Vector], tuple],
    gap: Gap,
    x: Vector,
    weighting: Square,
    enough: float,
    max_steps: int = 300,
    *,
    may_learn: bool = True,
) -> Found:
    """Gauss-Newton steps, until they settle or the decrement falls below ``enough``."""
    coordinates, seen = gap.coordinates, {}

    def objective(x: Vector) -> Quadratic:
        seen[x.tobytes()] = value, jacobian = linear(x)
        with np.errstate(invalid="ignore", over="ignore"):
            return gauss_newton(value, jacobian, weighting)

    limits = {"lower": coordinates.lower, "upper": coordinates.upper, "tolerance": _SETTLED}
    state: Any = None
    states, is_large = [], getattr(gap.function, "has_large_residuals", False)
    for state in newton_steps(objective, x, max_steps=max_steps, **limits):
        if state.status == Status.RUNNING and state.decrement < enough:
            state = state._replace(status=Status.CONVERGED)
            break
        states.append(state)
        if is_large and may_learn and state.status == Status.RUNNING and is_crawling(states):
            x = by_secants(gap, np.asarray(state.x), weighting)
            return _newton_on(linear, gap, x, weighting, enough, max_steps, may_learn=False)
    # The solver takes its last, tiny step without looking.
    x = np.asarray(state.x)
    last = min(seen, key=lambda key: float(np.abs(np.frombuffer(key) - x).sum()))
    value, jacobian = seen[last]
    value = value + jacobian @ (x - np.frombuffer(last)) if last != x.tobytes() else value
    found = Found(x, value, jacobian, Status(int(state.status)), state.held, state.at_fault)
    if is_large and found.status == Status.CONVERGED:
        return most_level(gap, found, seen, weighting)
    return found


def _head_start(gap: Gap, x: Vector, weighting: Square) -> Vector:
    """A point near the minimum, by steps on the sketch's Jacobian, or ``x`` if they go astray."""

    def mixed(x: Vector) -> tuple:
        return gap.value(x), gap.sketch(x)[1]

    found = _newton_on(mixed, gap, x, weighting, _GOOD_FIRST_STEP, _MOST_CHEAP_STEPS)
    return found.x if found.status == Status.CONVERGED else x


def _by_newton(gap: Gap, x: Vector, weighting: Square, *, is_final: bool) -> Found:
    enough = 0.0 if is_final else _GOOD_FIRST_STEP
    if not gap.has_sketch:
        return _newton_on(gap.linear, gap, x, weighting, enough)
    x = _head_start(gap, x, weighting)
    carried = _Carried(gap, x, weighting)
    for reach, goal in [(_CARRIES_A_STEP, 1e-7), (_CARRIES_THE_ANSWER, 0.0)]:
        found = _newton_on(
            carried.within(reach), gap, x, weighting, max(goal, enough), _MOST_CHEAP_STEPS
        )
        if found.status != Status.CONVERGED:
            # Only exact derivatives can say what is wrong.
            return _newton_on(gap.linear, gap, x, weighting, enough)
        x = found.x
        if not is_final:
            break
    return found


class MatchingSearch:
    def __init__(self, gap: Gap) -> None:
        self._gap, self._free = gap, ~gap.coordinates.fixed
        self._is_rough = gap.method.search == "derivative_free"
        self._is_rough |= getattr(gap.function, "has_jumps", False)
        self._roughness, self._scale = "", np.eye(len(gap.names))

    def _local(self, x: Vector, weighting: Square, *, is_final: bool) -> Found:
        if self._is_rough:
            return without_derivatives(self._gap, x, weighting, self._scale, is_final=is_final)
        return _by_newton(self._gap, x, weighting, is_final=is_final)

    def _checked(self, found: Found, weighting: Square, *, is_final: bool) -> Found:
        """Hold the exact Jacobian to real changes of the moments, and go on accordingly."""
        gap, scale = self._gap, self._scale
        if self._is_rough or found.status == Status.NOT_FINITE:
            return found
        idle = self._free & ~found.jacobian.any(axis=0)
        if idle.any():
            steps = wide_steps(gap, found.x, scale) * idle
            inward = np.where(found.x + steps <= gap.coordinates.upper, steps, -steps)
            moved = np.clip(found.x + inward, gap.coordinates.lower, gap.coordinates.upper)
            jumping = (steps > 0) & ~gap.linear(moved)[1].any(axis=0)
            if jumping.any() or not steps.any():
                self._roughness = "jumps" if jumping.any() else "idle"
                at_fault = jumping if jumping.any() else idle
                return found._replace(status=Status.SINGULAR, at_fault=at_fault)
            # The start was a stationary point, as a standard deviation of zero can be.
            found = _by_newton(gap, moved, weighting, is_final=is_final)
        if not is_final and found.status == Status.CONVERGED:
            return found
        sizes = np.array([length(column, scale) for column in found.jacobian.T])
        signs = np.where(np.arange(len(sizes)) % 3 == 1, -1, 1)
        step = np.where(self._free & (sizes > 0), signs / np.where(sizes > 0, sizes, 1), 0)
        self._roughness = roughness(gap, found.x, step / 2, scale, found.jacobian)
        if self._roughness == "jumps":
            each = [roughness(gap, found.x, own, scale, found.jacobian) for own in np.diag(step)]
            at_fault = np.array(each) == "jumps"
            at_fault = at_fault if at_fault.any() else self._free
            return found._replace(status=Status.STALLED, at_fault=at_fault)
        if self._roughness == "kinks" or found.status in (Status.STALLED, Status.MAX_STEPS):
            other = without_derivatives(gap, found.x, weighting, scale, is_final=is_final)
            if self._roughness == "kinks" or other.status == Status.CONVERGED:
                self._is_rough, self._roughness = True, "kinks"
                return other
        return found

    def _starts(self, first: Found, count: int) -> list[Vector]:
        coordinates, rng = self._gap.coordinates, np.random.default_rng(self._gap.request.seed)
        size = np.maximum(np.abs(first.x), np.abs(coordinates.start))
        size = np.where(size > 0, size, 1)
        scattered = coordinates.start + 0.75 * size * rng.normal(size=(count, len(size)))
        edge = np.clip(scattered, coordinates.lower, coordinates.upper)
        back = edge + (coordinates.start - edge) * rng.uniform(0.2, 1, edge.shape)
        return list(np.where(edge == scattered, scattered, back))

    def _best_of(self, first: Found, weighting: Square) -> tuple[Found, pd.DataFrame]:
        """The lowest of several searches, and a row for each distinct minimum."""
        gap = self._gap
        count = gap.request.n_starts or (_STARTS_WITHOUT_DERIVATIVES if self._is_rough else 1)
        starts = [x for x in self._starts(first, count - 1) if np.isfinite(gap.value(x)).all()]
        found = [first, *(self._local(x, weighting, is_final=False) for x in starts)]
        groups: list[list[Found]] = []
        for one in (one for one in found if one.status == Status.CONVERGED):
            same = [g for g in groups if length(one.jacobian @ (g[0].x - one.x), weighting) < 2]
            same[0].append(one) if same else groups.append([one])
        # A mirror image, such as a negative standard deviation, must gain more than noise to win.
        groups.sort(key=lambda g: length(g[0].gap, weighting) ** 2 - 4 * (g[0] is first))
        index = pd.MultiIndex.from_tuples(
            [(length(group[0].gap, weighting) ** 2, len(group)) for group in groups],
            names=["objective", "starts"],
        )
        rows = [gap.coordinates.reported(group[0].x)[0] for group in groups]
        table = pd.DataFrame(rows, index=index, columns=gap.coordinates.names)
        return groups[0][0] if groups else first, table

    def solve(self, x: Vector, first_weighting: Square | None) -> Minimum:
        """A first step on the moments' own scales, and a second with the chosen weighting."""
        gap = self._gap
        if first_weighting is not None and (n_linear := getattr(gap.function, "n_linear", 0)):
            x = with_best_linear(gap, x, first_weighting, n_linear)
        value, nothing = gap.value(x), np.zeros_like(self._free)
        variance = gap.variance(x, roughly=True)
        self._scale = weighting = np.asarray(inverse_diagonal(variance.total))
        if not (np.isfinite(value).all() and np.isfinite(variance.total).all()):
            blank = np.zeros((len(value), len(x)))
            found = Found(x, value, blank, Status.NOT_FINITE, nothing, nothing)
            return Minimum(found, weighting, variance, pd.DataFrame(), "")
        if first_weighting is not None:
            weighting = np.asarray(in_standard_errors(first_weighting, variance.total))
        is_exact = first_weighting is not None
        first, first_scaled = self._local(x, weighting, is_final=is_exact), weighting
        found, minima = self._checked(first, weighting, is_final=False), pd.DataFrame()
        if self._roughness not in ("jumps", "idle"):
            found, minima = self._best_of(found, weighting)
        if found.status != Status.CONVERGED:
            return Minimum(found, weighting, variance, minima, self._roughness)

        variance = gap.variance(found.x)
        self._scale = np.asarray(inverse_diagonal(variance.total))
        weighting = chosen_weighting(
            gap.method.weighting, first_weighting, variance.total, gap.names
        )
        scaled = np.asarray(in_standard_errors(weighting, variance.total))
        # A given weighting has only been rescaled, which matters if it tightens the tolerance.
        is_settled = is_exact and found is first and not self._is_rough
        is_settled &= weighting is first_weighting
        if not (is_settled and np.trace(scaled) < 2 * np.trace(first_scaled)):
            found = self._local(found.x, scaled, is_final=True)
        found = self._checked(found, scaled, is_final=True)
        return Minimum(found, weighting, variance, minima, self._roughness)
