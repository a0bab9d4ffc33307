"""Probit choice probabilities, smoothed by a logit kernel."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal


def logit_kernel(
    mean: Float[ArrayLike, " alternative"],
    chol: Float[ArrayLike, "alternative dim"],
    uniforms: Float[ArrayLike, "draw dim"],
    *,
    bandwidth: Float[ArrayLike, ""],
) -> Float[Array, " alternative"]:
    r"""Log choice probabilities when utility is ``mean + chol @ e``, for standard normal e.

    .. math::

        \log \frac{1}{R} \sum_r \frac{\exp(v_{jr} / h)}{\sum_k \exp(v_{kr} / h)},
        \qquad v_r = \text{mean} + \text{chol}\, \Phi^{-1}(u_r)

    The probabilities are positive, smooth in the arguments, and sum to one.

    Parameters
    ----------
    mean
        An alternative whose mean is minus infinity is unavailable, and has probability zero.
    chol
        Any factor of the covariance of utility. It need not be triangular or square.
    bandwidth
        The scale h of the Gumbel noise that does the smoothing, in units of utility. The bias
        against the probit probabilities is of order :math:`h^2`, while the variance of their
        derivatives grows like 1 / h. The result is NaN unless h is positive.
    """
    dtype = jnp.result_type(*map(jnp.asarray, (mean, chol, uniforms)), float)
    mean, chol, uniforms, bandwidth = (
        jnp.asarray(argument, dtype) for argument in (mean, chol, uniforms, bandwidth)
    )
    if (
        mean.ndim != 1
        or uniforms.ndim != 2
        or chol.shape != (len(mean), uniforms.shape[1])
        or bandwidth.ndim != 0
        or 0 in (len(mean), len(uniforms))
    ):
        raise ValueError(
            "logit_kernel takes one case: mean (n_alternatives,), chol (n_alternatives, n_dims), "
            "uniforms (n_draws, n_dims) and a scalar bandwidth, with at least one alternative and "
            f"one draw. Got {mean.shape}, {chol.shape}, {uniforms.shape} and {bandwidth.shape}."
        )
    absent = mean == -jnp.inf
    utility = jnp.where(absent, 0, mean)[:, None] + chol @ normal.quantile(uniforms.T)
    scaled = jnp.where(absent[:, None], -jnp.inf, utility / bandwidth)
    # A row of minus infinities would put NaN in the gradient of its mean over draws.
    per_draw = jnp.where(absent[:, None], 0, jax.nn.log_softmax(scaled, axis=0))
    log_probabilities = jax.nn.logsumexp(per_draw, axis=1) - math.log(len(uniforms))
    return jnp.where(bandwidth > 0, jnp.where(absent, -jnp.inf, log_probabilities), jnp.nan)
