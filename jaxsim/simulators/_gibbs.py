"""Draws from a normal vector restricted to a rectangle, by Gibbs sampling.

The obvious coordinates each fail somewhere. Updating one element of the vector at a time crawls
under strong correlation, and updating one independent shock at a time crawls between narrow or
remote limits. So a normal approximation to the restricted distribution is fitted first, by
expectation propagation. The chains start at its mean and move along the columns of its Cholesky
factor. Each move is an exact conditional draw, so the approximation decides only how fast they mix.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._cholesky import cholesky_with_inverse
from jaxsim.simulators._limits import Vector, checked

Matrix = Float[Array, "dim dim"]
Chains = Float[Array, "dim draw"]
Walls = Float[Array, "direction 2 dim"]

# A fixed number of rounds keeps the draws continuous in the limits and the covariance.
_ROUNDS = 20
# All limits are refitted at once, and overshoot together unless each goes only part of the way.
_DAMPING = 0.5
# A limit this far past both zero and the other limit cuts off nothing, and stands for infinity.
_REACH = 40.0
# The three-point Gauss–Hermite rule, with its nodes as probabilities.
_TAIL = 0.5 * math.erfc(math.sqrt(1.5))
_NODES, _WEIGHTS = (_TAIL, 0.5, 1 - _TAIL), (1 / 6, 2 / 3, 1 / 6)

# For a loop's body. Reverse mode then keeps only the loop's state and its truncated draws, and has
# far less to compile.
_recomputed = functools.partial(
    jax.checkpoint,  # type: ignore
    prevent_cse=False,
    policy=jax.checkpoint_policies.save_only_these_names("drawn"),
)


def _distance(limit: Array, origin: Array, rate: Array) -> Array:
    """(limit − origin) × rate for a positive rate, with no NaN in the slopes at infinity."""
    infinite = jnp.isinf(limit)
    return jnp.where(infinite, limit, (jnp.where(infinite, 0, limit) - origin) * rate)


@jax.custom_jvp
def _within(x: Array, lower: Array, upper: Array) -> Array:
    """Undo a step over a limit that rounding made, and leave the slope alone."""
    return stop_gradient(jnp.clip(x, lower, upper)) + (x - stop_gradient(x))


_within.defjvps(lambda change, *_: change, None, None)


@jax.jit
def _drawn(u: Array, lower: Array, upper: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    """`normal.truncated` by way of GHK's step, and its slopes in the three arguments."""
    floor, ceiling = jnp.minimum(upper, 0) - _REACH, jnp.maximum(lower, 0) + _REACH
    lower, upper = (
        jnp.where(lower < floor, floor, lower),
        jnp.where(upper > ceiling, ceiling, upper),
    )
    point = lower >= upper
    a, b = jnp.where(point, -1, lower), jnp.where(point, 1, upper)
    step = normal.interval_step(u, a, b, b - a)
    x = jnp.where(point, lower + u * (upper - lower), _within(step.draw, a, b))
    below, above = (jnp.where(point, 1, ratio) for ratio in (step.lower_ratio, step.upper_ratio))
    return x, (jnp.where(point, upper - lower, step.stretch), (1 - u) * below, u * above)


@jax.custom_jvp
def _truncated(u: Array, lower: Array, upper: Array) -> Array:
    return _drawn(u, lower, upper)[0]


@_truncated.defjvp
def _truncated_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x, slopes = _drawn(*primals)
    x, by_u, by_lower, by_upper = (checkpoint_name(part, "drawn") for part in (x, *slopes))
    return x, by_u * tangents[0] + by_lower * tangents[1] + by_upper * tangents[2]


def _factor_of_inverse(precision: Matrix) -> Matrix:
    """The lower Cholesky factor of a matrix's inverse, found without forming the inverse."""
    return cholesky_with_inverse(precision[::-1, ::-1])[1][::-1, ::-1].T


def _approximate(lower: Vector, upper: Vector, precision: Matrix) -> tuple[Vector, Matrix]:
    """A point near the restricted mean, and a factor of roughly the restricted covariance.

    The variances are one. Each pair of limits is replaced by a term exp(natural x − added x² / 2),
    chosen to give its element the mean and variance that the limits would, given the other terms.
    """
    dtype = precision.dtype
    nodes, weights = jnp.array(_NODES, dtype)[:, None], jnp.array(_WEIGHTS, dtype)
    off_diagonal = 1 - jnp.eye(len(lower), dtype=dtype)

    def refit(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        added, natural = state[:2]
        factor = _factor_of_inverse(precision + jnp.diag(added))
        cov = factor @ factor.T
        # Each element's distribution without its own term. Subtracting that term would cancel
        # between narrow limits, where it is huge.
        variance = jnp.diag(cov)
        own_precision = jnp.maximum((cov * precision).sum(axis=1) / variance, 0.5)
        centre = (cov * off_diagonal) @ natural / (variance * own_precision)

        rate = jnp.sqrt(own_precision)
        limits = _distance(lower, centre, rate), _distance(upper, centre, rate)
        points = _truncated(*jnp.broadcast_arrays(nodes, *limits))
        shift = weights @ points
        shrinkage = weights @ (points - shift) ** 2 + jnp.finfo(dtype).eps
        mean = centre + shift / rate
        new_added = own_precision * jnp.maximum(1 / shrinkage - 1, 0)
        new_natural = new_added * mean + rate * shift
        added += _DAMPING * (new_added - added)
        natural += _DAMPING * (new_natural - natural)
        return (added, natural, mean, factor), None

    zeros = jnp.zeros_like(lower)
    first = zeros, zeros, zeros, jnp.zeros_like(precision)
    (*_, mean, factor), _ = jax.lax.scan(_recomputed(refit), first, length=_ROUNDS)
    return _within(mean, lower, upper), factor


def _walls(directions: Matrix, lower: Vector, upper: Vector) -> tuple[Walls, Walls, Walls]:
    """For each direction, the limits behind it and those ahead.

    With the others that this gives, ``(limit - x) * rate + never`` is minus the way to each.
    """
    speed = jnp.abs(directions)
    # An entry that is mere rounding meets no limit, and its reciprocal's slopes would overflow.
    still = speed <= jnp.finfo(speed.dtype).eps * stop_gradient(speed).max(axis=1, keepdims=True)
    side = jnp.array([[1], [-1]], speed.dtype)
    limits = jnp.where(side * directions[:, None] > 0, lower, upper)
    is_idle = jnp.isinf(limits) | still[:, None]
    rates = side / jnp.where(is_idle, 1, directions[:, None])
    return jnp.where(is_idle, 0, limits), rates, jnp.where(is_idle, -jnp.inf, 0).astype(rates.dtype)


def _move(
    x: Chains, u: Float[Array, " draw"], direction: Vector, dual: Vector, *walls: Array
) -> Chains:
    """Redraw each chain along a direction on which ``dual @ x`` is standard normal."""
    limit, rate, never = (part[:, :, None] for part in walls)
    here, (behind, ahead) = dual @ x, ((limit - x) * rate + never).max(axis=1)
    return x + direction[:, None] * (_truncated(u, here + behind, here - ahead) - here)


@jax.jit
def _gibbs(
    lower: Vector, upper: Vector, chol: Matrix, uniforms: Float[Array, "draw sweep dim"]
) -> Float[Array, "draw dim"]:
    sd = jnp.linalg.norm(chol, axis=1)
    low, high = (_distance(limit, jnp.zeros_like(sd), 1 / sd) for limit in (lower, upper))
    identity = jnp.eye(len(sd), dtype=sd.dtype)
    whiten = jax.lax.linalg.triangular_solve(
        chol / sd[:, None], identity, left_side=True, lower=True
    )
    start, directions = _approximate(low, high, whiten.T @ whiten)

    # An element with no room would halt every move that touched it, however slightly.
    pinned = high - low < jnp.sqrt(jnp.finfo(sd.dtype).eps)
    directions = jnp.where(pinned[:, None] & (identity == 0), 0, directions)
    directions /= jnp.linalg.norm(whiten @ directions, axis=0)
    duals = (whiten @ directions).T @ whiten

    def move(x: Chains, inputs: tuple[Array, ...]) -> tuple[Chains, None]:
        return _within(_move(x, *inputs), low[:, None], high[:, None]), None

    n_draws, n_sweeps, n_dims = uniforms.shape
    by_direction = directions.T, duals, *_walls(directions.T, low, high)
    by_move = (jnp.tile(x, (n_sweeps, *[1] * (x.ndim - 1))) for x in by_direction)
    chains = jnp.broadcast_to(start[:, None], (n_dims, n_draws))
    inputs = uniforms.reshape(n_draws, n_sweeps * n_dims).T, *by_move
    chains, _ = jax.lax.scan(_recomputed(move), chains, inputs)
    return jnp.where((lower <= upper).all(), _within(chains.T * sd, lower, upper), jnp.nan)


@full_precision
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
