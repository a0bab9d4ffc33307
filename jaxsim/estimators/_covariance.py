"""Covariance formulas for maximum likelihood. None has a small-sample factor.

``information`` is minus the weighted sum of the units' Hessians. ``scores`` holds each unit's
unweighted gradient. NumPy arrays in give a NumPy array out.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsim.normal import full_precision

Square = Float[Array | np.ndarray, "param param"]
Scores = Float[Array | np.ndarray, "unit param"]
Weights = Float[Array | np.ndarray, " unit"]

Clusters = Int[Array | np.ndarray, " unit"] | None
KINDS = ("robust", "hessian", "opg")


def namespace(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@full_precision
def hessian_cov(information: Square) -> Square:
    """The inverse of the information."""
    xp = namespace(information)
    # Inverting with a unit diagonal keeps the digits of parameters on very different scales.
    size = xp.sqrt(xp.abs(xp.diagonal(information)))
    scale = size[:, None] * size[None, :]
    inverse = xp.linalg.inv(information / scale) / scale
    return (inverse + inverse.T) / 2


@full_precision
def opg_cov(scores: Scores, weights: Weights) -> Square:
    r"""The inverse of :math:`\sum_i w_i s_i s_i'`."""
    return hessian_cov(scores.T @ (weights[:, None] * scores))


@full_precision
def sandwich_cov(information: Square, scores: Scores, weights: Weights) -> Square:
    r""":math:`A^{-1} (\sum_i w_i^2 s_i s_i') A^{-1}`, with :math:`A` the information."""
    influence = (weights[:, None] * scores) @ hessian_cov(information)
    return influence.T @ influence


@full_precision
def clustered_cov(
    information: Square,
    scores: Scores,
    weights: Weights,
    cluster: Int[Array | np.ndarray, " unit"],
) -> Square:
    """The sandwich, with weighted scores first summed over the units that share a label."""
    totals = cluster_totals(weights[:, None] * scores, cluster)
    return sandwich_cov(information, totals, namespace(totals).ones_like(weights))


def cluster_totals(rows: Scores, cluster: Int[Array | np.ndarray, " unit"]) -> Scores:
    """Each cluster's sum of the rows, followed by rows of zeros."""
    if namespace(rows, cluster) is jnp:
        codes = jnp.searchsorted(jnp.sort(cluster), cluster)
        return jax.ops.segment_sum(rows, codes, num_segments=len(rows))
    totals = np.zeros_like(rows)
    np.add.at(totals, np.unique(cluster, return_inverse=True)[1], rows)
    return totals


def has_one_group(weights: Weights, cluster: Int[Array, " unit"] | None) -> Bool[Array, ""]:
    """Whether all the weight is in one unit or cluster, whose summed score is then zero."""
    # XLA would take seconds to fold a million constant weights.
    weights = jax.lax.optimization_barrier(jax.lax.stop_gradient(weights))
    labels = jnp.arange(len(weights)) if cluster is None else cluster
    return ((labels == labels[jnp.argmax(weights != 0)]) | (weights == 0)).all()


def covariance(
    kind: str,
    information: Square,
    scores: Scores,
    weights: Weights,
    cluster: Clusters,
    held: Bool[Array | np.ndarray, " param"],
) -> Square:
    """The covariance of the given kind, with the ``held`` parameters taken as known."""
    if kind not in KINDS:
        raise ValueError(f"cov must be 'robust', 'hessian' or 'opg', not {kind!r}.")
    if cluster is not None and kind != "robust":
        raise ValueError(f"cluster needs cov='robust': cov={kind!r} takes units as independent.")
    xp = namespace(information, scores, weights)
    scores = xp.where(held, 0, scores)
    if kind == "opg":
        information = scores.T @ (weights[:, None] * scores)
    either = held[:, None] | held[None, :]
    information = xp.where(either, xp.eye(len(held), dtype=information.dtype), information)
    if kind != "robust":
        return xp.where(either, 0, hessian_cov(information))
    if cluster is None:
        return sandwich_cov(information, scores, weights)
    return clustered_cov(information, scores, weights, cluster)
