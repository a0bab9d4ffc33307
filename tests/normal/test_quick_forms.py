"""The private forms that the kernels use because they are quick, against mpmath."""

import jax
import mpmath
import numpy as np
from numpy.testing import assert_allclose

from jaxsim import normal
from jaxsim.simulators import with_two_derivatives

EPS = np.finfo(float).eps


def test_the_exponential_is_right_to_rounding_and_vanishes_far_below():
    x = np.append(np.random.default_rng(0).uniform(-707, 708, 2000), [0, 1e-300, -1e-9])
    with mpmath.workdps(30):
        exact = [float(mpmath.exp(one)) for one in x]
    for found in jax.jit(lambda x: with_two_derivatives(normal.bounded_exp, x))(x):
        # A sum, a difference and a quotient each round once.
        assert_allclose(found, exact, rtol=3 * EPS)
    edges = jax.jit(normal.bounded_exp)(np.array([-np.inf, -1e300, -710, np.nan]))
    np.testing.assert_array_equal(edges, [0, 0, 0, np.nan])


def test_the_log_cdf_and_its_two_derivatives():
    x = np.append(np.linspace(-30, 8, 77), [-1e4, -200])
    with mpmath.workdps(60):
        exact = [
            [mpmath.diff(lambda t: mpmath.log(mpmath.ncdf(t)), one, k) for one in x]
            for k in range(3)
        ]
    found = jax.jit(lambda x: with_two_derivatives(lambda x: normal.log_cdf_terms(x)[0], x))(x)
    # The density takes x² rounding units from its exponent. Near zero, a log is good to one unit.
    assert_allclose(found, np.array(exact, float), rtol=100 * EPS, atol=EPS)


def test_the_logarithm_is_right_to_rounding_with_its_two_derivatives():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-300, 300, 1000)), rng.uniform(0.5, 2, 1000), 1 + EPS, 2**0.5]
    with mpmath.workdps(30):
        exact = [float(mpmath.log(one)) for one in x]
    value, slope, curvature = jax.jit(lambda x: with_two_derivatives(normal.positive_log, x))(x)
    # The power's logarithm and the sum each round once, and may cancel by half.
    assert_allclose(value, exact, rtol=2 * EPS)
    # The approximant's error is of order 17, so each derivative multiplies it by about 50.
    assert_allclose(slope, 1 / x, rtol=10 * EPS)
    assert_allclose(curvature, -1 / x**2, rtol=500 * EPS)
    assert normal.positive_log(np.array(1.0)) == 0
