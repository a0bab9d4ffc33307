r"""GHK's value, score and Hessian, for a small multiple of the cost of its score.

A draw's log weight is a sum of scalar functions of the limits
:math:`c_j = b_j - \sum_k W_{jk} e_k`, and so is each :math:`e_j`. Its Hessian is therefore
:math:`\sum_j \kappa_j \nabla c_j \nabla c_j'` plus the terms from the products :math:`W_{jk} e_k`.
A backward sweep gives the :math:`\kappa_j`, and a forward one the gradients of the limits.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsim.normal import interval_step
from jaxsim.simulators._affine import Derivatives, pair_numbers, pairs, take
from jaxsim.simulators._blocks import DrawBlocks, log_mean_derivatives
from jaxsim.simulators._sweep import Rectangle

_MOST_WRITTEN_OUT = 24
_MOST_FOR_MOMENTS = 10

ByStep = Float[Array, "dim draw"]


def _combine(weights: Float[Array, "dim *draw"], stack: Float[Array, "dim *rest"]) -> Array:
    if len(weights) > _MOST_WRITTEN_OUT:
        return jnp.einsum("j...,j...->...", weights, stack)
    return functools.reduce(operator.add, map(operator.mul, weights, stack))


class _Side(NamedTuple):
    """Derivatives in one of a step's limits, or in both moving together."""

    rise: ByStep
    """Of the step's own term in the log weight."""
    slope: ByStep
    """Of its draw."""
    adjoint: ByStep
    """Of the whole log weight."""
    curvature: ByStep
    """Of ``adjoint``, when both limits move and the later steps are linearised."""


def _sweeps(box: Rectangle, tilt: Array, u: ByStep) -> tuple[Array, ByStep, _Side, Any]:
    """The log weights, the draws, and the derivatives in both limits and in the lower alone."""
    steps = jnp.arange(len(u))

    def draw_next(e: Array, j: Array) -> tuple[Array, Any]:
        shift = _combine(box.slopes[j], e)
        b, a, width = box.upper[j] - shift, None, None
        if box.lower is not None:
            a, width = box.lower[j] - shift, box.upper[j] - box.lower[j]
        step = interval_step(u[j], a, b, width)
        lower = None if a is None else (a, -step.lower_rate, (1 - u[j]) * step.lower_ratio)
        upper = b, step.upper_rate, u[j] * step.upper_ratio
        return e.at[j].set(step.draw), (step.log_probability, upper, lower)

    e, (logs, upper, lower) = jax.lax.scan(draw_next, jnp.zeros_like(u), steps)
    _, rate, slope = upper if lower is None else map(operator.add, upper, lower)

    def pull_back(adjoints: Array, j: Array) -> tuple[Array, Array]:
        on_draw = -tilt[j] - _combine(box.slopes[:, j], adjoints)
        return adjoints.at[j].set(rate[j] + slope[j] * on_draw), on_draw

    adjoints, on_draw = jax.lax.scan(pull_back, jnp.zeros_like(u), steps, reverse=True)

    def curvature(side: tuple[Array, ...], rate: Array, slope: Array) -> Array:
        limit, own_rate, own_slope = side
        return on_draw * own_slope * (e * slope - limit) - own_rate * (limit + rate)

    logs = (logs - tilt[:, None] * e).sum(axis=0)
    both = _Side(rate - tilt[:, None] * slope, slope, adjoints, curvature(upper, rate, slope))
    if lower is None:
        return logs, e, both, None
    _, rate_a, slope_a = lower
    rise, adjoint = rate_a - tilt[:, None] * slope_a, rate_a + on_draw * slope_a
    alone = _Side(rise, slope_a, adjoint, curvature(lower, rate, slope))
    both = both._replace(curvature=both.curvature + alone.curvature)
    return logs, e, both, (alone, curvature(lower, rate_a, slope_a))


def _limit_gradients(slopes: Array, slope: ByStep, direct: Array) -> Array:
    """Each limit's own gradient, less those of the earlier draws that it subtracts."""

    def push(of_draws: Array, j: Array) -> tuple[Array, Array]:
        of_limit = direct[j] - _combine(slopes[j], of_draws)
        return of_draws.at[j].set(slope[j] * of_limit), of_limit

    blank = jnp.zeros((*direct.shape[:2], slope.shape[1]), slope.dtype)
    return jax.lax.scan(push, blank, jnp.arange(len(slope)))[1]


def _by_parameter(
    box: Rectangle, moves: Rectangle, tilt: Array, draws: DrawBlocks
) -> tuple[Array, Rectangle, Array]:
    """Carry a gradient for each parameter through the sweep, which suits long panels.

    ``moves`` is the rectangle's derivative, with parameters on the last axis. The result is the
    value, its gradient in the rectangle, and the mean Hessian plus the mean square of the score.
    """
    gap_moves = None if moves.lower is None else moves.lower - moves.upper

    def kernel(block: Array) -> Any:
        logs, e, both, lower = _sweeps(box, tilt, block.T)
        direct = moves.upper[:, :, None] - jnp.einsum("jkp,kr->jpr", moves.slopes, e)
        if gap_moves is not None:
            direct -= jnp.einsum("jk,kp,kr->jpr", box.slopes, gap_moves, lower[0].slope)
        gradients = _limit_gradients(box.slopes, both.slope, direct)
        score = _combine(both.rise, gradients)
        if gap_moves is not None:
            score += gap_moves.T @ lower[0].rise
        crossed = jnp.einsum("jkp,jr->kpr", moves.slopes, both.adjoint)

        def sums(weights: Array) -> tuple[Rectangle, Array]:
            # Each term is one of these times a limit's gradient, or the transpose of that.
            partner = (both.curvature[:, None] * gradients + both.rise[:, None] * score) / 2
            partner -= both.slope[:, None] * crossed
            weighted = both.adjoint * weights
            on_upper, on_lower, half = weighted.sum(axis=1), None, 0
            if gap_moves is not None:
                alone, own_bend = lower
                partner += gap_moves[:, :, None] * alone.curvature[:, None]
                rest = gap_moves * (own_bend @ weights)[:, None] + alone.rise * weights @ score.T
                rest = rest / 2 - jnp.einsum("kpr,kr->kp", crossed, alone.slope * weights)
                on_lower = alone.adjoint @ weights
                on_upper, half = on_upper - on_lower, gap_moves.T @ rest
            half += jnp.einsum("jpr,jqr->pq", partner * weights, gradients)
            return Rectangle(on_lower, on_upper, -weighted @ e.T), half + half.T

        return logs, sums

    value, (gradient, square) = log_mean_derivatives(kernel, draws)
    return value, gradient, square


def _by_moments(
    box: Rectangle, moves: Rectangle, tilt: Array, draws: DrawBlocks
) -> tuple[Array, Rectangle, Array]:
    """The same from derivatives in the limits alone, which suits few dimensions.

    The limits are a matrix times the features ``(1, e)``, so a derivative in an entry of that
    matrix is one in a limit times a feature.
    """
    n = len(box.upper)
    (rows, columns), (movers, moved) = pairs(n), pairs(n - 1)
    identity = jnp.eye(n, dtype=tilt.dtype)[:, :, None]

    def kernel(block: Array) -> Any:
        logs, e, (_, slope, adjoint, curvature), _ = _sweeps(box, tilt, block.T)
        gradients = _limit_gradients(box.slopes, slope, identity)
        tau = jnp.concatenate([jnp.ones_like(e[:1]), e[:-1]])
        second = take(adjoint, rows) * take(adjoint, columns)
        second += sum(
            k * take(g, rows) * take(g, columns) for k, g in zip(curvature, gradients, strict=True)
        )
        of_draws = take(slope, movers) * take(gradients.reshape(n * n, -1), movers * n + moved)

        def sums(weights: Array) -> tuple[Array, Array]:
            products = take(tau, rows) * take(tau, columns) * weights
            scores = (
                take(adjoint, np.repeat(range(n), n)) * take(tau, np.tile(range(n), n)) * weights
            )
            return second @ products.T, jnp.concatenate([of_draws, tau[:1]]) @ scores.T

        return logs, sums

    value, (second, third) = log_mean_derivatives(kernel, draws)
    numbers, first = pair_numbers(n), third[-1].reshape(n, n)
    inner = take(second.ravel(), numbers[:, None, :, None] * len(rows) + numbers[None, :, None, :])
    # Feature k + 1 is draw k, which moves with the limits l up to k.
    third = take(third, pair_numbers(n - 1)).reshape(n - 1, n - 1, n, n)
    third = jnp.where(jnp.tri(n - 1, dtype=bool)[:, :, None, None], third, 0).transpose(2, 0, 1, 3)
    third = jnp.pad(third, ((0, 0), (1, 0), (0, 1), (0, 0))).reshape(n * n, n * n)
    jacobian = jnp.concatenate([moves.upper[:, None], -moves.slopes[:, :-1]], 1).reshape(n * n, -1)
    square = jacobian.T @ (inner.reshape(n * n, n * n) + third + third.T) @ jacobian
    return value, Rectangle(None, first[:, 0], -jnp.pad(first[:, 1:], ((0, 0), (0, 1)))), square


def ghk_derivatives(
    place: Callable[[Array], tuple[Rectangle, Float[Array, ""]]],
    params: Float[Array, " param"],
    tilt: Float[Array, " dim"],
    draws: DrawBlocks,
) -> Derivatives:
    """The derivatives of ``constant + log mean(weight * exp(-tilt @ e))``.

    ``place`` maps the parameters to a rectangle and that constant.
    """
    # Its first and its second derivatives share one trace.
    place = jax.jit(place, inline=True)
    twice = jax.jacfwd(lambda x: (place(x),) * 2, has_aux=True)
    (moves, own_score), (box, constant) = twice(params)
    few = box.lower is None and 1 < len(tilt) <= min(len(params), _MOST_FOR_MOMENTS)
    value, gradient, square = (_by_moments if few else _by_parameter)(box, moves, tilt, draws)

    def along(change: Rectangle) -> Array:
        terms = zip(jax.tree.leaves(gradient), jax.tree.leaves(change), strict=True)
        return functools.reduce(operator.add, (jnp.tensordot(g, d, g.ndim) for g, d in terms))

    def linearised(x: Array) -> Array:
        moved, constant = place(x)
        return along(moved) + constant

    score = along(moves)
    hessian = square - score[:, None] * score + jax.hessian(linearised)(params)
    return value + constant, score + own_score, hessian
