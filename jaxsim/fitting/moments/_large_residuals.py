r"""Steps for moments that stay far from zero, where the Gauss-Newton Hessian is poor.

The Hessian of :math:`g' W g / 2` is :math:`J' W J + \sum_m (W g)_m \nabla^2 g_m`, and Gauss-Newton
drops the sum. When the data reject the moments and a parameter is weakly identified, the sum is
the larger part, so the steps overshoot and zigzag. Here it is learnt from how the Jacobian changes
between points, by symmetric updates of rank one.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxsim.estimators import gauss_newton
from jaxsim.fitting.moments._conditions import MomentConditions, Square
from jaxsim.fitting.moments._nonsmooth import LocalMinimum, length
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.solvers import NewtonState, Quadratic, newton_steps

Jacobian = Float[np.ndarray, "moment param"]
Linearised = tuple[Float[np.ndarray, " moment"], Jacobian]

_PATIENCE, _MOST_STEPS = 5, 200
# In standard errors: within this, two points are the same minimum.
_SAME = 1e-3


def _step(at: Linearised, weighting: Square, moving: np.ndarray) -> Vector:
    """Gauss-Newton's whole step in some of the parameters, whatever their units."""
    value, jacobian = at
    _, gradient, hessian = gauss_newton(value, jacobian[:, moving], weighting)
    size = np.sqrt(np.where(np.diagonal(hessian) > 0, np.diagonal(hessian), 1))
    step = np.zeros(len(moving))
    step[moving] = -np.linalg.lstsq(hessian / size[:, None] / size, gradient / size)[0] / size
    return step


def with_best_linear(
    conditions: MomentConditions, x: Vector, weighting: Square, n_linear: int
) -> Vector:
    """The best first ``n_linear`` parameters, in which the moments are linear, given the others.

    A search from poor ones would first move the others far from the start that they were given.
    """
    coordinates = conditions.coordinates
    moving = (np.arange(len(x)) < n_linear) & ~coordinates.fixed
    if not moving.any() or not all(np.isfinite(part).all() for part in conditions.linear(x)):
        return x
    best = x + _step(conditions.linear(x), weighting, moving)
    return best if ((coordinates.lower <= best) & (best <= coordinates.upper)).all() else x


def is_crawling(states: Sequence[NewtonState]) -> bool:
    """Whether the last few steps have cut neither the objective nor the distance left by much."""
    if len(states) <= _PATIENCE:
        return False
    now, then = states[-1], states[-1 - _PATIENCE]
    return bool(now.at.value > 0.8 * then.at.value and now.decrement > 0.1 * then.decrement)


class _Learning:
    """The objective, with the curvature that the points so far have shown."""

    def __init__(self, linear: Callable[[Vector], Linearised], weighting: Square, size: int):
        self._linear, self._weighting = linear, weighting
        self._curvature = np.zeros((size, size))
        self._best: tuple[float, Vector, Jacobian] | None = None

    def _learn(self, step: Vector, change: Vector) -> None:
        miss = change - self._curvature @ step
        # Where the terms of the denominator cancel, the update would be huge and arbitrary.
        if abs(miss @ step) > 1e-3 * (np.abs(miss) @ np.abs(step)):
            self._curvature = self._curvature + np.outer(miss, miss) / (miss @ step)

    def __call__(self, x: Vector) -> Quadratic:
        value, jacobian = self._linear(x)
        with np.errstate(invalid="ignore", over="ignore"):
            at = gauss_newton(value, jacobian, self._weighting)
        is_finite = np.isfinite(at.value) and np.isfinite(at.hessian).all()
        # A worse point may lie far away, where the curvature is another.
        if is_finite and (self._best is None or at.value <= (1 + 1e-9) * self._best[0]):
            if self._best is not None:
                _, before, old = self._best
                change = at.gradient - gauss_newton(value, old, self._weighting).gradient
                self._learn(x - before, np.asarray(change))
            self._best = float(at.value), x, jacobian
        return at._replace(hessian=at.hessian + self._curvature)


def by_secants(conditions: MomentConditions, x: Vector, weighting: Square) -> Vector:
    """A better point. Whether it is an identified minimum is for exact derivatives to say."""
    objective = _Learning(conditions.linear, weighting, len(x))
    limits = {"lower": conditions.coordinates.lower, "upper": conditions.coordinates.upper}
    *_, last = newton_steps(objective, x, max_steps=_MOST_STEPS, dtype=conditions.dtype, **limits)
    return np.asarray(last.x)


def most_level(
    conditions: MomentConditions,
    minimum: LocalMinimum,
    seen: Mapping[bytes, Linearised],
    weighting: Square,
) -> LocalMinimum:
    """The point of least slope among those seen at a minimum. The last step may overshoot."""
    points = {**seen, minimum.x.tobytes(): conditions.linear(minimum.x)}
    held = np.asarray(minimum.held)

    def slope(key: bytes) -> float:
        move = np.frombuffer(key) - minimum.x
        is_near = length(minimum.jacobian @ move, weighting) < _SAME and not move[held].any()
        if not (is_near and all(np.isfinite(part).all() for part in points[key])):
            return np.inf
        return length(points[key][1] @ _step(points[key], weighting, ~held), weighting)

    if slope(best := min(points, key=slope)) == np.inf:
        return minimum
    return minimum._replace(
        x=np.frombuffer(best).copy(), gap=points[best][0], jacobian=points[best][1]
    )
