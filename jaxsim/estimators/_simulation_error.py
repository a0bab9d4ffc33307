"""How far simulated estimates are from those that infinitely many draws would give.

The units' terms are computed again at the same point, on independent randomisations of the
uniforms. Units draw independently, so a few randomisations of many units are enough.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsim.draws import Stream
from jaxsim.estimators._covariance import Square, Weights, namespace
from jaxsim.runtime import Processes, Uniforms

MOST_RANDOMISATIONS = 8
Vector = Float[Array | np.ndarray, " param"]
_ALONE = Processes()


class MslError(NamedTuple):
    spread: Square
    """The covariance of the estimates over seeds."""
    bias: Vector
    second_order_bias: Vector
    """The leading term of ``bias``."""
    log_likelihood: Float[Array | np.ndarray, ""] | float
    """The root mean square error of the log-likelihood, with weights of mean one."""
    freedom: Vector
    """The degrees of freedom of each variance in ``spread``."""

    def root_mean_square(self, jacobian: Square) -> Vector:
        """That of the functions of the estimates which have this Jacobian."""
        xp = namespace(self.spread)
        variance = xp.einsum("ij,jk,ik->i", jacobian, self.spread, jacobian)
        return xp.sqrt(xp.maximum(variance, 0) + (jacobian @ self.bias) ** 2)


def are_shared(uniforms: Uniforms) -> Bool[Array | np.ndarray, ""] | bool:
    """Whether all units have the same uniforms, so that their noise does not average out."""
    if isinstance(uniforms, Stream):
        return uniforms.shared
    return (uniforms == uniforms[:1]).all() & (len(uniforms) > 1) & (uniforms.size > 0)


def shifted(uniforms: Array | np.ndarray, shifts: Float[Array | np.ndarray, "unit 1 dim"]) -> Array:
    """A random shift modulo one keeps whatever evenness the uniforms have."""
    xp, limits = namespace(uniforms, shifts), np.finfo(uniforms.dtype)
    moved = (uniforms + xp.where(are_shared(uniforms), shifts[:1], shifts)) % 1
    return xp.clip(moved.astype(uniforms.dtype), limits.tiny, 1 - limits.epsneg)


def randomised(uniforms: Uniforms, number: Int[Array, ""]) -> Uniforms:
    """Other uniforms like these, inside a trace."""
    if isinstance(uniforms, Stream):
        key = jax.random.fold_in(uniforms.key, number)
        return eqx.tree_at(lambda stream: stream.key, uniforms, key)
    shape = len(uniforms), 1, uniforms.shape[2]
    key = jax.random.fold_in(jax.random.key(0), number)
    return shifted(jnp.asarray(uniforms), jax.random.uniform(key, shape, uniforms.dtype))


def noise_of_total(
    terms: Float[Array | np.ndarray, "run unit entry"],
    weights: Weights,
    is_shared: Bool[Array | np.ndarray, ""] | bool = False,
    processes: Processes = _ALONE,
) -> tuple[Square, Vector]:
    """The covariance of a weighted sum over randomisations, and each variance's freedom."""
    xp, total, spare = namespace(terms), processes.total, len(terms) - 1
    moves = weights[:, None] * (terms - terms.mean(axis=0))
    flat, sums = moves.reshape(-1, moves.shape[2]), total(moves.sum(axis=1))
    by_unit = (moves**2).sum(axis=0)
    n_effective = total(by_unit.sum(axis=0)) ** 2 / total((by_unit**2).sum(axis=0))
    noise = xp.where(is_shared, sums.T @ sums, total(flat.T @ flat)) / spare
    return noise, spare * xp.where(is_shared, 1, n_effective)


def msl_error(
    values: Float[Array | np.ndarray, "run unit"],
    scores: Float[Array | np.ndarray, "run unit param"],
    weights: Weights,
    inverse: Square,
    is_shared: Bool[Array | np.ndarray, ""] | bool = False,
    processes: Processes = _ALONE,
) -> MslError:
    """The inverse Hessian turns the spread and the bias of the scores into the estimates'."""
    xp, total, k = namespace(values), processes.total, len(values)
    # Pooling the runs leaves about one kth of the bias that each has alone.
    top = values.max(axis=0)
    pooled = top + xp.log(xp.exp(values - top).mean(axis=0))
    ratio = xp.exp(values - pooled)
    gaps = scores - xp.einsum("ki,kip->ip", ratio, scores) / k
    bias = total(weights @ gaps.sum(axis=0)) / (k - 1)
    second_order = -total(weights @ xp.einsum("ki,kip->ip", ratio * (ratio - 1), gaps)) / (k - 1)
    value_bias = total(weights @ (values - pooled).sum(axis=0)) / (k - 1)
    value_variance = noise_of_total(values[:, :, None], weights, is_shared, processes)[0][0, 0]
    spread, freedom = noise_of_total(scores @ inverse, weights, is_shared, processes)
    in_value = xp.sqrt(value_variance + value_bias**2)
    return MslError(spread, inverse @ bias, inverse @ second_order, in_value, freedom)
