"""Default fits against quadrature, on panels from one case a person to a hundred."""

import warnings

import numpy as np
import pytest
from samples import choice_data, choice_frame, panel_frame
from scipy import special, stats
from statsmodels.tools import numdiff

import jaxsim

pytestmark = pytest.mark.study

Z = np.linspace(-7, 7, 1401)
LOG_WEIGHTS = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])
COEFFICIENT = {
    "normal": lambda m, s: m + s * Z,
    "lognormal": lambda m, s: np.exp(m + s * Z),
    "uniform": lambda m, s: m + s * (2 * stats.norm.cdf(Z) - 1),
    "triangular": lambda m, s: m + s * stats.triang(0.5, -1, 2).ppf(stats.norm.cdf(Z)),
}
POINTS, WIDTHS = np.polynomial.legendre.leggauss(300)


def nodes(kind, m, s):
    """A coefficient's values and their log weights."""
    if kind != "censored_normal":
        return COEFFICIENT[kind](m, s), LOG_WEIGHTS
    # The mass at zero stands apart: on a long panel, a grid across the kink gets the slope wrong.
    positive = 7.5 * (POINTS + 1)
    log_weights = stats.norm.logpdf(positive, m, s) + np.log(7.5 * WIDTHS)
    return np.append(0, positive), np.append(stats.norm.logcdf(-m / s), log_weights)


def distance_and_errors(result, exact):
    """The exact maximum's distance from the estimates in standard errors, and those errors."""
    x = result.params.to_numpy()
    cov = np.linalg.inv(-numdiff.approx_hess(x, exact, result.bse.to_numpy() / 4))
    errors = np.sqrt(np.diag(cov))
    distance = np.abs(cov @ numdiff.approx_fprime(x, exact, 1e-3, centered=True) / errors).max()
    print(result.n_draws, distance, result.bse.to_numpy() / errors)
    return distance, errors


def assert_converged(model, data, exact):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = jaxsim.fit(model, data, cov="hessian")
    distance, errors = distance_and_errors(result, exact)
    assert distance < 0.25 and abs(result.llf - exact(result.params.to_numpy())) < 0.5
    np.testing.assert_allclose(result.bse, errors, rtol=0.05)


def mixed_logit(kind, n_people, n_cases, seed=0):
    """A model, its data and its log-likelihood by quadrature."""
    frame = choice_frame(seed, n_people, n_cases, sd=(1.2, 0, 0))
    gaps = frame[["a", "b"]].to_numpy().reshape(-1, 4, 2)
    gaps = gaps - gaps[frame.chosen.to_numpy().reshape(-1, 4)][:, None]

    def exact(x):
        values, log_weights = nodes(kind, x[0], x[2])
        utility = gaps[..., :1] * values + gaps[..., 1:] * x[1]
        logs = -np.log(np.exp(np.minimum(utility, 700)).sum(axis=1))
        by_person = logs.reshape(n_people, n_cases, -1).sum(axis=1)
        return special.logsumexp(by_person + log_weights, axis=1).sum()

    return jaxsim.MixedLogit("a + b", random={"a": kind}), choice_data(frame), exact


@pytest.mark.parametrize("seed", range(4))
def test_a_censored_coefficient_on_a_long_panel_is_accurate_or_warns(seed):
    model, data, exact = mixed_logit("censored_normal", 40, 100, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxsim.SimulationWarning)
        result = jaxsim.fit(model, data, n_draws=jaxsim.AutoDraws(limit=1024), cov="hessian")
    distance, errors = distance_and_errors(result, exact)
    # Too few draws may cross the kink for a close curvature, and the fit must then say so.
    has_warned = any("limit" in str(warning.message) for warning in caught)
    assert result.converged and distance < (0.25 if has_warned else 0.05)
    np.testing.assert_allclose(result.bse, errors, rtol=0.3 if has_warned else 0.05)
    assert_converged(model, data, exact)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["mss", "msm"])
def test_equations_see_the_curvature_at_a_censored_coefficient_s_kink(method, seed):
    """With one case a person both methods are efficient, and so have the likelihood's errors."""
    model, data, exact = mixed_logit("censored_normal", 2000, 1, seed)
    result = jaxsim.fit(model, data, method=method)
    distance, errors = distance_and_errors(result, exact)
    assert result.converged and distance < 0.25
    # A sandwich differs from the inverse Hessian by its sampling noise, of about 5%.
    np.testing.assert_allclose(result.bse, errors, rtol=0.2)


@pytest.mark.parametrize(
    ("kind", "n_people", "n_cases"),
    [
        (kind, *size)
        for kind in [*COEFFICIENT, "censored_normal"]
        for size in [(2000, 1), (300, 6), (40, 100)]
        if (kind, size[1]) != ("censored_normal", 100)
    ],
)
def test_mixed_logit(kind, n_people, n_cases):
    assert_converged(*mixed_logit(kind, n_people, n_cases))


def test_a_probit_with_a_hundred_periods():
    frame = panel_frame(0, 40, 100, sd=1.5)
    sign, regressor = (frame[c].to_numpy().reshape(40, 100, 1) for c in ("up", "x"))

    def exact(x):
        logs = special.log_ndtr((2 * sign - 1) * (x[0] + x[1] * regressor + x[2] * Z)).sum(axis=1)
        return special.logsumexp(logs + LOG_WEIGHTS, axis=1).sum()

    assert_converged(jaxsim.PanelProbit("up ~ x"), jaxsim.PanelData(frame, unit="unit"), exact)
