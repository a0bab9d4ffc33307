"""What the user's own models share: parameters named by ``start``, and data as plain arrays."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.data import (
    PanelData,
    as_pandas,
    cluster_codes,
    column_codes,
    name_units,
    numeric_columns,
    without_empty_rows,
)
from jaxsim.errors import DataError, ModelError, did_you_mean, require_count
from jaxsim.models.base._functions import ModelFunction, Parameter
from jaxsim.models.base._model import ModelWithStart, Specification, require_distinct
from jaxsim.models.base._problem import Problem
from jaxsim.models.base._tracing import on_few_draws
from jaxsim.models.base._user_parameters import (
    Labels,
    Shapes,
    named_entries,
    named_start,
    shapes_of,
)
from jaxsim.models.user._user_columns import named_lookups, refuse_missing
from jaxsim.models.user._user_padding import moves_with_padding
from jaxsim.models.user._user_simulator import UserSimulator


class UserModel(ModelWithStart):
    """A model whose parameters are named and shaped by ``start``."""

    simulator: UserSimulator | None = None
    labels: Labels = MappingProxyType({})
    _has_ordered_rows = True
    """Whether a row's place may count, as in a time series, where an empty one is a gap."""

    def _tidied(self, data: Any) -> Any:
        if not isinstance(data := as_pandas(data), pd.DataFrame):
            return data
        return without_empty_rows(data, only_last=self._has_ordered_rows)


def require_functions(arguments: str, **functions: Callable[..., Any]) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise ModelError(f"{name} must be a function of ({arguments}).")


def checked_dims(n_dims: Any) -> int:
    require_count("n_dims", n_dims, 0)
    return int(n_dims)


class UserFunction(ModelFunction):
    shapes: Shapes = eqx.field(static=True, kw_only=True)
    digest: str = eqx.field(static=True, kw_only=True, default="")
    """It changes with any outside value that the user's functions read, so JAX compiles again."""

    @property
    def fingerprint(self) -> str:
        return self.digest

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return named_entries(self.shapes)

    def whole_arrays(self, params: PyTree) -> dict[str, Array]:
        return {str(name): value for name, value in params.items()}

    @property
    def bounds(self) -> tuple[None, None]:
        return None, None


class UserSpecification(Specification):
    title = "Simulated likelihood"
    _how_to_mask = "Leave those rows out, with jnp.where(unit['observed'], term, 0)."

    def __init__(self, start: Any, simulator: UserSimulator | None, labels: Labels) -> None:
        self.simulator = simulator
        self._start = named_start(start, labels)
        self.shapes = shapes_of(self._start, labels)
        require_distinct([parameter.name for parameter in named_entries(self.shapes)])

    @property
    def named_arrays(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        arrays = as_arrays(data)
        leaves = jax.tree.leaves_with_path(arrays)
        if not leaves or leaves[0][1].ndim == 0 or len(leaves[0][1]) == 0:
            raise DataError("data must be a PanelData, or arrays that lead with the unit axis.")
        n_units = len(leaves[0][1])
        for path, leaf in leaves:
            name = f"data{jax.tree_util.keystr(path)}"
            if leaf.shape[:1] != (n_units,):
                raise DataError(
                    f"{name} has shape {leaf.shape}, but each array must lead with the same unit "
                    f"axis, of length {n_units:,}. Let the function close over what units share."
                )
        return arrays

    def first_unit(self, data: Any) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], self.arrays(data))

    def lookups(self, data: Any) -> contextlib.AbstractContextManager[None]:
        """The context in which the user's functions are first traced."""
        return named_lookups(as_pandas(data), self._start)

    def require_complete(self, data: Any) -> None:
        """Refuse a table's missing values, where the function reads them."""
        if not isinstance(data := as_pandas(data), PanelData | pd.DataFrame):
            return
        one = functools.partial(on_few_draws, self.function, self._start)
        refuse_missing(jax.vmap(one), data, self.arrays(data), by_unit=True)

    def doubts(self, data: Any) -> list[str]:
        if not isinstance(data, PanelData) or data.observed.all() or not self._reads_padding(data):
            return []
        short = name_units(data, np.asarray(~data.observed.all(axis=1)))
        return [
            f"The model takes for data the zeros that pad {short} to the length of the longest, "
            f"which makes its estimates wrong. {self._how_to_mask}"
        ]

    def _reads_padding(self, data: PanelData) -> bool:
        return moves_with_padding(self.function, self._start, data.columns(), self._masked(data))

    def _masked(self, data: PanelData) -> ModelFunction | None:
        """The function with the padding left out, if the model knows where that enters."""
        return None

    def problem(self, data: Any) -> Problem:
        problem = super().problem(data)
        self.require_complete(data)
        return problem

    def simulate(self, params: PyTree, data: Any, rng: np.random.Generator) -> Any:
        if self.simulator is None:
            raise ModelError(
                "This model cannot make data. Give it simulate=, a function of (params, data, "
                "uniforms) that returns one data set, and shape=, the shape of those uniforms."
            )
        return self.simulator.like(params, data, self.arrays(data), rng)

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        return self._start

    def count(self, data: Any) -> int:
        return data.n_rows if isinstance(data, PanelData) else len(self.weights(data))

    def weights(self, data: Any) -> Float[np.ndarray, " unit"]:
        if isinstance(data, PanelData):
            return data.weights
        return np.ones(len(jax.tree.leaves(data, is_leaf=_is_list_of_numbers)[0]))

    def unit_labels(self, data: Any) -> Sequence[Any]:
        if isinstance(data, PanelData | pd.DataFrame):
            return data.units if isinstance(data, PanelData) else data.index  # type: ignore
        return range(self.count(data))

    def clusters(self, data: Any, cluster: Any) -> Int[np.ndarray, " unit"]:
        if isinstance(data, PanelData):
            return super().clusters(data, cluster)
        if np.ndim(cluster) == 0:
            if isinstance(data, pd.DataFrame):
                return column_codes(data, cluster)
            if not isinstance(data, Mapping) or cluster not in data:
                near = did_you_mean(cluster, data if isinstance(data, Mapping) else ())
                raise DataError(f"cluster names {cluster!r}, which is not in the data.{near}")
            cluster = np.asarray(data[cluster])
        return cluster_codes(cluster, self.unit_labels(data))


def as_arrays(data: Any) -> PyTree:
    """A frame's or a panel's numeric columns, or any pytree, as NumPy arrays."""
    if isinstance(data, PanelData):
        return data.columns()
    if isinstance(data := as_pandas(data), pd.DataFrame):
        data = numeric_columns(data)
    _require_one_index(data)
    arrays = jax.tree.map(np.array, data, is_leaf=_is_list_of_numbers)
    for path, leaf in jax.tree.leaves_with_path(arrays):
        if leaf.dtype.kind not in "biuf":
            raise DataError(
                f"data{jax.tree_util.keystr(path)} is not numeric. Code it as numbers, or leave "
                "it out."
            )
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, arrays)


def _require_one_index(data: Any) -> None:
    """Arrays are paired by position, which would go against the labels of these Series."""
    leaves = jax.tree.leaves_with_path(data, is_leaf=_is_list_of_numbers)
    labelled = [(path, x.index) for path, x in leaves if isinstance(x, pd.Series | pd.DataFrame)]
    for (path, index), (later, other) in itertools.pairwise(labelled):
        if not index.equals(other) and len(index) == len(other) and index.isin(other).all():
            raise DataError(
                f"data{jax.tree_util.keystr(path)} and data{jax.tree_util.keystr(later)} have the "
                "same index in different orders. Put them in one DataFrame, which aligns them."
            )


def _is_list_of_numbers(x: Any) -> bool:
    return isinstance(x, list) and all(isinstance(item, int | float) for item in x)
