import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import draws, estimators, normal
from jaxsim.errors import Status

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(500, 3))
NOISE = RNG.normal(size=500) * (1 + Z[:, 0] ** 2)
X = Z.sum(axis=1) + NOISE
Y = 2 * X + NOISE
NO_DRAWS = np.zeros((500, 1, 0))


def instrumental(slope, unit, uniforms):
    z, x, y = unit
    return z * (y - slope * x)


def linear_gmm(matrix):
    zx = Z.T @ X
    return zx @ matrix @ (Z.T @ Y) / (zx @ matrix @ zx)


def variance(slope):
    moments = Z * (Y - slope * X)[:, None]
    return moments.T @ moments


def test_two_steps_and_the_j_statistic_match_the_linear_formulas():
    found = estimators.msm(instrumental, 0.0, (Z, X, Y), NO_DRAWS)
    matrix = np.linalg.inv(variance(linear_gmm(np.diag(1 / np.diag(variance(0))))))
    slope, zx = linear_gmm(matrix), Z.T @ X
    gap = Z.T @ (Y - slope * X)
    sandwich = zx @ matrix @ variance(slope) @ matrix @ zx / (zx @ matrix @ zx) ** 2
    ours = [found.params, found.j_statistic, found.cov[0, 0]]
    np.testing.assert_allclose(ours, [slope, gap @ matrix @ gap, sandwich], rtol=1e-9)


def test_a_given_weighting_and_the_derivative_in_the_data():
    matrix = np.linalg.inv(Z.T @ Z)

    def slope(y):
        return estimators.msm(instrumental, 0.0, (Z, X, y), NO_DRAWS, weighting=matrix).params

    value, gradient = jax.value_and_grad(slope)(Y)
    fitted = Z @ matrix @ Z.T @ X
    np.testing.assert_allclose(
        [value, *gradient], [linear_gmm(matrix), *fitted / (fitted @ X)], rtol=1e-8
    )


def test_a_score_that_jumps_needs_its_smooth_twin_and_doubles_the_variance():
    n = 20_000
    y = (RNG.normal(size=n) < 0.3) * 1.0
    uniforms = draws.Stream(jax.random.key(0), n, 1, 1, method="random")

    def frequency(params, y, u):
        return {"mean": y - jnp.mean(normal.quantile(u) < params["mean"])}

    def smooth(params, y, u):
        return {"mean": y - normal.cdf(params["mean"])}

    assert estimators.mss(frequency, {"mean": 0.0}, y, uniforms).status == Status.SINGULAR
    found = estimators.mss(frequency, {"mean": 0.0}, y, uniforms, smooth=smooth)
    exact = stats.norm.ppf(y.mean())
    efficient = y.var() / stats.norm.pdf(exact) ** 2 / n
    assert found.converged and abs(found.params["mean"] - exact) < 4 * np.sqrt(efficient)
    # One draw gives the factor 1 + 1 / R = 2. The variance itself is estimated to about 1%.
    assert float(found.cov[0, 0]) == pytest.approx(2 * efficient, rel=0.04)
