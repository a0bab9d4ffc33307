"""The formulas that every estimator from estimating equations shares. NumPy in gives NumPy out."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsim.estimators._covariance import cluster_totals, namespace
from jaxsim.solvers import Quadratic

Moments = Float[Array | np.ndarray, "unit moment"]
Weighting = Float[Array | np.ndarray, "moment moment"]
Jacobian = Float[Array | np.ndarray, "moment param"]


def moment_variance(moments: Moments, weights: Any, cluster: Any) -> Weighting:
    """The variance of the weighted sum of the moments, simulation noise included."""
    weighted = weights[:, None] * moments
    totals = weighted if cluster is None else cluster_totals(weighted, cluster)
    return totals.T @ totals


def inverse_variance(variance: Weighting) -> tuple[Weighting, Any]:
    """The optimal weighting and its rank. A moment that repeats others gets no weight."""
    xp = namespace(variance)
    size = xp.sqrt(xp.where(xp.diagonal(variance) > 0, xp.diagonal(variance), 1))
    scaled, floor = variance / size[:, None] / size, float(np.finfo(variance.dtype).eps) ** 0.7
    inverse = xp.linalg.pinv(scaled, rtol=floor, hermitian=True)
    return inverse / size[:, None] / size, xp.round(xp.sum(inverse * scaled))


def gauss_newton(total: Any, jacobian: Jacobian, weighting: Weighting) -> Quadratic:
    """Half the weighted square of the summed moments, with its slope and first-order curvature."""
    weighted = weighting @ jacobian
    return Quadratic(total @ weighting @ total / 2, total @ weighted, jacobian.T @ weighted)


def as_scores(moments: Moments, jacobian: Jacobian, weighting: Weighting) -> Any:
    """What stands for each unit's score, when that curvature stands for the information."""
    return -moments @ (weighting @ jacobian)
