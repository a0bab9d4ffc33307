"""How well a fit matches each moment, and how much each moment matters to it."""

import numpy as np
import pandas as pd

from jaxsim.errors import ModelError
from jaxsim.estimators import sensitivity
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.request._record import FittedMoments


def _parts(estimates: Estimates) -> tuple[FittedMoments, np.ndarray, np.ndarray]:
    """The moments, their variance, and the response of the estimates. A failed fit has NaN."""
    match, variance = estimates.outcome.derivatives, estimates.covariance.of_moments
    if not isinstance(match, FittedMoments):
        raise ModelError(
            "This model is fitted through its likelihood, and has no table of moments."
        )
    if variance is None:
        return match, match.variance * np.nan, match.jacobian.T * np.nan
    response = sensitivity(match.jacobian, match.weighting, estimates.point.held)
    return match, variance, np.asarray(response)


def moment_table(estimates: Estimates) -> pd.DataFrame:
    match, variance, response = _parts(estimates)
    left = np.eye(len(variance)) + match.jacobian @ response
    of_moments, of_gap = np.diagonal(variance), np.diagonal(left @ variance @ left.T)
    # A moment that the fit matches exactly has no test. A search without derivatives stops a little
    # short, and what one more step would remove is no evidence against the model.
    z = left @ match.gap / np.sqrt(np.where(of_gap > 1e-9 * of_moments, of_gap, np.nan))
    observed = np.nan if match.observed is None else match.observed
    columns = {"observed": observed, "fitted": observed - match.gap, "difference": match.gap}
    table = pd.DataFrame(
        columns | {"std err": np.sqrt(of_moments), "z": z}, index=pd.Index(match.names)
    )
    return table.iloc[:, 2:] if match.observed is None else table


def sensitivity_table(estimates: Estimates, standardized: bool) -> pd.DataFrame:
    match, variance, response = _parts(estimates)
    response, errors = estimates.point.jacobian @ response, estimates.bse
    if standardized:
        response = response * np.sqrt(np.diagonal(variance)) / errors.to_numpy()[:, None]
    return pd.DataFrame(response, index=errors.index, columns=pd.Index(match.names))
