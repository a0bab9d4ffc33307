"""What the importance samplers share: their base distribution, and the search for a mode."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsim.normal import positive_log

_MOST_STEPS = 60


def logistic(uniforms: Float[Array, "draw dim"]) -> tuple[Float[Array, "dim draw"], Array]:
    """Logistic draws, and the log of the normal's constant over their density.

    Exponential tails outlast the normal ones that bound any posterior, so the weights are bounded.
    A scale of 0.58 fits the standard normal best. A wider one covers a skewed posterior better, at
    a cost that grows with the number of dimensions.
    """
    u, scale = uniforms.T, 0.58 + 0.34 / math.sqrt(uniforms.shape[1])
    below, above = positive_log(u), positive_log(1 - u)
    constant = math.log(scale / math.sqrt(math.tau))
    return scale * (below - above), functools.reduce(operator.add, constant - below - above)


def posterior_mode(
    log_likelihood: Callable[[Float[Array, "dim point"]], Float[Array, " point"]],
    slope_and_information: Callable[[Array], tuple[Array, Float[Array, "dim dim"]]],
    start: Float[Array, " dim"],
) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
    """The maximum of a log-likelihood plus a standard normal's log density, and its information.

    The information must be positive semidefinite. The mode is only a proposal's centre, so a
    search that stops early costs efficiency and no accuracy.
    """
    fractions = jnp.append(2 * 0.5 ** jnp.arange(11, dtype=start.dtype), 0)[::-1]
    identity = jnp.eye(len(start), dtype=start.dtype)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, z, _ = state
        slope, information = slope_and_information(z)
        step = jnp.nan_to_num(
            jnp.linalg.solve(identity + information, slope - z), posinf=0, neginf=0
        )
        trials = z[:, None] + step[:, None] * fractions
        values = log_likelihood(trials) - (trials**2).sum(axis=0) / 2
        best = jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))
        return count + 1, values[best] - values[0], trials[:, best], information

    first = jnp.int32(0), jnp.ones((), start.dtype), start, identity
    *_, mode, information = jax.lax.while_loop(
        lambda s: (s[0] < _MOST_STEPS) & (s[1] > 1e-5), improve, first
    )
    return mode, information


def semidefinite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix without its negative eigenvalues, whatever its rows' units. Zero if not finite."""
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, 0)
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    size = jnp.where(size > 0, size, 1)
    values, vectors = jnp.linalg.eigh(matrix / size / size[:, None])
    vectors *= size[:, None]
    return vectors * jnp.maximum(values, 0) @ vectors.T
