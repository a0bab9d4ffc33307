"""A fit as one step of a larger computation: differentiated, and batched."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import draws, estimators
from jaxsim.errors import Status

pytestmark = pytest.mark.usefixtures("brief_compiling")

N_UNITS = 150


def mixed_logit():
    data = choice_data(choice_frame(0, N_UNITS, 4, sd=(1, 0, 0), ragged=True, gaps=True))
    return jaxsim.MixedLogit("a + b", random={"a": "normal"}).bind(data)


def probit():
    data = jaxsim.PanelData(panel_frame(0, N_UNITS, 3), unit="unit", time="time")
    return jaxsim.PanelProbit("up ~ x").bind(data)


def stream(problem):
    return draws.Stream(jax.random.key(0), problem.n_units, 32, problem.n_dims)


def with_ridge(function, penalty):
    """A closure over the penalty that keeps the model's tuned derivatives."""

    def log_likelihood(params, unit, uniforms):
        return function(params, unit, uniforms) - penalty * jnp.sum(ravel_pytree(params)[0] ** 2)

    def derivatives(params, unit, uniforms):
        value, score, hessian = function.derivatives(params, unit, uniforms)
        flat = ravel_pytree(params)[0]
        return (
            value - penalty * flat @ flat,
            score - 2 * penalty * flat,
            hessian - 2 * penalty * jnp.eye(flat.size),
        )

    log_likelihood.derivatives = derivatives
    return log_likelihood


@pytest.fixture(scope="module", params=[mixed_logit, probit])
def differentiated(request):
    """One compiled program that gives a fit and its Jacobian, and the inputs to try it at."""
    problem = request.param()

    def fit(inputs):
        found = estimators.msl(
            with_ridge(problem.log_likelihood, inputs["penalty"]),
            problem.start,
            {**problem.data, "x": inputs["x"]},
            stream(problem),
            weights=inputs["weights"],
        )
        return ravel_pytree(found.params)[0], found

    weights = np.random.default_rng(1).uniform(0.5, 1.5, N_UNITS)
    inputs = {"x": np.asarray(problem.data["x"]), "weights": weights, "penalty": np.array(0.01)}
    return jax.jit(jax.jacrev(fit, has_aux=True)), inputs


@pytest.mark.parametrize(("name", "step"), [("x", 0.02), ("weights", 0.02), ("penalty", 1e-4)])
def test_the_gradient_of_a_fit_matches_refitting(differentiated, name, step):
    fit, inputs = differentiated
    entry = {"x": (0,) * (inputs["x"].ndim - 1) + (1,), "weights": (0,), "penalty": ()}[name]

    def refit(n_steps):
        moved = inputs[name].copy()
        moved[entry] += n_steps * step
        found = fit({**inputs, name: moved})[1]
        assert found.converged
        return ravel_pytree(found.params)[0]

    expected = (8 * (refit(1) - refit(-1)) - (refit(2) - refit(-2))) / (12 * step)
    gradient = fit(inputs)[0][name][:, *entry]
    assert np.all(expected != 0)
    # Each step is at most a fiftieth of its input's scale, so the rule errs by about 0.02^4.
    # The bound is relative, since one unit moves an estimate by little.
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_the_derivatives_by_weight_give_the_sandwich(differentiated):
    fit, inputs = differentiated
    jacobian, found = fit({**inputs, "penalty": np.array(0.0)})
    influence = jacobian["weights"] * inputs["weights"]
    assert found.converged
    # It is an identity, between autodiff and the tuned derivatives, so only rounding is left.
    np.testing.assert_allclose(influence @ influence.T, found.cov, rtol=1e-9)


WAITS = np.random.default_rng(2).exponential(size=6)


def fit_rate(waits, weights=None, penalty=0.0):
    """An exponential distribution's log rate, which has a closed form."""

    def log_likelihood(log_rate, wait, uniforms):
        return log_rate - jnp.exp(log_rate) * (wait + penalty)

    no_draws = np.zeros((len(waits), 1, 0))
    return estimators.msl(log_likelihood, 0.0, waits, no_draws, weights=weights)


@pytest.mark.parametrize(
    "transform",
    [jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(f))],
    ids=["jacfwd", "hessian", "reverse twice"],
)
def test_forward_and_second_derivatives_match_a_closed_form(transform):
    def fitted(inputs):
        found = fit_rate(inputs[:6], inputs[6:12], inputs[12])
        return jnp.stack([found.params, found.objective]) @ jnp.array([1.0, 0.5])

    def exact(inputs):
        waits, weights, penalty = inputs[:6], inputs[6:12], inputs[12]
        log_rate = -jnp.log(weights @ waits / weights.sum() + penalty)
        return log_rate + 0.5 * weights.sum() * (1 - log_rate)

    inputs = np.concatenate([WAITS, np.linspace(0.5, 2, 6), [0.3]])
    found, expected = (jax.jit(transform(f))(inputs) for f in (fitted, exact))
    # The derivatives, of order one, are taken where the solver stops: within 1e-6 of the maximum.
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.fixture(scope="module")
def bootstrap():
    """A mixed logit's fit as a function of weights and regressors, alone and as a batch of 200."""
    problem = mixed_logit()

    def fit(weights, x):
        data = {**problem.data, "x": x}
        return estimators.msl(
            problem.log_likelihood, problem.start, data, stream(problem), weights=weights
        )

    counts = np.random.default_rng(3).multinomial(N_UNITS, np.full(N_UNITS, 1 / N_UNITS), 200)
    inputs = counts.astype(float), np.repeat(np.asarray(problem.data["x"])[None], 200, axis=0)
    batch = jax.jit(jax.vmap(fit))
    return jax.jit(fit), batch, inputs, batch(*inputs)


def test_200_bootstrap_fits_in_one_vmap_equal_the_loop(bootstrap):
    fit, _, inputs, together = bootstrap
    apart = jax.tree.map(lambda *leaves: np.stack(leaves), *map(fit, *inputs))
    assert together.converged.all() and apart.converged.all()
    # The fits take different numbers of steps, so a finished one has to wait unchanged.
    assert np.ptp(apart.n_steps) > 0
    np.testing.assert_array_equal(together.n_steps, apart.n_steps)
    for found, expected in zip(jax.tree.leaves(together), jax.tree.leaves(apart), strict=True):
        # The steps are the same, and only the order of sums may differ.
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_failed_fit_marks_its_own_status_and_spoils_no_other(bootstrap):
    _, batch, (weights, x), sound = bootstrap
    x = x.copy()
    x[3, weights[3].argmax(), 0, 0, 0] = np.nan
    x[7, ..., 1] = 0
    found = batch(weights, x)
    assert found.status[3] == Status.NOT_FINITE and found.status[7] == Status.SINGULAR
    assert np.flatnonzero(~found.converged).tolist() == [3, 7]
    assert np.isnan(found.cov[3]).all() and np.isnan(found.cov[7]).all()
    others = np.asarray(found.converged)
    for leaf, expected in zip(jax.tree.leaves(found), jax.tree.leaves(sound), strict=True):
        np.testing.assert_array_equal(leaf[others], expected[others])


def test_a_failed_fit_spoils_no_other_gradient():
    waits = np.stack([WAITS, np.full(6, np.nan), 2 * WAITS])
    gradient = jax.jit(jax.grad(lambda waits: jax.vmap(fit_rate)(waits).params.sum()))(waits)
    expected = np.broadcast_to(-1 / waits.sum(axis=1, keepdims=True), waits.shape)
    # The solver stops within 1e-6 of the maximum.
    np.testing.assert_allclose(gradient[::2], expected[::2], rtol=1e-6)
