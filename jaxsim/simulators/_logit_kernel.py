"""Probit choice probabilities, smoothed by a logit kernel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked_case
from jaxsim.simulators._sweep import log_mean_exp


@full_precision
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
    utility, absent, bandwidth = checked_case("logit_kernel", mean, chol, uniforms, bandwidth)
    scaled = jnp.where(absent[:, None], -jnp.inf, utility / bandwidth)
    # A row of minus infinities would put NaN in the gradient of its mean over draws.
    per_draw = jnp.where(absent[:, None], 0, jax.nn.log_softmax(scaled, axis=0))
    log_probabilities = log_mean_exp(per_draw)
    return jnp.where(bandwidth > 0, jnp.where(absent, -jnp.inf, log_probabilities), jnp.nan)
