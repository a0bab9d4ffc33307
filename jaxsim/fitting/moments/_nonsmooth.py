"""Moments that are not smooth: telling kinks from jumps, and searching without derivatives."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsim.errors import Status
from jaxsim.estimators import (
    EXPLAINED,
    gauss_newton,
    sensitivity,
    share_missed,
    wide_change,
)
from jaxsim.fitting.moments._conditions import MomentConditions, Square
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.solvers import scaled_spectrum

Jacobian = Float[np.ndarray, "moment param"]
_NODES = 48
_MOST_STEPS = 40


class LocalMinimum(NamedTuple):
    x: Vector
    gap: Float[np.ndarray, " moment"]
    jacobian: Jacobian
    status: Status
    held: Bool[np.ndarray, " param"]
    at_fault: Bool[np.ndarray, " param"]


def length(change: np.ndarray, weighting: Square) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.sqrt(np.nan_to_num(abs(change @ weighting @ change), nan=np.inf)))


def _inside(conditions: MomentConditions, x: Vector) -> Vector:
    return np.clip(x, conditions.coordinates.lower, conditions.coordinates.upper)


def wide_steps(
    conditions: MomentConditions, x: Vector, weighting: Square, guess: Vector | None = None
) -> Vector:
    """For each parameter, the step that moves the moments by ``n ** 0.25 / 2`` standard errors.

    Such a step shrinks as ``n ** -0.25``, and so spans ever more jumps. It is zero if no step
    moves them.
    """
    target, here, steps = wide_change(conditions.size), conditions.value(x), np.zeros(len(x))
    for k in np.flatnonzero(~conditions.coordinates.fixed):
        step = guess[k] if guess is not None and guess[k] else 0.05 * (abs(x[k]) or 1.0)
        along, reached = np.eye(len(x))[k], 0.0
        along *= (
            1
            if conditions.coordinates.upper[k] - x[k] >= x[k] - conditions.coordinates.lower[k]
            else -1
        )
        for _ in range(14):
            moved = length(
                conditions.value(_inside(conditions, x + step * along)) - here, weighting
            )
            # Where the moments level off, a longer step would only flatten the slope.
            if 0 < reached and step > steps[k] and moved < reached * (step / steps[k]) ** 0.3:
                break
            if 0 < moved < np.inf:
                steps[k], reached = step, moved
            if target / 1.3 < moved < 1.3 * target:
                break
            step *= np.clip(target / moved, 1 / 8, 8) if moved else 8
    return steps


def wide_jacobian(
    conditions: MomentConditions, x: Vector, steps: Vector, n_replicates: int = 1
) -> Jacobian:
    """Central differences, averaged over independent sets of uniforms."""
    jacobian = np.zeros((len(conditions.names), len(x)))
    for replicate in range(n_replicates):
        for k in np.flatnonzero(steps):
            ends = [_inside(conditions, x + side * steps * np.eye(len(x))[k]) for side in (-1, 1)]
            values = [conditions.value(end, replicate) for end in ends]
            for side in (0, 1):
                if not np.isfinite(values[side]).all():
                    ends[side], values[side] = x, conditions.value(x, replicate)
            if ends[1][k] > ends[0][k]:
                jacobian[:, k] += (values[1] - values[0]) / (ends[1][k] - ends[0][k])
    return jacobian / n_replicates


def smoothness(
    conditions: MomentConditions, x: Vector, step: Vector, weighting: Square, jacobian: Jacobian
) -> str:
    """``"smooth"``, ``"kinks"`` or ``"jumps"``, by whether the derivative adds up to the change.

    At kinks, as in a quantile, it does, although it is noisy at any one point.
    """
    low, high = _inside(conditions, x - step), _inside(conditions, x + step)
    change = conditions.value(high) - conditions.value(low)
    span = high - low

    def explains(slope: Jacobian, share: float) -> bool:
        with np.errstate(invalid="ignore", over="ignore"):
            return bool(share_missed(change, slope @ span, jacobian * span, weighting) <= share)

    def at(fractions: np.ndarray) -> list[Jacobian]:
        return [conditions.linear(low + fraction * span)[1] for fraction in fractions]

    if not np.isfinite(change).all() or explains(jacobian, EXPLAINED):
        return "smooth"
    if explains(np.mean(at(0.5 + np.array([-1, 1]) / np.sqrt(12)), axis=0), EXPLAINED / 4):
        return "smooth"
    slopes = at((np.arange(_NODES) + 0.5) / _NODES)
    mean = np.mean(slopes, axis=0)
    scatter = np.mean([length((one - mean) @ span, weighting) for one in slopes])
    is_noise = length(change - mean @ span, weighting) <= 3 * scatter / np.sqrt(_NODES)
    return "kinks" if is_noise or explains(mean, EXPLAINED) else "jumps"


def _descended(
    conditions: MomentConditions, x: Vector, weighting: Square, steps: Vector
) -> tuple[Vector, Vector]:
    """Gauss-Newton steps on wide differences, for as long as they gain."""
    here = conditions.value(x)
    for _ in range(_MOST_STEPS):
        at = gauss_newton(here, wide_jacobian(conditions, x, steps), weighting)
        free = ~_pressed(conditions, x, np.asarray(at.gradient)) & (steps > 0)
        size = np.sqrt(np.where(np.diagonal(at.hessian) > 0, np.diagonal(at.hessian), 1))
        values, vectors = scaled_spectrum(np, at.hessian, size, free)
        slope = vectors.T @ np.where(free, at.gradient / size, 0)
        for damping, share in ((1e-8, 1), (1e-8, 0.5), (0.01, 0.5), (0.1, 0.25), (1, 0.1)):
            move = -share * vectors @ (slope / (np.abs(values) + damping)) / size
            trial = _inside(conditions, x + move)
            there = conditions.value(trial)
            if length(there, weighting) < length(here, weighting):
                break
        else:
            break
        x, here = trial, there
        if (np.abs(move) > 2 * steps)[steps > 0].any():
            steps = wide_steps(conditions, x, weighting, steps)
        elif move @ at.hessian @ move < 0.01:
            break
    return x, steps


def _pressed(
    conditions: MomentConditions, x: Vector, gradient: Vector
) -> Bool[np.ndarray, " param"]:
    lower, upper = conditions.coordinates.lower, conditions.coordinates.upper
    return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)) | (lower >= upper)


def _simplex(
    conditions: MomentConditions, x: Vector, weighting: Square, axes: np.ndarray
) -> Vector:
    """Nelder-Mead, along axes that are each one standard error long."""
    from scipy.optimize import minimize

    def objective(z: np.ndarray) -> float:
        return (
            min(length(conditions.value(_inside(conditions, x + axes @ z)), weighting), 1e150) ** 2
        )

    n = axes.shape[1]
    corners = np.vstack([np.zeros(n), np.eye(n) / 2])
    options = {"initial_simplex": corners, "xatol": 0.03, "fatol": np.inf, "maxfev": 60 * n}
    minimum: Any = minimize(objective, np.zeros(n), method="Nelder-Mead", options=options)
    return _inside(conditions, x + axes @ minimum.x)


def without_derivatives(
    conditions: MomentConditions,
    x: Vector,
    weighting: Square,
    scale: Square,
    *,
    is_final: bool,
    n_tries: int = 3,
) -> LocalMinimum:
    """A minimum near ``x``. ``scale`` is the weighting that measures steps in standard errors."""
    x, steps = _descended(conditions, x, weighting, wide_steps(conditions, x, scale))
    steps = wide_steps(conditions, x, scale, steps)
    # The noise of a difference falls with the draws, so few draws get several sets of them.
    n_replicates = min(-(-16 // conditions.n_draws), 8) if is_final else 1
    jacobian, here = wide_jacobian(conditions, x, steps, n_replicates), conditions.value(x)
    at = gauss_newton(here, jacobian, weighting)
    held, diagonal = _pressed(conditions, x, np.asarray(at.gradient)), np.diagonal(at.hessian)
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = scaled_spectrum(np, at.hessian, size, ~held)
    if values[0] < 1e-9:
        flat = np.abs(vectors[:, values < 1e-9]).max(axis=1) > 1e-3
        return LocalMinimum(x, here, jacobian, Status.SINGULAR, held, flat)
    axes = np.where(held[:, None], 0, vectors / np.sqrt(values) / size[:, None])
    axes = axes[:, np.abs(axes).sum(axis=0) > 0]
    if is_final and axes.size:
        before, x = x, _simplex(conditions, x, weighting, axes)
        here, gone = conditions.value(x), np.abs(x - before) > 2 * steps
        # The Jacobian, and so the standard errors, hold only within the reach of its steps.
        if gone.any() and n_tries > 1:
            return without_derivatives(
                conditions, x, weighting, scale, is_final=True, n_tries=n_tries - 1
            )
        if gone.any():
            return LocalMinimum(x, here, jacobian, Status.STALLED, held, gone)
    # What is left of the Gauss-Newton step, in standard errors, says whether this is a minimum.
    left = np.asarray(sensitivity(jacobian, weighting, held)) @ here
    is_near = not is_final or left @ at.hessian @ left < max(axes.shape[1], 2)
    unsettled = np.abs(left) * size > 0.3 * (np.abs(left) * size).max()
    status = Status.CONVERGED if is_near else Status.STALLED
    return LocalMinimum(x, here, jacobian, status, held, unsettled & (not is_near))
