"""Each draw's derivatives of a conditional log-likelihood, by autodiff."""

import functools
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


def indices_of(
    design: Float[Array, "index case variable"],
    random: Float[Array, "random draw"],
    shared: Float[Array, " shared"],
) -> Float[Array, "index case draw"]:
    n = len(random)
    return design[..., :n] @ random + (design[..., n:] @ shared)[..., None]


def case_terms(
    log_density: Callable[[Float[Array, "index case draw"]], Float[Array, "case draw"]],
    design: Float[Array, "index case variable"],
    random: Float[Array, "random draw"],
    shared: Float[Array, " shared"],
) -> PerDraw:
    """For a sum over cases, each a function of a few linear indices.

    Autodiff takes one pass for each index, however many variables there are.
    """
    n, indices = len(random), indices_of(design, random, shared)

    def gradient(step: Float[Array, " index"]) -> tuple[Array, tuple[Array, Array]]:
        value, pull_back = jax.vjp(log_density, indices + step[:, None, None])
        (slopes,) = pull_back(jnp.ones_like(value))
        return slopes, (value, slopes)

    def along(direction: Float[Array, " index"]) -> tuple[Array, tuple[Array, Array]]:
        return jax.jvp(gradient, (origin,), (direction,), has_aux=True)[1:]

    origin = jnp.zeros(len(design), indices.dtype)
    directions = jnp.eye(len(design), dtype=indices.dtype)
    curvature, (value, slopes) = jax.vmap(along, out_axes=(0, None))(directions)
    rows, columns = pairs(n, len(shared))
    products = take(design.T, rows)[:, :, :, None] * take(design.T, columns)[:, :, None, :]
    hessian = jnp.einsum("ptij,ijtr->pr", products, curvature)

    def among_shared(weights: Array) -> Array:
        mean = jnp.where(weights == 0, 0, curvature) @ weights
        return jnp.einsum("itk,ijt,jtl->kl", design[..., n:], mean, design[..., n:])

    score = jnp.einsum("itv,itr->vr", design, slopes)
    return PerDraw(value.sum(axis=0), score, hessian, among_shared if len(shared) else None)


def added_terms(first: PerDraw, second: PerDraw) -> PerDraw:
    """Those of a sum. The first may lack the last of the second's shared values."""

    def added(some: Array, every: Array) -> Array:
        return every + jnp.pad(
            some, [(0, n - m) for m, n in zip(some.shape, every.shape, strict=True)]
        )

    def among_shared(weights: Array) -> Array:
        parts = (one.shared_hessian(weights) for one in (first, second) if one.shared_hessian)
        return functools.reduce(added, parts)

    value, score, hessian = map(added, first[:3], second[:3])
    return PerDraw(value, score, hessian, second.shared_hessian and among_shared)
