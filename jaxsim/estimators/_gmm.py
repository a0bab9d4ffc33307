"""The formulas that every estimator from estimating equations shares. NumPy in gives NumPy out."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsim.estimators._covariance import (
    Clusters,
    Scores,
    Weights,
    cluster_totals,
    hessian_cov,
    namespace,
)
from jaxsim.runtime import Processes
from jaxsim.solvers import Quadratic

Moments = Float[Array | np.ndarray, "unit moment"]
Weighting = Float[Array | np.ndarray, "moment moment"]
Jacobian = Float[Array | np.ndarray, "moment param"]
WEIGHTINGS = ("optimal", "diagonal", "identity", "diagonal_at_start", "diagonal_two_step")


def moment_variance(
    moments: Moments, weights: Weights, cluster: Clusters, lags: int = 0
) -> Weighting:
    """The variance of the weighted sum of the moments, simulation noise included.

    With ``lags`` the units are in time order, and their autocovariances get Bartlett's weights.
    """
    weighted = weights[:, None] * moments
    totals = weighted if cluster is None else cluster_totals(weighted, cluster)
    variance = totals.T @ totals
    for lag in range(1, min(lags, len(totals) - 1) + 1):
        cross = totals[lag:].T @ totals[:-lag]
        variance = variance + (1 - lag / (lags + 1)) * (cross + cross.T)
    return variance


def centered_moments(moments: Moments, weights: Weights, processes: Processes) -> Moments:
    # Differences make the variance of a constant exactly zero.
    moments = moments - processes.first(moments[weights.argmax()])
    return moments - processes.total(weights @ moments) / processes.total(weights.sum())


def starting_variance(
    moments: Moments, weights: Weights, cluster: Clusters, lags: int, *, centered: bool
) -> Weighting:
    """At a poor start a moment may be the same for all units, so its size stands in for that."""
    return moment_variance(moments, weights, *((None, 0) if centered else (cluster, lags)))


def automatic_lags(moments: Float[np.ndarray, "unit moment"]) -> int:
    """Andrews's (1991) bandwidth from an AR(1) for each centred moment, whatever its units."""
    n, squares = len(moments), (moments**2).sum(axis=0)
    rho = (moments[1:] * moments[:-1]).sum(axis=0) / np.where(squares > 0, squares, 1)
    rho = np.clip(rho, -0.97, 0.97)
    mass = ((1 + rho) / (1 - rho)) ** 2
    alpha = (mass * (2 * rho / (1 - rho**2)) ** 2).sum() / mass.sum()
    # Newey and West's rule is the floor, for dependence that skips the first lag.
    return int(min(max(1.1447 * (alpha * n) ** (1 / 3), 4 * (n / 100) ** (2 / 9)), n - 1))


def inverse_variance(variance: Weighting) -> tuple[Weighting, Float[Array | np.ndarray, ""]]:
    """The optimal weighting and its rank. A moment that repeats others gets no weight."""
    xp = namespace(variance)
    size = xp.sqrt(xp.where(xp.diagonal(variance) > 0, xp.diagonal(variance), 1))
    scaled, floor = variance / size[:, None] / size, float(np.finfo(variance.dtype).eps) ** 0.7
    inverse = xp.linalg.pinv(scaled, rtol=floor, hermitian=True)
    return inverse / size[:, None] / size, xp.round(xp.sum(inverse * scaled))


def inverse_diagonal(variance: Weighting) -> Weighting:
    """The inverse of each moment's variance, or one where it has none."""
    xp = namespace(variance)
    return xp.diag(1 / xp.where(xp.diagonal(variance) > 0, xp.diagonal(variance), 1))


def first_weighting(weighting: str | Weighting, variance: Weighting) -> Weighting:
    """The matrix of the first step, given the variance at the start."""
    if not isinstance(weighting, str):
        return weighting
    xp = namespace(variance)
    return xp.eye(len(variance)) if weighting == "identity" else inverse_diagonal(variance)


def has_two_steps(weighting: str | Weighting) -> bool:
    return isinstance(weighting, str) and weighting in ("optimal", "diagonal_two_step")


def second_weighting(weighting: str, variance: Weighting) -> Weighting:
    """The matrix of the second step, given the variance at the first step's estimates."""
    return inverse_variance(variance)[0] if weighting == "optimal" else inverse_diagonal(variance)


def in_standard_errors(weighting: Weighting, variance: Weighting) -> Weighting:
    """The weighting at the optimal one's scale, which is that of the solver's tolerance."""
    xp = namespace(weighting, variance)
    scale = xp.sum(weighting * variance) / len(variance)
    return weighting / xp.where(scale > 0, scale, 1)


def gauss_newton(
    total: Float[Array | np.ndarray, " moment"], jacobian: Jacobian, weighting: Weighting
) -> Quadratic:
    """Half the weighted square of the summed moments, with its slope and first-order curvature."""
    weighted = weighting @ jacobian
    return Quadratic(total @ weighting @ total / 2, total @ weighted, jacobian.T @ weighted)


def as_scores(moments: Moments, jacobian: Jacobian, weighting: Weighting) -> Scores:
    """What stands for each unit's score, when that curvature stands for the information."""
    return -moments @ (weighting @ jacobian)


def sensitivity(
    jacobian: Jacobian, weighting: Weighting, held: Bool[Array | np.ndarray, " param"]
) -> Float[Array | np.ndarray, "param moment"]:
    r""":math:`\Lambda = -(G'WG)^{-1} G'W`, the estimates' response to a shift of the moments.

    Their covariance is :math:`\Lambda \Omega \Lambda'`. The ``held`` parameters do not respond.
    """
    xp = namespace(jacobian, weighting)
    jacobian = xp.where(held, 0, jacobian)
    weighted = jacobian.T @ weighting
    return -hessian_cov(weighted @ jacobian + xp.diag(held.astype(jacobian.dtype))) @ weighted
