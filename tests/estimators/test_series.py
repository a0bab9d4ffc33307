"""A long recursion takes its own order of work, which must give the values of a NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim.estimators import Binding, _series

N_PERIODS, X = 2100, np.array([0.8, 0.5])
UNIFORMS = np.random.default_rng(0).random((6, N_PERIODS))
DATA = {"trend": np.linspace(0, 1, N_PERIODS)}


def simulate(params, data, uniforms):
    def step(state, u):
        return (params[0] * jnp.tanh(state) + params[1] * (u - 0.4),) * 2

    y = jax.lax.scan(step, 0.0, uniforms)[1]
    return {"y": y, "is_high": uniforms > 0.5, "count": (y > 0).sum(), "scale": 2.0, **data}


def statistic(made):
    y = made["y"]
    return [
        (y * made["trend"]).mean(),
        made["scale"] * (y[1:] * y[:-1] * made["is_high"][1:]).mean(),
    ]


def by_hand(x):
    y = np.zeros((N_PERIODS + 1, len(UNIFORMS)), x.dtype)
    for t, u in enumerate(UNIFORMS.T):
        y[t + 1] = x[0] * np.tanh(y[t]) + x[1] * (u - 0.4)
    made = zip(y[1:].T, UNIFORMS > 0.5, strict=True)
    return np.array([statistic({"y": a, "is_high": b, "scale": 2, **DATA}) for a, b in made])


@pytest.mark.parametrize("n_numbers", [2**22, 4 * N_PERIODS], ids=["one batch", "several"])
def test_values_and_jacobian(n_numbers, monkeypatch):
    monkeypatch.setattr(_series, "_NUMBERS_AT_ONCE", n_numbers)
    assert _series.is_series(lambda own: simulate(X, DATA, own), UNIFORMS)
    binding = Binding(simulate, statistic, False)
    each = jax.jit(lambda x: binding.each(x, DATA, UNIFORMS))(X)
    terms = jax.jit(lambda x: binding.linear(lambda x: x, x, DATA, UNIFORMS))(X)
    value, jacobian = (part.mean(axis=0) for part in terms)
    # A complex step is exact, so only the order of the sums differs.
    slopes = [by_hand(X + 1e-30j * unit).imag.mean(axis=0) / 1e-30 for unit in np.eye(2)]
    np.testing.assert_allclose(each, by_hand(X), rtol=1e-12)
    np.testing.assert_allclose(value, by_hand(X).mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(jacobian, np.transpose(slopes), rtol=1e-12)


def test_whole_numbers_alone_have_a_jacobian_of_zero():
    binding = Binding(lambda *given: simulate(*given)["count"], lambda count: count, False)
    terms = jax.jit(lambda x: binding.linear(lambda x: x, x, DATA, UNIFORMS))(X)
    value, jacobian = (part.mean(axis=0) for part in terms)
    assert value > N_PERIODS / 2 and jacobian.tolist() == [[0, 0]]
