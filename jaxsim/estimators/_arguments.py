"""The arguments that every estimator takes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsim.estimators._covariance import Clusters, Weights
from jaxsim.runtime import Sample, Uniforms


def start_and_bounds(
    function: Callable, start: PyTree, bounds: tuple[PyTree, PyTree] | None
) -> tuple[PyTree, Array, Array]:
    start = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, start)
    limits = getattr(function, "bounds", (None, None)) if bounds is None else bounds
    lower, upper = (_flat_bound(b, start, s * np.inf) for b, s in zip(limits, (-1, 1), strict=True))
    return start, lower, upper


def checked_arguments(
    function: Callable,
    start: PyTree,
    data: PyTree,
    uniforms: Uniforms,
    weights: Weights | None,
    cluster: Clusters,
    bounds: tuple[PyTree, PyTree] | None,
) -> tuple[PyTree, Sample, Array | None, Array, Array]:
    """The start, the sample, the clusters, and the flat lower and upper bounds."""
    start, lower, upper = start_and_bounds(function, start, bounds)
    is_weighted = weights is not None
    weights = jnp.ones(uniforms.shape[0], lower.dtype) if weights is None else weights
    sample = Sample(jax.tree.map(jnp.asarray, data), jnp.asarray(weights, lower.dtype), (uniforms,))
    _check_shapes(sample)
    sample = _without_idle_nans(sample) if is_weighted else sample
    if cluster is not None:
        cluster = jnp.asarray(cluster)
        if cluster.shape != sample.weights.shape:
            raise ValueError(f"cluster needs one label for each unit, not shape {cluster.shape}.")
    return start, sample, cluster, lower, upper


def _check_shapes(sample: Sample) -> None:
    shape = sample.uniforms[0].shape
    if len(shape) != 3:
        raise ValueError(f"uniforms must have shape (n_units, n_draws, n_dims), not {shape}.")
    for path, leaf in jax.tree.leaves_with_path(sample.data):
        if jnp.shape(leaf)[:1] != shape[:1]:
            raise ValueError(
                f"Each array in data must lead with the unit axis, of length {shape[0]} as in "
                f"uniforms, but data{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}."
            )
    if sample.weights.shape != shape[:1]:
        raise ValueError(f"weights must have shape {shape[:1]}, not {sample.weights.shape}.")


def _without_idle_nans(sample: Sample) -> Sample:
    """A unit of weight zero must not put its missing values into a gradient."""
    # Otherwise XLA would fold constant data through this, which is slow, and copies them.
    weights = jax.lax.optimization_barrier(jax.lax.stop_gradient(sample.weights))
    stand_in = jnp.argmax(jnp.abs(weights))

    def mended(leaf: Array) -> Array:
        idle = (weights == 0).reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.where(idle & jnp.isnan(leaf), leaf[stand_in], leaf)

    return Sample(jax.tree.map(mended, sample.data), sample.weights, sample.uniforms)


def _flat_bound(bound: PyTree, start: PyTree, default: float) -> Array:
    def spread(limit: ArrayLike | None, subtree: PyTree) -> list[Array]:
        leaves = [leaf for leaf in jax.tree.leaves(subtree) if eqx.is_inexact_array(leaf)]
        limit = default if limit is None else limit
        return [jnp.full_like(leaf, limit).ravel() for leaf in leaves]

    limits, structure = jax.tree.flatten(bound, is_leaf=lambda x: x is None)
    pairs = zip(limits, structure.flatten_up_to(start), strict=True)
    pieces = [piece for limit, subtree in pairs for piece in spread(limit, subtree)]
    if not pieces:
        raise ValueError("start holds no floating-point array to estimate. Write 0.0 for 0.")
    return jnp.concatenate(pieces)
