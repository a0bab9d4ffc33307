"""Each draw's derivatives of a conditional log-likelihood, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsim.simulators._affine import PerDraw, pairs, take


def with_two_derivatives(
    function: Callable[[Array], Array], x: Array
) -> tuple[Array, Array, Array]:
    """The value, slope and second derivative of a function that acts on each element."""
    ones = jnp.ones_like(x)
    (value, slope), (_, curvature) = jax.jvp(
        lambda y: jax.jvp(function, (y,), (ones,)), (x,), (ones,)
    )
    return value, slope, curvature


def with_weight(random: Float[Array, "random draw"], weights: Float[Array, " draw"]) -> Array:
    """The draws, with the heaviest in the place of each that has no weight and may overflow."""
    return jnp.where(weights == 0, random[:, weights.argmax(), None], random)


def autodiff_terms(
    conditional: Callable[[Float[Array, " random"], Float[Array, " shared"]], Float[Array, ""]],
    random: Float[Array, "random draw"],
    shared: Float[Array, " shared"],
) -> PerDraw:
    """For any function of one draw."""

    def gradient(own: Array) -> tuple[Array, tuple[Array, Array]]:
        value, parts = jax.value_and_grad(conditional, (0, 1))(own, shared)
        return jnp.concatenate(parts), (value, jnp.concatenate(parts))

    hessian, (value, score) = jax.vmap(jax.jacfwd(gradient, has_aux=True), 1, -1)(random)
    rows, columns = pairs(len(random), len(shared))
    hessian = take(hessian.reshape(-1, len(value)), rows * len(random) + columns)

    def among_shared(weights: Array) -> Array:
        def total(shared: Array) -> Array:
            return weights @ jax.vmap(conditional, (1, None))(with_weight(random, weights), shared)

        return jnp.where(weights.any(), jax.hessian(total)(shared), 0)

    return PerDraw(value, score, hessian, among_shared if len(shared) else None)


def index_terms(
    log_density: Callable[[Float[Array, "case draw"]], Float[Array, "case draw"]],
    design: Float[Array, "case variable"],
    random: Float[Array, "random draw"],
    shared: Float[Array, " shared"],
) -> PerDraw:
    """For a sum over cases, each a function of one linear index. The random columns come first."""
    n = len(random)
    index = design[:, :n] @ random + (design[:, n:] @ shared)[:, None]
    value, slope, curvature = with_two_derivatives(log_density, index)
    rows, columns = pairs(n, len(shared))

    def among_shared(weights: Array) -> Array:
        return design[:, n:].T * (curvature @ weights) @ design[:, n:]

    hessian = take(design.T, rows) * take(design.T, columns) @ curvature
    return PerDraw(jnp.ones_like(design[:, 0]) @ value, design.T @ slope, hessian, among_shared)
