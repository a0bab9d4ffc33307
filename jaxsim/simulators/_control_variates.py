"""A mean over draws, corrected by quantities whose means are known."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsim.normal import full_precision
from jaxsim.simulators._limits import floating


def _slopes(
    values: Float[Array, "draw value"], controls: Float[Array, "draw control"]
) -> Float[Array, "control value"]:
    """Least squares with an intercept. A slight ridge allows constant and collinear controls."""
    squares = (controls**2).sum(axis=0)
    size = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    x = (controls - controls.mean(axis=0)) / size
    ridge = jnp.finfo(x.dtype).eps ** 0.5 * jnp.eye(len(size), dtype=x.dtype)
    return jnp.linalg.solve(x.T @ x + ridge, x.T @ (values - values.mean(axis=0))) / size[:, None]


@full_precision
def control_variates(
    values: Float[ArrayLike, "draw *shape"], controls: Float[ArrayLike, "draw control"]
) -> Float[Array, "*shape"]:
    r"""Estimate the expectation of ``values``, using ``controls`` whose expectation is zero.

    .. math::

        \frac{1}{R} \sum_r (y_r - b_r' c_r)

    The slopes :math:`b_r` come from regressing the values y on the controls c in the half of the
    draws that r is not in. For independent draws the estimate is therefore unbiased, which it
    would not be with one regression on them all. With many draws its variance is that of the plain
    mean times the share that the controls leave unexplained. It is smooth in both arguments.

    Parameters
    ----------
    values
        One for each draw, and not logarithms. A corrected probability may be negative.
    controls
        Functions of the same draws, each less its exact expectation. There must be at least
        ``2 * (n_controls + 3)`` draws: with fewer, the slopes' variance can be infinite.
    """
    values, controls = floating(values, controls)
    if (
        controls.ndim != 2
        or values.shape[:1] != controls.shape[:1]
        or len(controls) < 2 * (controls.shape[1] + 3)
    ):
        raise ValueError(
            "control_variates takes values (n_draws, ...) and controls (n_draws, n_controls), with "
            f"at least 2 * (n_controls + 3) draws. Got {values.shape} and {controls.shape}."
        )
    flat, middle = values.reshape(len(values), -1), len(values) // 2
    first, second = slice(None, middle), slice(middle, None)
    correction = sum(
        controls[used].sum(axis=0) @ _slopes(flat[fitted], controls[fitted])
        for used, fitted in [(first, second), (second, first)]
    )
    return (flat.mean(axis=0) - correction / len(values)).reshape(values.shape[1:])
