"""Control variates for the mean of exp(u), which is e − 1."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsim.simulators import control_variates

UNIFORMS = np.random.default_rng(0).random(200_000)
repeated = jax.jit(jax.vmap(control_variates))


def test_it_is_unbiased_with_the_fewest_draws():
    u = UNIFORMS.reshape(-1, 8)
    estimates = np.asarray(repeated(np.exp(u), u[..., None] - 0.5))
    # Four standard errors. One regression on all eight draws is off by about 0.007.
    assert abs(estimates.mean() - (np.e - 1)) < 4 * stats.sem(estimates) < 0.004


def test_the_variance_is_what_the_control_leaves_unexplained():
    u = UNIFORMS.reshape(1000, 200)
    left = (np.e**2 - 1) / 2 - (np.e - 1) ** 2 - 12 * ((3 - np.e) / 2) ** 2
    # A variance from 1,000 estimates has a standard error of 4.5%, and fitting slopes adds 2%.
    assert 0.82 < np.var(repeated(np.exp(u), u[..., None] - 0.5)) * 200 / left < 1.2


def test_linear_values_are_exact_with_collinear_constant_and_badly_scaled_controls():
    a, b = UNIFORMS[:82].reshape(2, 41) - 0.5
    controls = np.c_[1e-9 * a, 1e9 * b, a + b, 0 * a]
    found = jax.jit(control_variates)(np.c_[2 + a, 3 - a + 4 * b], controls)
    # The ridge shrinks the slopes by 1.5e-8.
    np.testing.assert_allclose(found, [2, 3], rtol=1e-7)


def test_the_gradient_matches_differences_and_the_dtype_is_kept():
    u = UNIFORMS[:20]
    function = jax.jit(
        jax.value_and_grad(lambda p: control_variates(p**u, (u**p - 1 / (p + 1))[:, None]))
    )
    expected = (function(2 + 1e-6)[0] - function(2 - 1e-6)[0]) / 2e-6
    # A central difference with this step keeps about nine digits.
    np.testing.assert_allclose(function(2.0)[1], expected, rtol=1e-7)
    single = u.astype(np.float32)
    assert jax.eval_shape(control_variates, single, single[:, None]).dtype == np.float32


@pytest.mark.parametrize("shapes", [[(9,), (9,)], [(9,), (8, 1)], [(9,), (9, 2)], [(), (9, 1)]])
def test_wrong_shapes_raise(shapes):
    with pytest.raises(ValueError, match="n_controls"):
        control_variates(*map(np.ones, shapes))
