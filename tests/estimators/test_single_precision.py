"""In float32 a calendar year beside an intercept is nearly collinear, and yet identified."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxsim
from jaxsim import estimators
from jaxsim.errors import Status

pytestmark = pytest.mark.usefixtures("brief_compiling")

N = 4000
NO_DRAWS = np.zeros((N, 1, 0), np.float32)


def sample(first=2015, n_years=5):
    rng = np.random.default_rng(0)
    year, x = first + rng.integers(n_years, size=N), rng.normal(size=N)
    y = 0.3 * (year - year.mean()) + x + rng.logistic(size=N) > 0
    return {
        "x": np.column_stack([np.ones(N), year, x]).astype(np.float32),
        "y": y.astype(np.float32),
    }


def logit(b, unit, _):
    return jax.nn.log_sigmoid((2 * unit["y"] - 1) * (unit["x"] @ b))


def score(b, unit, _):
    return (unit["y"] - jax.nn.sigmoid(unit["x"] @ b)) * unit["x"]


def peer(data):
    return sm.Logit(data["y"].astype(float), data["x"].astype(float)).fit(disp=0, cov_type="HC0")


def assert_near(params, errors, exact):
    # Rounding the index moves the estimates by up to a hundredth of a standard error.
    assert_allclose((params - exact.params) / exact.bse, 0, atol=0.02)
    assert_allclose(errors, exact.bse, rtol=0.01)


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("years", [(2015, 5), (1980, 40), (2023, 2), (0, 5)], ids=str)
@pytest.mark.parametrize(
    ("estimator", "function"), [("msl", logit), ("mss", score), ("msm", score)]
)
def test_on_arrays(single, estimator, function, years):
    data = sample(*years)
    found = getattr(estimators, estimator)(function, jnp.zeros(3), data, NO_DRAWS)
    assert found.params.dtype == np.float32 and found.converged
    assert_near(found.params, np.sqrt(np.diag(found.cov)), peer(data))


def test_a_fixed_parameter_and_a_derivative_through_the_fit(single):
    data, far = sample(), np.float32([np.inf, np.inf, 0])
    bounds = 1 - far, 1 + far

    def slope(weights):
        found = estimators.msl(
            logit, jnp.ones(3) * (far == 0), data, NO_DRAWS, weights=weights, bounds=bounds
        )
        return found.params[1], found

    influence, found = jax.grad(slope, has_aux=True)(jnp.ones(N))
    y, x = (data[key].astype(float) for key in "yx")
    exact = sm.Logit(y, x[:, :2], offset=x[:, 2]).fit(disp=0, cov_type="HC0")
    assert found.converged and found.params[2] == 1
    assert_near(found.params[:2], np.sqrt(np.diag(found.cov))[:2], exact)
    assert_allclose(np.linalg.norm(influence), exact.bse[1], rtol=0.01)


@pytest.mark.parametrize(("estimator", "function"), [("msl", logit), ("msm", score)])
def test_what_is_collinear_is_still_singular(single, estimator, function):
    data = sample()
    age = np.random.default_rng(1).integers(20, 60, N)
    data["x"] = np.column_stack([data["x"], age, data["x"][:, 1] - age]).astype(np.float32)
    found = getattr(estimators, estimator)(function, jnp.zeros(5), data, NO_DRAWS)
    assert found.status == Status.SINGULAR


def test_a_built_in_model(single):
    data = sample()
    frame = pd.DataFrame({"year": data["x"][:, 1], "x": data["x"][:, 2], "y": data["y"]})
    panel = jaxsim.PanelData(frame.assign(unit=np.arange(N) // 4), unit="unit")
    model = jaxsim.PanelProbit("y ~ year + x", errors="independent")
    exact, result = (jaxsim.fit(model, panel, dtype=dtype) for dtype in (None, "float32"))
    assert_near(result.params, result.bse, exact)
    assert "float32 cannot tell Intercept" in result.message and "year" in result.message

    problem = model.bind(panel)
    found = estimators.msl(problem.log_likelihood, problem.start, problem.data, NO_DRAWS[: N // 4])
    assert found.converged
    assert_near(found.params["mean"], np.sqrt(np.diag(found.cov)), exact)
