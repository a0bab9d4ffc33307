"""Whether the data can tell a latent normal model's covariance parameters apart.

Simulation noise gives a flat likelihood a little curvature, so a fit alone would not notice.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models._canonical import LatentLikelihood


def _used_cov(function: LatentLikelihood, params: PyTree, part: PyTree) -> tuple[Array, Array]:
    latent = function.latent(params, part)
    used = ~latent.is_free[:, None] & ~latent.is_free
    return jnp.where(used, latent.cov, jnp.eye(len(used))), used


def _over_parts(function: LatentLikelihood, one: Any, arrays: PyTree) -> PyTree:
    return jax.lax.map(lambda unit: jax.vmap(one)(function.parts(unit)), arrays)


@eqx.filter_jit
def _gram(function: LatentLikelihood, params: PyTree, arrays: PyTree, scale_free: bool) -> Array:
    """Cross products of the changes that each parameter makes to the units' covariances."""

    def one(part: PyTree) -> Array:
        def seen(scale: Array) -> Array:
            cov, used = _used_cov(function, {**params, "scale": scale}, part)
            if scale_free:
                size = jax.lax.rsqrt(jnp.diagonal(cov))
                cov = cov * size[:, None] * size
            return jnp.where(used, cov, 0).ravel()

        change = jax.jacfwd(seen)(params["scale"])
        return change.T @ change

    def add(total: Array, unit: PyTree) -> tuple[Array, None]:
        return total + jax.vmap(one)(function.parts(unit)).sum(axis=0), None

    return jax.lax.scan(add, jnp.zeros((len(params["scale"]),) * 2), arrays)[0]


def require_identified(
    function: LatentLikelihood,
    start: PyTree,
    arrays: PyTree,
    free: Bool[np.ndarray, " param"],
    *,
    means_vary: bool,
    cure: str,
) -> None:
    """Raise unless each free covariance parameter changes the covariances in its own way.

    Without ``means_vary``, discrete outcomes reveal only correlations.
    """
    n_means = len(start["mean"])
    free = free[n_means:]
    if not free.any():
        return
    # A start is often symmetric, and so a special point.
    rng = np.random.default_rng(0)
    scale = np.where(start["scale"] == 0, 0.05, start["scale"]) * rng.uniform(0.7, 1, len(free))
    with jax.ensure_compile_time_eval():
        gram = np.asarray(_gram(function, {**start, "scale": scale}, arrays, not means_vary))
    gram = gram[np.ix_(free, free)]
    # Each change is measured against the parameter's own size, so that rounding counts as none.
    size = np.sqrt(np.diagonal(gram))
    size = np.where(size * np.abs(scale[free]) > 1e-10, size, np.inf)
    values, vectors = np.linalg.eigh(gram / size[:, None] / size)
    at_fault = np.linalg.norm(vectors[:, values < 1e-11], axis=1) > 1e-4
    if at_fault.any():
        names = np.array([p.name for p in function.parameters[n_means:]])[free][at_fault]
        raise ModelError(
            f"The error structure is not identified: these data cannot determine "
            f"{', '.join(names)}. {cure}"
        )


@eqx.filter_jit
def _least_eigenvalues(function: LatentLikelihood, params: PyTree, arrays: PyTree) -> Array:
    def one(part: PyTree) -> Array:
        cov, _ = _used_cov(function, params, part)
        size = jax.lax.rsqrt(jnp.diagonal(cov))
        return jnp.linalg.eigvalsh(cov * size[:, None] * size)[0]

    return _over_parts(function, one, arrays)


def is_near_singular(function: Any, params: PyTree, arrays: PyTree) -> bool:
    """Whether some unit's correlation matrix has all but lost a dimension."""
    if not isinstance(function, LatentLikelihood):
        return False
    least: Float[np.ndarray, "..."] = np.asarray(_least_eigenvalues(function, params, arrays))
    return bool((least < 5e-3).any())
