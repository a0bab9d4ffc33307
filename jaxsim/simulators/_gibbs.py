"""Draws from a normal vector restricted to a rectangle, by Gibbs sampling.

The obvious coordinates each fail somewhere. Updating one element of the vector at a time crawls
under strong correlation, and updating one independent shock at a time crawls between narrow or
remote limits. So a normal approximation to the restricted distribution is fitted first, by
expectation propagation. The chains start at its mean and move along the columns of its Cholesky
factor. Each move is an exact conditional draw, so the approximation decides only how fast they mix.
"""

import math

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.simulators._limits import Vector, checked

Matrix = Float[Array, "dim dim"]
Chains = Float[Array, "dim draw"]

# A fixed number of rounds keeps the draws continuous in the limits and the covariance.
_ROUNDS = 20
# All limits are refitted at once, and overshoot together unless each goes only part of the way.
_DAMPING = 0.5
# A limit this far past both zero and the other limit cuts off nothing, and stands for infinity.
_REACH = 40.0
# The three-point Gauss–Hermite rule, with its nodes as probabilities.
_TAIL = 0.5 * math.erfc(math.sqrt(1.5))
_NODES, _WEIGHTS = (_TAIL, 0.5, 1 - _TAIL), (1 / 6, 2 / 3, 1 / 6)


def _distance(limit: Array, origin: Array, rate: Array) -> Array:
    """(limit − origin) × rate for a positive rate, with no NaN in the slopes at infinity."""
    infinite = jnp.isinf(limit)
    return jnp.where(infinite, limit, (jnp.where(infinite, 0, limit) - origin) * rate)


def _within(x: Array, lower: Array, upper: Array) -> Array:
    """Undo a step over a limit that rounding made, and leave the slope alone."""
    return stop_gradient(jnp.clip(x, lower, upper)) + (x - stop_gradient(x))


def _truncated(u: Array, lower: Array, upper: Array) -> Array:
    """`normal.truncated` by way of GHK's step, whose derivatives compile several times faster."""
    u, lower, upper = jnp.broadcast_arrays(u, lower, upper)
    floor, ceiling = jnp.minimum(upper, 0) - _REACH, jnp.maximum(lower, 0) + _REACH
    lower, upper = (
        jnp.where(lower < floor, floor, lower),
        jnp.where(upper > ceiling, ceiling, upper),
    )
    point = lower >= upper
    a, b = jnp.where(point, -1, lower), jnp.where(point, 1, upper)
    x = _within(normal.interval_step(u, a, b, b - a).draw, a, b)
    return jnp.where(point, lower + u * (upper - lower), x)


def _factor_of_inverse(precision: Matrix) -> Matrix:
    """The lower Cholesky factor of a matrix's inverse, found without forming the inverse."""
    reversed_factor = jnp.linalg.cholesky(precision[::-1, ::-1])
    identity = jnp.eye(len(precision), dtype=precision.dtype)
    return solve_triangular(reversed_factor[::-1, ::-1].T, identity, lower=True)


def _approximate(lower: Vector, upper: Vector, precision: Matrix) -> tuple[Vector, Matrix]:
    """A point near the restricted mean, and a factor of roughly the restricted covariance.

    The variances are one. Each pair of limits is replaced by a term exp(natural x − added x² / 2),
    chosen to give its element the mean and variance that the limits would, given the other terms.
    """
    dtype = precision.dtype
    nodes, weights = jnp.array(_NODES, dtype)[:, None], jnp.array(_WEIGHTS, dtype)
    off_diagonal = 1 - jnp.eye(len(lower), dtype=dtype)

    def refit(terms: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], tuple]:
        added, natural = terms
        factor = _factor_of_inverse(precision + jnp.diag(added))
        cov = factor @ factor.T
        # Each element's distribution without its own term. Subtracting that term would cancel
        # between narrow limits, where it is huge.
        variance = jnp.diag(cov)
        own_precision = jnp.maximum((cov * precision).sum(axis=1) / variance, 0.5)
        centre = (cov * off_diagonal) @ natural / (variance * own_precision)

        rate = jnp.sqrt(own_precision)
        points = _truncated(nodes, _distance(lower, centre, rate), _distance(upper, centre, rate))
        shift = weights @ points
        shrinkage = weights @ (points - shift) ** 2 + jnp.finfo(dtype).eps
        mean = centre + shift / rate
        new_added = own_precision * jnp.maximum(1 / shrinkage - 1, 0)
        new_natural = new_added * mean + rate * shift
        added += _DAMPING * (new_added - added)
        natural += _DAMPING * (new_natural - natural)
        return (added, natural), (mean, factor)

    zeros = jnp.zeros_like(lower)
    _, (means, factors) = jax.lax.scan(refit, (zeros, zeros), length=_ROUNDS)
    return _within(means[-1], lower, upper), factors[-1]


def _move(
    x: Chains,
    u: Float[Array, " draw"],
    direction: Vector,
    dual: Vector,
    lower: Vector,
    upper: Vector,
) -> Chains:
    """Redraw each chain along a direction on which ``dual @ x`` is standard normal."""
    rising = direction > 0
    speed = jnp.where(rising, direction, -direction)
    # An entry that is mere rounding meets no limit, and its reciprocal's slopes would overflow.
    still = speed <= jnp.finfo(x.dtype).eps * speed.max()
    rate = 1 / jnp.where(still, 1, speed)[:, None]
    ahead = jnp.where(still, jnp.inf, jnp.where(rising, upper, -lower))[:, None]
    behind = jnp.where(still, -jnp.inf, jnp.where(rising, lower, -upper))[:, None]
    signed = jnp.where(rising[:, None], x, -x)
    here = dual @ x
    there = _truncated(
        u,
        here + _distance(behind, signed, rate).max(axis=0),
        here + _distance(ahead, signed, rate).min(axis=0),
    )
    return _within(x + direction[:, None] * (there - here), lower[:, None], upper[:, None])


@jax.jit
def _gibbs(
    lower: Vector, upper: Vector, chol: Matrix, uniforms: Float[Array, "draw sweep dim"]
) -> Float[Array, "draw dim"]:
    sd = jnp.linalg.norm(chol, axis=1)
    low, high = (_distance(limit, jnp.zeros_like(sd), 1 / sd) for limit in (lower, upper))
    identity = jnp.eye(len(sd), dtype=sd.dtype)
    whiten = solve_triangular(chol / sd[:, None], identity, lower=True)
    start, directions = _approximate(low, high, whiten.T @ whiten)

    # An element with no room would halt every move that touched it, however slightly.
    pinned = high - low < jnp.sqrt(jnp.finfo(sd.dtype).eps)
    directions = jnp.where(pinned[:, None] & (identity == 0), 0, directions)
    directions /= jnp.linalg.norm(whiten @ directions, axis=0)
    duals = (whiten @ directions).T @ whiten

    # Reverse mode would otherwise keep several copies of all chains for every move.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def sweep(x: Chains, u: Chains) -> tuple[Chains, None]:
        return jax.lax.scan(
            lambda x, inputs: (_move(x, *inputs, low, high), None), x, (u, directions.T, duals)
        )

    chains = jnp.broadcast_to(start[:, None], (len(sd), len(uniforms)))
    chains, _ = jax.lax.scan(sweep, chains, jnp.moveaxis(uniforms, 0, -1))
    return jnp.where((lower <= upper).all(), _within(chains.T * sd, lower, upper), jnp.nan)


def gibbs(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw sweep dim"],
) -> Float[Array, "draw dim"]:
    """Draws of ``chol @ e``, for standard normal e, given that it lies in [lower, upper].

    Each draw is the end of its own Markov chain, so the draws are independent if the uniforms are,
    and need no weights. They always lie within the limits, and their distribution tends to the
    restricted normal geometrically in the number of sweeps. For fixed uniforms they are continuous
    in the other arguments, and differentiable except where the nearest limit changes.

    Parameters
    ----------
    lower, upper
        Any limit may be infinite. Where the two are equal, the element is held there and the rest
        are drawn given it. If a lower limit exceeds its upper one, the draws are NaN.
    chol
        The lower Cholesky factor of the covariance, which must not be singular.
    uniforms
        Shape ``(n_draws, n_sweeps, n_dims)``. One sweep is exact for independent elements, or with
        no limits. Ten usually leave a bias too small to see in thousands of draws.
    """
    return _gibbs(*checked("gibbs", lower, upper, chol, uniforms, inner="n_sweeps"))
