"""The uniforms of a fit, from its ``draws``, ``n_draws`` and ``seed``."""

from typing import Any

import jax
import numpy as np

from jaxsim.draws import Stream
from jaxsim.errors import DataError, ModelError
from jaxsim.models import Problem

_METHODS = ("sobol", "halton", "mlhs", "random")


def is_count(value: Any, least: int = 1) -> bool:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return whole and int(value) >= least


def key_of(seed: Any) -> np.ndarray:
    """The same words as ``jax.random.key(seed)``, without compiling anything."""
    if not is_count(seed, 0) or seed >= 2**63:
        raise ModelError(f"seed must be a whole number, zero or more, not {seed!r}.")
    return np.array(divmod(int(seed), 2**32), dtype=np.uint32)


def stream(
    problem: Problem, method: str, n_draws: int, seed: int, *, shared: bool = False
) -> Stream:
    if method not in _METHODS:
        raise ModelError(f"draws must be an array or one of {', '.join(_METHODS)}, not {method!r}.")
    key: Any = key_of(seed)
    return Stream(key, problem.n_units, n_draws, problem.n_dims, method=method, shared=shared)


def given_uniforms(problem: Problem, draws: Any, n_draws: Any) -> jax.Array:
    uniforms = np.array(draws, dtype=float)
    if (
        uniforms.ndim != 3
        or uniforms.shape[::2] != (problem.n_units, problem.n_dims)
        or not uniforms.shape[1]
    ):
        raise DataError(
            f"draws must have shape (n_units, n_draws, n_dims) = ({problem.n_units}, n_draws, "
            f"{problem.n_dims}), not {uniforms.shape}."
        )
    if n_draws is not None and n_draws != uniforms.shape[1]:
        raise ModelError(f"draws holds {uniforms.shape[1]} draws. Leave n_draws={n_draws} out.")
    outside = ~((uniforms > 0) & (uniforms < 1))
    if outside.any():
        where = tuple(np.argwhere(outside)[0].tolist())
        raise DataError(
            f"draws must be uniforms strictly between 0 and 1, but draws{list(where)} is "
            f"{uniforms[where]}. Pass normal draws through the normal distribution function first."
        )
    return jax.device_put(uniforms)
