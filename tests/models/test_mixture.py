"""The user's own mixtures, held to quadrature and to the built-in models."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from derivative_checks import check_derivatives
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, panel_frame, swissmetro
from scipy import optimize, special, stats

import jaxsim
from jaxsim import FitWarning, Mixture, ModelError, PanelData, draws, estimators, fit, normal

FRAME = panel_frame(0, 120, 4, gaps=True)
PANEL = PanelData(FRAME, unit="unit", time="time")
CHOICES = choice_data(choice_frame(0, 40, 4, sd=(0.8, 0, 0), ragged=True, gaps=True))
START = {"level": 0.0, "slope": 0.0}


def regression(params, unit):
    residual = unit["y"] - params["level"] - params["slope"] * unit["x"]
    return jnp.where(unit["observed"], normal.log_pdf(residual), 0).sum()


def made(params, data, uniforms):
    noise = normal.quantile(uniforms)
    level = params["level"] + params["sd(level)"] * noise[:, :1]
    return {"y": level + params["slope"] * data["x"] + noise[:, 1:]}


MODEL = Mixture(regression, random={"level": "normal"}, simulate=made, shape=(PANEL.n_units, 5))


@pytest.fixture(scope="module")
def result():
    return fit(MODEL, PANEL, start=START, cov="hessian")


def test_a_normal_model_has_its_closed_form(result):
    def minus_log_likelihood(t):
        groups = (FRAME.y - t[0] - t[1] * FRAME.x).groupby(FRAME.unit)
        n, total, squares = groups.size(), groups.sum(), groups.agg(lambda r: r @ r)
        spread = 1 + n * t[2] ** 2
        return (
            n * np.log(2 * np.pi) + np.log(spread) + squares - (t[2] * total) ** 2 / spread
        ).sum() / 2

    exact = optimize.minimize(minus_log_likelihood, [0, 1, 1])
    assert result.params.index.tolist() == ["level", "slope", "sd(level)"]
    # Three times what the automatic draws aim at.
    assert (abs(result.params - exact.x) < 0.12 * result.bse).all() and result.n_draws <= 256
    level, slope, sd = result.params
    groups = (FRAME.y - level - slope * FRAME.x).groupby(FRAME.unit)
    variance, own = 1 / (groups.size() + sd**-2), result.individual_coefficients()
    assert_allclose(own.mean["level"], level + variance * groups.sum(), atol=3e-3)
    assert_allclose(own.std["level"], np.sqrt(variance), atol=3e-3)


def test_it_simulates_saves_and_fits_again(result, tmp_path):
    result.save(path := tmp_path / "fit.jaxsim")
    opened = jaxsim.load(path, model=MODEL)
    again = fit(MODEL, opened.simulate(seed=1), start=opened.params)
    assert 0 < (abs(again.params - result.params) / result.bse).max() < 4


def test_it_goes_into_the_array_estimators(result):
    problem = MODEL.bind(PANEL, start={"level": 0.3, "slope": 1.0})
    problem = problem.adapt(problem.start)
    uniforms = draws.uniforms(jax.random.key(0), problem.n_units, 256, problem.n_dims)
    estimate = estimators.msl(problem.log_likelihood, problem.start, problem.data, uniforms)
    found = pd.Series(jax.tree.map(float, problem.report(estimate.params)))[result.params.index]
    assert (abs(found - result.params) < 0.12 * result.bse).all()


def test_derivatives_of_a_likelihood_that_is_not_concave():
    def heavy(params, unit):
        index = params["beta"][0] + params["beta"][1] * unit["x"] + params["load"] * params["xi"]
        terms = -2 * jnp.log1p((unit["y"] - index) ** 2 / params["width"])
        return jnp.where(unit["observed"], terms, 0).sum()

    random = {"beta": "normal", "width": "lognormal", "xi": "standard_normal"}
    data = PanelData(FRAME[FRAME.unit < 8], unit="unit", time="time")
    start = {"beta": np.ones(2), "width": 0.0, "load": 0.5}
    problem = Mixture(heavy, random=random, correlated=True).bind(data, start=start)
    assert problem.n_dims == 4 and len(problem.report(problem.start)) == 10
    check_derivatives(problem.adapt(problem.start))


def test_draws_that_overflow_far_out_do_no_harm():
    def naive(params, unit):
        """The exponential is infinite beyond 4.4 standard deviations."""
        return jax.nn.log_sigmoid((2 * unit - 1) * params["slope"]) + 0 * jnp.exp(params["slope"])

    problem = Mixture(naive, random={"slope": "lognormal"}).bind(np.arange(2), start={"slope": 0.0})
    params, z = {"mean": jnp.zeros(1), "scale": jnp.array([1.5])}, np.linspace(-9, 9, 4001)
    adapted, uniforms = problem.adapt(params), draws.uniforms(jax.random.key(0), 2, 2**16, 1)
    function, arguments = adapted.log_likelihood, (params, adapted.data, uniforms)
    value, score, hessian = jax.vmap(function.derivatives, (None, 0, 0))(*arguments)
    p = special.expit(np.exp(1.5 * z)) @ stats.norm.pdf(z) * (z[1] - z[0])
    assert_allclose(np.exp(value), [1 - p, p], atol=1e-4)
    gradient = jax.vmap(jax.grad(function), (None, 0, 0))(*arguments)
    assert_allclose(np.hstack(jax.tree.leaves(gradient)), score, atol=1e-4)
    assert np.isfinite(hessian).all()


def test_the_panel_nested_logit_on_swissmetro(data_file, reference):
    def nested(params, unit):
        mode, on_offer, within = unit["alternative"], unit["available"], params["lambda[existing]"]
        v = params["time"] * unit["time"] + params["cost"] * unit["cost"]
        v += params["const[TRAIN]"] * (mode == "TRAIN") + params["const[CAR]"] * (mode == "CAR")
        inclusive = jax.nn.logsumexp(v / within, 1, where=on_offer & (mode != "SM"), keepdims=True)
        v = jnp.where(mode == "SM", v, v / within + (within - 1) * inclusive)
        return jnp.where(unit["chosen"], jax.nn.log_softmax(v, where=on_offer), 0).sum()

    exact = reference("swissmetro_gev")["panel_nested"]
    start = dict.fromkeys(list(exact["estimate"])[:4], 0.0) | {"lambda[existing]": 1.0}
    model = Mixture(nested, random={"time": "normal"})
    result = fit(model, swissmetro(data_file, "ID"), start=start, cov="hessian")
    errors = pd.Series(exact["se_hessian"])
    # Three times what the automatic draws aim at.
    assert (abs(result.params - pd.Series(exact["estimate"])) < 0.12 * errors).all()
    assert_allclose(result.bse, errors, rtol=0.06)
    assert_allclose(result.llf, exact["log_likelihood"], atol=0.5, rtol=0)


def _logit(params, unit, where):
    return jax.nn.log_softmax(params["a"] * unit["a"], where=where)


@pytest.mark.parametrize(
    ("function", "data", "words"),
    [
        (lambda p, u: normal.log_pdf(u["y"] - p["a"]).sum(), PANEL, r"unit\['observed'\]"),
        (
            lambda p, u: jnp.where(u["chosen"], _logit(p, u, None), 0).sum(),
            CHOICES,
            r"unit\['available'\]",
        ),
        (
            lambda p, u: (p["a"] * jnp.take_along_axis(u["a"], u["choice"][:, None], 1)).sum(),
            CHOICES,
            r"unit\['observed'\]",
        ),
    ],
)
def test_a_function_that_reads_the_padding_is_told_to_mask_it(function, data, words):
    with pytest.warns(FitWarning, match=words):
        Mixture(function, random={"a": "normal"}).bind(data, start={"a": 0.0})


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p, u: p["a"] * u["y"], r"scalar, but it gave shape \(4,\)"),
        (lambda p, u: (p["a"] * u["yy"]).sum(), "'yy'"),
        (lambda p, u: (p["b"] * u["y"]).sum(), "'b'"),
    ],
)
def test_a_faulty_function_is_explained(function, words):
    with pytest.raises((ModelError, jaxsim.DataError), match=words):
        fit(Mixture(function, random={"a": "normal"}), PANEL, start={"a": 0.0})


def test_nan_names_the_unit_and_is_never_taken_for_an_impossible_draw():
    def scaled(params, unit):
        return -jnp.log(params["sigma"]) - (jnp.sqrt(unit["y"]) / params["sigma"]) ** 2 / 2

    model, frame = Mixture(scaled, random={"sigma": "normal"}), pd.DataFrame({"y": [1, 2, -1.0]})
    with pytest.warns(FitWarning, match="'scaled' gives NaN.*unit 2"):
        fit(model, frame, start={"sigma": 1.0})
    with pytest.warns(FitWarning, match="not at every draw"):
        fit(model, frame.abs(), start={"sigma": 1.0, "sd(sigma)": 1.0})


def test_a_simulator_of_choices_reads_any_column():
    def cheapest(params, data, uniforms):
        return {"choice": jnp.where(data["available"], data["b"], jnp.inf).argmin(axis=2)}

    def logit(params, unit):
        return jnp.where(unit["chosen"], _logit(params, unit, unit["available"]), 0).sum()

    result = fit(Mixture(logit, simulate=cheapest, shape=1), CHOICES, start={"a": 0.0})
    expected = np.where(CHOICES.available, CHOICES.column("b"), np.inf).argmin(axis=1)
    assert result.simulate().choice.tolist() == expected.tolist()
