"""One trust-region step inside a box.

These functions run on NumPy arrays as well as on JAX tracers, so a fit driven from Python
compiles nothing but its objective.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

Vector = Float[Array | np.ndarray, " param"]
Mask = Bool[Array | np.ndarray, " param"]


class Quadratic(NamedTuple):
    """An objective's value and first two derivatives at one point."""

    value: Float[Array | np.ndarray, ""]
    gradient: Vector
    hessian: Float[Array | np.ndarray, "param param"]


def flatness_floor(eps: Any) -> Any:
    """The eigenvalue of a unit-diagonal Hessian below which rounding may explain it."""
    return eps**0.75


def scaled_spectrum(xp: Any, hessian: Any, scale: Vector, free: Mask) -> tuple[Any, Any]:
    """Eigenvalues and eigenvectors of the scaled Hessian, with held parameters set aside."""
    scaled = hessian / scale[:, None] / scale[None, :]
    identity = xp.eye(scale.shape[0], dtype=scale.dtype)
    return xp.linalg.eigh(xp.where(free[:, None] & free[None, :], scaled, identity))


def _best_in_ball(
    xp: Any, gradient: Any, hessian: Any, scale: Any, free: Any, radius: Any, floor: Any
) -> Any:
    """Minimise the quadratic over steps whose scaled length is at most ``radius``."""
    values, vectors = scaled_spectrum(xp, hessian, scale, free)
    slope = vectors.T @ xp.where(free, gradient / scale, 0)
    concave = values[0] < -floor
    lifted = xp.maximum(values - xp.where(concave, values[0], 0), floor)
    # A concave model promises unlimited gains, so go no further than a unit curvature would.
    modest = xp.maximum(xp.linalg.norm(slope / xp.maximum(xp.abs(values), 1)), 1)
    radius = xp.where(concave, xp.minimum(radius, modest), radius)
    # The step shortens as the damping grows and fits the ball at the last of these dampings.
    # A grid needs no loop, and a step within a tenth of the radius is as good as one on it.
    grid = np.append(0.0, np.logspace(-12, 0, 300)).astype(values.dtype)
    damping = grid * (1.001 * xp.linalg.norm(slope) / radius)
    steps = -slope / (lifted + damping[:, None])
    step = steps[xp.argmax(xp.linalg.norm(steps, axis=1) <= radius)]
    # At a saddle the gradient gives no lead, so spend what is left on the concave direction.
    reach = xp.sqrt(xp.maximum(radius**2 - xp.sum(step[1:] ** 2), 0))
    first = xp.where(concave, xp.where(slope[0] > 0, -reach, reach), step[0])
    step = xp.concatenate([first[None], step[1:]])
    return xp.where(free, vectors @ step / scale, 0)


def held_at_bounds(
    xp: Any, x: Vector, at: Quadratic, scale: Vector, radius: Any, lower: Any, upper: Any
) -> Mask:
    """The parameters that a bound stops from improving the objective.

    A standard deviation of zero is a saddle, where simulation noise sets the gradient's sign.
    So a parameter is let go whenever its concavity outweighs that gradient within reach.
    """
    reach = xp.minimum(radius, 1) / scale
    rise = xp.abs(at.gradient) + 0.5 * xp.diagonal(at.hessian) * reach
    pressed = ((x <= lower) & (at.gradient >= 0)) | ((x >= upper) & (at.gradient <= 0))
    return (pressed & (rise >= 0)) | (lower >= upper)


def predicted_fall(at: Quadratic, step: Any) -> Any:
    return -(at.gradient @ step + 0.5 * step @ at.hessian @ step)


def trial_point(
    xp: Any,
    x: Vector,
    at: Quadratic,
    scale: Vector,
    radius: Any,
    lower: Any,
    upper: Any,
    floor: Any,
) -> Vector:
    """The next point to try: within the trust region, and within the bounds."""
    free = ~held_at_bounds(xp, x, at, scale, radius, lower, upper)
    size = xp.abs(at.gradient)
    inward = xp.where(x <= lower, -size, xp.where(x >= upper, size, at.gradient))
    aim = x + _best_in_ball(xp, inward, at.hessian, scale, free, radius, floor)
    clipped = xp.clip(aim, lower, upper)

    # Leave whatever crossed a bound on it, and let the other parameters respond.
    crossed, revised = clipped != aim, clipped
    if xp is not np or crossed.any():
        pinned = xp.where(crossed, clipped, x)
        gradient = inward + at.hessian @ (pinned - x)
        rest = _best_in_ball(xp, gradient, at.hessian, scale, free & ~crossed, radius, floor)
        revised = xp.clip(pinned + rest, lower, upper)

    # A short step down the projected gradient always gains, which rules out a false stall.
    downhill = xp.where(free, -at.gradient / scale**2, 0)
    length = xp.linalg.norm(downhill * scale)
    fraction = xp.minimum(1 / x.shape[0], radius / xp.where(length > 0, length, 1))
    cautious = xp.clip(x + fraction * downhill, lower, upper)

    # In a narrow valley that leads through several bounds, only a stop at the first one gains much.
    reach = xp.where(crossed, (clipped - x) / xp.where(crossed, aim - x, 1), 1)
    stopped = xp.where(reach == reach.min(), clipped, x + reach.min() * (aim - x))

    points = xp.stack([clipped, revised, cautious, xp.clip(stopped, lower, upper)])
    return points[xp.argmax(xp.stack([predicted_fall(at, point - x) for point in points]))]
