"""A fit must see the present value of whatever its functions read from outside."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsim
from jaxsim import normal
from jaxsim.models.base._tracing import traced
from jaxsim.structural import DynamicChoice

pytestmark = pytest.mark.usefixtures("brief_compiling")

Y = np.random.default_rng(0).normal(1, 1, 200)
CHOICES = pd.DataFrame({"state": 0, "choice": (Y > 0.5) * 1})
OUTSIDE = {}


def mean(params):
    return OUTSIDE["scale"] * params["mu"]


def simulate(params, data, uniforms):
    return mean(params) + normal.quantile(uniforms)


def likelihood(params, y, uniforms):
    return -((y - mean(params)) ** 2) / 2


def scaled_data(y):
    return y.mean() * jnp.where(y.std() < 0.5, OUTSIDE["scale"], 1)


# Each is built once, so that JAX sees the same functions again.
MODELS = {
    "Likelihood": jaxsim.Likelihood(likelihood, n_dims=0, simulate=simulate, shape=len(Y)),
    "Moments": jaxsim.Moments(lambda p, y, u: y - mean(p), n_dims=0),
    "simulate": jaxsim.Simulation(simulate, jnp.mean, shape=len(Y)),
    "statistic": jaxsim.Simulation(
        lambda p, data, u: p["mu"] + (u - 0.5) / 1e6, scaled_data, shape=len(Y)
    ),
    "LatentNormal": jaxsim.LatentNormal(
        lambda p, y: mean(p)[None], lambda p, y: jnp.eye(1), lambda p, y: (y[None], y[None])
    ),
    "DynamicChoice": DynamicChoice(
        lambda p: jnp.array([[0, mean(p)]]), np.ones((2, 1, 1)), discount=0.5
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_changed_constant_changes_the_estimate(name):
    data, found = CHOICES if name == "DynamicChoice" else Y, []
    for OUTSIDE["scale"] in (1.0, 2.0):
        found.append(jaxsim.fit(MODELS[name], data, start={"mu": 0.5}).params["mu"])
    # Only the product of the two is identified. The searches stop within 1e-5 standard errors.
    assert found[0] == pytest.approx(2 * found[1], rel=1e-5)


def step(state, shock):
    return state, OUTSIDE["scale"] * state + shock


@jax.jit
def compiled_mean(params):
    return mean(params)


INNER = {
    "scan": lambda p, data, u: jax.lax.scan(step, p["mu"], normal.quantile(u))[1],
    "jit": lambda p, data, u: compiled_mean(p) + normal.quantile(u),
}


@pytest.mark.parametrize("name", INNER)
def test_a_constant_inside_a_trace_that_jax_keeps(name, monkeypatch):
    cleared, clear = [], jax.clear_caches
    monkeypatch.setattr(jax, "clear_caches", lambda: (cleared.append(1), clear()))
    model, found = jaxsim.Simulation(INNER[name], jnp.mean, shape=len(Y)), []
    for OUTSIDE["scale"] in (1.0, 2.0, 2.0, 1.0):
        found.append(jaxsim.fit(model, Y, start={"mu": 0.5}, n_draws=2).params["mu"])
    np.testing.assert_allclose(np.multiply(found, [1, 2, 2, 1]), found[0], rtol=1e-5)
    assert len(cleared) == 2


@pytest.mark.parametrize("name", ["simulate", "Likelihood"])
def test_an_old_fit_refuses_to_check_a_changed_model(name):
    OUTSIDE["scale"] = 1.0
    result = jaxsim.fit(MODELS[name], Y, start={"mu": 0.5})
    OUTSIDE["scale"] = 2.0
    for use in (lambda: result.check(np.mean), lambda: result.bootstrap(2)):
        with pytest.raises(jaxsim.ModelError, match="changed since this fit"):
            use()
    OUTSIDE["scale"] = 1.0
    assert result.check(np.mean, n_simulations=19).pvalues.iloc[0] > 0.2


def test_outside_values_are_found_however_they_are_held(monkeypatch):
    class Settings:
        shared = 1.0

        def method(self):
            return self.shared * self.own

    settings, module, table = Settings(), types.ModuleType("calibration"), np.zeros(3)
    settings.own = module.rate = 1.0
    reads_module = types.FunctionType((lambda: calibration.rate).__code__, {"calibration": module})
    inner = jax.jit(lambda x: x * settings.method() * reads_module() + table.sum())

    def now():
        return traced("function", inner, 1.0)[1]

    # Each change is inside a trace that JAX keeps, and would clear every other test's programs.
    monkeypatch.setattr(jax, "clear_caches", inner.clear_cache)
    seen = [now()]
    assert now() == seen[0]
    for holder, name in ((Settings, "shared"), (settings, "own"), (module, "rate")):
        setattr(holder, name, 2.0)
        seen.append(now())
    table[1] = 1
    assert len({*seen, now()}) == 5


def test_simulating_sees_a_changed_constant():
    model = jaxsim.Likelihood(
        lambda p, y, u: -((y - p["mu"]) ** 2), n_dims=0, simulate=simulate, shape=len(Y)
    )
    result, made = jaxsim.fit(model, Y, start={"mu": 0.5}), []
    for OUTSIDE["scale"] in (1.0, 2.0):
        made.append(result.simulate(seed=1))
    np.testing.assert_allclose(made[1] - made[0], Y.mean(), rtol=1e-6)


def test_the_digest_changes_with_the_computation_and_nothing_else():
    table = np.arange(100.0)
    state = {"lag": 1, "key": jax.random.key(0), "link": jnp.tanh, "inner": 0.5, "swap": False}

    def function(x):
        def step(carry, z):
            return (state["inner"] * carry + normal.cdf(z),) * 2

        a, b = (x, table) if state["swap"] else (table, x)
        y = jax.lax.scan(step, 0.0, state["link"](a - b))[1]
        return y[state["lag"] :].sum() + jax.random.normal(state["key"])

    def now():
        return traced("function", function, np.zeros(100))[1]

    seen = [now()]
    assert now() == seen[0]
    table[57] += 1e-9
    seen.append(now())
    changes = {"lag": 2, "key": jax.random.key(1), "link": jnp.sin, "inner": 0.6, "swap": True}
    for name, value in changes.items():
        state[name] = value
        seen.append(now())
    assert len(set(seen)) == len(seen) == 7
