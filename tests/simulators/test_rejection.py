"""The samplers that repeat trials until one is accepted. Means are held to four standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim.errors import Status
from jaxsim.simulators import accept_reject, inverse_probability, rejection

# With a correlation of one half, this orthant holds a third of the probability.
LOWER, UPPER = np.zeros(2), np.full(2, np.inf)
CHOL = np.linalg.cholesky([[1, 0.5], [0.5, 1]])
ORTHANT_MEAN = 1.5 / (2 * np.sqrt(2 * np.pi)) * 3
# All 60 trials of some draw miss with probability 10,000 × (2/3)^60 = 3e-7.
UNIFORMS = np.random.default_rng(0).random((10_000, 60, 2))
count_singly = jax.jit(jax.vmap(lambda u: inverse_probability(LOWER, UPPER, CHOL, u[None])))


def assert_mean(values, expected):
    values = np.asarray(values, float)
    assert (np.abs(values.mean(axis=0) - expected) < 4 * stats.sem(values)).all()


@jax.jit
def beta(uniforms, bound=4 / 27):
    """Beta(3, 2) from uniform proposals. x² (1 − x) is at most 4 / 27."""
    return rejection(lambda u: u[0], lambda x: jnp.log(x * x * (1 - x) / bound), uniforms)


def test_accept_reject_draws_have_the_restricted_mean():
    draws, status = jax.jit(accept_reject)(LOWER, UPPER, CHOL, UNIFORMS)
    assert (status == Status.CONVERGED).all() and (draws >= 0).all()
    assert_mean(draws, ORTHANT_MEAN)


def test_accept_reject_marks_the_draws_that_run_out_and_the_rest_stay_exact():
    draws, status = map(np.asarray, jax.jit(accept_reject)(LOWER, UPPER, CHOL, UNIFORMS[:, :2]))
    failed = status == Status.OUT_OF_UNIFORMS
    assert_mean(failed, (2 / 3) ** 2)
    assert np.isnan(draws[failed]).all() and (status[~failed] == 0).all()
    assert_mean(draws[~failed], ORTHANT_MEAN)


def test_failed_draws_and_infinite_limits_leave_the_gradient_finite():
    def total(lower, upper, chol):
        draws, status = accept_reject(lower, upper, chol, UNIFORMS[:20, :1])
        count, _ = inverse_probability(lower, upper, chol, UNIFORMS[:20, :1])
        return count * jnp.where(status[:, None] == 0, draws, 0).sum()

    value, slopes = jax.jit(jax.value_and_grad(total, (0, 1, 2)))(LOWER, UPPER, CHOL)
    assert not np.any(slopes[0]) and not np.any(slopes[1])
    # The accepted draws are linear in chol, so only rounding separates these.
    np.testing.assert_allclose(np.sum(slopes[2] * CHOL), value, rtol=1e-12)


def test_one_count_of_trials_is_unbiased_for_the_reciprocal():
    counts, status = count_singly(UNIFORMS)
    assert (status == Status.CONVERGED).all()
    assert_mean(counts, 3)
    assert_mean((counts - 3) ** 2, 6)


def test_a_count_that_runs_out_says_so_and_falls_short_as_stated():
    counts, status = count_singly(UNIFORMS[:, :3])
    assert_mean(status == Status.OUT_OF_UNIFORMS, (2 / 3) ** 3)
    assert_mean(counts, 3 * (1 - (2 / 3) ** 3))
    mean, status = jax.jit(inverse_probability)(LOWER, UPPER, CHOL, UNIFORMS[:, :3])
    assert status == Status.OUT_OF_UNIFORMS and mean == pytest.approx(np.mean(counts))


def test_rejection_draws_have_the_moments_of_the_target():
    draws, status = beta(UNIFORMS)
    assert (status == Status.CONVERGED).all()
    assert_mean(np.c_[draws, draws**2], [3 / 5, 2 / 5])


def test_rejection_reports_running_out_and_a_bound_that_is_too_small():
    draws, status = beta(UNIFORMS, 4.0)
    # A trial is accepted with probability B(3, 2) / 4 = 1 / 48.
    assert_mean(status == Status.OUT_OF_UNIFORMS, (47 / 48) ** 60)
    assert (np.isnan(draws) == (status != 0)).all()
    draws, status = beta(UNIFORMS, 0.1)
    assert (status == Status.UNBOUNDED).all() and np.isnan(draws).all()


def test_rejected_proposals_that_are_nan_stay_out_of_the_gradient():
    def total(shift):
        return rejection(lambda u: jnp.sqrt(u - shift), lambda x: 0 * x[0], UNIFORMS[:8])[0].sum()

    assert np.isfinite(jax.jit(jax.value_and_grad(total))(0.5)).all()


def test_they_follow_the_dtype():
    singles = [x.astype(np.float32) for x in (LOWER, UPPER, CHOL, UNIFORMS[:4])]
    assert jax.eval_shape(accept_reject, *singles)[0].dtype == np.float32
    assert jax.eval_shape(inverse_probability, *singles)[0].dtype == np.float32
    assert jax.eval_shape(beta, singles[-1])[0].dtype == np.float32


@pytest.mark.parametrize("shape", [(4, 2), (4, 0, 2), (4, 3, 1)])
def test_wrong_shapes_raise(shape):
    for function in (accept_reject, inverse_probability):
        with pytest.raises(ValueError, match="n_trials"):
            function(LOWER, UPPER, CHOL, np.ones(shape))
    with pytest.raises(ValueError, match="n_trials"):
        beta(np.ones(shape))


def test_an_acceptance_that_is_not_a_scalar_raises():
    with pytest.raises(ValueError, match="scalar"):
        jax.eval_shape(lambda u: rejection(lambda u: u, jnp.log, u), UNIFORMS[:2])
