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

STEPS_AMONG_KINKS = 40
EXPLAINED = 0.05
"""A derivative explains a change of the moments if it is off by less than this share of it."""
# The score jumps at each kink, so the decrement may never be nearer to zero than this.
_AS_NEAR_AS_KINKS_ALLOW = 0.005
_ROUNDS = 6


def missed_curvature(
    gradients: Callable[[Float[Array | np.ndarray, "point param"]], Array | np.ndarray],
    x: Vector,
    hessian: Square,
    free: Mask,
) -> Square:
    """What differences of the gradient, over a sixth of a standard error, add to ``hessian``."""
    xp = namespace(x, hessian)
    size = xp.sqrt(xp.abs(xp.diagonal(hessian)))
    size = xp.where(size > 0, size, 1)
    values, vectors = scaled_spectrum(xp, hessian, size, free)
    roots = xp.sqrt(xp.maximum(xp.abs(values), 1e-9))
    steps = xp.where(free, vectors.T / roots[:, None] / size / 12, 0)
    ahead, behind = xp.split(gradients(xp.concatenate([x + steps, x - steps])), 2)
    wide = (ahead - behind).T / 2 @ (12 * roots[:, None] * vectors.T * size)
    missed = (wide + wide.T) / 2 - hessian
    is_known = free[:, None] & free & xp.isfinite(missed) & (xp.abs(values).min() >= 1e-9)
    return xp.where(is_known, missed, 0)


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


def is_explained(
    change: Float[Array | np.ndarray, " moment"],
    expected: Float[Array | np.ndarray, " moment"],
    effects: Jacobian,
    scale: Weighting,
    share: float = EXPLAINED,
) -> Bool[Array | np.ndarray, ""]:
    """The parameters' ``effects`` may cancel in the change, so each one's own sets the bar too."""
    xp, sizes = namespace(change), lengths(effects, scale)
    missed, whole = lengths(xp.column_stack([change - expected, change]), scale)
    typical = xp.maximum(whole, xp.linalg.norm(sizes))
    return missed <= share * typical / xp.sqrt(xp.maximum((sizes > 0).sum(), 1))


def jacobian_across_kinks(
    total: Callable[[Array], Float[Array, " moment"]],
    x: Array,
    exact: Array,
    scale: Weighting,
    bounds: tuple[Array, Array],
    n_units: int,
) -> tuple[Array, Bool[Array, ""]]:
    """``exact`` if it explains real changes, or else wide differences, and whether it is those."""
    free, room = (bounds[0] < x) & (x < bounds[1]), jnp.minimum(x - bounds[0], bounds[1] - x)

    def differences(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        n_rounds, jacobian, _ = carry
        step = probe(jacobian, scale, free)
        half = jnp.sign(step) * jnp.minimum(jnp.abs(step) / 2, room)
        moves = jnp.vstack([half, half / 2, jnp.diag(jnp.abs(step)) * wide_change(n_units)])
        high, low = jnp.clip(x + moves, *bounds), jnp.clip(x - moves, *bounds)
        changes = jnp.subtract(*jnp.split(jax.lax.map(total, jnp.vstack([high, low])), 2))
        expected, spans = (exact @ (2 * half), exact * 2 * half, scale), jnp.diag((high - low)[2:])
        # Richardson's extrapolation takes nearly all of a smooth curvature out of the change.
        is_smooth = is_explained((8 * changes[1] - changes[0]) / 3, *expected, EXPLAINED / 10)
        is_smooth |= is_explained(changes[0], *expected) | ~jnp.isfinite(changes).all()
        wide = jnp.where(spans > 0, changes[2:].T / jnp.where(spans > 0, spans, 1), exact)
        return n_rounds + 1, wide.astype(exact.dtype), ~jnp.asarray(is_smooth) | (n_rounds > 0)

    # Among kinks the exact derivative is a poor guide to the steps, so each round sets the next's.
    first = 0, exact, jnp.array(True)
    _, wide, has_kinks = jax.lax.while_loop(lambda c: c[2] & (c[0] < _ROUNDS), differences, first)
    return jnp.where(has_kinks, wide, exact), has_kinks
