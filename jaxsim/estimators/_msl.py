"""Maximum simulated likelihood."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import Status
from jaxsim.estimators._covariance import covariance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._sample import Sample, block_shape
from jaxsim.solvers import Quadratic, implicit_minimum, newton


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
    max_steps: int = 200,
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
        ``"robust"``, ``"hessian"``, ``"opg"``, or ``None`` to skip it.
    """
    start = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, start)
    if bounds is None:
        bounds = getattr(log_likelihood, "bounds", (None, None))
    assert bounds is not None
    lower, upper = (_flat_bound(b, start, s * np.inf) for b, s in zip(bounds, (-1, 1), strict=True))
    weights = jnp.ones(uniforms.shape[0], lower.dtype) if weights is None else weights
    sample = Sample(jax.tree.map(jnp.asarray, data), uniforms, jnp.asarray(weights, lower.dtype))
    if cluster is not None:
        cluster = jnp.asarray(cluster)
        if cluster.shape != sample.weights.shape:
            raise ValueError(f"cluster needs one label for each unit, not shape {cluster.shape}.")
    return _estimate(log_likelihood, start, sample, cluster, lower, upper, cov, max_steps)


def _flat_bound(bound: PyTree, start: PyTree, default: float) -> Array:
    def spread(limit: Any, subtree: PyTree) -> list[Array]:
        leaves = [leaf for leaf in jax.tree.leaves(subtree) if eqx.is_inexact_array(leaf)]
        limit = default if limit is None else limit
        return [jnp.full_like(leaf, limit).ravel() for leaf in leaves]

    limits, structure = jax.tree.flatten(bound, is_leaf=lambda x: x is None)
    pairs = zip(limits, structure.flatten_up_to(start), strict=True)
    pieces = [piece for limit, subtree in pairs for piece in spread(limit, subtree)]
    if not pieces:
        raise ValueError("start holds no floating-point array to estimate. Write 0.0 for 0.")
    return jnp.concatenate(pieces)


@eqx.filter_jit
def _estimate(
    log_likelihood: Any,
    start: PyTree,
    sample: Sample,
    cluster: Array | None,
    lower: Array,
    upper: Array,
    kind: str | None,
    max_steps: int,
) -> Estimate:
    estimated, rest = eqx.partition(start, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(estimated)
    n_units, n_draws, _ = sample.uniforms.shape
    per_block, size = block_shape(log_likelihood, sample.data, n_draws)
    slots = np.pad(np.arange(n_units), (0, -n_units % per_block), constant_values=-1)
    blocks = jnp.asarray(slots.reshape(-1, per_block))
    weights = sample.block_weights(blocks).ravel()
    # The solver's tolerance is in standard errors, which must not shrink as the weights grow.
    mean_weight = jax.lax.stop_gradient(jnp.abs(sample.weights).mean())

    def params_at(x: Array) -> PyTree:
        return eqx.combine(unravel(x), rest)

    def objective(x: Array) -> Array:
        values = sample.map(log_likelihood, params_at(x), blocks).ravel()
        return -weights @ jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)

    def derivatives(x: Array) -> tuple[Array, Array, Array]:
        values, scores, hessian = sample.derivatives(
            log_likelihood, params_at(x), blocks, size, n_draws
        )
        return values.ravel(), scores.reshape(-1, x.size), hessian

    def quadratic(x: Array) -> Quadratic:
        values, scores, hessian = derivatives(x)
        return Quadratic(*(-t / mean_weight for t in (weights @ values, weights @ scores, hessian)))

    def solve(x: Array) -> tuple[Array, PyTree]:
        state = newton(quadratic, x, lower=lower, upper=upper, max_steps=max_steps)
        cov = None
        if kind is not None:
            _, scores, hessian = derivatives(jnp.asarray(state.x))
            cov = covariance(kind, -hessian, scores[:n_units], sample.weights, cluster, state.held)
            unknown = (state.held & (lower < upper)) | (state.status != Status.CONVERGED.value)
            cov = jnp.where(unknown[:, None] | unknown[None, :], jnp.nan, cov)
        # The implicit derivative passes on only floating extras.
        counts = jnp.stack([state.status, state.n_steps]).astype(x.dtype)
        return jnp.asarray(state.x), (cov, counts)

    x, (cov, counts) = implicit_minimum(objective, solve, flat, lower, upper)
    status, n_steps = counts.astype(jnp.int32)
    converged = status == Status.CONVERGED.value
    return Estimate(params_at(x), cov, objective(x), converged, status, n_steps)
