"""Trust-region Newton minimisation on exact Hessians."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.errors import Status
from jaxsim.normal import full_precision
from jaxsim.solvers._step import (
    Mask,
    Quadratic,
    Vector,
    flatness_floor,
    held_at_bounds,
    predicted_fall,
    scaled_spectrum,
    trial_point,
)

_FADING = 0.8


class NewtonState(NamedTuple):
    """Where a Newton run stands."""

    x: Vector
    """The best point so far."""
    at: Quadratic
    """The objective and its derivatives at ``x``."""
    status: Any
    """A :class:`jaxsim.errors.Status` code."""
    n_steps: Any
    decrement: Any
    """``g' inv(H) g``: for a log-likelihood, the squared distance left, in standard errors."""
    held: Mask
    """The parameters that rest on a bound."""
    at_fault: Mask
    """The parameters to blame, when the run has not converged."""
    scale: Vector
    radius: Any
    last_step: Vector
    bend: Any
    """The curvature after the last step over that before it, along it or in any one parameter."""
    eps: Any
    """The relative rounding error of the objective's terms."""
    fading: Any = None
    """The parameters whose own curvature fell markedly in the last step."""


def _own_scale(xp: Any, at: Quadratic) -> Any:
    size = xp.sqrt(xp.abs(xp.diagonal(at.hessian)))
    return xp.where(size > 0, size, 1)


def _finite_or(xp: Any, at: Quadratic, fallback: Quadratic) -> tuple[Any, Quadratic]:
    finite = xp.isfinite(at.value) & xp.isfinite(at.gradient).all() & xp.isfinite(at.hessian).all()
    return finite, Quadratic(*(xp.where(finite, a, b) for a, b in zip(at, fallback, strict=True)))


def _judge(xp: Any, state: NewtonState, lower: Any, upper: Any, tolerance: float) -> NewtonState:
    """Decide whether to stop, and why."""
    at = state.at
    floor = flatness_floor(state.eps)
    held = held_at_bounds(xp, state.x, at, state.scale, state.radius, lower, upper)
    scale = _own_scale(xp, at)
    values, vectors = scaled_spectrum(xp, at.hessian, scale, ~held)
    slope = vectors.T @ xp.where(held, 0, at.gradient / scale)
    curvature = xp.maximum(xp.abs(values), floor)
    decrement = xp.sum(slope**2 / curvature)

    # Under separation the decrement also vanishes, but the curvature dies away with it.
    steady = xp.abs(state.bend - 1) < 0.2
    collapsed = state.radius < floor**0.5
    # At a kink, such as a censored coefficient's, the gradient jumps over zero.
    close = (decrement < tolerance) | (collapsed & (decrement < max(tolerance, 1e-4)))
    level = close & (values[0] > -floor)
    running_away = level & (state.bend < _FADING) & (decrement < 1e-2 * tolerance)
    singular = level & (values[0] <= floor)
    status = xp.select(
        [running_away, singular, level & (steady | collapsed), collapsed],
        [
            Status.UNBOUNDED.value,
            Status.SINGULAR.value,
            Status.CONVERGED.value,
            Status.STALLED.value,
        ],
        Status.RUNNING.value,
    )

    flat = xp.sqrt(xp.sum(xp.where(values <= floor, vectors**2, 0), axis=1))
    # A parameter that has run far has no curvature left by which to measure its step.
    moving = xp.where(state.fading.any(), state.fading, xp.abs(state.last_step) * state.scale)
    unsettled = xp.abs(vectors @ (slope / curvature))
    blame = xp.where(running_away, moving, xp.where(singular, flat, unsettled))
    at_fault = (blame > xp.where(singular, 1e-3, 0.05) * blame.max()) & (status != 0)
    return state._replace(
        status=status.astype(np.int32), decrement=decrement, held=held, at_fault=at_fault
    )


def _begin(xp: Any, x: Any, at: Quadratic, lower: Any, upper: Any, dtype: Any) -> NewtonState:
    zero = xp.zeros((), x.dtype)
    blank = Quadratic(at.value, xp.zeros_like(x), xp.eye(x.shape[0], dtype=x.dtype))
    finite, usable = _finite_or(xp, at, blank)
    scale = _own_scale(xp, usable)
    held = lower >= upper
    slope = xp.linalg.norm(xp.where(held, 0, usable.gradient / scale))
    status = xp.where(finite, Status.RUNNING.value, Status.NOT_FINITE.value).astype(np.int32)
    return NewtonState(
        x=x,
        at=usable,
        status=status,
        n_steps=xp.zeros((), np.int32),
        decrement=zero + np.inf,
        held=held,
        at_fault=~xp.isfinite(at.gradient),
        scale=scale,
        radius=xp.maximum(2 * slope, 1),
        last_step=xp.zeros_like(x),
        bend=zero + 1,
        eps=zero + np.finfo(dtype).eps,
        fading=xp.zeros_like(held),
    )


def _advance(xp: Any, state: NewtonState, x: Any, at: Quadratic) -> NewtonState:
    """Accept or refuse the trial point ``x``, and resize the trust region."""
    old = state.at
    finite, at = _finite_or(xp, at, old)
    step = x - state.x
    length = xp.linalg.norm(step * state.scale)
    # Gains below the rounding error of the objective can only be taken on trust.
    noise = 50 * state.eps * (1 + xp.abs(old.value))
    expected = xp.maximum(predicted_fall(old, step), 0)
    ratio = xp.where(finite, (old.value - at.value + noise) / (expected + noise), -1)
    accept = ratio > 1e-3
    grown = xp.where(ratio > 0.7, xp.maximum(state.radius, 2.5 * length), state.radius)
    radius = xp.where(ratio < 0.2, 0.3 * xp.minimum(length, state.radius), grown)

    before, after = step @ old.hessian @ step, step @ at.hessian @ step
    measurable = before > flatness_floor(state.eps) * xp.sum((step * _own_scale(xp, old)) ** 2)
    bend = xp.where(measurable, after / xp.where(measurable, before, 1), 1)
    # One parameter may be running off while the others' steps still outweigh its own.
    own_bend = (_own_scale(xp, at) / _own_scale(xp, old)) ** 2
    bend, fading = xp.minimum(bend, own_bend.min()), own_bend < _FADING
    # Scales fall slowly, so that a passing inflection cannot open the region without limit.
    scale = xp.maximum(_own_scale(xp, at), 0.7 * state.scale)
    moved = state._replace(x=x, at=at, scale=scale, last_step=step, bend=bend, fading=fading)
    state = jax.tree.map(lambda new, kept: xp.where(accept, new, kept), moved, state)
    return state._replace(radius=radius, n_steps=state.n_steps + 1)


def _default_tolerance(dtype: Any) -> float:
    return 1e-12 if np.finfo(dtype).bits == 64 else 1e-5


def _propose(xp: Any, state: NewtonState, lower: Any, upper: Any) -> Any:
    return trial_point(
        xp, state.x, state.at, state.scale, state.radius, lower, upper, flatness_floor(state.eps)
    )


def _polished(xp: Any, state: NewtonState, lower: Any, upper: Any, tolerance: float) -> NewtonState:
    """Take the last, tiny step without evaluating it. It squares the distance that is left."""
    trusted = (state.status == Status.CONVERGED.value) & (state.decrement < tolerance)
    return state._replace(x=xp.where(trusted, _propose(xp, state, lower, upper), state.x))


@full_precision
def newton(
    objective: Callable[[Any], Quadratic],
    start: Vector,
    *,
    lower: Vector | float = -np.inf,
    upper: Vector | float = np.inf,
    max_steps: int = 200,
    tolerance: float | None = None,
) -> NewtonState:
    """Minimise ``objective`` within bounds. It runs under ``jit`` and ``vmap``.

    The trust region is measured in each parameter's own curvature, so the path does not depend
    on the parameters' units. A trial point where anything is not finite shrinks the region.

    Parameters
    ----------
    objective
        Maps a vector to its value, gradient and Hessian.
    lower, upper
        Equal bounds fix a parameter.
    tolerance
        The run has converged when the Newton decrement is below this, the Hessian of the free
        parameters is definite, and the curvature has stopped changing. The default is 1e-12,
        or 1e-5 in float32.
    """
    start = jnp.asarray(start)
    low, high = (jnp.broadcast_to(jnp.asarray(b, start.dtype), start.shape) for b in (lower, upper))
    limit = _default_tolerance(start.dtype) if tolerance is None else tolerance
    start = jnp.clip(start, low, high)
    blank = Quadratic(start.sum(), start, jnp.eye(start.size, dtype=start.dtype))

    # The start is evaluated inside the loop, so that the objective is compiled only once.
    def step(carry: tuple[Any, NewtonState]) -> tuple[Any, NewtonState]:
        first, state = carry
        x = jnp.where(first, start, _propose(jnp, state, low, high))
        at = Quadratic(*(jnp.asarray(part, start.dtype) for part in objective(x)))
        begun = _begin(jnp, x, at, low, high, start.dtype)
        advanced = _judge(jnp, _advance(jnp, state, x, at), low, high, limit)
        return False, jax.tree.map(lambda a, b: jnp.where(first, a, b), begun, advanced)

    def going(carry: tuple[Any, NewtonState]) -> Any:
        first, state = carry
        return first | ((state.status == Status.RUNNING.value) & (state.n_steps < max_steps))

    unstarted = _begin(jnp, start, blank, low, high, start.dtype)
    _, state = jax.lax.while_loop(going, step, (True, unstarted))
    state = _polished(jnp, state, low, high, limit)
    out_of_steps = state.status == Status.RUNNING.value
    return state._replace(status=jnp.where(out_of_steps, Status.MAX_STEPS.value, state.status))


def newton_steps(
    objective: Callable[[Any], Quadratic],
    start: np.ndarray | NewtonState,
    *,
    lower: np.ndarray,
    upper: np.ndarray,
    max_steps: int = 200,
    dtype: Any = np.float64,
    tolerance: float = 0.0,
) -> Iterator[NewtonState]:
    """The steps of :func:`newton`, taken in NumPy and yielded one at a time.

    ``start`` may be a state that an earlier run on the same objective yielded. ``dtype`` is the
    precision in which the objective's terms are computed.
    """
    state = start
    if not isinstance(state, NewtonState):
        x = np.clip(state, lower, upper)
        state = _begin(np, x, objective(x), lower, upper, dtype)
    limit = max(tolerance, _default_tolerance(dtype))
    if state.status == Status.RUNNING:
        judged = _judge(np, state, lower, upper, limit)
        state = state._replace(decrement=judged.decrement, held=judged.held)
    while state.status == Status.RUNNING:
        if state.n_steps >= max_steps:
            state = state._replace(status=Status.MAX_STEPS.value)
            break
        yield state
        with np.errstate(all="ignore"):
            x = _propose(np, state, lower, upper)
            state = _judge(np, _advance(np, state, x, objective(x)), lower, upper, limit)
    with np.errstate(all="ignore"):
        state = (
            _polished(np, state, lower, upper, limit) if state.status == Status.CONVERGED else state
        )
    yield state
