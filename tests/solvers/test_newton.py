import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim.errors import Status
from jaxsim.solvers import Quadratic, newton, newton_steps


def quadratic(f):
    return lambda x: Quadratic(f(x), jax.grad(f)(x), jax.hessian(f)(x))


def solve(f, start, **options):
    return jax.jit(lambda x: newton(quadratic(f), x, **options))(jnp.array(start, float))


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_the_path_does_not_depend_on_units():
    scale = np.array([1e8, 1e-8])
    plain = solve(rosenbrock, [-1.2, 1])
    scaled = solve(lambda x: rosenbrock(x * scale), [-1.2, 1] / scale)
    assert plain.status == scaled.status == Status.CONVERGED
    assert plain.n_steps == scaled.n_steps
    # A decrement below 1e-12 leaves at most 1e-6 over the root of the least curvature, 0.4.
    np.testing.assert_allclose([plain.x, scaled.x * scale], 1, atol=2e-6)


def test_numpy_steps_are_those_of_the_compiled_solver():
    at = jax.jit(quadratic(rosenbrock))
    far = np.full(2, np.inf)
    *_, last = newton_steps(
        lambda x: Quadratic(*map(np.asarray, at(x))), np.array([-1.2, 1]), lower=-far, upper=far
    )
    compiled = solve(rosenbrock, [-1.2, 1])
    assert last.n_steps == compiled.n_steps
    np.testing.assert_allclose(last.x, compiled.x, rtol=1e-10)


def test_a_saddle_is_left():
    state = solve(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0])
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(np.abs(state.x), [0, 1], atol=1e-6)


def test_a_trial_point_that_is_not_finite_is_refused():
    state = solve(lambda x: x[0] - jnp.log(x[0]), [30])
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.x, 1, atol=1e-6)


def test_a_bound_holds_its_parameter_and_the_rest_respond():
    state = solve(rosenbrock, [-1.2, 1], upper=jnp.array([0.5, np.inf]))
    assert state.status == Status.CONVERGED
    assert state.held.tolist() == [True, False]
    np.testing.assert_allclose(state.x, [0.5, 0.25], atol=1e-7)


@pytest.mark.parametrize(
    ("f", "status", "at_fault"),
    [
        (lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 2, Status.SINGULAR, [True, True, False]),
        (lambda x: jnp.exp(-x[0]) + x[1] ** 2 + x[2] ** 2, Status.UNBOUNDED, [True, False, False]),
        (lambda x: jnp.sqrt(x[1] - 9) + x @ x, Status.NOT_FINITE, [False, True, False]),
    ],
)
def test_a_failure_has_its_own_status_and_culprits(f, status, at_fault):
    state = solve(f, [1, 2, 3])
    assert state.status == status
    assert state.at_fault.tolist() == at_fault


def test_running_out_of_steps_is_not_convergence():
    assert solve(rosenbrock, [-1.2, 1], max_steps=3).status == Status.MAX_STEPS
