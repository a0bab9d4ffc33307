"""The simulators of a rectangle's probability other than GHK, against quadrature."""

import functools
import itertools

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, special, stats

from jaxsim import simulators

INF = np.inf
# The correlations' largest eigenvalue is 1.6: below two, importance weights have a variance.
LOADINGS, SD = np.array([[0.6], [-1.0], [0.3]]), np.array([0.8, 1.7, 0.45])
CHOL = np.linalg.cholesky(LOADINGS @ LOADINGS.T + np.diag(SD**2))
LIMITS = {
    "orthant": ([0.3, -INF, -0.2], [INF, 0.5, INF]),
    "box": ([-1, -0.5, 0.1], [0.5, 3, 0.8]),
    "mixed": ([-INF, -1, -INF], [0.4, 2, INF]),
    "unlimited": ([-INF, -1e300, -INF], [INF, INF, 1e30]),
}
EXTREMES = {
    "remote": ([-INF, 90, -1e30], [-45, INF, 1e300]),
    "narrow": ([7, -1, -2], [7.001, -0.9999999, 9]),
    "empty": ([1, INF, 0], [0, INF, 1]),
}
SMOOTH = ["importance", "stern", "parabolic_cylinder", "factor_analytic"]
N = 20_000
UNIFORMS = np.random.default_rng(0).random((N, 3))


def exact(lower, upper):
    def given(factor):
        a, b = ((np.array(limit) - LOADINGS[:, 0] * factor) / SD for limit in (lower, upper))
        return np.prod(special.ndtr(b) - special.ndtr(a)) * np.exp(-(factor**2) / 2)

    return integrate.quad(given, -12, 12, epsabs=0, epsrel=1e-11)[0] / np.sqrt(2 * np.pi)


def arguments(name, limits):
    spread = (LOADINGS, SD) if name == "factor_analytic" else (CHOL,)
    return *(np.array(limit, float) for limit in limits), *spread


def columns(name, uniforms):
    return uniforms[..., :1] if name == "factor_analytic" else uniforms


@functools.cache
def compiled_singly(name):
    return jax.jit(lambda args, u: jax.vmap(lambda u: getattr(simulators, name)(*args, u[None]))(u))


def single_draws(name, args):
    """N simulated probabilities, of one draw each."""
    return np.exp(compiled_singly(name)(args, columns(name, UNIFORMS)))


@pytest.mark.parametrize("name", ["frequency", *SMOOTH])
def test_a_single_draw_is_unbiased(name):
    for label, limits in LIMITS.items():
        if (name, label) == ("importance", "unlimited"):
            continue  # The weights have no fourth moment, so their standard error is unreliable.
        values = single_draws(name, arguments(name, limits))
        # Four standard errors, and rounding where the simulator is exact.
        assert abs(values.mean() - exact(*limits)) < 4 * stats.sem(values) + 1e-12, label
        # The test can see a bias of a tenth.
        assert 4 * stats.sem(values) < 0.1 * exact(*limits), label


@pytest.mark.parametrize("name", ["frequency", "stern", "factor_analytic"])
def test_the_orthants_sum_to_one_in_every_draw(name):
    total = 0
    for above in itertools.product([False, True], repeat=3):
        limits = np.where(above, 0.2, -INF), np.where(above, INF, 0.2)
        total += single_draws(name, arguments(name, limits))
    # Rounding alone.
    np.testing.assert_allclose(total, 1, rtol=1e-12)


def test_importance_is_exact_for_independent_elements():
    lower, upper = np.array(LIMITS["mixed"])
    expected = np.prod(special.ndtr(upper / SD) - special.ndtr(lower / SD))
    # Rounding alone. A negative diagonal gives the same distribution.
    found = single_draws("importance", (lower, upper, np.diag(SD * [1, -1, 1])))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_stern_leaves_little_to_draw_when_elements_are_independent():
    lower, upper = np.zeros(3), np.full(3, INF)
    values = single_draws("stern", (lower, upper, np.diag([0.01, 1, 100])))
    # 2% of each variance is drawn, so each of three factors varies by 2 φ(0) √0.02 = 11%.
    assert values.std() / values.mean() < 0.22


@pytest.mark.parametrize("n_dims", [1, 2, 20])
def test_the_integral_along_a_ray_matches_adaptive_quadrature(n_dims):
    # In one dimension the simulator is exact. Otherwise equal elements and equal uniforms give the
    # diagonal ray, whose weight is the sphere's area times the integral along it.
    chol, u = np.eye(n_dims), np.full((1, n_dims), 0.7)
    one = jax.jit(lambda a, b: simulators.parabolic_cylinder(a + 0 * u[0], b + 0 * u[0], chol, u))
    cases = [(a, INF) for a in (-30.0, -3.0, -0.5, 0.0, 1.0, 6.0, 30.0)]
    for lower, upper in [*cases, (-1.0, 1.0), (5.0, 5.01), (-9.0, 9.0), (2.0, 8.0)]:
        origin = lower if upper == INF else stats.truncnorm.median(lower, upper)
        root = np.sqrt(n_dims)
        rho = np.r_[0, np.geomspace(1e-9, min(upper - origin, 60) * root, 200_001)][1:]
        logs = (n_dims - 1) * np.log(rho) + n_dims * stats.norm.logpdf(origin + rho / root)
        radial = logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=rho))
        area = np.log(2) + n_dims / 2 * np.log(np.pi) - special.gammaln(n_dims / 2)
        expected = radial + area - n_dims * np.log(2) * (upper == INF)
        if n_dims == 1:
            expected = stats.norm.logpdf(origin) - stats.truncnorm.logpdf(origin, lower, upper)
        # The rule leaves out 1e-9 of the integral, and has an error of that order itself.
        np.testing.assert_allclose(one(lower, upper), expected, rtol=0, atol=2e-8)


@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives_are_finite_and_match_differences_even_inside_a_scan(name):
    _, unravel = ravel_pytree(arguments(name, LIMITS["box"]))
    uniforms = columns(name, UNIFORMS[:16].reshape(2, 8, 3))

    def total(x):
        return jax.lax.map(lambda u: getattr(simulators, name)(*unravel(x), u), uniforms).sum()

    derivatives = jax.jit(lambda x, v: jax.jvp(jax.value_and_grad(total), (x,), (v,)))
    points = {label: arguments(name, limits) for label, limits in (LIMITS | EXTREMES).items()}
    if name == "stern":
        # Equal correlations repeat the smallest eigenvalue.
        points["tied"] = (*points["orthant"][:2], np.linalg.cholesky(np.eye(3) + 1))
    for label, point in points.items():
        x = np.concatenate([np.ravel(part) for part in point])
        v = np.random.default_rng(0).normal(size=len(x))
        (value, gradient), (_, curvature) = derivatives(x, v)
        assert np.isfinite(gradient).all() and np.isfinite(curvature).all(), label
        if label == "empty":
            assert value == -INF and (gradient == 0).all()
        elif label in EXTREMES:
            assert np.isfinite(value), label
        else:
            above, below = (derivatives(x + step * v, v)[0] for step in (1e-6, -1e-6))
            for found, high, low in zip((gradient @ v, curvature), above, below, strict=True):
                # Differences keep nine digits, and parabolic_cylinder's quadrature about seven.
                tolerance = 1e-6 * max(1, np.abs(found).max())
                np.testing.assert_allclose(found, (high - low) / 2e-6, 0, tolerance, err_msg=label)


@pytest.mark.parametrize("name", ["frequency", *SMOOTH])
def test_float32_stays_float32_and_close(name):
    singles = [x.astype(np.float32) for x in arguments(name, LIMITS["mixed"])]
    function = jax.jit(jax.value_and_grad(lambda args, u: getattr(simulators, name)(*args, u)))
    value, slopes = function(singles, columns(name, UNIFORMS[:64]).astype(np.float32))
    assert value.dtype == np.float32 and all(np.isfinite(slope).all() for slope in slopes)
    expected = np.log(single_draws(name, arguments(name, LIMITS["mixed"]))[:64].mean())
    # The normal functions keep about five digits in float32.
    np.testing.assert_allclose(value, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["frequency", *SMOOTH])
def test_wrong_shapes_raise(name):
    good = [*arguments(name, LIMITS["box"]), columns(name, UNIFORMS[:4])]
    bad = [[*good[:k], good[k][..., 1:], *good[k + 1 :]] for k in range(len(good))]
    for args in [*bad, [*good[:-1], good[-1][:0]], [*good[:-1], good[-1][0]]]:
        with pytest.raises(ValueError, match=f"{name} takes one rectangle"):
            jax.eval_shape(getattr(simulators, name), *args)
