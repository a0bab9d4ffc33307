"""Faults in the columns that a user's function reads, which only running it can show."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.extend import core
from jaxtyping import Array, Bool, Float

from jaxsim.data import PanelData, name_units, require_numbers
from jaxsim.errors import DataError, ModelError, near_names
from jaxsim.runtime import compiled

Columns = dict[Any, np.ndarray]
_MOST_UNITS_TRIED = 32


@contextlib.contextmanager
def named_lookups(data: Any, start: Mapping[str, Any]) -> Iterator[None]:
    """Explain a ``KeyError`` from a function that asks for a column or a parameter."""
    try:
        yield
    except KeyError as error:
        name = error.args[0] if error.args else None
        if not isinstance(name, str):
            raise
        is_table = isinstance(data, PanelData | pd.DataFrame)
        table = data.to_frame() if isinstance(data, PanelData) else data
        columns = list(table) if isinstance(table, Mapping | pd.DataFrame) else []
        near = near_names(name, [*start, *columns])
        if near and near[0] in start and name not in [*start, *columns]:
            raise ModelError(
                f"The function asks for {name!r}, which is not in start. Did you mean {near[0]!r}?"
            ) from error
        if is_table and name not in start:
            require_numbers(data, name)
        if near and near[0] != name:
            raise DataError(f"The data have no {name!r}. Did you mean {near[0]!r}?") from error
        raise


def refuse_missing(
    function: Callable[[Columns], Float[Array, "..."]],
    data: pd.DataFrame | PanelData,
    columns: Columns,
    *,
    by_unit: bool,
) -> None:
    """Refuse a missing or infinite value that reaches the result of ``function(columns)``.

    One that the function masks, or tests for, is harmless. With ``by_unit`` the function takes
    any selection of the units, and its result leads with them.
    """
    lacking = {name: ~np.isfinite(x) for name, x in columns.items() if not np.isfinite(x).all()}
    if not lacking:
        return
    program = compiled(function)
    for name, lacks in lacking.items():
        bad = np.asarray(lacks.reshape(len(lacks), -1).any(axis=1))
        units = np.resize(np.flatnonzero(bad), _MOST_UNITS_TRIED) if by_unit else slice(None)
        given = {key: values[units] for key, values in columns.items()}
        ranges = {key: _range_of(columns[key]) for key in lacking}
        counts = _where_it_counts(program, given, name, ranges, by_unit)
        if counts.any():
            if by_unit and not counts.all():
                bad = np.isin(np.arange(len(bad)), np.asarray(units)[counts])
            cure = "with frame.dropna"
            if isinstance(data, PanelData):
                cure = f"by building the data with drop_missing=[{name!r}]"
            raise DataError(
                f"Column {name!r} is missing or infinite in {name_units(data, bad)}, and the "
                f"model reads it there. Fill the values in, drop those rows {cure}, or test for "
                "them in the function with jnp.isnan."
            )


def _range_of(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)


def _where_it_counts(
    function: Any, given: Columns, name: Any, ranges: dict[Any, tuple[float, float]], by_unit: bool
) -> Bool[np.ndarray, " unit"]:
    def result(changed: Columns) -> Float[np.ndarray, "unit entry"]:
        values = np.asarray(function(given | changed))
        return values.reshape(len(values) if by_unit else 1, -1)

    def filled(key: Any, end: int) -> np.ndarray:
        return np.where(np.isfinite(given[key]), given[key], ranges[key][end])

    def is_finite(changed: Columns) -> Bool[np.ndarray, " unit"]:
        return np.asarray(np.isfinite(result(changed)).all(axis=1))

    others = {key: filled(key, 1) for key in ranges if key != name}
    works = is_finite({})
    breaks = ~works & ~is_finite(others) & is_finite(others | {name: filled(name, 1)})
    if breaks.any() or not np.isnan(given[name]).any():
        return breaks
    # A comparison takes NaN for false, and so gives a finite result that is wrong.
    low, high = (result({name: filled(name, end)}) for end in (0, 1))
    matters = works & (low != high).any(axis=1)
    if not matters.any():
        return matters
    traced = jax.make_jaxpr(lambda own: function(given | {name: own}))(given[name]).jaxpr
    return matters & (not _tests_for_nan(traced, set(traced.invars)))


def _tests_for_nan(jaxpr: Any, followed: set[Any]) -> bool:
    """Whether the program asks if one of these variables, or a number made from it, is NaN."""
    for step in jaxpr.eqns:
        reads = [isinstance(one, core.Var) and one in followed for one in step.invars]
        if not any(reads):
            continue
        kind = step.primitive.name
        if kind == "is_finite" or (kind in ("ne", "eq") and step.invars[0] is step.invars[1]):
            return True
        for inner in core.jaxprs_in_params(step.params):
            # An inner program's arguments line up with the last of the step's.
            pairs = zip(inner.invars[::-1], reads[::-1], strict=False)
            if _tests_for_nan(inner, {one for one, is_read in pairs if is_read}):
                return True
        followed.update(one for one in step.outvars if one.aval.dtype != bool)
    return False
