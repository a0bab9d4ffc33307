"""Stern's decomposition simulator."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxsim.normal import full_precision
from jaxsim.simulators._cholesky import cholesky_with_inverse
from jaxsim.simulators._factor_analytic import factor_analytic
from jaxsim.simulators._limits import checked

# The 128th power overstates an eigenvalue that is repeated twenty times by 2.4%.
_SQUARINGS = 7
# The independent part stops this short of leaving the rest singular.
_SHARE = 0.99


def _eigenvalue_bound(matrix: Float[Array, "dim dim"]) -> Float[Array, ""]:
    """trace(matrix^p)^(1/p) for a large p: a smooth upper bound on the largest eigenvalue.

    The eigenvalue itself has a kink wherever it is repeated, as it is under equal correlations.
    """

    def square(power: Array, _: None) -> tuple[Array, Array]:
        trace = jnp.trace(power)
        return (power / trace) @ (power / trace), trace

    _, traces = jax.lax.scan(square, matrix, length=_SQUARINGS + 1)
    return jnp.exp(jnp.log(traces) @ 0.5 ** jnp.arange(len(traces), dtype=matrix.dtype))


@full_precision
def stern(
    lower: Float[ArrayLike, " dim"],
    upper: Float[ArrayLike, " dim"],
    chol: Float[ArrayLike, "dim dim"],
    uniforms: Float[ArrayLike, "draw dim"],
) -> Float[Array, ""]:
    """Simulate log P(``lower <= chol @ e <= upper``) by Stern's decomposition.

    The vector is split into a part with independent elements, which is integrated exactly, and a
    rest, which is drawn. The independent variances are proportional to each element's variance
    given the others, and nearly as large as the covariance allows.

    The probability is unbiased, positive and smooth in the arguments. On common uniforms it sums
    to one over rectangles that partition the space. As the covariance nears singularity the
    simulator becomes :func:`frequency`. An empty rectangle gives minus infinity.
    """
    lower, upper, chol, uniforms = checked("stern", lower, upper, chol, uniforms)
    identity = jnp.eye(len(chol), dtype=chol.dtype)
    whiten = solve_triangular(chol, identity, lower=True)
    conditional_sd = 1 / jnp.linalg.norm(whiten, axis=0)
    # Subtracting in the coordinates of e leaves eigenvalues between 1 − _SHARE and 1, however
    # ill-conditioned the covariance is.
    independent = (whiten * conditional_sd) @ (whiten * conditional_sd).T
    share = _SHARE / _eigenvalue_bound(independent)
    rest, _ = cholesky_with_inverse(identity - share * independent)
    return factor_analytic(lower, upper, chol @ rest, jnp.sqrt(share) * conditional_sd, uniforms)
