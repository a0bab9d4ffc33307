"""The GHK simulator of normal rectangle probabilities, in its plain form."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsim.normal import interval_step

# Steps written out run a third faster than a loop, but each adds to the time to compile.
_MOST_UNROLLED = 5


class Rectangle(NamedTuple):
    """The event ``lower <= e + slopes @ e <= upper``, for standard normal ``e``."""

    lower: Float[Array, " dim"] | None
    """``None`` when no coordinate has one, which halves the work."""
    upper: Float[Array, " dim"]
    """Finite, as ``lower`` is: :func:`remote` stands for infinity."""
    slopes: Float[Array, "dim dim"]
    """Strictly lower triangular."""


def remote(dtype: Any) -> float:
    """A limit that holds all the probability, and whose low powers are still finite."""
    return 1e30 if jnp.finfo(dtype).bits == 64 else 1e8


def sweep(
    box: Rectangle, uniforms: Float[Array, "dim draw"]
) -> tuple[Float[Array, "dim draw"], Float[Array, " draw"]]:
    """Draw each coordinate of ``e`` given the earlier ones. Return ``e`` and its log weights."""

    def step(j: Any, u: Array, shift: Array) -> Any:
        if box.lower is None:
            return interval_step(u, None, box.upper[j] - shift, None)
        low, high = box.lower[j], box.upper[j]
        return interval_step(u, low - shift, high - shift, high - low)

    if len(uniforms) <= _MOST_UNROLLED:
        draws, total = [], jnp.zeros_like(uniforms[0])
        for j, u in enumerate(uniforms):
            shift = sum((box.slopes[j, k] * e for k, e in enumerate(draws)), jnp.zeros_like(u))
            taken = step(j, u, shift)
            draws, total = [*draws, taken.draw], total + taken.log_probability
        return jnp.stack(draws), total

    def advance(carry: tuple[Array, Array], inputs: tuple[Array, Array, Array]) -> Any:
        (shifts, total), (j, u, column) = carry, inputs
        taken = step(j, u, shifts[j])
        return (shifts + column[:, None] * taken.draw, total + taken.log_probability), taken.draw

    inputs, zeros = (jnp.arange(len(uniforms)), uniforms, box.slopes.T), jnp.zeros_like(uniforms)
    (_, total), stacked = jax.lax.scan(advance, (zeros, zeros[0]), inputs)
    return stacked, total


def log_mean_exp(logs: Float[Array, " draw"]) -> Float[Array, ""]:
    return jax.nn.logsumexp(logs) - math.log(len(logs))


def _checked(lower: Any, upper: Any, chol: Any, uniforms: Any) -> list[Array]:
    arrays = [jnp.asarray(x) for x in (lower, upper, chol, uniforms)]
    shapes, n = [x.shape for x in arrays], arrays[0].size
    if n == 0 or [*shapes[:3], shapes[3][1:]] != [(n,), (n,), (n, n), (n,)]:
        raise ValueError(
            "GHK takes one problem: lower (n_dims,), upper (n_dims,), chol (n_dims, n_dims) and "
            f"uniforms (n_draws, n_dims). Got {shapes}. Use jax.vmap for a batch."
        )
    return [x.astype(jnp.result_type(*arrays, float)) for x in arrays]


def _standardised(lower: Array, upper: Array, chol: Array) -> tuple[Rectangle, Bool[Array, ""]]:
    """The rectangle, and whether it is empty. A negative diagonal only changes a draw's sign."""
    empty, far = lower >= upper, remote(chol.dtype)
    size = jnp.abs(jnp.diagonal(chol))

    def limit(x: Array, side: int) -> Array:
        absent = empty | (side * x >= far)
        return jnp.where(absent, side * far, jnp.where(absent, 0, x) / size)

    slopes = jnp.tril(chol, -1) * jnp.sign(jnp.diagonal(chol)) / size[:, None]
    return Rectangle(limit(lower, -1), limit(upper, 1), slopes), empty.any()


def ghk(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
) -> Float[Array, ""]:
    r"""Simulate :math:`\log P(\text{lower} \le \text{chol} \, e \le \text{upper})`, e standard normal.

    The probability, not its logarithm, is unbiased. Limits may be infinite, and an empty rectangle
    gives minus infinity. Only the lower triangle of ``chol`` is read, and the last column of
    ``uniforms`` does not affect the result.
    """
    lower, upper, chol, uniforms = _checked(lower, upper, chol, uniforms)
    box, empty = _standardised(lower, upper, chol)
    return jnp.where(empty, -jnp.inf, log_mean_exp(sweep(box, uniforms.T)[1]))


def ghk_draws(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
) -> tuple[Float[Array, "draw dim"], Float[Array, " draw"]]:
    """Draws of ``chol @ e`` inside the limits, and their log weights.

    The weighted draws follow the truncated normal, and the weights' mean is :func:`ghk`'s
    probability. An empty rectangle gives NaN draws of weight zero.
    """
    lower, upper, chol, uniforms = _checked(lower, upper, chol, uniforms)
    box, empty = _standardised(lower, upper, chol)
    e, log_weights = sweep(box, uniforms.T)
    draws = (e + box.slopes @ e).T * jnp.abs(jnp.diagonal(chol))
    # Rounding may step over a limit.
    draws = jnp.where(draws < lower, lower, jnp.where(draws > upper, upper, draws))
    return jnp.where(empty, jnp.nan, draws), jnp.where(empty, -jnp.inf, log_weights)
