import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from samples import choice_data, choice_frame

import jaxsim
from jaxsim import draws, estimators
from jaxsim.errors import Status

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(301), RNG.normal(size=301)])
Y = RNG.poisson(np.exp(X @ [0.2, 0.5] + RNG.normal(size=301) / 2)).astype(float)
NO_DRAWS = np.zeros((301, 1, 0))


def poisson(params, unit, uniforms):
    index = unit["x"] @ params["beta"]
    return unit["y"] * index - jnp.exp(index)


def estimate(x=X, y=Y, **options):
    data = {"x": x, "y": y}
    return estimators.msl(poisson, {"beta": jnp.zeros(2)}, data, NO_DRAWS[: len(y)], **options)


def test_estimates_and_covariances_match_statsmodels():
    peer, groups = sm.GLM(Y, X, family=sm.families.Poisson()), 7 * (np.arange(301) % 23)
    clustered = {"groups": groups, "use_correction": False}
    scores = peer.score_obs(peer.fit(tol=1e-13).params)
    for options, expected in [
        ({"cov": "hessian"}, peer.fit(tol=1e-13).cov_params()),
        ({"cov": "opg"}, np.linalg.inv(scores.T @ scores)),
        ({}, peer.fit(tol=1e-13, cov_type="HC0").cov_params()),
        ({"cluster": groups}, peer.fit(cov_type="cluster", cov_kwds=clustered).cov_params()),
    ]:
        found = estimate(**options)
        # Both stop within 1e-6 standard errors of the same maximum.
        np.testing.assert_allclose(found.params["beta"], peer.fit().params, rtol=1e-6)
        np.testing.assert_allclose(found.cov, expected, rtol=1e-5)


def test_whole_weights_are_repeated_units_and_the_sandwich_squares_them():
    weights = RNG.integers(0, 4, 301)
    rows = np.repeat(np.arange(301), weights)
    weighted = estimate(weights=weights)
    repeated = estimators.msl(
        poisson,
        {"beta": jnp.zeros(2)},
        {"x": X[rows], "y": Y[rows]},
        np.zeros((len(rows), 1, 0)),
        cluster=rows,
    )
    np.testing.assert_allclose(weighted.objective, repeated.objective, rtol=1e-10)
    np.testing.assert_allclose(weighted.cov, repeated.cov, rtol=1e-5)


def test_a_failure_is_a_status_with_no_covariance():
    found = estimate(x=np.ones((301, 2)))
    assert not found.converged and found.status == Status.SINGULAR
    assert np.isnan(found.cov).all()


def test_bounds_bind():
    found = estimate(bounds=(None, {"beta": jnp.array([np.inf, 0.0])}))
    np.testing.assert_allclose(found.params["beta"], [np.log(Y.mean()), 0], atol=1e-7)


def test_data_without_the_unit_axis_are_named():
    with pytest.raises(ValueError, match=r"data\['x'\]"):
        estimate(x=X[:5])


def test_a_bound_problem_gives_the_answer_of_fit():
    data = choice_data(choice_frame(0, 150, 5, sd=(1, 0, 0)))
    model = jaxsim.MixedLogit("a + b", random={"a": "normal"})
    problem = model.bind(data)
    uniforms = draws.Stream(jax.random.key(3), problem.n_units, 100, problem.n_dims)
    found = estimators.msl(problem.log_likelihood, problem.start, problem.data, uniforms)
    result = jaxsim.fit(model, data, n_draws=100, seed=3, adapt=False)
    reported = problem.report(found.params)
    np.testing.assert_allclose([reported[n] for n in result.params.index], result.params, rtol=1e-6)
    np.testing.assert_allclose(found.cov, result.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(found.objective, -result.llf, rtol=1e-12)
