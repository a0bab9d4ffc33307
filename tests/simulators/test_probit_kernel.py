"""The probit kernel against the probit whose utility differences carry its extra noise."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxsim.simulators import probit_kernel

MEAN = np.array([0.4, 0.0, -0.6])
CHOL = np.array([[1.0, 0, 0], [0.6, 0.9, 0], [-0.3, 0.5, 1.2]])
UNIFORMS = np.random.default_rng(0).random((20_000, 3))


def exact(j, bandwidth):
    differences = np.delete(np.eye(3) - np.eye(3)[j], j, axis=0)
    cov = differences @ CHOL @ CHOL.T @ differences.T + bandwidth**2 * np.eye(2)
    (a, _), (b, c) = np.linalg.cholesky(cov)
    first, second = -differences @ MEAN
    given = lambda e: stats.norm.pdf(e) * special.ndtr((second - b * e) / c)  # noqa: E731
    return integrate.quad(given, -12, first / a)[0]


@jax.jit
@jax.value_and_grad
def first(point, bandwidth=0.3):
    return probit_kernel(*point, UNIFORMS[:64], bandwidth=bandwidth)[0]


def test_a_single_draw_is_unbiased_for_the_noisier_probit():
    singly = jax.jit(jax.vmap(lambda u, h: probit_kernel(MEAN, CHOL, u, bandwidth=h), (0, None)))
    for bandwidth, noise in [(1.0, 1.0), (0.3, 0.3), (1e-3, 0.0)]:
        values = np.exp(singly(UNIFORMS[:, None], bandwidth))
        errors = values.mean(axis=0) - [exact(j, noise) for j in range(3)]
        # Four standard errors. The smallest bandwidth's bias against the probit is of order 1e-6.
        assert (np.abs(errors) < 4 * stats.sem(values)).all()
        assert (values.sum(axis=1) < 1 + 1e-12).all()


def test_the_gradient_matches_differences():
    rng = np.random.default_rng(0)
    v, w = rng.normal(size=3), rng.normal(size=(3, 3))
    above, below = (first((MEAN + h * v, CHOL + h * w))[0] for h in (1e-6, -1e-6))
    by_mean, by_chol = first((MEAN, CHOL))[1]
    # A central difference with this step keeps about nine digits.
    np.testing.assert_allclose(by_mean @ v + np.sum(by_chol * w), (above - below) / 2e-6, 1e-7)


def test_an_unavailable_alternative_changes_nothing():
    value, (slope, by_chol) = first((np.r_[MEAN[:2], -np.inf], CHOL))
    expected, (expected_slope, _) = first((MEAN[:2], CHOL[:2]))
    # Rounding alone.
    np.testing.assert_allclose([value, *slope], [expected, *expected_slope, 0], rtol=1e-12)
    assert np.isfinite(by_chol).all()
    assert first((np.r_[-np.inf, MEAN[1:]], CHOL))[0] == -np.inf


def test_it_follows_the_dtype_and_needs_a_positive_bandwidth():
    singles = [x.astype(np.float32) for x in (MEAN, CHOL, UNIFORMS[:64])]
    function = jax.jit(lambda h: probit_kernel(*singles, bandwidth=h))
    assert function(np.float64(0.1)).dtype == np.float32
    assert np.isnan(function(np.float64(0))).all() and np.isnan(function(np.float64(-1))).all()


@pytest.mark.parametrize(
    "shapes", [[(2,), (3, 3), (8, 3), ()], [(3,), (3, 3), (0, 3), ()], [(3,), (3, 3), (8, 3), (8,)]]
)
def test_wrong_shapes_raise(shapes):
    *arguments, bandwidth = map(np.ones, shapes)
    with pytest.raises(ValueError, match="n_alternatives"):
        probit_kernel(*arguments, bandwidth=bandwidth)
