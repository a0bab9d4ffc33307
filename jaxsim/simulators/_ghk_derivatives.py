r"""GHK's value, score and Hessian, for a small multiple of the cost of its score.

A draw's log weight is a sum of scalar functions of the limits :math:`b_j - \sum_k W_{jk} e_k`, and
so is each :math:`e_j`. Its Hessian is therefore :math:`\sum_j \kappa_j \nabla b_j \nabla b_j'` plus
the terms from the products :math:`W_{jk} e_k`. A forward sweep gives the gradients of the limits,
and a backward one the :math:`\kappa_j`.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsim.normal import interval_step
from jaxsim.simulators._affine import Derivatives
from jaxsim.simulators._blocks import DrawBlocks, log_mean_derivatives
from jaxsim.simulators._ghk import Rectangle

_MOST_WRITTEN_OUT = 24


def _combine(weights: Float[Array, " dim"], stack: Float[Array, "dim *rest"]) -> Array:
    if len(weights) > _MOST_WRITTEN_OUT:
        return jnp.tensordot(weights, stack, 1)
    return functools.reduce(operator.add, map(operator.mul, weights, stack))


def _kernel(box: Rectangle, moves: Rectangle, tilt: Array, u: Float[Array, "dim draw"]) -> Any:
    """Each draw's log weight, and the function that gives the weighted sums of its derivatives.

    ``moves`` holds the rectangle's derivative in each direction, on a last axis.
    """
    n, slopes = len(u), box.slopes
    gap = None if box.lower is None else box.lower - box.upper
    gap_moves = None if moves.lower is None else moves.lower - moves.upper

    def draw_next(e: Array, j: Array) -> tuple[Array, Any]:
        shift = _combine(slopes[j], e)
        b = box.upper[j] - shift
        a = None if box.lower is None else box.lower[j] - shift
        step = interval_step(u[j], a, b, None if gap is None else -gap[j])
        lower = None if a is None else (a, step.lower_rate, (1 - u[j]) * step.lower_ratio)
        upper = b, step.upper_rate, u[j] * step.upper_ratio
        return e.at[j].set(step.draw), (step.log_probability, upper, lower)

    e, (logs, (b, rate_b, slope_b), lower) = jax.lax.scan(draw_next, 0 * u, jnp.arange(n))
    a, rate_a, slope_a = lower or (0, 0, 0)
    # The derivatives of a step's log probability and of its draw when both limits move together.
    rate, slope = rate_b - rate_a, slope_b + slope_a

    def pull_back(pulls: Array, j: Array) -> tuple[Array, Array]:
        on_draw = -tilt[j] - _combine(slopes[:, j], pulls)
        return pulls.at[j].set(rate[j] + slope[j] * on_draw), on_draw

    pulls, on_draw = jax.lax.scan(pull_back, 0 * u, jnp.arange(n), reverse=True)

    direct = moves.upper[:, :, None] - jnp.einsum("jkp,kr->jpr", moves.slopes, e)

    def push_forward(de: Array, j: Array) -> tuple[Array, Array]:
        db = direct[j] - _combine(slopes[j], de)
        moved = slope[j] * db
        if lower is not None and gap_moves is not None:
            moved += gap_moves[j][:, None] * lower[2][j]
        return de.at[j].set(moved), db

    de, db = jax.lax.scan(push_forward, jnp.zeros_like(direct), jnp.arange(n))

    bend_b = -rate_b * (b + rate) + on_draw * slope_b * (e * slope - b)
    bend_a = rate_a * (a + rate) + on_draw * slope_a * (e * slope - a)
    pull_a = on_draw * slope_a - rate_a
    score = functools.reduce(operator.add, (p * d for p, d in zip(pulls, direct, strict=True)))
    if gap_moves is not None:
        score += gap_moves.T @ pull_a

    def sums(weights: Array) -> Any:
        weighted = (pulls * weights).T
        bent = (db * ((bend_a + bend_b) * weights)[:, None]).swapaxes(1, 2)
        square = (db @ bent).sum(axis=0) + score @ (score * weights).T
        on_limits, on_lower = weighted.sum(axis=0), None
        if gap_moves is not None:
            on_lower = pull_a @ weights
            mixed = gap_moves.T @ jnp.einsum("jpr,jr->jp", db, bend_a * weights)
            own = rate_a * (a - rate_a) + on_draw * slope_a * (e * slope_a - a)
            square += mixed + mixed.T + (gap_moves.T * (own @ weights)) @ gap_moves
            on_limits -= on_lower
        return Rectangle(on_lower, on_limits, -(e @ weighted).T), square, de @ weighted

    return (logs - tilt[:, None] * e).sum(axis=0), sums


def ghk_derivatives(
    place: Callable[[Array], tuple[Rectangle, Float[Array, ""]]],
    params: Float[Array, " param"],
    tilt: Float[Array, " dim"],
    draws: DrawBlocks,
) -> Derivatives:
    """The derivatives of ``constant + log mean(weight * exp(-tilt @ e))``.

    ``place`` maps the parameters to a rectangle and that constant.
    """
    (moves, own_score), (box, constant) = jax.jacfwd(lambda x: (place(x),) * 2, has_aux=True)(
        params
    )
    # With fewer free entries in the rectangle than parameters, differentiate in the entries.
    below = jnp.tril_indices(len(box.upper), -1)
    entries, rebuild = ravel_pytree(box._replace(slopes=box.slopes[below]))
    jacobian = None
    if len(entries) < len(params):
        jacobian = jnp.concatenate(jax.tree.leaves(moves._replace(slopes=moves.slopes[below])))
        moves = jax.jacfwd(rebuild)(entries)
        blank = jnp.zeros((*box.slopes.shape, len(entries)), entries.dtype)
        moves = moves._replace(slopes=blank.at[below].set(moves.slopes))

    value, (gradient, square, products) = log_mean_derivatives(
        lambda block: _kernel(box, moves, tilt, block.T), draws
    )

    def along(change: Rectangle) -> Array:
        terms = zip(jax.tree.leaves(gradient), jax.tree.leaves(change), strict=True)
        return functools.reduce(operator.add, (jnp.tensordot(g, d, g.ndim) for g, d in terms))

    def linearised(x: Array) -> Array:
        moved, constant = place(x)
        return along(moved) + constant

    score, bilinear = along(moves), jnp.einsum("jkp,kqj->pq", moves.slopes, products)
    hessian = square - bilinear - bilinear.T - score[:, None] * score
    if jacobian is not None:
        score, hessian = score @ jacobian, jacobian.T @ hessian @ jacobian
    return value + constant, score + own_score, hessian + jax.hessian(linearised)(params)
