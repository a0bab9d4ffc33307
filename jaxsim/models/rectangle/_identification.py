"""Whether the data can tell a model's covariance parameters apart.

Simulation noise gives a flat likelihood a little curvature, so a fit alone would not notice.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._model import Specification
from jaxsim.models.mixture._mixing import Mixing, covariance_changes
from jaxsim.models.rectangle._canonical import LatentLikelihood
from jaxsim.runtime import Outputs, Runner, Task


def _gram(function: LatentLikelihood, params: PyTree, unit: PyTree) -> Outputs:
    """Cross products of the changes that each reported parameter makes to the covariances.

    The last change is that of rescaling them. The parameters' values are kept.
    """
    mean = params["mean"]
    reported = function.report(jnp.append(mean, params["scale"]))[len(mean) :]
    to_stored = jax.jacfwd(lambda x: function.store(jnp.append(mean, x))[len(mean) :])(reported)

    def one(part: PyTree) -> Array:
        def seen(scale: Array) -> Array:
            latent = function.latent({**params, "scale": scale}, part)
            return jnp.where(latent.is_free[:, None] | latent.is_free, 0, latent.cov).ravel()

        change = jax.jacfwd(seen)(params["scale"]) @ to_stored
        change = jnp.column_stack([change, seen(params["scale"])])
        return change.T @ change

    return Outputs(reported, jax.vmap(one)(function.parts(unit)).sum(axis=0))


def _dependent(gram: Float[np.ndarray, "n n"]) -> Bool[np.ndarray, " n"]:
    """Which of some vectors, given their cross products, are part of a linear dependence."""
    size = np.sqrt(np.diagonal(gram))
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(gram / size[:, None] / size)
    return np.linalg.norm(vectors[:, values < 1e-11], axis=1) > 1e-4


def unidentified_spreads(
    mixing: Mixing, arrays: PyTree, free: Bool[np.ndarray, " entry"]
) -> Bool[np.ndarray, " entry"]:
    """A mixed logit's normal spreads that could trade off and leave utility differences alike."""
    tried = free & np.array(
        [mixing.kinds[row] == "normal" for row, _ in mixing.entries], dtype=bool
    )
    at_fault, n_rows = np.zeros_like(free), len(mixing.columns)
    if not tried.any():
        return at_fault
    change = covariance_changes(mixing)[tried]
    gram, size = 0, None
    for first in range(0, len(arrays["x"]), 500):
        x, available = (np.asarray(arrays[key])[first : first + 500] for key in ("x", "available"))
        x = x[..., list(mixing.columns)]
        x = x - np.take_along_axis(x, available.argmax(axis=2)[:, :, None, None], axis=2)
        x = (x * available[..., None]).reshape(len(x), -1, n_rows)
        size = np.where(x.any(axis=(0, 1)), np.abs(x).max(axis=(0, 1)), 1) if size is None else size
        moved = change @ ((x / size).swapaxes(1, 2) @ (x / size))[:, None]
        gram += np.einsum("ipab,iqba->pq", moved, moved, optimize=True)
        at_fault[tried] = _dependent(gram)
        if not at_fault.any():
            break
    return at_fault


def unidentified_effects(
    mixing: Mixing, z: Float[np.ndarray, "unit slot row"], free: np.ndarray, n_noisy: int
) -> Bool[np.ndarray, " entry"]:
    """A panel's normal spreads that could trade off, also against the noise of so many rows."""
    tried = free & np.array([mixing.kinds[row] == "normal" for row, _ in mixing.entries], bool)
    at_fault, size = np.zeros_like(free), np.abs(z).max(axis=(0, 1))
    if tried.any():
        z = z / np.where(size > 0, size, 1)
        moved = covariance_changes(mixing)[tried] @ (z.swapaxes(1, 2) @ z)[:, None]
        gram, traces = np.einsum("ipab,iqba->pq", moved, moved), np.einsum("ipaa->p", moved)
        gram = np.block([[gram, traces[:, None]], [traces, n_noisy]]) if n_noisy else gram
        at_fault[tried] = _dependent(gram)[: tried.sum()]
    return at_fault


def require_identified(
    function: LatentLikelihood,
    start: PyTree,
    sample: Runner,
    free: Bool[np.ndarray, " param"],
    *,
    has_units: bool,
    cure: str,
) -> None:
    """Raise unless each free covariance parameter changes the covariances in its own way.

    ``has_units`` says that the outcomes reveal the scale of the latent values.
    """
    n_means = len(start["mean"])
    free = free[n_means:]
    if not free.any():
        return
    # A start is often symmetric, and so a special point.
    rng = np.random.default_rng(0)
    scale = np.where(start["scale"] == 0, 0.05, start["scale"]) * rng.uniform(0.7, 1, len(free))
    holds = function.n_joint_dims**2 * len(free)
    values, gram, _ = sample.run(Task(_gram, function, {**start, "scale": scale}, holds=holds))
    tried = np.append(free, not has_units)
    size = np.sqrt(np.diagonal(gram))
    # A change that is within rounding of the covariances themselves counts as none.
    real = size * np.abs(np.append(values[0], 1)) > 1e-12 * size[-1]
    at_fault = _dependent((gram * real * real[:, None])[np.ix_(tried, tried)])[: free.sum()]
    if at_fault.any():
        names = np.array([p.name for p in function.parameters[n_means:]])[free][at_fault]
        raise ModelError(
            f"The error structure is not identified: these data cannot determine "
            f"{', '.join(names)}. {cure}"
        )


def _is_nearly_singular(function: LatentLikelihood, params: PyTree, unit: PyTree) -> Array:
    def one(part: PyTree) -> Array:
        cov = function.latent(params, part).used_cov
        size = jax.lax.rsqrt(jnp.diagonal(cov))
        return jnp.linalg.eigvalsh(cov * size[:, None] * size)[0]

    return (jax.vmap(one)(function.parts(unit)) < 5e-3).any()


def is_near_singular(spec: Specification, params: PyTree, data: Any, arrays: PyTree) -> bool:
    """Whether some unit's correlation matrix has all but lost a dimension."""
    if not (function := spec.function).is_rectangle:
        return False
    task = Task(_is_nearly_singular, function, params, holds=function.n_joint_dims**2)
    return bool(spec.each_unit(task, data, arrays).any())


def independent_columns(x: np.ndarray) -> list[int]:
    """The columns that add to the span of those before them, whatever their units."""
    basis, kept = np.zeros((len(x), 0)), []
    for k, column in enumerate(x.T):
        rest = column - basis @ (column @ basis)
        # A second pass removes what rounding left of the first.
        rest -= basis @ (rest @ basis)
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(k)
    return kept
