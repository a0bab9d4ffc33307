"""Rectangle probabilities of a normal vector whose elements are independent given some factors."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import floating, standardised
from jaxsim.simulators._sweep import log_mean_exp


@full_precision
def factor_analytic(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    loadings: Float[ArrayLike, "dim factor"],
    sd: Float[ArrayLike, " dim"],
    uniforms: Float[ArrayLike, "draw factor"],
) -> Float[Array, ""]:
    r"""Simulate log P(``lower <= loadings @ f + sd * e <= upper``), for standard normal f and e.

    Only the factors f are drawn. With a and b the limits, Λ the loadings and σ the ``sd``,

    .. math::

        \hat P = \frac{1}{R} \sum_r \prod_j \left[
            \Phi\left(\frac{b_j - \Lambda_j f_r}{\sigma_j}\right)
            - \Phi\left(\frac{a_j - \Lambda_j f_r}{\sigma_j}\right) \right]

    The probability is unbiased, positive and smooth in the arguments. On common uniforms it sums
    to one over rectangles that partition the space. An empty rectangle gives minus infinity.

    Parameters
    ----------
    sd
        The standard deviations of the independent parts. None may be zero, and signs are ignored.
    uniforms
        One column for each factor, however many elements there are.
    """
    lower, upper, loadings, sd, uniforms = floating(lower, upper, loadings, sd, uniforms)
    if (
        lower.ndim != 1
        or uniforms.ndim != 2
        or not lower.shape == upper.shape == sd.shape
        or loadings.shape != (len(lower), uniforms.shape[1])
        or 0 in (len(lower), len(uniforms))
    ):
        raise ValueError(
            "factor_analytic takes one rectangle: lower and upper (n_dims,), loadings (n_dims, "
            "n_factors), sd (n_dims,) and uniforms (n_draws, n_factors), with at least one "
            f"dimension and one draw. Got {lower.shape}, {upper.shape}, {loadings.shape}, "
            f"{sd.shape} and {uniforms.shape}. Use jax.vmap for a batch."
        )
    sd = jnp.abs(sd)
    low, high, empty = standardised(lower, upper, sd)
    low, high = low[:, None], high[:, None]
    shift = (loadings / sd[:, None]) @ normal.quantile(uniforms.T)
    # GHK's step is cheaper than `normal.log_interval`, and the compiler drops its unused draw.
    step = normal.interval_step(jnp.full_like(shift, 0.5), low - shift, high - shift, high - low)
    return jnp.where(empty, -jnp.inf, log_mean_exp(step.log_probability.sum(axis=0)))
