"""The Gibbs sampler against exact truncated means, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsim.simulators import gibbs

INF = np.inf
N_DRAWS, N_SWEEPS = 4000, 10


def random_uniforms(n_dims, n_draws=N_DRAWS, n_sweeps=N_SWEEPS):
    return np.random.default_rng(0).random((n_draws, n_sweeps, n_dims))


def one_factor_chol(loadings):
    return np.linalg.cholesky(np.outer(loadings, loadings) + np.diag(1 - np.square(loadings)))


def one_factor_means(lower, upper, loadings):
    """Given the factor the elements are independent, which leaves one integral."""
    factor = np.linspace(-8, 8, 4001)[:, None]
    spread = np.sqrt(1 - loadings**2)
    a, b = (lower - loadings * factor) / spread, (upper - loadings * factor) / spread
    near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
    log_mass = near + np.log1p(-np.exp(far - near))
    excess = np.exp(stats.norm.logpdf(a) - log_mass) - np.exp(stats.norm.logpdf(b) - log_mass)
    weights = special.softmax(log_mass.sum(axis=1) - factor[:, 0] ** 2 / 2)
    return weights @ (loadings * factor + spread * excess)


def assert_mean(draws, expected, label=""):
    """The chains are independent, so a mean misses by 4.5 standard errors once in 150,000."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), 4.5 * error, label)


def assert_within(draws, lower, upper):
    assert ((lower <= draws) & (draws <= upper)).all()


def test_means_match_the_reference(reference):
    for name, case in reference("rectangles")["cases"].items():
        lower = np.array([-INF if x is None else x for x in case["lower"]], float)
        upper = np.array([INF if x is None else x for x in case["upper"]], float)
        draws = gibbs(lower, upper, one_factor_chol(case["loadings"]), random_uniforms(len(lower)))
        assert_within(draws, lower, upper)
        assert_mean(draws[:, 0], case["mean_of_first"], name)


@pytest.mark.parametrize("corr", [-0.999, -0.5, 0.5, 0.999])
def test_moments_in_a_quadrant_match_their_closed_forms(corr):
    sd = np.array([0.01, 300.0])
    chol = sd[:, None] * np.linalg.cholesky([[1, corr], [corr, 1]])
    draws = gibbs(np.zeros(2), np.full(2, INF), chol, random_uniforms(2)) / sd
    mass, root = 0.25 + np.arcsin(corr) / (2 * np.pi), np.sqrt(1 - corr**2)
    assert_mean(draws, (1 + corr) / np.sqrt(8 * np.pi) / mass)
    assert_mean(draws**2, 1 + corr * root / (2 * np.pi * mass))
    assert_mean(draws.prod(axis=1), corr + root / (2 * np.pi * mass))


HARD_LIMITS = {
    "orthant": lambda n: (np.zeros(n), np.full(n, INF)),
    "tail": lambda n: (np.full(n, 4.0), np.full(n, INF)),
    "staircase": lambda n: (np.linspace(-2, 3, n), np.full(n, INF)),
    "alternating": lambda n: (np.resize([0, -INF], n), np.resize([INF, 0], n)),
    "last_is_narrow": lambda n: (np.r_[[-INF] * (n - 1), 3], np.r_[[INF] * (n - 1), 3.01]),
}


@pytest.mark.parametrize("n_dims", [5, 50])
@pytest.mark.parametrize("limits", HARD_LIMITS.values(), ids=HARD_LIMITS)
def test_ten_sweeps_suffice_under_strong_correlation(limits, n_dims):
    lower, upper = limits(n_dims)
    loadings = np.full(n_dims, 0.995)
    draws = gibbs(lower, upper, one_factor_chol(loadings), random_uniforms(n_dims))
    assert_within(draws, lower, upper)
    assert_mean(draws, one_factor_means(lower, upper, loadings))


@pytest.mark.parametrize("chosen", [slice(0, 5), slice(2, 3)], ids=["five", "one"])
def test_independent_elements_are_drawn_by_inversion(chosen):
    lower = np.array([-INF, 1, -2, -INF, 90])[chosen]
    upper = np.array([INF, INF, 0.5, -3, 91])[chosen]
    sd = np.array([1, 0.5, 3, 1, 2])[chosen]
    uniforms = random_uniforms(len(sd))
    expected = sd * stats.truncnorm.ppf(uniforms[:, -1], lower / sd, upper / sd)
    # Rounding alone, with room for SciPy's at 45 standard deviations.
    np.testing.assert_allclose(gibbs(lower, upper, np.diag(sd), uniforms), expected, atol=1e-9)


def test_without_limits_the_draws_are_the_factor_times_the_shocks():
    chol, uniforms = 2 * one_factor_chol([0.99, -0.99, 0.5, 0.9, 0]), random_uniforms(5)
    draws = gibbs(np.full(5, -INF), np.full(5, INF), chol, uniforms)
    # Rounding, magnified by a condition number of a few hundred.
    np.testing.assert_allclose(draws, special.ndtri(uniforms[:, -1]) @ chol.T, atol=1e-10)


def test_equal_limits_condition_on_the_element():
    chol = np.linalg.cholesky([[1, 0.9], [0.9, 1]])
    draws = gibbs(np.array([0, 0.7]), np.array([INF, 0.7]), chol, random_uniforms(2))
    np.testing.assert_array_equal(draws[:, 1], 0.7)
    centre, spread = 0.9 * 0.7, np.sqrt(1 - 0.9**2)
    assert_mean(draws[:, 0], stats.truncnorm.mean(-centre / spread, INF, centre, spread))


def test_an_empty_rectangle_gives_nan():
    assert np.isnan(gibbs(np.array([0.0, 2]), np.ones(2), np.eye(2), random_uniforms(2))).all()


LOWER, UPPER = np.array([-INF, 0.3, -1, -INF, 6]), np.array([INF, INF, 0.5, -0.2, INF])
CHOL = one_factor_chol([0.8, 0.7, -0.5, 0.3, 0.6])


def along_a_line(t, lower, upper, chol):
    """A function of the draws, as every limit and every entry of the factor moves with t."""
    rng = np.random.default_rng(1)
    shift, change = (rng.normal(size=shape).astype(t.dtype) for shape in (5, (5, 5)))
    uniforms = random_uniforms(5, n_draws=4, n_sweeps=3).astype(t.dtype)
    draws = gibbs(lower + t * shift, upper + t * shift, chol + t * np.tril(change), uniforms)
    return jnp.sin(draws).sum()


@jax.jit
def value_slope_curvature(t, *rectangle):
    both = jax.value_and_grad(lambda t: along_a_line(t, *rectangle))
    (value, slope), (_, curvature) = jax.jvp(both, (t,), (jnp.ones_like(t),))
    return jnp.array([value, slope, curvature])


@pytest.mark.parametrize(
    "rectangle",
    [
        (LOWER, UPPER, CHOL),
        (LOWER, UPPER, np.eye(5)),
        (np.full(5, -INF), np.full(5, INF), CHOL),
        (LOWER, np.array([INF, 0.3, 0.5, -0.2, INF]), CHOL),
    ],
    ids=["mixed", "independent", "unlimited", "pinned"],
)
def test_derivatives_match_finite_differences(rectangle):
    at, above, below = (value_slope_curvature(np.float64(t), *rectangle) for t in (0, 1e-6, -1e-6))
    assert np.isfinite(at).all()
    # A central difference with this step keeps about eight digits.
    np.testing.assert_allclose(at[1:], (above - below)[:2] / 2e-6, rtol=1e-5)


def test_float32_follows_float64():
    arguments = [x.astype(np.float32) for x in (LOWER, UPPER, CHOL, random_uniforms(5))]
    single = gibbs(*arguments)
    assert single.dtype == np.float32
    assert_within(single, *arguments[:2])
    # Fifty moves each lose some of seven digits, and more where a uniform is next to one.
    np.testing.assert_allclose(single, gibbs(*(x.astype(float) for x in arguments)), atol=1e-3)


def test_the_program_does_not_grow_with_dimensions_or_sweeps():
    def n_operations(n_dims, n_sweeps):
        arguments = np.zeros(n_dims), np.ones(n_dims), np.eye(n_dims)
        lowered = jax.jit(gibbs).lower(*arguments, random_uniforms(n_dims, 8, n_sweeps))
        return lowered.as_text().count("stablehlo.")

    # Unrolling either loop would multiply the count.
    assert n_operations(50, 100) < 1.1 * n_operations(5, 4)


@pytest.mark.parametrize(
    "shapes",
    [
        [(3,), (3,), (3, 3), (8, 3)],
        [(3,), (3,), (3, 3), (8, 4, 2)],
        [(3,), (3,), (3, 3), (8, 0, 3)],
        [(3,), (2,), (3, 3), (8, 4, 3)],
        [(3,), (3,), (3,), (8, 4, 3)],
        [(), (), (), (8, 4)],
    ],
)
def test_wrong_shapes_raise(shapes):
    with pytest.raises(ValueError, match="n_sweeps"):
        gibbs(*map(np.ones, shapes))
