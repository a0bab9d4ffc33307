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
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.simulators._blocks import DrawBlocks, log_mean_derivatives

Derivatives = tuple[Float[Array, ""], Float[Array, " param"], Float[Array, "param param"]]
Features = Callable[[Array], tuple[Float[Array, "dim draw"], Float[Array, " draw"] | int]]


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


def linear_derivatives(
    place: Callable[[Array], Placement],
    params: Float[Array, " param"],
    features: Features,
    integrand: Callable[[Array, Array, Array], PerDraw],
    draws: DrawBlocks,
) -> Derivatives:
    """The value, score and Hessian of one unit's log mean integrand.

    Parameters
    ----------
    place
        A linear function of the parameters.
    features
        Maps a block of uniforms to its noise, and to log weights that hold no parameter.
    integrand
        Takes the latent values ``(latent, draw)``, the shared ones and the noise.
    """

    def entries(x: Array) -> tuple[Float[Array, " entry"], Placement]:
        return ravel_pytree(at := place(x))[0], at

    jacobian, at = jax.jacfwd(entries, has_aux=True)(params)
    value, gradient, second = _in_entries(at, features, integrand, draws)
    inner, mean = jacobian[:-1], gradient @ jacobian[:-1]
    return value, mean + jacobian[-1], inner.T @ second @ inner - mean[:, None] * mean


def affine_derivatives(
    place: Callable[[Array], tuple[Placement, PyTree]],
    params: Float[Array, " param"],
    features: Features,
    integrand: Callable[[PyTree, Array, Array, Array], PerDraw],
    draws: DrawBlocks,
) -> Derivatives:
    """:func:`linear_derivatives` for any smooth ``place``.

    That also gives some arrays, which count as constants and which the integrand takes first.
    """

    def simulated(at: Placement, constants: PyTree) -> tuple[Array, Array, Array]:
        return _in_entries(at, features, functools.partial(integrand, constants), draws)

    @jax.custom_jvp
    def with_gradient(at: Placement, constants: PyTree) -> tuple[Array, Float[Array, " entry"]]:
        return simulated(at, constants)[:2]

    @with_gradient.defjvp
    def _(primals: tuple[Placement, PyTree], tangents: tuple[Placement, PyTree]) -> PyTree:
        (value, gradient, second), change = simulated(*primals), ravel_pytree(tangents[0])[0]
        rise = gradient @ change[:-1]
        return (value, gradient), (rise + change[-1], second @ change[:-1] - gradient * rise)

    # The draws are summed inside the derivative, so that the placement is computed only once.
    def score_at(x: Array) -> tuple[Array, tuple[Array, Array]]:
        at, pull_back, constants = jax.vjp(place, x, has_aux=True)
        value, gradient = with_gradient(at, jax.lax.stop_gradient(constants))
        (score,) = pull_back(ravel_pytree(at)[1](jnp.append(gradient, 1)))
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(score_at, has_aux=True)(params)
    return value, score, hessian


def _in_entries(
    at: Placement,
    features: Features,
    integrand: Callable[[Array, Array, Array], PerDraw],
    draws: DrawBlocks,
) -> tuple[Float[Array, ""], Float[Array, " entry"], Float[Array, "entry entry"]]:
    """The log mean, and the weighted means of ``g`` and of ``H + g g'``.

    The entries are those of the matrix, and then the shared values.
    """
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
    return value + at.constant, take(moments, in_first), take(moments, in_second)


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
