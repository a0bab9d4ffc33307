"""``store`` and ``total``, with which a prior or a penalty is written on the reported scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame
from scipy.special import logsumexp
from scipy.stats import norm

import jaxsim
from jaxsim import ModelError, draws

pytestmark = pytest.mark.usefixtures("brief_compiling")

FRAME = choice_frame(0, 30, 2).assign(w=lambda f: f.person % 3)
MODEL = jaxsim.MixedLogit("a + b + c", random={"a": "normal", "b": "lognormal"}, correlated=True)
NAMED = {"a": 1.0, "b": -0.5, "c": 0.3, "sd(a)": 0.8, "sd(b)": 0.4, "corr(a, b)": -0.6}
UNIFORMS = np.random.default_rng(0).random((30, 16, 2))


def by_hand(named):
    z, r = norm.ppf(UNIFORMS), named["corr(a, b)"]
    a = named["a"] + named["sd(a)"] * z[..., 0]
    b = np.exp(named["b"] + named["sd(b)"] * (r * z[..., 0] + np.sqrt(1 - r**2) * z[..., 1]))
    x = {name: FRAME[name].to_numpy().reshape(30, 2, 4, 1) for name in ("a", "b", "c", "chosen")}
    utility = a[:, None, None] * x["a"] + b[:, None, None] * x["b"] + named["c"] * x["c"]
    logs = (x["chosen"] * (utility - logsumexp(utility, axis=2, keepdims=True))).sum(axis=(1, 2))
    return np.arange(30) % 3 @ (logsumexp(logs, axis=1) - np.log(16))


def test_the_total_and_its_gradient_on_the_reported_scale():
    problem = MODEL.bind(choice_data(FRAME, weight="w"))
    both = jax.value_and_grad(lambda named: problem.total(problem.store(named), UNIFORMS))
    value, gradient = jax.jit(both)(NAMED)
    assert_allclose(value, by_hand(NAMED), rtol=1e-12)
    for name, at in NAMED.items():
        ahead, behind = (by_hand(NAMED | {name: at + step}) for step in (1e-5, -1e-5))
        # The difference is exact to about the square of its step.
        assert_allclose(gradient[name], (ahead - behind) / 2e-5, rtol=1e-6)
    assert np.isnan(both(NAMED | {"corr(a, b)": 1.5})[0])


def test_a_fit_is_stored_again_in_either_precision():
    data = choice_data(choice_frame(0, 200, 4, sd=(1, 0, 0)), weight=None)
    model = jaxsim.MixedLogit("a + b", random={"a": "normal"})
    result = jaxsim.fit(model, data, n_draws=64, adapt=False)
    for is_double, tolerance in (True, 1e-12), (False, 1e-5):
        with jax.enable_x64(is_double):
            problem = model.bind(data)
            stream = draws.Stream(jax.random.key(0), problem.n_units, 64, problem.n_dims)
            total = problem.total(problem.store(result.params[::-1]), stream)
        assert total.dtype == problem.weights.dtype
        assert_allclose(total, result.llf, rtol=tolerance)


def test_what_has_no_name_comes_from_the_start():
    problem = MODEL.bind(choice_data(FRAME)).with_mean(lambda mean, unit: unit["x"] @ mean)
    named = {name: NAMED[name] for name in problem.report(problem.start)}
    for one in problem, problem.adapt(problem.start):
        params = one.store(named)
        assert "b" in named and params["mean"] is problem.start["mean"]
        assert_allclose(list(one.report(params).values()), list(named.values()), rtol=1e-12)


def test_whole_arrays_and_what_is_refused():
    model = jaxsim.Likelihood(lambda p, y, _: -((y - p["b"].sum() - p["s"]) ** 2), n_dims=0)
    problem = model.bind(np.arange(3.0), start={"s": 1.0, "b": np.zeros((2, 2))})
    params = problem.store({"b": jnp.array([[1, 2], [3, 4]]), "s": -9})
    assert params["b"][1, 0] == 3 and problem.total(params) == -2
    for named, text in [
        ({"s": 1}, r"no value for b\[0, 0\]"),
        ({"s": 1, "B": 0}, "'B' is no parameter"),
        ({"s": 1, "b": [1, 2]}, "takes 4 number"),
        ({"s": 1, "b": np.eye(2), "b[0, 1]": 2}, "given twice"),
    ]:
        with pytest.raises(ModelError, match=text):
            problem.store(named)
    mixed = MODEL.bind(choice_data(FRAME))
    for uniforms in None, UNIFORMS[:, :, :1], UNIFORMS[1:], UNIFORMS[0]:
        with pytest.raises(ValueError, match=r"shape \(30, n_draws, 2\)"):
            mixed.total(mixed.start, uniforms)
    data = simulated.lognormal_data(np.random.default_rng(0), 9)
    moments = simulated.CROSS_SECTION.bind(data, start=simulated.LOGNORMAL)
    with pytest.raises(ModelError, match="no likelihood"):
        moments.total(moments.start, np.full((9, 2, 1), 0.5))
