"""A fit must see the present value of whatever its functions read from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsim
from jaxsim import normal
from jaxsim.models._tracing import traced
from jaxsim.structural import DynamicChoice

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
    "Likelihood": jaxsim.Likelihood(likelihood, n_dims=0),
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
