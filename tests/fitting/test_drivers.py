"""`fit` beside the estimators on arrays: the same uniforms and options give the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulated as s
from jax.flatten_util import ravel_pytree
from samples import choice_data, choice_frame
from scipy import stats

import jaxsim
from jaxsim import MSM, Indirect, draws, estimators, normal
from jaxsim.fitting.request._uniforms import key_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.SimulationWarning")

N = 400
DATA = s.lognormal_data(np.random.default_rng(0), N)
UNIFORMS = np.random.default_rng(1).random((N, 4, 1))
START = {"a": 0.1, "b": 0.4, "sigma": 0.5}


def flat(params):
    return np.asarray(ravel_pytree(params)[0])


def assert_agree(result, estimate, *, errors=1e-6):
    """Both solve one problem, and stop within a millionth of a standard error of its answer."""
    assert result.converged and estimate.converged
    np.testing.assert_allclose(result.params, flat(estimate.params), rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.bse, np.sqrt(np.diag(estimate.cov)), rtol=0, atol=errors)


def mixed_logit(kind="normal", n_people=150):
    data = choice_data(choice_frame(0, n_people, 5, sd=(1, 0, 0), ragged=True))
    model = jaxsim.MixedLogit("a + b", random={"a": kind})
    problem = model.bind(data)
    return model, data, (problem.log_likelihood, problem.start, problem.data)


@pytest.mark.parametrize("cov", ["robust", "hessian", "opg"])
def test_likelihood(cov):
    (model, data, parts), uniforms = mixed_logit(), UNIFORMS[:150]
    result, estimate = (
        jaxsim.fit(model, data, draws=uniforms, cov=cov),
        estimators.msl(*parts, uniforms, cov=cov),
    )
    assert_agree(result, estimate)
    assert result.llf == pytest.approx(-float(estimate.objective), abs=1e-6)


MATRIX = np.diag([1.0, 2, 3, 4, 5]) + 0.1
WEIGHTINGS = ["optimal", "diagonal_at_start", "diagonal_two_step", "identity", MATRIX]


@pytest.mark.parametrize(
    ("weighting", "centered", "cluster"),
    [
        *((weighting, True, None) for weighting in WEIGHTINGS),
        ("optimal", False, None),
        ("optimal", False, np.arange(N) // 4),
        ("diagonal_two_step", True, np.arange(N) // 4),
    ],
)
def test_overidentified_moments(weighting, centered, cluster):
    options = {"weighting": weighting, "centered": centered}
    method = MSM(**options)
    result = jaxsim.fit(
        s.CROSS_SECTION, DATA, start=START, draws=UNIFORMS, method=method, cluster=cluster
    )
    estimate = estimators.msm(
        s.lognormal_moments, START, DATA, UNIFORMS, cluster=cluster, **options
    )
    assert_agree(result, estimate)
    if estimate.j_statistic is not None:
        assert result.j_test.statistic == pytest.approx(float(estimate.j_statistic), rel=1e-5)


def test_diagonal_keeps_each_driver_s_meaning():
    def by_fit(weighting):
        method = MSM(weighting=weighting)
        return jaxsim.fit(s.CROSS_SECTION, DATA, start=START, draws=UNIFORMS, method=method).params

    def on_arrays(weighting):
        parts = s.lognormal_moments, START, DATA, UNIFORMS
        return flat(estimators.msm(*parts, weighting=weighting).params)

    np.testing.assert_array_equal(by_fit("diagonal"), by_fit("diagonal_two_step"))
    np.testing.assert_array_equal(on_arrays("diagonal"), on_arrays("diagonal_at_start"))
    assert np.abs(by_fit("diagonal") - on_arrays("diagonal")).max() > 1e-5


def test_scores():
    model, data, (function, start, arrays) = mixed_logit()
    result = jaxsim.fit(model, data, method="mss", n_draws=64, adapt=False)
    # These are the uniforms of the score's numerator and of its denominator.
    uniforms = np.hstack([draws.uniforms(key_of(0, 100 + k), 150, 64, 1) for k in range(2)])

    def score(params, unit, uniforms):
        value, slope = jax.value_and_grad(function)(params, unit, uniforms[:64])
        return jnp.exp(value - function(params, unit, uniforms[64:])) * ravel_pytree(slope)[0]

    # `fit` takes the Jacobian from the likelihood's Hessian, which has other simulation noise.
    assert_agree(
        result, estimators.mss(score, start, arrays, uniforms), errors=0.03 * result.bse.max()
    )


@pytest.mark.parametrize("matching", ["average", "pooled", "score"])
def test_indirect_inference(matching):
    rng, auxiliary = np.random.default_rng(0), estimators.Autoregression(3)
    y, uniforms, start = s.ma_data(rng, 500), rng.random((8, 501)), {"sigma": 0.9, "theta": 0.4}
    options = {"matching": matching, "weighting": np.diag([1.0, 2, 3, 4, 5])}
    model = jaxsim.Simulation(s.ma_simulate, auxiliary, shape=501)
    result = jaxsim.fit(model, y, start=start, draws=uniforms, method=Indirect(**options))
    estimate = estimators.indirect_inference(
        s.ma_simulate, auxiliary, start, y, uniforms, **options
    )
    # Each measures the statistic's variance on 1,024 data sets of its own, to about 4%.
    assert_agree(result, estimate, errors=0.1 * result.bse.max())


def test_a_censored_coefficient_has_the_errors_of_fit():
    (model, data, parts), key = mixed_logit("censored_normal", 400), jax.random.key(0)
    uniforms = np.asarray(draws.uniforms(key, 400, 1024, 1))
    result = jaxsim.fit(model, data, draws=uniforms, cov="hessian")
    estimate = estimators.msl(*parts, uniforms, cov="hessian", bounds=parts[0].bounds)
    assert estimate.converged
    # Among kinks each search stops within 0.07 standard errors of the maximum, and each
    # difference spans a few thousand of them, which leaves a noise of about 2%.
    assert (np.abs(flat(estimate.params) - result.params) < 0.1 * result.bse).all()
    np.testing.assert_allclose(np.sqrt(np.diag(estimate.cov)), result.bse, rtol=0.05)
    # Each draw's own Hessian misses the curvature at the kinks.
    blind = jax.jit(jax.vmap(parts[0].derivatives, (None, 0, 0)))(
        estimate.params, parts[2], uniforms
    )
    assert not np.allclose(np.sqrt(np.diag(np.linalg.inv(-blind[2].sum(axis=0)))), result.bse, 0.1)


def test_a_quantile_s_kinks_leave_the_standard_error_of_its_closed_form():
    n, x = 4000, np.random.default_rng(0).normal(size=4000)

    def simulate(params, data, uniforms):
        return params["slope"] * x + normal.quantile(uniforms)

    def statistic(y):
        return jnp.quantile(y, 0.9)[None]

    rng, errors = np.random.default_rng(1), []
    for _ in range(6):
        y, uniforms = x + rng.normal(size=n), rng.random((1, n))
        parts = simulate, statistic, {"slope": 0.9}, y, uniforms
        estimate = estimators.indirect_inference(*parts, weighting="identity", n_replications=256)
        # One data set's quantile is jagged, so a search may stall at a kink, and says so.
        assert estimate.converged or np.isnan(estimate.cov).all()
        errors += [np.sqrt(estimate.cov[0, 0])] * bool(estimate.converged)
    assert len(errors) >= 3
    # The quantile is z sqrt(1 + slope²). Its variance is that given x, and one data set doubles it.
    z = stats.norm.ppf(0.9)
    below = stats.norm.cdf(z * np.sqrt(2) - x)
    of_quantile = np.sqrt(2 * (below * (1 - below)).mean() / n) * np.sqrt(2) / stats.norm.pdf(z)
    # The exact derivative is one row's x, which is off by 80% on average. Differences of one data
    # set are off by about 12%.
    np.testing.assert_allclose(errors, of_quantile / (z / np.sqrt(2)), rtol=0.35)


def test_the_curvature_of_a_weakly_identified_model_is_not_taken_for_kinks():
    def moments(params, unit, uniforms):
        index = params[0] + params[1] * unit["x"] + 0.5 * normal.quantile(uniforms[:, 0])
        return (unit["y"] - jax.nn.sigmoid(index).mean()) * unit["z"] ** jnp.arange(3)

    rng, n_converged = np.random.default_rng(0), 0
    each = jax.jit(jax.vmap(moments, (None, 0, 0)))
    slopes = jax.jit(jax.jacfwd(lambda *args: each(*args).sum(axis=0)))
    for _ in range(60):
        z, noise, uniforms = rng.normal(size=200), rng.normal(size=200), rng.random((200, 8, 1))
        data = {
            "z": z,
            "x": 0.15 * z + noise,
            "y": 1.0 * (0.15 * z + noise > rng.logistic(size=200)),
        }
        estimate = estimators.msm(
            moments, jnp.array([0, 0.5]), data, uniforms, weighting="identity"
        )
        # With a slope in the hundreds each unit's moments are a step, and no longer smooth.
        if estimate.converged and abs(estimate.params[1]) < 50:
            rows, jacobian = (one(estimate.params, data, uniforms) for one in (each, slopes))
            influence, n_converged = rows @ np.linalg.pinv(jacobian).T, n_converged + 1
            np.testing.assert_allclose(estimate.cov, influence.T @ influence, rtol=1e-5)
    assert n_converged >= 20


@pytest.mark.parametrize("shared", [False, True])
def test_the_simulation_error_of_a_likelihood_is_its_distance_from_many_draws(shared):
    *_, parts = mixed_logit()

    def estimate(key, n_draws, **options):
        stream = draws.Stream(key, 150, n_draws, 1, method="random", shared=shared)
        return estimators.msl(*parts, stream, cov=None, **options)

    exact = estimators.msl(*parts, draws.Stream(jax.random.key(0), 150, 4096, 1), cov=None)
    many = jax.vmap(lambda key: estimate(key, 64, simulation_error=True))
    runs = many(jax.random.split(jax.random.key(1), 60))
    assert exact.simulation_error is None and runs.converged.all()
    estimates, stated = (
        np.hstack(jax.tree.leaves(x)) for x in (runs.params, runs.simulation_error)
    )
    actual = np.sqrt(((estimates - flat(exact.params)) ** 2).mean(axis=0))
    # Sixty seeds know a root mean square to 9%.
    # Shared draws move the estimates by a standard error, beyond the reach of a linear formula.
    slack = 0.3 * actual.max() * shared
    np.testing.assert_allclose(np.sqrt((stated**2).mean(axis=0)), actual, rtol=0.3, atol=slack)


def test_the_simulation_error_of_equations_is_their_share_of_the_variance():
    """With R pseudo-random draws, simulation adds 1 / R to a variance of one."""
    y, uniforms = (
        s.ma_data(np.random.default_rng(0), 500),
        np.random.default_rng(1).random((4, 501)),
    )
    parts = s.ma_simulate, s.autocovariances, s.MA, y, uniforms
    for estimate in (
        estimators.msm(s.lognormal_moments, START, DATA, UNIFORMS, simulation_error=True),
        estimators.indirect_inference(*parts, simulation_error=True),
    ):
        share = flat(estimate.simulation_error) ** 2 / np.diag(estimate.cov)
        # Both variances are measured, each to about a tenth.
        np.testing.assert_allclose(share, 1 / 5, rtol=0.35)
