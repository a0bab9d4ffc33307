"""What the importance samplers share: their base distribution, and the search for a mode."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.normal import positive_log
from jaxsim.simulators import cholesky_with_inverse

_Details = TypeVar("_Details")
_MOST_STEPS = 60
_BITS_IN_A_UNIFORM = 54


class _Climb(NamedTuple):
    turns_left: Int[Array, ""]
    z: Float[Array, " dim"]
    information: Float[Array, "dim dim"]
    details: PyTree


def logistic(
    uniforms: Float[Array, "draw dim"], n_used: int | Int[Array, ""]
) -> tuple[Float[Array, "dim draw"], Float[Array, " draw"]]:
    """Logistic draws, and the log of the normal's constant over their density.

    Exponential tails outlast the normal ones that bound any posterior, so the weights are bounded.
    A scale of 0.58 fits the standard normal best. A wider one covers a skewed posterior better, at
    a cost that grows with the number of dimensions. Those beyond ``n_used`` stay at zero.
    """
    count = jnp.asarray(n_used, uniforms.dtype)
    is_used, scale = np.arange(uniforms.shape[1])[:, None] < n_used, 0.58 + 0.34 / jnp.sqrt(count)
    odds = jnp.where(is_used, uniforms.T / (1 - uniforms.T), 1)
    # The density is u (1 - u). As many of these as cannot underflow share one logarithm.
    densities = jnp.where(is_used, odds / (1 + odds) ** 2, 1)
    tiny = jnp.finfo(odds.dtype).tiny
    step = int(math.log2(tiny) // -_BITS_IN_A_UNIFORM)
    parts = (densities[k : k + step].prod(axis=0) for k in range(0, len(odds), step))
    log_density = functools.reduce(operator.add, (positive_log(x + tiny) for x in parts))
    return scale * positive_log(odds), count * jnp.log(scale / math.sqrt(math.tau)) - log_density


def posterior_mode(
    log_likelihood: Callable[[Float[Array, "dim point"]], Float[Array, " point"]],
    expansion: Callable[[Array], tuple[Array, Float[Array, "dim dim"], _Details]],
    start: Float[Array, " dim"],
) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"], _Details]:
    """The maximum of a log-likelihood plus a standard normal's log density.

    ``expansion`` gives the log-likelihood's slope, its information, which must be positive
    semidefinite, and any details. The mode comes with the information of the last step, and with
    its own details. It is only a proposal's centre, so stopping early costs no accuracy.
    """
    fractions = np.append(0, 0.5 ** np.arange(9, -2, -1)).astype(start.dtype)
    identity, expansion = np.eye(len(start), dtype=start.dtype), jax.jit(expansion, inline=True)

    def improve(state: _Climb) -> _Climb:
        slope, information, details = expansion(z := state.z)
        _, inverse = cholesky_with_inverse(identity + information)
        step = (inverse @ (slope - z)) @ inverse
        trials = z[:, None] + jnp.where(jnp.isfinite(step), step, 0)[:, None] * fractions
        values = log_likelihood(trials) - (trials**2).sum(axis=0) / 2
        best = jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))
        gains = values[best] - values[0] > 1e-5
        # The last turn only takes the details, which spares a second copy of the expansion.
        is_last, left = state.turns_left == 1, state.turns_left - 1
        return _Climb(
            jnp.where(gains | is_last, left, 1),
            jnp.where(is_last, z, trials[:, best]),
            jnp.where(is_last, state.information, information),
            details,
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(expansion, start)[2])
    first = _Climb(jnp.int32(_MOST_STEPS + 1), start, jnp.asarray(identity), blank)
    return jax.lax.while_loop(lambda state: state.turns_left > 0, improve, first)[1:]


def semidefinite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix without its negative eigenvalues, whatever its rows' units. Zero if not finite."""
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, 0)
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    size = jnp.where(size > 0, size, 1)
    values, vectors = jnp.linalg.eigh(matrix / size / size[:, None])
    vectors *= size[:, None]
    return vectors * jnp.maximum(values, 0) @ vectors.T
