"""Derivatives across kinks, by wide differences.

Where each draw's slope jumps with the parameters, the exact derivative at one point misses the
jumps, and standard errors from it are wrong.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsim.errors import Status
from jaxsim.estimators._covariance import Square, namespace
from jaxsim.estimators._gmm import Jacobian, Weighting
from jaxsim.solvers import NewtonState, scaled_spectrum

Vector = Float[Array | np.ndarray, " param"]
Mask = Bool[Array | np.ndarray, " param"]

STEPS_AMONG_KINKS, ROUNDS_AMONG_KINKS = 40, 4
EXPLAINED = 0.05
"""A derivative explains a change of the moments if it is off by less than this share of it."""
# The score jumps at each kink, so the decrement may never be nearer to zero than this.
_AS_NEAR_AS_KINKS_ALLOW = 0.005
_ROUNDS, _MOST_HALVINGS = 6, 24


def hessian_across_kinks(
    gradients: Callable[[Float[Array | np.ndarray, "point param"]], Array | np.ndarray],
    x: Vector,
    guess: Square,
    free: Mask,
) -> Square:
    """Differences of the gradient, over half a standard error by the Hessian's ``guess``."""
    xp = namespace(x, guess)
    size = xp.sqrt(xp.abs(xp.diagonal(guess)))
    size = xp.where(size > 0, size, 1)
    values, vectors = scaled_spectrum(xp, guess, size, free)
    roots = xp.sqrt(xp.maximum(xp.abs(values), 1e-9))
    steps = xp.where(free, vectors.T / roots[:, None] / size / 4, 0)
    ahead, behind = xp.split(gradients(xp.concatenate([x + steps, x - steps])), 2)
    wide = (ahead - behind).T / 2 @ (4 * roots[:, None] * vectors.T * size)
    wide = (wide + wide.T) / 2
    is_known = free[:, None] & free & xp.isfinite(wide) & (xp.abs(values).min() >= 1e-9)
    return xp.where(is_known, wide, guess)


def is_settled(state: NewtonState) -> Bool[Array | np.ndarray, ""]:
    """Whether a search among kinks is as near to its optimum as they allow."""
    hopeless = Status.SINGULAR, Status.UNBOUNDED, Status.NOT_FINITE
    is_hopeless = namespace(state.x).asarray([state.status == one.value for one in hopeless]).any()
    return (state.decrement < _AS_NEAR_AS_KINKS_ALLOW) & ~is_hopeless


def lengths(columns: Jacobian, scale: Weighting) -> Vector:
    """Those of changes of the moments, in their standard errors."""
    return namespace(columns).sqrt(abs((columns * (scale @ columns)).sum(axis=0)))


def wide_change(n_units: int) -> float:
    """How far a difference moves the moments. It shrinks slowly, and so spans ever more kinks."""
    return n_units**0.25 / 2


def probe(jacobian: Jacobian, scale: Weighting, free: Mask) -> Vector:
    """A step in which each free parameter moves the moments by a standard error."""
    xp, sizes = namespace(jacobian), lengths(jacobian, scale)
    signs = np.where(np.arange(len(sizes)) % 3 == 1, -1, 1).astype(sizes.dtype)
    return xp.where(free & (sizes > 0), signs / xp.where(sizes > 0, sizes, 1), 0)


def share_missed(
    change: Float[Array | np.ndarray, " moment"],
    expected: Float[Array | np.ndarray, " moment"],
    effects: Jacobian,
    scale: Weighting,
) -> Float[Array | np.ndarray, ""]:
    """The parameters' ``effects`` may cancel in the change, so each one's own sets the bar too."""
    xp, sizes = namespace(change), lengths(effects, scale)
    missed, whole = lengths(xp.column_stack([change - expected, change]), scale)
    typical = xp.maximum(whole, xp.linalg.norm(sizes)) / xp.sqrt(xp.maximum((sizes > 0).sum(), 1))
    return missed / xp.where(typical > 0, typical, 1)


def jacobian_across_kinks(
    total: Callable[[Array], Float[Array, " moment"]],
    x: Array,
    exact: Array,
    scale: Weighting,
    bounds: tuple[Array, Array],
    n_units: int,
) -> Array:
    """Wide differences, if ``exact`` misses real changes and curvature is not why. Or ``exact``."""
    free, room = (bounds[0] < x) & (x < bounds[1]), jnp.minimum(x - bounds[0], bounds[1] - x)

    def changes(moves: Array) -> tuple[Array, Array]:
        high, low = jnp.clip(x + moves, *bounds), jnp.clip(x - moves, *bounds)
        ahead, behind = jnp.split(jax.lax.map(total, jnp.vstack([high, low])), 2)
        return ahead - behind, high - low

    def halved(carry: tuple[int, Array]) -> tuple[int, Array]:
        n_halvings, misses = carry
        step = probe(exact, scale, free)
        move = jnp.sign(step) * jnp.minimum(jnp.abs(step) / 2, room) * 0.5**n_halvings
        [change], [span] = changes(move[None])
        miss = share_missed(change, exact @ span, exact * span, scale)
        return n_halvings + 1, jnp.append(misses[1:], miss).astype(misses.dtype)

    def goes_on(carry: tuple[int, Array]) -> Array:
        n_halvings, misses = carry
        is_done = jnp.where(n_halvings == 1, misses[2], misses[1]) <= EXPLAINED
        return ~is_done & (n_halvings < _MOST_HALVINGS)

    # The step is halved until the derivative explains the change, and then once more. What
    # curvature makes it miss falls to a quarter. What kinks make it miss vanishes with the last.
    n_halvings, (before, first, last) = jax.lax.while_loop(
        goes_on, halved, (0, jnp.full(3, jnp.inf, exact.dtype))
    )
    is_curved = (first > EXPLAINED / 50) & (3 * last < first) & (first < 5 * last)
    has_kinks = jnp.isfinite(before) & ~is_curved

    def differences(_: Array, jacobian: Array) -> Array:
        sizes = jnp.abs(probe(jacobian, scale, free)) * wide_change(n_units)
        change, span = changes(jnp.diag(sizes))
        wide = (change.T / jnp.diag(span)).astype(exact.dtype)
        return jnp.where(jnp.isfinite(wide).all(axis=0), wide, jacobian)

    # Among kinks the exact derivative is a poor guide to the steps, so each round sets the next's.
    return jax.lax.fori_loop(0, _ROUNDS * has_kinks, differences, exact)
