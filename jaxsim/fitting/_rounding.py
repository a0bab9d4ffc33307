"""Whether float32 was enough for a fit."""

import numpy as np

from jaxsim.fitting.likelihood._diagnosis import some
from jaxsim.fitting.request._record import FittedMoments, Outcome

# With an eigenvalue below this in the scaled information, rounding reaches the standard errors.
_LEAST_EIGENVALUE = 1e-4


def beyond_single_precision(outcome: Outcome) -> str:
    """Why the fit must be made again in float64, or nothing."""
    terms, free = outcome.derivatives, ~outcome.point.held
    if isinstance(terms, FittedMoments):
        information = terms.jacobian.T @ terms.weighting @ terms.jacobian
    else:
        information = terms.information
    information, names = information[np.ix_(free, free)], np.array(outcome.point.names)[free]
    size = np.sqrt(np.abs(np.diagonal(information)))
    if np.isfinite(information).all() and size.all():
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        is_lost = np.linalg.norm(vectors[:, np.abs(values) < _LEAST_EIGENVALUE], axis=1) > 0.1
        if is_lost.any():
            lost = some(names[is_lost].tolist())
            return (
                f"It was fitted in float64, since float32 cannot tell {lost} apart. Centring a "
                "regressor that is far from zero, such as a year, avoids that."
            )
    return "" if outcome.converged else "It was fitted in float64, since float32 did not converge."
