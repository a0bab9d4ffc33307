"""Maximum simulated likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import Status
from jaxsim.estimators._arguments import checked_arguments
from jaxsim.estimators._covariance import covariance, has_one_group
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._kinks import (
    ROUNDS_AMONG_KINKS,
    STEPS_AMONG_KINKS,
    hessian_across_kinks,
    is_settled,
)
from jaxsim.estimators._likelihood import LogLikelihood, derivatives_task, values_task
from jaxsim.estimators._minibatch import Minibatch, descend
from jaxsim.estimators._simulation_error import (
    MOST_RANDOMISATIONS,
    are_shared,
    msl_error,
    randomised,
)
from jaxsim.estimators._whitening import Maximum, is_on_a_ridge, is_single, whitened
from jaxsim.runtime import Devices, Outputs, Sample, compiled, flattened, mesh_of
from jaxsim.solvers import (
    MOST_FOR_A_HESSIAN,
    NewtonState,
    Quadratic,
    implicit_minimum,
    newton,
    newton_cg,
    scaled_spectrum,
)

_NEWTON_STEPS = 200


def msl(
    log_likelihood: LogLikelihood,
    start: PyTree,
    data: PyTree,
    uniforms: Float[Array, "unit draw dim"] | Stream,
    *,
    weights: Float[Array, " unit"] | None = None,
    cluster: Int[Array, " unit"] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    cov: str | None = "robust",
    solver: Any = None,
    max_steps: int | None = None,
    devices: Devices = None,
    simulation_error: bool = False,
) -> Estimate:
    r"""Maximise :math:`\sum_i w_i \ell(\text{params}, \text{data}_i, \text{uniforms}_i)`.

    It runs under ``jit``, ``vmap`` and ``grad``, and reports failure in the result's status.

    Parameters
    ----------
    log_likelihood
        ``log_likelihood(params, unit, uniforms)`` for one unit. If it has a ``derivatives``
        method with the same arguments, that supplies the value, and the score and Hessian in
        ``ravel_pytree`` order. Otherwise autodiff does. If its ``has_kinks`` is true, the Hessian
        comes from wide differences of the score.
    start
        Any pytree. Its floating arrays and Python floats are estimated.
    data
        A pytree of arrays that lead with the unit axis.
    weights
        One for each unit. They are not rescaled, and the sandwich squares them.
    cluster
        An integer label for each unit, for a clustered sandwich.
    bounds
        ``(lower, upper)``, each a number or a pytree like ``start``, with ``None`` for no bound.
        Equal bounds fix a parameter. The default is ``log_likelihood.bounds`` if that exists,
        which is how a built-in model keeps its standard deviations non-negative.
    cov
        ``"robust"``, ``"hessian"``, ``"opg"``, or ``None`` to skip it. It is also skipped
        where no Hessian is formed.
    solver
        An optax optimiser, or a :class:`Minibatch` that holds one. The default is trust-region
        Newton, on Hessian-vector products if there are over 300 parameters.
    max_steps
        The most Newton steps, 200 by default, or the number of an optimiser's steps, 1,000.
    devices
        A number or a list of devices, among which the units are shared.
    simulation_error
        Whether to measure it, on eight other randomisations of the uniforms. It needs a Hessian.
    """
    arguments = checked_arguments(log_likelihood, start, data, uniforms, weights, cluster, bounds)
    if not (solver is None or isinstance(solver, Minibatch)):
        solver = Minibatch(solver)
    if max_steps is None:
        max_steps = _NEWTON_STEPS if solver is None else 1000
    options = cov, solver, max_steps, mesh_of(devices), simulation_error
    return _estimate(log_likelihood, *arguments, *options)


def total_log_likelihood(
    log_likelihood: LogLikelihood,
    params: PyTree,
    data: PyTree,
    uniforms: Float[Array, "unit draw dim"] | Stream,
    weights: Float[Array, " unit"],
) -> Float[Array, ""]:
    """What :func:`msl` maximises."""
    unbounded = None, None
    arguments = checked_arguments(log_likelihood, params, data, uniforms, weights, None, unbounded)
    return _compiled_total(log_likelihood, *arguments[:2], None)


def _total(function: LogLikelihood, params: PyTree, sample: Sample, mesh: Mesh | None) -> Array:
    task = values_task(function, params, sample.uniforms[0].shape[1])
    return jnp.sum(sample.weights * sample.run(task, mesh).each)


_compiled_total = compiled(_total)


def _among_kinks(
    quadratic: Callable[[Array], Quadratic], x: Array, lower: Array, upper: Array, max_steps: int
) -> NewtonState:
    """Search, and then again and again on the Hessian across the kinks where the last ended."""
    gradients = functools.partial(jax.lax.map, lambda x: quadratic(x).gradient.astype(x.dtype))

    def search(carry: tuple[Array, Array], number: Array) -> tuple[tuple, NewtonState]:
        def curved(x: Array) -> Quadratic:
            at = quadratic(x)
            return at._replace(hessian=jnp.where(number == 0, at.hessian, carry[1]))

        n_steps = jnp.where(number == 0, max_steps, min(max_steps, STEPS_AMONG_KINKS))
        state = newton(curved, carry[0], lower=lower, upper=upper, max_steps=n_steps)  # type: ignore
        hessian = hessian_across_kinks(gradients, state.x, state.at.hessian, ~state.held)
        return (state.x, hessian), state._replace(at=state.at._replace(hessian=hessian))

    start = x, jnp.zeros((len(x), len(x)), x.dtype)
    _, states = jax.lax.scan(search, start, jnp.arange(ROUNDS_AMONG_KINKS))
    state = jax.tree.map(lambda each: each[-1], states)
    is_definite = scaled_spectrum(jnp, state.at.hessian, state.scale, ~state.held)[0][0] > 0
    settled = jnp.where(is_definite, Status.CONVERGED.value, Status.SINGULAR.value)
    status = jnp.where(is_settled(state), settled, state.status)
    return state._replace(status=status, n_steps=states.n_steps.sum())


@compiled
def _estimate(
    log_likelihood: LogLikelihood,
    start: PyTree,
    sample: Sample,
    cluster: Array | None,
    lower: Array,
    upper: Array,
    kind: str | None,
    solver: Minibatch | None,
    max_steps: int,
    mesh: Mesh | None,
    has_error: bool,
) -> Estimate:
    flat, params_at = flattened(start)
    (uniforms,), weights, is_few = sample.uniforms, sample.weights, flat.size <= MOST_FOR_A_HESSIAN
    n_units, n_draws, _ = uniforms.shape
    # The solver's tolerance is in standard errors, which must not shrink as the weights grow.
    mean_weight = jax.lax.stop_gradient(jnp.abs(weights).mean())

    def objective(x: Array) -> Array:
        return -_total(log_likelihood, params_at(x), sample, mesh)

    def derivatives(x: Array, sample: Sample = sample) -> Outputs:
        return sample.run(derivatives_task(log_likelihood, params_at(x), n_draws, n_units), mesh)

    # Its calls share one trace.
    at_own_draws = jax.jit(derivatives, inline=True)

    def quadratic(x: Array) -> Quadratic:
        (values, scores), hessian, _ = at_own_draws(x)
        return Quadratic(*(-s / mean_weight for s in (weights @ values, weights @ scores, hessian)))

    def batch_loss(params: PyTree, batch: Array) -> Array:
        task = values_task(log_likelihood, eqx.combine(params, start), n_draws)
        values = sample.run_blocks(task, sample.blocks_of(task, batch)).each.ravel()[: len(batch)]
        return -jnp.mean(weights[batch] * values) / mean_weight

    def simulation_error(found: Maximum, held: Array) -> Array:
        def run(number: Array) -> tuple[Array, Array]:
            other = dataclasses.replace(sample, uniforms=(randomised(uniforms, number),))
            return derivatives(found.x, other).each

        values, scores = jax.lax.map(run, jnp.arange(MOST_RANDOMISATIONS))
        scores = jnp.where(held, 0, scores) @ found.basis
        inverse = covariance("hessian", found.information, scores[0], weights, None, held)
        error = msl_error(values, scores, weights, inverse, are_shared(uniforms))
        return jnp.asarray(error.root_mean_square(found.basis), found.x.dtype)

    def maximum(x: Array, n_steps: int) -> tuple[Maximum, Array]:
        if has_kinks := getattr(log_likelihood, "has_kinks", False):
            state = _among_kinks(quadratic, x, lower, upper, n_steps)
        else:
            state = newton(quadratic, x, lower=lower, upper=upper, max_steps=n_steps)
        x, held = jnp.asarray(state.x), jnp.asarray(state.held)
        (_, scores), hessian, _ = at_own_draws(x)
        information = mean_weight * state.at.hessian if has_kinks else -hessian
        parts = (part.astype(x.dtype) for part in (scores, information, jnp.eye(len(x))))
        found = Maximum(x, state.status, state.n_steps, *parts)
        is_false = (found.status == Status.CONVERGED.value) & is_on_a_ridge(found, held, weights)
        found = found._replace(status=jnp.where(is_false, Status.SINGULAR.value, found.status))
        if is_single(x) and not has_kinks:
            functions = objective, lambda x: at_own_draws(x).each[1].astype(x.dtype)
            found = whitened(found, held, *functions, weights, (lower, upper), n_steps // 4)
        return found, held

    def by_newton(x: Array, n_steps: int) -> tuple[Array, Array, Array, tuple]:
        (found, held), cov, error = maximum(x, n_steps), None, None
        unknown = (held & (lower < upper)) | (found.status != Status.CONVERGED.value)
        if has_error:
            error = jnp.where(unknown, jnp.nan, simulation_error(found, held))
        if kind is not None:
            cov = covariance(kind, found.information, found.scores, weights, cluster, held)
            cov = found.basis @ cov @ found.basis.T
            unknown |= (kind != "hessian") & has_one_group(weights, cluster)
            cov = jnp.where(unknown[:, None] | unknown[None, :], jnp.nan, cov)
        return found.x, found.status, found.n_steps, (cov, error)

    def solve(x: Array) -> tuple[Array, PyTree]:
        errors = None, None
        if solver is not None:
            first, low, high = (
                eqx.filter(params_at(v), eqx.is_inexact_array) for v in (x, lower, upper)
            )
            x = ravel_pytree(descend(solver, batch_loss, first, (low, high), n_units, max_steps))[0]
            status = jnp.where(
                jnp.isfinite(x).all(), Status.MAX_STEPS.value, Status.NOT_FINITE.value
            )
            n_steps = 0
            if solver.finish and is_few:
                x, status, n_steps, errors = by_newton(x, _NEWTON_STEPS)
            n_steps += max_steps
        elif is_few:
            x, status, n_steps, errors = by_newton(x, max_steps)
        else:
            x, status, n_steps = newton_cg(
                lambda x: objective(x) / mean_weight, x, lower, upper, max_steps
            )
        # The implicit derivative passes on only floating extras.
        return x, (errors, jnp.array([status, n_steps], x.dtype))

    x, ((cov, error), counts) = implicit_minimum(objective, solve, flat, lower, upper)
    status, n_steps = counts.astype(jnp.int32)
    converged, error = status == Status.CONVERGED.value, None if error is None else params_at(error)
    return Estimate(params_at(x), cov, objective(x), converged, status, n_steps, None, error)
