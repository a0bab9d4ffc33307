import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxsim import simulators

RNG = np.random.default_rng(0)
MEAN, LOADINGS = RNG.normal(size=(3, 4)), RNG.normal(size=(3, 4, 1))
CHOICES = np.array([0, 3, 1])
GRID = ((np.arange(20_000) + 0.5) / 20_000)[:, None]


def test_it_matches_quadrature_and_ignores_what_is_unavailable():
    available = np.ones((3, 4), bool)
    available[:, 2] = False

    def integrand(e):
        p = special.softmax(np.where(available, MEAN + LOADINGS[..., 0] * e, -np.inf), axis=1)
        return p[np.arange(3), CHOICES].prod() * stats.norm.pdf(e)

    def value(mean):
        return simulators.mixed_logit(mean, LOADINGS, CHOICES, GRID, available=available)

    spoilt = np.where(available, MEAN, np.nan)
    # The midpoint rule's error is of the order of one cell's weight in the tails.
    np.testing.assert_allclose(
        value(spoilt), np.log(integrate.quad(integrand, -9, 9)[0]), atol=2e-5
    )
    assert np.isfinite(jax.hessian(value)(spoilt)).all()


def test_five_hundred_cases_do_not_underflow():
    value = simulators.mixed_logit(
        np.full((500, 9), 1e3), np.zeros((500, 9, 1)), np.zeros(500, int), GRID[::1000]
    )
    np.testing.assert_allclose(value, -500 * np.log(9), rtol=1e-12)


def test_wrong_shapes_raise():
    with pytest.raises(ValueError, match="one unit"):
        simulators.mixed_logit(MEAN, LOADINGS, CHOICES, np.ones((5, 2)) / 2)
