"""Maximum simulated likelihood."""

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
from jaxsim.estimators._minibatch import Minibatch, descend
from jaxsim.runtime import Sample, block_shape, compiled, flattened, in_blocks, mesh_of, on_shards
from jaxsim.solvers import MOST_FOR_A_HESSIAN, Quadratic, implicit_minimum, newton, newton_cg

_NEWTON_STEPS = 200


def msl(
    log_likelihood: Callable[[PyTree, PyTree, Float[Array, "draw dim"]], Float[Array, ""]],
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
    devices: Any = None,
) -> Estimate:
    r"""Maximise :math:`\sum_i w_i \ell(\text{params}, \text{data}_i, \text{uniforms}_i)`.

    It runs under ``jit``, ``vmap`` and ``grad``, and reports failure in the result's status.

    Parameters
    ----------
    log_likelihood
        ``log_likelihood(params, unit, uniforms)`` for one unit. If it has a ``derivatives``
        method with the same arguments, that supplies the value, and the score and Hessian in
        ``ravel_pytree`` order. Otherwise autodiff does.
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
    """
    arguments = checked_arguments(log_likelihood, start, data, uniforms, weights, cluster, bounds)
    if not (solver is None or isinstance(solver, Minibatch)):
        solver = Minibatch(solver)
    if max_steps is None:
        max_steps = _NEWTON_STEPS if solver is None else 1000
    mesh = None if devices is None else mesh_of(devices)
    return _estimate(log_likelihood, *arguments, cov, solver, max_steps, mesh)


def _plain_sum(function: Any, params: PyTree, sample: Sample, units: Array) -> Array:
    """The weighted log-likelihood of some units, in the form that autodiff can take."""
    n_draws = sample.uniforms.shape[1]
    per_block, size = block_shape(function, sample.data, n_draws)
    blocks = in_blocks(units, per_block * size // n_draws)
    values, weights = sample.map(function, params, blocks), sample.block_weights(blocks)
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values))


def _value_on_shard(units: PyTree, shared: tuple) -> tuple[None, Array]:
    stream, function, params = shared
    sample = Sample.joined(units, stream)
    return None, _plain_sum(function, params, sample, jnp.arange(len(sample.weights)))


def _derivatives_on_shard(units: PyTree, shared: tuple) -> tuple[Array, Quadratic]:
    """Each unit's score, and the weighted sums."""
    stream, function, params = shared
    sample = Sample.joined(units, stream)
    n_units, n_draws = len(sample.weights), sample.uniforms.shape[1]
    per_block, size = block_shape(function, sample.data, n_draws)
    blocks = in_blocks(jnp.arange(n_units), per_block)
    values, scores, hessian = sample.derivatives(function, params, blocks, size, n_draws)
    values, scores = values.ravel()[:n_units], scores.reshape(blocks.size, -1)[:n_units]
    return scores, Quadratic(sample.weights @ values, sample.weights @ scores, hessian)


@compiled
def _estimate(
    log_likelihood: Any,
    start: PyTree,
    sample: Sample,
    cluster: Array | None,
    lower: Array,
    upper: Array,
    kind: str | None,
    solver: Minibatch | None,
    max_steps: int,
    mesh: Mesh | None,
) -> Estimate:
    flat, params_at = flattened(start)
    n_units, is_few = len(sample.weights), flat.size <= MOST_FOR_A_HESSIAN
    units, stream = (sample if mesh is None else sample.filled(mesh.size)).parted()
    # The solver's tolerance is in standard errors, which must not shrink as the weights grow.
    mean_weight = jax.lax.stop_gradient(jnp.abs(sample.weights).mean())

    def over_units(function: Callable, x: Array) -> tuple[Any, Any]:
        return on_shards(mesh, function, units, (stream, log_likelihood, params_at(x)))

    def objective(x: Array) -> Array:
        return -over_units(_value_on_shard, x)[1]

    def quadratic(x: Array) -> Quadratic:
        return Quadratic(
            *(-total / mean_weight for total in over_units(_derivatives_on_shard, x)[1])
        )

    def batch_loss(params: PyTree, batch: Array) -> Array:
        total = _plain_sum(log_likelihood, eqx.combine(params, start), sample, batch)
        return -total / (len(batch) * mean_weight)

    def by_newton(x: Array, n_steps: int) -> tuple[Array, Any, Any, Any]:
        state = newton(quadratic, x, lower=lower, upper=upper, max_steps=n_steps)
        x, cov = jnp.asarray(state.x), None
        if kind is not None:
            scores, total = over_units(_derivatives_on_shard, x)
            cov = covariance(
                kind, -total.hessian, scores[:n_units], sample.weights, cluster, state.held
            )
            unknown = (state.held & (lower < upper)) | (state.status != Status.CONVERGED.value)
            unknown |= (kind != "hessian") & has_one_group(sample.weights, cluster)
            cov = jnp.where(unknown[:, None] | unknown[None, :], jnp.nan, cov)
        return x, state.status, state.n_steps, cov

    def solve(x: Array) -> tuple[Array, PyTree]:
        cov = None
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
                x, status, n_steps, cov = by_newton(x, _NEWTON_STEPS)
            n_steps += max_steps
        elif is_few:
            x, status, n_steps, cov = by_newton(x, max_steps)
        else:
            x, status, n_steps = newton_cg(
                lambda x: objective(x) / mean_weight, x, lower, upper, max_steps
            )
        # The implicit derivative passes on only floating extras.
        return x, (cov, jnp.array([status, n_steps], x.dtype))

    x, (cov, counts) = implicit_minimum(objective, solve, flat, lower, upper)
    status, n_steps = counts.astype(jnp.int32)
    converged = status == Status.CONVERGED.value
    return Estimate(params_at(x), cov, objective(x), converged, status, n_steps)
