r"""Derivatives of a simulated likelihood whose latent values are affine in the draws.

Each draw's log integrand :math:`l_r` depends on the parameters through latent values
:math:`y_r = B \tau_r`, with :math:`\tau_r = (1, \text{noise}_r)`, and through values that all draws
share. With weights :math:`w_r \propto \exp l_r`, the score of :math:`\log \text{mean} \exp l_r` is
:math:`g = \sum w_r g_r` and its Hessian is :math:`\sum w_r (H_r + g_r g_r') - g g'`. In the entries
of :math:`B` these sums are one matrix product, and autodiff carries them to the parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsim.simulators._blocks import DrawBlocks, log_mean_derivatives

Derivatives = tuple[Float[Array, ""], Float[Array, " param"], Float[Array, "param param"]]


class Placement(NamedTuple):
    """What the parameters decide, before any draw."""

    matrix: Float[Array, "latent feature"]
    shared: Float[Array, " shared"]
    constant: Float[Array, ""]
    """Added to every draw's log integrand."""


class PerDraw(NamedTuple):
    """Each draw's log integrand, and derivatives in the latent values and then the shared ones."""

    value: Float[Array, " draw"]
    score: Float[Array, "variable draw"]
    hessian: Float[Array, "pair draw"]
    """The entries listed by :func:`pairs`."""
    shared_hessian: Callable[[Array], Float[Array, "shared shared"]] | None = None
    """From the draws' weights to the rest of the Hessian, too large to keep for each draw."""


@functools.cache
def pairs(n_latent: int, n_shared: int = 0) -> tuple[Int[np.ndarray, " pair"], ...]:
    """Rows and columns of a Hessian's lower triangle, less the block among the shared values."""
    # JAX remembers a lasting array's type from its first use, in either precision.
    return tuple(x.astype(np.int32) for x in np.tril_indices(n_latent + n_shared, m=n_latent))


def pair_numbers(n_latent: int, n_shared: int = 0) -> Int[np.ndarray, "variable variable"]:
    """Where each entry of the whole Hessian is among the :func:`pairs`."""
    rows, columns = pairs(n_latent, n_shared)
    numbers = np.zeros((n_latent + n_shared,) * 2, dtype=int)
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers


def take(x: Array, index: Any) -> Array:
    """``x[index]`` for indices known to be valid, which is quicker to trace and to compile."""
    numbers = jax.lax.GatherDimensionNumbers(
        tuple(range(np.ndim(index), np.ndim(index) + x.ndim - 1)), (0,), (0,)
    )
    index = np.asarray(index, np.int32)[..., None]
    return jax.lax.gather(x, index, numbers, (1, *x.shape[1:]), mode="promise_in_bounds")


def chain(
    draw: PerDraw,
    n_inner: int,
    acts_on: Int[np.ndarray, " latent"],
    slopes: Float[Array, "latent draw"],
    curvature: tuple[np.ndarray, np.ndarray, Float[Array, "entry draw"]],
) -> PerDraw:
    """Derivatives in new latent values, each of which moves one of ``n_inner`` old ones.

    ``curvature`` lists the rows, columns and values of the terms that the map's curvature adds.
    """
    n_latent, n_shared = len(acts_on), len(draw.score) - n_inner
    source = np.append(acts_on, n_inner + np.arange(n_shared))
    slopes = jnp.concatenate([slopes, jnp.ones_like(draw.score[n_inner:])])
    rows, columns = pairs(n_latent, n_shared)
    hessian = take(draw.hessian, pair_numbers(n_inner, n_shared)[source[rows], source[columns]])
    hessian *= take(slopes, rows) * take(slopes, columns)
    entry = np.full(len(rows), -1)
    entry[pair_numbers(n_latent, n_shared)[curvature[0], curvature[1]]] = np.arange(
        len(curvature[0])
    )
    hessian += jnp.where((entry >= 0)[:, None], take(curvature[2], np.maximum(entry, 0)), 0)
    return draw._replace(score=take(draw.score, source) * slopes, hessian=hessian)


def with_normal_density(draw: PerDraw, n_latent: int, z: Float[Array, "dim draw"]) -> PerDraw:
    """With further latent values that have only a standard normal density, less its constant."""
    n_shared, own = len(draw.score) - n_latent, n_latent + np.arange(len(z))
    numbers = pair_numbers(n_latent + len(z), n_shared)
    old = np.delete(np.arange(len(numbers)), own)
    source, curvature = np.zeros((2, numbers.max() + 1), int)
    source[numbers[old, :n_latent]] = 1 + pair_numbers(n_latent, n_shared)[:, :n_latent]
    curvature[numbers[own, own]] = -1
    kept = take(draw.hessian, np.maximum(source - 1, 0))
    hessian = jnp.where(source[:, None] > 0, kept, curvature[:, None].astype(z.dtype))
    score = jnp.concatenate([draw.score[:n_latent], -z, draw.score[n_latent:]])
    return draw._replace(value=draw.value - (z**2).sum(axis=0) / 2, score=score, hessian=hessian)


def affine_derivatives(
    place: Callable[[Array], Placement],
    params: Float[Array, " param"],
    features: Callable[[Array], tuple[Float[Array, "dim draw"], Any]],
    integrand: Callable[[Array, Array, Array], PerDraw],
    draws: DrawBlocks,
    *,
    is_linear: bool,
) -> Derivatives:
    """The value, score and Hessian of one unit's log mean integrand.

    Parameters
    ----------
    features
        Maps a block of uniforms to its noise, and to log weights that hold no parameter.
    integrand
        Takes the latent values ``(latent, draw)``, the shared ones and the noise.
    is_linear
        Whether ``place`` is linear, so that it adds no curvature of its own.
    """
    # Its value and its derivatives share one trace.
    place = jax.jit(place, inline=True)
    at = place(params)
    (n_latent, n_features), n_shared = at.matrix.shape, len(at.shared)
    rows, columns = pairs(n_latent, n_shared)
    left, right = pairs(n_features)

    def kernel(block: Array) -> tuple[Array, Any]:
        noise, log_weights = features(block)
        tau = jnp.concatenate([jnp.ones((1, noise.shape[1]), noise.dtype), noise])
        draw = integrand(at.matrix @ tau, at.shared, noise)
        second = draw.hessian + take(draw.score, rows) * take(draw.score, columns)

        def sums(weights: Array) -> Array:
            products = take(tau, left) * take(tau, right) * weights
            terms = jnp.concatenate([second, draw.score])
            # A draw without weight may have overflowed.
            terms = jnp.where(weights == 0, 0, terms)
            moments = (terms @ products.T).ravel()
            if draw.shared_hessian is None:
                return moments
            shared_score = terms[len(second) + n_latent :]
            return jnp.append(
                moments, draw.shared_hessian(weights) + (shared_score * weights) @ shared_score.T
            )

        return draw.value + log_weights, sums

    value, moments = log_mean_derivatives(kernel, draws)
    in_first, in_second = _places(n_latent, n_features, n_shared)
    gradient = jnp.append(take(moments, in_first), 1)

    def flat_place(x: Array) -> Float[Array, " entry"]:
        matrix, shared, constant = place(x)
        return jnp.concatenate([matrix.ravel(), shared, constant[None]])

    def with_score(x: Array) -> tuple[Array, Array]:
        entries, pull_back = jax.vjp(flat_place, x)
        return entries, jnp.zeros_like(x) if is_linear else pull_back(gradient)[0]

    jacobian, curvature = jax.jacfwd(with_score)(params)
    inner, mean = jacobian[:-1], gradient[:-1] @ jacobian[:-1]
    hessian = inner.T @ take(moments, in_second) @ inner - mean[:, None] * mean
    return value + at.constant, mean + jacobian[-1], hessian + curvature


def _places(n_latent: int, n_features: int, n_shared: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the sums keep the derivatives in each entry of the matrix, and each shared value."""
    shared = np.arange(n_shared)
    variable = np.append(np.repeat(np.arange(n_latent), n_features), n_latent + shared)
    feature = np.append(np.tile(np.arange(n_features), n_latent), 0 * shared)
    n_pairs, width = len(pairs(n_latent, n_shared)[0]), len(pairs(n_features)[0])
    second = pair_numbers(n_latent, n_shared)[variable][:, variable] * width
    second += pair_numbers(n_features)[feature][:, feature]
    rest = n_latent * n_features
    second[rest:, rest:] = (n_pairs + n_latent + n_shared) * width
    second[rest:, rest:] += shared[:, None] * n_shared + shared
    return (n_pairs + variable) * width + pair_numbers(n_features)[feature, 0], second
