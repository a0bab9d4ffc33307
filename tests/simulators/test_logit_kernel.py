"""The logit kernel against the probit probabilities that it smooths."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsim.simulators import logit_kernel

MEAN = np.array([0.4, 0.0, -0.6])
CHOL = np.array([[1.0, 0, 0], [0.6, 0.9, 0], [-0.3, 0.5, 1.2]])
UNIFORMS = stats.qmc.Sobol(3, rng=0).random_base2(16) + 2.0**-31


def probit_probabilities():
    def of(j):
        differences = np.delete(np.eye(3) - np.eye(3)[j], j, axis=0)
        factor = differences @ CHOL
        return stats.multivariate_normal.cdf(-differences @ MEAN, cov=factor @ factor.T)

    return np.array([of(j) for j in range(3)])


def test_it_tends_to_the_probit_as_the_bandwidth_shrinks():
    exact = probit_probabilities()
    errors = [
        np.abs(np.exp(logit_kernel(MEAN, CHOL, UNIFORMS, bandwidth=h)) - exact).max()
        for h in (1.0, 0.2, 0.1, 1e-3)
    ]
    assert errors == sorted(errors, reverse=True)
    # The bias is of second order, so halving the bandwidth divides it by nearly four.
    assert 3 < errors[1] / errors[2] < 5
    # What remains is the error of counting 2^16 Sobol points in a wedge, of order R^(-2/3) = 6e-4.
    assert errors[-1] < 6e-4


def test_without_normal_errors_it_is_a_logit():
    actual = logit_kernel(MEAN, np.zeros((3, 1)), UNIFORMS[:8, :1], bandwidth=0.5)
    np.testing.assert_allclose(actual, special.log_softmax(MEAN / 0.5), rtol=1e-13)


def test_a_hopeless_alternative_keeps_a_finite_logarithm_and_derivatives():
    def last(mean):
        return logit_kernel(mean, CHOL, UNIFORMS[:64], bandwidth=1e-3)[-1]

    mean = np.array([0, 0, -100.0])
    assert -np.inf < last(mean) < -1e4
    assert np.isfinite(jax.jit(jax.hessian(last))(mean)).all()
    # So far behind, the log probability is the shortfall over the bandwidth.
    np.testing.assert_allclose(jax.grad(last)(mean)[-1], 1e3, rtol=1e-9)


def test_an_unavailable_alternative_changes_nothing():
    def first(mean, chol):
        return logit_kernel(mean, chol, UNIFORMS[:64], bandwidth=0.3)[0]

    mean = np.r_[MEAN[:2], -np.inf]
    assert logit_kernel(mean, CHOL, UNIFORMS[:64], bandwidth=0.3)[2] == -np.inf
    value, slope = jax.value_and_grad(first)(mean, CHOL)
    expected_value, expected_slope = jax.value_and_grad(first)(MEAN[:2], CHOL[:2])
    # Rounding alone.
    np.testing.assert_allclose([value, *slope], [expected_value, *expected_slope, 0], rtol=1e-12)


def test_it_follows_the_dtype_and_sums_to_one():
    arguments = (x.astype(np.float32) for x in (MEAN, CHOL, UNIFORMS[:64]))
    actual = logit_kernel(*arguments, bandwidth=np.float64(0.1))
    assert actual.dtype == np.float32
    # A few units of float32 rounding.
    np.testing.assert_allclose(np.exp(actual).sum(), 1, rtol=1e-6)


@pytest.mark.parametrize("bandwidth", [0.0, -0.1])
def test_a_bandwidth_that_is_not_positive_gives_nan(bandwidth):
    assert np.isnan(logit_kernel(MEAN, CHOL, UNIFORMS[:64], bandwidth=bandwidth)).all()


@pytest.mark.parametrize(
    "shapes",
    [
        [(2,), (3, 3), (8, 3), ()],
        [(3,), (3, 3), (8, 2), ()],
        [(3,), (3, 3), (3,), ()],
        [(3,), (3, 3), (0, 3), ()],
        [(3,), (3, 3), (8, 3), (8,)],
    ],
)
def test_wrong_shapes_raise(shapes):
    *arguments, bandwidth = map(np.ones, shapes)
    with pytest.raises(ValueError, match="n_alternatives"):
        logit_kernel(*arguments, bandwidth=bandwidth)
