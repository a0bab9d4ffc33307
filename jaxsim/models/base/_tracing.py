"""A first look at a user's function: whether JAX can trace it, and what it returns."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._digest import shapes_and_digest
from jaxsim.models.base._functions import UnitLikelihood

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
# So narrow that any kernel gives the discrete outcome, and yet safe to divide by.
_SHARP = 1e-12


def is_untraceable(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, _UNTRACEABLE) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False


def traced(name: str, function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    """The shapes that the function returns and its digest, or an error that says why JAX fails."""
    try:
        return shapes_and_digest(function, *args)
    except (TypeError, ValueError, IndexError) as error:
        if not is_untraceable(error):
            raise
        raise ModelError(
            f"JAX cannot trace {name}: it passes an array to NumPy, SciPy or plain Python, which "
            "need its values. Write jax.numpy for numpy, jnp.where for an if or a boolean index, "
            "x.at[i].set(v) for an assignment, jax.lax.scan for a loop over time, and "
            "jaxsim.normal.quantile(uniforms) or jaxsim.draws for random numbers. The cause is "
            f"shown above: {str(error).splitlines()[0]}"
        ) from error


def on_few_draws(function: Any, params: PyTree, unit: PyTree) -> Array:
    """One unit's log-likelihood or moments."""
    uniforms = np.random.default_rng(0).uniform(0.05, 0.95, (4, function.n_dims))
    params, own = jax.tree.map(jnp.asarray, (params, uniforms))
    if isinstance(function, UnitLikelihood):
        return function(params, unit, own)
    return function.evaluate(params, unit, function.prepare(params, unit, own))


def entry_names(value: Any, stem: str, *, inside: bool = False) -> list[str]:
    """A name for each entry of ``as_vector(value)``. A dict or a Series names its own."""
    if isinstance(value, Mapping | pd.Series):
        parts = ((f"{stem}[{key}]" if inside else str(key), part) for key, part in value.items())
        return [name for key, part in parts for name in entry_names(part, key, inside=True)]
    if isinstance(value, list | tuple):
        count = sum(len(entry_names(part, stem)) for part in value)
        return [f"{stem}[{k}]" for k in range(count)]
    shape = np.shape(value)
    return [f"{stem}[{', '.join(map(str, at))}]" if at else stem for at in np.ndindex(shape)]


def _in_order(value: Any) -> Any:
    if isinstance(value, Mapping | list | tuple):
        return [*map(_in_order, value.values() if isinstance(value, Mapping) else value)]
    return value


def output_names(name: str, function: Callable[..., Any], *args: Any) -> tuple[list[str], str]:
    """The names of a function's moments, read before JAX sorts a dict's keys, and its digest."""
    names: list[str] = []

    def look(*args: Any) -> Any:
        value = function(*args)
        if value is None:
            raise ModelError(f"{name} returned None. Let it return a vector, or a dict of numbers.")
        names[:] = entry_names(value, "moment")
        return _in_order(value)

    return names, traced(name, look, *args)[1]


def are_named(names: Sequence[str]) -> bool:
    """Whether these moments were named by their user, and not by :func:`output_names`."""
    return not all(re.fullmatch(r"moment(\[[\d, ]+\])?", name) for name in names)


def own_bandwidth(function: Callable[..., Any]) -> float | None:
    """``None`` if the function takes no ``bandwidth``, and otherwise its default, or zero."""
    try:
        parameter = inspect.signature(function).parameters.get("bandwidth")
    except (TypeError, ValueError):
        return None
    if parameter is None:
        return None
    return float(parameter.default) if isinstance(parameter.default, int | float) else 0.0


def at_bandwidth(bandwidth: float | None) -> dict[str, float]:
    """The keyword with which to call the function."""
    return {} if bandwidth is None else {"bandwidth": bandwidth or _SHARP}
