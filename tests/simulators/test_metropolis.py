"""Metropolis–Hastings against known moments. Estimates are held to four standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim.simulators import metropolis

CHOL = np.array([[1.5, 0], [0.7, 1.3]])
UNIFORMS = np.random.default_rng(0).random((400, 300, 3))


def orthant(x):
    """Standard normals of correlation one half, both positive. It is NaN elsewhere."""
    return -(x @ x - x[0] * x[1]) / 1.5 + 0 * jnp.log(x.min())


@pytest.mark.parametrize("independent", [False, True])
def test_chains_find_the_restricted_mean_from_outside_the_support(independent):
    @jax.jit
    def run(uniforms):
        chains = metropolis(orthant, [-0.1, 0.5], CHOL, uniforms, independent=independent)
        return chains, chains.estimate(lambda x: x, burn_in=100)

    chains, (mean, error) = run(UNIFORMS)
    assert (np.abs(mean - 2.25 / np.sqrt(2 * np.pi)) < 4 * error).all() and (error < 0.02).all()
    by_chain = np.asarray(chains.draws)[:, 100:].mean(axis=1)
    # Rounding alone.
    np.testing.assert_allclose([mean, error], [by_chain.mean(0), stats.sem(by_chain)], rtol=1e-10)


def test_a_random_walk_accepts_at_the_known_rate():
    # From a standard normal, steps of standard deviation s are accepted at (2 / π) arctan(2 / s).
    starts = np.random.default_rng(1).normal(size=(400, 1))
    run = jax.jit(lambda u: metropolis(lambda x: -x @ x / 2, starts, [[2.0]], u).acceptance)
    rates = np.asarray(run(UNIFORMS[..., :2]))
    assert abs(rates.mean() - 0.5) < 4 * stats.sem(rates)


def test_independent_proposals_from_the_density_itself_are_all_accepted():
    precision = np.linalg.inv(CHOL @ CHOL.T)
    density = lambda x: -(x - 1) @ precision @ (x - 1) / 2  # noqa: E731
    run = jax.jit(lambda u: metropolis(density, np.ones(2), CHOL, u, independent=True))
    np.testing.assert_allclose(run(UNIFORMS[:4]).acceptance, 1, rtol=1e-15)


def test_the_accelerated_estimate_removes_the_bias_of_a_distant_start():
    @jax.jit
    def run(uniforms):
        chains = metropolis(lambda x: -x @ x / 2, [8.0], [[2.0]], uniforms)
        return [chains.estimate(lambda x: x[0], accelerated=flag) for flag in (False, True)]

    (plain, plain_error), (mean, error) = run(UNIFORMS[..., :2])
    assert abs(mean) < 4 * error < plain and plain > 10 * plain_error


def test_it_follows_the_dtype_and_one_chain_has_no_standard_error():
    singles = [x.astype(np.float32) for x in (np.ones(2), CHOL, UNIFORMS[:1, :9])]
    run = jax.jit(lambda *args: metropolis(orthant, *args).estimate(lambda x: x[0] > 1))
    mean, error = run(*singles)
    assert mean.dtype == error.dtype == np.float32 and 0 <= mean <= 1 and np.isnan(error)


def test_wrong_shapes_raise():
    start, u = np.ones(2), UNIFORMS[:2, :3]
    for args in [(start, CHOL, u[0]), (start, CHOL, u[..., :2]), (np.ones((3, 2)), CHOL, u)]:
        with pytest.raises(ValueError, match="n_chains"):
            metropolis(orthant, *args)
    with pytest.raises(ValueError, match="scalar"):
        jax.eval_shape(lambda: metropolis(jnp.log, start, CHOL, u))
    chains = jax.eval_shape(lambda: metropolis(orthant, start, CHOL, u))
    for options in [{"burn_in": 3}, {"burn_in": -1}, {"accelerated": True}]:
        with pytest.raises(ValueError, match="burn-in"):
            chains.estimate(jnp.sum, **options)
