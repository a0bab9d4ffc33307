"""Moments through fit, against the method of moments in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import simulated as s
import statsmodels.api as sm
from scipy import optimize

import jaxsim
from jaxsim import MSM, FitWarning, ModelError, SimulationWarning, draws, normal

DATA = s.lognormal_data(np.random.default_rng(0))
START = {"a": 0.0, "b": 0.0, "sigma": 1.0}
POSITIVE = {"sigma": (0, None)}


def exact_gmm(weighting):
    """The estimates, their covariance and the Jacobian, from closed-form moments."""

    def rows(x):
        return s.lognormal_features(DATA["y"], DATA["x"], np) - s.lognormal_exact(*x, DATA["x"])

    root = np.linalg.cholesky(weighting).T
    found = optimize.least_squares(lambda x: root @ rows(x).mean(axis=0), [0, 0, 1], xtol=1e-14)
    jacobian = np.linalg.solve(root, found.jac)
    response = -np.linalg.solve(jacobian.T @ weighting @ jacobian, jacobian.T @ weighting)
    variance = np.cov(rows(found.x), rowvar=False, ddof=0) / 2000
    return found.x, response @ variance @ response.T, response, variance


@pytest.mark.parametrize("kind", ["identity", "matrix", "diagonal", "optimal"])
def test_many_draws_give_the_exact_moments_estimator(kind):
    variance = exact_gmm(np.eye(5))[3]
    matrices = {
        "identity": np.eye(5),
        "matrix": np.eye(5) + 0.5,
        "optimal": np.linalg.inv(variance),
    }
    matrix = matrices.get(kind, np.diag(1 / np.diag(variance)))
    x, cov, response, _ = exact_gmm(matrix)
    method = MSM(weighting=matrix if kind == "matrix" else kind)
    result = jaxsim.fit(
        s.CROSS_SECTION, DATA, start=START, bounds=POSITIVE, method=method, n_draws=512
    )
    # Simulation error is about 0.02 standard errors, and estimated weights differ by O(1 / n).
    assert (np.abs(result.params - x) < 0.1 * result.bse).all()
    np.testing.assert_allclose(result.bse, np.sqrt(np.diag(cov)), rtol=0.01)
    if kind != "optimal":
        np.testing.assert_allclose(result.sensitivity(), response, atol=0.01)
    table = result.moments()
    np.testing.assert_allclose(table.observed, s.lognormal_features(DATA["y"], DATA["x"]).mean(0))
    fitted = s.lognormal_exact(*result.params, DATA["x"]).mean(axis=0)
    np.testing.assert_allclose(table.fitted, fitted, atol=5e-4)
    assert result.j_test.df == 2 and "J test" in result.summary() and np.isnan(result.llf)


def regression(params, unit, uniforms):
    error = unit["y"] - params["a"] - params["b"] * unit["x"]
    return {"level": error, "slope": error * unit["x"]}


def test_robust_clustered_and_serial_errors_are_those_of_statsmodels():
    frame = pd.DataFrame(DATA).assign(group=np.arange(2000) // 7)
    ols, model = sm.OLS(frame.y, sm.add_constant(frame.x)), jaxsim.Moments(regression, n_dims=0)
    start, plain = {"a": 0, "b": 0}, {"use_correction": False}
    result = jaxsim.fit(model, frame, start=start)
    clustered = ols.fit(cov_type="cluster", cov_kwds={"groups": frame.group, **plain})
    serial = ols.fit(cov_type="HAC", cov_kwds={"maxlags": 5, **plain})
    for ours, theirs in [
        (result, ols.fit(cov_type="HC0")),
        (result.with_cov("robust", "group"), clustered),
        (jaxsim.fit(model, frame, start=start, cluster="group"), clustered),
        (jaxsim.fit(model, frame, start=start, method=MSM(lags=5)), serial),
    ]:
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-8)
        np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    assert list(result.moments().index) == ["level", "slope"] and result.j_test is None
    arrays = jaxsim.estimators.msm(
        regression, {"a": 0.0, "b": 0.0}, DATA, jnp.zeros((2000, 1, 0)), lags=5
    )
    np.testing.assert_allclose(arrays.cov, serial.cov_params(), rtol=1e-7)


LOCATION = jaxsim.Moments(lambda p, y, u: y - p["mean"] - normal.quantile(u).mean(), n_dims=1)
NORMAL = np.random.default_rng(1).normal(size=4000)
SHARED = np.asarray(draws.uniforms(jax.random.key(0), 4000, 4, 1, method="random", shared=True))


@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({"draws": "random"}, 1 / 4 / 4000),
        ({"draws": "random", "method": MSM(antithetic=True)}, 0),
        ({"draws": "random", "method": MSM(shared=True)}, 1 / 4),
        ({"draws": SHARED}, 1 / 4),
    ],
    ids=["own", "antithetic", "shared", "given shared"],
)
def test_the_variance_of_a_mean_counts_its_simulation_noise(options, noise):
    result = jaxsim.fit(LOCATION, NORMAL, start={"mean": 0}, n_draws=4, **options)
    # Shared noise is measured on 200 replicates, to 10%. The rest is on 4,000 units, to 2%.
    error = 0.3 if noise > 0.1 else 0.07
    np.testing.assert_allclose(result.bse**2, NORMAL.var() / 4000 + noise, rtol=error)
    np.testing.assert_allclose(result.simulation_error**2, noise, rtol=error, atol=1e-15)


def test_the_default_adds_draws_until_their_error_is_small():
    result = jaxsim.fit(LOCATION, NORMAL, start={"mean": 0}, draws="random")
    assert result.n_draws >= 100 and (result.simulation_error < 0.1 * result.bse).all()


def test_the_j_test_rejects_a_wrong_model():
    data = {**DATA, "y": DATA["y"] + 2 * (np.arange(2000) % 10 == 0)}
    result = jaxsim.fit(s.CROSS_SECTION, data, start=s.LOGNORMAL, n_draws=512)
    assert result.j_test.pvalue < 1e-6


def test_a_bound_and_a_start_at_a_stationary_point():
    def moments(p, y, u):
        return jnp.stack([y - p["mean"], (y - p["mean"]) ** 2 - p["sd"] ** 2])

    model, start = jaxsim.Moments(moments, n_dims=0), {"mean": 1.0, "sd": 0.0}
    free = jaxsim.fit(model, NORMAL, start=start)
    np.testing.assert_allclose(free.params, [NORMAL.mean(), NORMAL.std()], rtol=1e-6)
    held = jaxsim.fit(model, NORMAL, start=start, bounds={"mean": (0.5, None)})
    assert held.on_boundary == ["mean"] and np.isnan(held.bse["mean"]) and held.bse["sd"] > 0


BINARY = s.binary_data(np.random.default_rng(2))
PROBIT = sm.Probit(BINARY["y"], sm.add_constant(BINARY["x"])).fit(disp=0)


def test_a_step_function_is_never_reported_as_converged():
    with pytest.warns(
        FitWarning, match="jump as a, b move.*derivative_free.*bandwidth.*Reweighted"
    ):
        result = jaxsim.fit(s.DISCRETE, BINARY, start=s.BINARY, n_draws=16)
    assert not result.converged and result.bse.isna().all()


def test_a_jacobian_that_misses_a_jump_is_noticed_although_it_is_not_zero():
    def moments(p, y, u):
        latent = p["mean"] + normal.quantile(u[:, 0])
        return y - jnp.where(latent > 0, 1 + latent, 0).mean()

    with pytest.warns(FitWarning, match="jump as mean move"):
        data = np.where(NORMAL > 0, 1 + NORMAL, 0)
        assert not jaxsim.fit(
            jaxsim.Moments(moments, n_dims=1), data, start={"mean": 0.5}
        ).converged


@pytest.mark.parametrize(
    ("model", "method", "start"),
    [
        (s.DISCRETE, MSM(search="derivative_free"), {"a": -2.0, "b": 0.0}),
        (s.DISCRETE, MSM(bandwidth=0.05), {"a": 0.0, "b": 0.0}),
        (s.REWEIGHTED, None, {"a": 0.1, "b": 0.8}),
    ],
    ids=["derivative-free", "smoothed", "reweighted"],
)
def test_each_remedy_finds_the_probit(model, method, start):
    result = jaxsim.fit(model, BINARY, start=start, method=method, n_draws=64)
    # These instruments are almost the optimal ones, and 64 Sobol draws add little noise.
    assert (np.abs(result.params - PROBIT.params) < 0.5 * PROBIT.bse).all()
    np.testing.assert_allclose(result.bse, PROBIT.bse, rtol=0.08)


def test_too_much_smoothing_and_a_distant_proposal_are_reported():
    with pytest.warns(SimulationWarning, match="Smoothing biases b"):
        jaxsim.fit(s.DISCRETE, BINARY, start=s.BINARY, method=MSM(bandwidth=0.5), n_draws=64)
    with pytest.warns(FitWarning):
        jaxsim.fit(s.REWEIGHTED, BINARY, start={"a": 0.3, "b": 0.1}, n_draws=64)


def test_importance_sampling_solves_the_model_once_for_each_set_of_draws():
    calls = []

    def solve(unit, latent):
        jax.debug.callback(lambda _: calls.append(1), latent)
        return latent > 0

    parts = {"draw": s.REWEIGHTED.draw, "log_density": s.REWEIGHTED.log_density}
    model = jaxsim.Reweighted(s.REWEIGHTED.moments, solve=solve, n_dims=1, **parts)
    data = {name: column[:100] for name, column in BINARY.items()}
    assert jaxsim.fit(model, data, start=s.BINARY, n_draws=4).converged
    # The second set measures the simulation error, and the third checks the weights.
    assert len(calls) == 3 * 100 * 4


def threshold_model(draw, log_density):
    parts = {"draw": draw, "log_density": log_density, "solve": lambda y, latent: latent > 1}
    return jaxsim.Reweighted(lambda p, y, share: y - share, n_dims=1, **parts)


def spread(p, y, u):
    return p["s"] * normal.quantile(u[0])


SLIPS = {
    "a term left out": (spread, lambda p, y, v: normal.log_pdf(v / p["s"])),
    "another scale": (
        lambda p, y, u: p["s"] - 3 + 2 * normal.quantile(u[0]),
        lambda p, y, v: normal.log_pdf(v - p["s"] + 3),
    ),
    "a moving range": (
        lambda p, y, u: p["s"] * u[0],
        lambda p, y, v: jax.scipy.stats.uniform.logpdf(v, 0, p["s"]),
    ),
}
# Each model gives a share of 0.25 at its value of s.
QUARTER = np.arange(4000) % 4 == 0
ROOTS = {"a term left out": 1.4826, "another scale": 2.651, "a moving range": 4 / 3}


@pytest.mark.parametrize("name", SLIPS)
@pytest.mark.parametrize("factor", [1.0, 1.1], ids=["from the answer", "from above"])
def test_weights_that_do_not_follow_the_draws_are_reported(name, factor):
    with pytest.warns((SimulationWarning, FitWarning), match="range of the latent values"):
        jaxsim.fit(threshold_model(*SLIPS[name]), QUARTER, start={"s": factor * ROOTS[name]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draws", ["sobol", "random"])
def test_right_weights_raise_no_alarm(draws):
    model = threshold_model(spread, lambda p, y, v: normal.log_pdf(v / p["s"]) - jnp.log(p["s"]))
    for seed, start in enumerate(np.linspace(1.4, 2.2, 12)):
        options = {"start": {"s": start}, "draws": draws, "n_draws": 32, "seed": seed}
        result = jaxsim.fit(model, QUARTER, **options)
        # Four times the simulation error, which is at most a fifth of a standard error.
        assert abs(result.params["s"] - 1.4826) < 0.8 * result.bse["s"]


def test_without_derivatives_one_spare_moment_gives_each_the_root_of_j():
    model = jaxsim.Moments(lambda p, unit, u: s.binary_moments(p, unit, u, 1e-12)[:3], n_dims=1)
    method = MSM(search="derivative_free")
    result = jaxsim.fit(model, BINARY, start=s.BINARY, method=method, n_draws=16, n_starts=1)
    # The weighting is the first step's, so the two agree only as the two steps' variances do.
    np.testing.assert_allclose(result.moments().z.abs(), result.j_test.statistic**0.5, rtol=1e-3)


def test_without_derivatives_the_jacobian_is_taken_at_the_answer():
    model = jaxsim.Moments(lambda p, unit, u: s.binary_moments(p, unit, u, 1e-12)[:2], n_dims=1)
    data = s.binary_data(np.random.default_rng(1), 1000)
    far = jaxsim.fit(
        model, data, start={"a": 1e-6, "b": 50.0}, method=MSM(search="derivative_free")
    )
    # Both are wide differences, at points within a fraction of a standard error.
    np.testing.assert_allclose(far.bse, far.refit().bse, rtol=0.1)


def fit_mean(moments, start=None, **options):
    start = start or {"a": 1.0}
    return jaxsim.fit(jaxsim.Moments(moments, n_dims=1), NORMAL, start=start, n_draws=2, **options)


@pytest.mark.parametrize(
    ("moments", "options", "words"),
    [
        (lambda p, y, u: y - p["a"], {"start": {"a": 0, "b": 0}}, "Too few moments: 1 cannot"),
        (lambda p, y, u: [y - p["a"], 2 * (y - p["a"])], {}, r"singular.*moment\[0\], moment\[1\]"),
        (lambda p, y, u: {"m": y - p["a"], "none": 0.0}, {}, "singular: none never varies"),
        (lambda p, y, u: [y - p["a"], y], {"method": MSM(weighting=np.ones((2, 2)))}, "singular"),
        (lambda p, y, u: y - p["a"], {"method": MSM(weighting=np.eye(2))}, "1 by 1"),
        (lambda p, y, u: y - p["a"] - u, {}, "wrong shape.*Average over the draws"),
        (lambda p, y, u: y - np.exp(p["a"]), {}, "cannot trace moments.*jax.numpy"),
        (lambda p, y, u: y - (p["a"] if y > 0 else 0), {}, "cannot trace.*jnp.where"),
        (lambda p, y, u: y - p["a"], {"method": MSM(bandwidth=0.1)}, "argument named bandwidth"),
        (lambda p, y, u: y - p["a"], {"method": "msl"}, "has the methods 'msm'"),
        (lambda p, y, u: y - p["a"], {"method": MSM(extra="z")}, "does not take"),
    ],
)
def test_faults_of_the_model_are_named(moments, options, words):
    with pytest.raises(ModelError, match=words):
        fit_mean(moments, **options)


@pytest.mark.parametrize(
    ("moments", "words"),
    [
        (lambda p, y, u: [y - p["a"], y**2 - 1], "no moment moves with b"),
        (lambda p, y, u: [y - p["a"] - p["b"], y**2 - 1], "Not identified: a, b"),
        (lambda p, y, u: {"m": y - p["a"], "log": jnp.log(y) - p["b"]}, "log are NaN.*for unit"),
    ],
)
def test_a_fit_that_fails_says_why(moments, words):
    with pytest.warns(FitWarning, match=words):
        result = fit_mean(moments, {"a": 1.0, "b": 1.0})
    assert not result.converged and "NO" in result.summary()
