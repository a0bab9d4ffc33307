"""Importance sampling of a normal rectangle from independent truncated normals."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked, standardised
from jaxsim.simulators._sweep import log_mean_exp


@full_precision
def importance(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
) -> Float[Array, ""]:
    r"""Simulate log P(``lower <= chol @ e <= upper``) with proposals that ignore the correlations.

    Each element is drawn from its own marginal distribution, restricted to its limits, which
    hold probability :math:`P_j`. With :math:`z_r` a draw in standard units and C the correlations,

    .. math::

        \hat P = \frac{1}{R} \sum_r \frac{\phi(z_r; C)}{\phi(z_r; I)} \prod_j P_j

    The probability is unbiased, positive and smooth in the arguments, and exact for independent
    elements. It may exceed one. The weights are unbounded: with infinite limits their variance can
    be infinite once an eigenvalue of C reaches two. An empty rectangle gives minus infinity.
    """
    lower, upper, chol, uniforms = checked("importance", lower, upper, chol, uniforms)
    sd = jnp.linalg.norm(chol, axis=1)
    low, high, empty = standardised(lower, upper, sd)
    step = normal.interval_step(uniforms.T, low[:, None], high[:, None], (high - low)[:, None])
    whiten = solve_triangular(chol / sd[:, None], jnp.eye(len(sd), dtype=sd.dtype), lower=True)
    z, e = step.draw, whiten @ step.draw
    constant = step.log_probability.sum() + jnp.log(jnp.abs(jnp.diagonal(whiten))).sum()
    return jnp.where(empty, -jnp.inf, constant + log_mean_exp(((z - e) * (z + e)).sum(axis=0) / 2))
