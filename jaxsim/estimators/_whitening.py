"""Coordinates in which nearly collinear parameters can be told apart.

Beside an intercept, a calendar year leaves a Hessian with an eigenvalue of about 1e-6, which single
precision cannot hold. Moments square that again. The scores keep its square root, and derivatives
along directions that make them orthogonal cancel within each unit, before any square or sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsim.errors import Status
from jaxsim.estimators._covariance import Square
from jaxsim.solvers import NewtonState, Quadratic, newton, scaled_spectrum

# The least singular values of unit columns: that below which their cross products lose a percent
# to rounding, and that below which rounding alone may keep them apart.
_NEARLY_COLLINEAR, _COLLINEAR = 5e-3, 2e-5
# Rounding moves an index with a year in it by about a hundredth of a standard error.
_TOLERANCE = 1e-3
# Half a standard error from a maximum, the slope is a half.
_GENTLEST, _STEEPEST = 0.1, 2.5
# Along a direction that is identified, the scores' variance is about the Hessian's curvature.
_FLAT, _UNMOVED = 1e-3, 0.01


def is_single(x: Array) -> bool:
    return jnp.finfo(x.dtype).bits < 64


def whitening(
    rows: Float[Array, "row column"], is_free: Bool[Array, " column"]
) -> tuple[Float[Array, "column column"], Bool[Array, ""]]:
    """A basis that makes the free columns orthonormal, and whether they need it and allow it.

    If not, it is the identity, as it always is for the other columns.
    """
    rows, identity = jax.lax.stop_gradient(rows), jnp.eye(len(is_free), dtype=rows.dtype)
    size = jnp.linalg.norm(rows, axis=0)
    is_free &= size > 0
    size = jnp.where(is_free, size, 1)
    columns = jnp.vstack([jnp.where(is_free, rows / size, 0), identity * ~is_free])
    inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.qr(columns, mode="r"), identity)
    least = 1 / jnp.linalg.norm(inverse)
    is_needed = (_COLLINEAR < least) & (least < _NEARLY_COLLINEAR)
    is_mixed = is_needed & is_free & is_free[:, None]
    return jnp.where(is_mixed, inverse / size[:, None], identity), is_needed


class Maximum(NamedTuple):
    """A likelihood's, with its derivatives along the columns of ``basis``."""

    x: Float[Array, " param"]
    status: Int[Array, ""]
    n_steps: Int[Array, ""]
    scores: Float[Array, "unit param"]
    information: Float[Array, "param param"]
    basis: Float[Array, "param param"]


def is_on_a_ridge(
    found: Maximum, held: Bool[Array, " param"], weights: Float[Array, " unit"]
) -> Bool[Array, ""]:
    """Whether no unit's score moves along the flattest direction.

    Just off a curved ridge the Hessian is definite, by what is left of the gradient.
    """
    size = jnp.where(held, 1, jnp.sqrt(jnp.abs(jnp.diagonal(found.information))))
    values, vectors = scaled_spectrum(jnp, found.information, size, ~held)
    squares = jnp.abs(weights) @ (jnp.where(held, 0, found.scores / size) @ vectors) ** 2
    ratios, is_sample_large = squares / values, (weights != 0).sum() > 2 * len(size)
    return is_sample_large & (values[0] < _FLAT) & (ratios[0] < _UNMOVED * squares.mean())


def whitened(
    found: Maximum,
    held: Bool[Array, " param"],
    objective: Callable[[Array], Array],
    scores_at: Callable[[Array], Float[Array, "unit param"]],
    weights: Float[Array, " unit"],
    bounds: tuple[Array, Array],
    max_steps: int,
) -> Maximum:
    """The search carried on in such coordinates, if the scores call for it and it converges."""
    basis, is_needed = whitening(jnp.sqrt(jnp.abs(weights))[:, None] * found.scores, ~held)
    mean_weight, room = jnp.abs(weights).mean(), jnp.where(held, 0, jnp.inf)

    def point(z: Array) -> Array:
        return jnp.clip(found.x + basis @ z, *bounds)

    def quadratic(z: Array) -> Quadratic:
        both = jax.value_and_grad(lambda z: objective(point(z)) / mean_weight)
        directions = jnp.eye(len(z), dtype=z.dtype)
        (values, gradients), (_, rows) = jax.lax.map(
            lambda along: jax.jvp(both, (z,), (along,)), directions
        )
        hessian = jnp.where(held | held[:, None], directions, (rows + rows.T) / 2)
        return Quadratic(values[0], jnp.where(held, 0, gradients[0]), hessian)

    def is_bowl(x: Array, hessian: Square) -> Array:
        """Under separation the curvature dies away: one side is level, and the other a cliff."""
        size = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
        factor = jnp.linalg.cholesky(hessian / size / size[:, None])
        steps = jnp.where(held, 0, jnp.linalg.inv(factor) / size) @ basis.T

        def slope(step: Array) -> Array:
            return jax.jvp(objective, (x + step / 2,), (step,))[1] / mean_weight

        steps = jnp.vstack([steps, -steps])
        slopes, is_idle = jax.lax.map(slope, steps), ~steps.any(axis=1)
        return (is_idle | ((_GENTLEST < slopes) & (slopes < _STEEPEST))).all()

    def search(_: tuple[Array, Maximum]) -> tuple[Array, Maximum]:
        limits = {"lower": -room, "upper": room, "max_steps": max_steps, "tolerance": _TOLERANCE}
        state: NewtonState = newton(quadratic, jnp.zeros_like(found.x), **limits)
        x, n_steps = point(jnp.asarray(state.x)), found.n_steps + state.n_steps
        derivatives = jnp.where(held, 0, scores_at(x)) @ basis, mean_weight * state.at.hessian
        better = Maximum(x, state.status, n_steps, *derivatives, basis)
        is_sound = (state.status == Status.CONVERGED.value) & is_bowl(x, state.at.hessian)
        return jnp.array(False), jax.tree.map(
            lambda *pair: jnp.where(is_sound, *pair), better, found
        )

    # Under vmap a cond would run for every fit.
    is_needed &= found.status != Status.UNBOUNDED.value
    return jax.lax.while_loop(lambda carry: carry[0], search, (is_needed, found))[1]
