import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import draws, estimators
from jaxsim.errors import Status

RNG = np.random.default_rng(0)
X = RNG.normal(size=(900, 400))
Y = X[:, :3].sum(axis=1) + RNG.normal(size=900)
NO_DRAWS = np.zeros((900, 1, 0))


class Line(eqx.Module):
    slope: jax.Array
    link: object = jnp.positive
    n_used: int = 3


def squares(line, unit, uniforms):
    x, y = unit
    return -((y - line.link(x[: line.n_used] @ line.slope)) ** 2) / 2


@pytest.mark.parametrize(
    "solver", [optax.adam(0.05), estimators.Minibatch(optax.lbfgs(), batch_size=900, finish=False)]
)
def test_an_optimiser_fits_a_module_with_static_parts(solver):
    found = estimators.msl(
        squares, Line(jnp.zeros(3)), (X, Y), NO_DRAWS, solver=solver, max_steps=30
    )
    np.testing.assert_allclose(found.params.slope, np.linalg.lstsq(X[:, :3], Y)[0], atol=1e-8)
    is_finished = not isinstance(solver, estimators.Minibatch)
    assert found.status == (Status.CONVERGED if is_finished else Status.MAX_STEPS)
    assert (found.cov is not None) == is_finished


def test_many_parameters_are_fitted_and_differentiated_without_a_hessian():
    def first_slope(y):
        found = estimators.msl(squares, Line(jnp.zeros(400), n_used=400), (X, y), NO_DRAWS)
        return found.params.slope[0], found

    both = jax.jit(jax.grad(lambda y: first_slope(y)[0]))
    assert "400x400" not in both.lower(Y).as_text()
    projection, found = np.linalg.pinv(X), first_slope(Y)[1]
    assert found.converged and found.cov is None
    np.testing.assert_allclose(found.params.slope, projection @ Y, atol=1e-8)
    np.testing.assert_allclose(both(Y), projection[0], atol=1e-9)


def test_a_flat_direction_is_noticed_without_a_hessian():
    found = estimators.msl(
        squares, Line(jnp.zeros(400), n_used=400), (X[:300], Y[:300]), NO_DRAWS[:300]
    )
    assert found.status == Status.SINGULAR


def test_missing_values_in_a_unit_of_weight_zero_reach_no_gradient():
    def mean(y):
        options = {"weights": np.array([0.0, 1, 1]), "cov": None}
        return estimators.msl(
            lambda m, y, u: -((y - m) ** 2), 0.0, y, NO_DRAWS[:3], **options
        ).params

    np.testing.assert_allclose(jax.grad(mean)(np.array([np.nan, 1, 2])), [0, 0.5, 0.5], atol=1e-12)


CHOICES = choice_data(choice_frame(0, 8, 2, gaps=True))


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (jaxsim.MixedLogit("a + b + c", random={"a": "normal", "b": "lognormal"}), CHOICES),
        (jaxsim.MultinomialProbit("a + b", errors="independent"), CHOICES),
        (jaxsim.PanelProbit("up ~ x"), jaxsim.PanelData(panel_frame(0, 8, 3), unit="unit")),
    ],
    ids=["logit", "probit", "panel"],
)
def test_a_linear_mean_function_gives_the_model_back(model, data):
    problem = model.bind(data)
    replaced = problem.with_mean(lambda mean, unit: unit["x"] @ mean["slopes"])
    slopes = problem.start["mean"]
    slopes = slopes.at[1].set(0) if "location" in replaced.start else slopes
    params = {**replaced.start, "mean": {"slopes": slopes}}
    uniforms = draws.uniforms(jax.random.key(0), 8, 4096, problem.n_dims)

    def values(problem, params):
        return jax.jit(jax.vmap(problem.log_likelihood, (None, 0, 0)))(
            params, problem.data, uniforms
        )

    expected = values(problem, problem.start)
    np.testing.assert_allclose(values(replaced, params), expected, rtol=1e-12)
    # The adapted draws are other draws, so they differ by simulation error.
    np.testing.assert_allclose(values(replaced.adapt(params), params), expected, atol=3e-3)
    named = problem.report(problem.start)
    assert all(named[name] == value for name, value in replaced.report(params).items())
