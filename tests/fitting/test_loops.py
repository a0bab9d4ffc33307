"""A loop that is compiled as one kernel must give what JAX gives without that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import normal
from jaxsim.fitting import _loops, _programs

pytestmark = pytest.mark.skipif(not _loops.IS_SUPPORTED, reason="This JAX gets no kernels.")

RNG = np.random.default_rng(0)
SHOCKS, X = RNG.normal(size=(3, 70, 4)), np.array([0.6, 0.3])
MATRIX, WIDE, TABLE = RNG.normal(size=(4, 4)) / 4, RNG.normal(size=(40, 4)), RNG.normal(size=5000)
# Steps from the parameters, the state and a shock. The first three leave an input unread once XLA
# has simplified them.
WHOLE = {
    "constants": lambda x, s, e: x[0] * MATRIX @ s + MATRIX[0] * x[1] + e,
    "times zero": lambda x, s, e: x[0] * s + e + 0 * (e > x[1]).astype(int),
    "never chosen": lambda x, s, e: jnp.where(True, x[0] * s + x[1], e),
    "products": lambda x, s, e: x[0] * WIDE.T @ jnp.tanh(WIDE @ s) / 40 + x[1] * e,
    "sums": lambda x, s, e: jax.nn.softmax(x[0] * s + e) + jax.nn.softplus(x[1] * e).sum() / 9,
    "look-up": lambda x, s, e: x[0] * jnp.asarray(TABLE)[(50 * jnp.abs(s + e)).astype(int)],
    "choice": lambda x, s, e: x[0] * jnp.roll(s, 1) + x[1] * e[jnp.argmax(s + e)],
    "normal": lambda x, s, e: normal.cdf(x[0] * s + e) ** x[1],
}
APART = {
    "scatter": lambda x, s, e: (x[0] * s).at[jnp.argmax(e)].add(x[1]),
    "sort": lambda x, s, e: jnp.sort(x[0] * s + x[1] * e),
    "solve": lambda x, s, e: jnp.linalg.solve(2 * jnp.eye(4) + x[0] * MATRIX, s + x[1] * e),
    "large": lambda x, s, e: x[0] * s + jnp.sin(x[1] * TABLE * s[0]).mean() + e,
}


def moments_and_jacobian(step):
    def one(x, shocks):
        path = jax.lax.scan(lambda s, e: (step(x, s, e),) * 2, jnp.ones(4), shocks)[1]
        return (path**2).mean(axis=0)

    def both(x, shocks):
        slopes = jax.lax.map(lambda own: jax.jacfwd(one)(x, own), shocks)
        return jax.vmap(one, (None, 0))(x, shocks), slopes

    return both


def compiled(function):
    program, arrays = _programs.Programs(for_data_sets=True).bind(function, X, SHOCKS)
    # Only the order of sums differs, and the recursions are stable.
    for found, wanted in zip(program(arrays), jax.jit(function)(X, SHOCKS), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-14)
    return program


@pytest.mark.parametrize("name", WHOLE | APART)
def test_same_values(name):
    function = moments_and_jacobian((WHOLE | APART)[name])
    is_marked = "jit(kernel)" in compiled(function).as_text()
    assert is_marked == (name in WHOLE)


def test_an_option_that_xla_refuses_costs_only_speed(monkeypatch):
    monkeypatch.setattr(_programs, "_PLAIN_SUMS", {"xla_no_such_option": True})
    assert "jit(kernel)" not in compiled(moments_and_jacobian(WHOLE["constants"])).as_text()


def test_a_second_fit_finds_the_program():
    function = moments_and_jacobian(WHOLE["constants"])
    assert compiled(function) is compiled(function)
