"""Probit choice probabilities, smoothed by a product of normal distribution functions."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsim import normal
from jaxsim.normal import full_precision
from jaxsim.simulators._limits import checked_case
from jaxsim.simulators._sweep import log_mean_exp


@full_precision
def probit_kernel(
    mean: Float[ArrayLike, " alternative"],
    chol: Float[ArrayLike, "alternative dim"],
    uniforms: Float[ArrayLike, "draw dim"],
    *,
    bandwidth: Float[ArrayLike, ""],
) -> Float[Array, " alternative"]:
    r"""Log choice probabilities when utility is ``mean + chol @ e``, for standard normal e.

    .. math::

        \log \frac{1}{R} \sum_r \prod_{k \ne j} \Phi\left(\frac{v_{jr} - v_{kr}}{h}\right),
        \qquad v_r = \text{mean} + \text{chol}\, \Phi^{-1}(u_r)

    The probabilities are positive and smooth in the arguments. Each is unbiased for a probit whose
    utility differences have :math:`h^2` added to their variances. With more than two alternatives
    their sum falls short of one, by a term of order :math:`h^2`.

    Parameters
    ----------
    mean
        An alternative whose mean is minus infinity is unavailable, and has probability zero.
    chol
        Any factor of the covariance of utility. It need not be triangular or square.
    bandwidth
        The standard deviation h of the noise that does the smoothing, in units of utility. The
        result is NaN unless h is positive.
    """
    utility, absent, bandwidth = checked_case("probit_kernel", mean, chol, uniforms, bandwidth)
    n, scaled = len(absent), utility / bandwidth
    rivals = (np.arange(n)[:, None] + np.arange(1, n)) % n
    wins = normal.log_cdf(scaled[:, None] - scaled[rivals])
    per_draw = jnp.where(absent[rivals][..., None], 0, wins).sum(axis=1)
    log_probabilities = log_mean_exp(per_draw)
    return jnp.where(bandwidth > 0, jnp.where(absent, -jnp.inf, log_probabilities), jnp.nan)
