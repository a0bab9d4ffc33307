"""The user's own simulated likelihood."""

import collections
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.data import PanelData
from jaxsim.errors import DataError, ModelError
from jaxsim.models._adapted_integrand import AdaptedIntegrand
from jaxsim.models._model import Model, Specification, cluster_codes, require_distinct
from jaxsim.models._problem import AdaptedLikelihood, Parameter, Problem, UnitLikelihood


class UserModel(Model):
    """A model whose parameters are named and shaped by ``start``."""

    def bind(self, data: Any, *, start: Mapping[str, Any] | None = None) -> Problem:
        return self.specify(data, start).problem(data)


class Likelihood(UserModel):
    """A model given by one unit's simulated log-likelihood.

    Parameters
    ----------
    log_likelihood
        ``log_likelihood(params, unit, uniforms)`` returns a scalar. ``params`` is a dict like the
        ``start`` given to ``fit``, ``unit`` is one unit's slice of the data, and ``uniforms`` has
        shape ``(n_draws, n_dims)``. It must be written with ``jax.numpy``.
    n_dims
        How many uniforms make one draw. Zero states an exact likelihood.
    """

    def __init__(self, log_likelihood: Callable[..., Any], *, n_dims: int) -> None:
        if not callable(log_likelihood):
            raise ModelError("log_likelihood must be a function of (params, unit, uniforms).")
        if not isinstance(n_dims, int | np.integer) or n_dims < 0:
            raise ModelError(f"n_dims must be a whole number, zero or more, not {n_dims!r}.")
        self.log_likelihood = log_likelihood
        self.n_dims = int(n_dims)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        spec = UserSpecification(start)
        spec.log_likelihood = _UserLikelihood(self.log_likelihood, spec.shapes, self.n_dims)
        return spec


def named_entries(shapes: Sequence[tuple[str, tuple[int, ...]]]) -> tuple[Parameter, ...]:
    return tuple(
        Parameter(f"{name}[{', '.join(map(str, index))}]" if shape else name)
        for name, shape in shapes
        for index in np.ndindex(shape)
    )


class _UserLikelihood(UnitLikelihood):
    function: Callable[..., Any]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    dims: int = eqx.field(static=True)

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        return self.function(dict(params), unit, uniforms)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return named_entries(self.shapes)

    @property
    def bounds(self) -> tuple[None, None]:
        return None, None

    @property
    def n_dims(self) -> int:
        return self.dims

    def adapted(self) -> AdaptedLikelihood | None:
        return AdaptedIntegrand(self) if self.dims else None

    def adapts_by_default(self, data: PyTree) -> bool:
        return False


class UserSpecification(Specification):
    title = "Simulated likelihood"

    def __init__(self, start: Any) -> None:
        if isinstance(start, pd.Series):
            start = _regrouped(start)
        if not isinstance(start, Mapping) or not start:
            raise ModelError(
                "Your own model needs start, a dict that names its parameters, such as "
                "start={'beta': numpy.zeros(3), 'sigma': 1.0}."
            )
        # JAX sorts a plain dict's keys, and the table should keep the user's order.
        self._start = collections.OrderedDict()
        for name, value in start.items():
            try:
                self._start[name] = np.array(value, dtype=float)
            except (TypeError, ValueError):
                raise ModelError(f"start[{name!r}] must be a number or an array.") from None
        self.shapes = tuple((str(name), value.shape) for name, value in self._start.items())
        require_distinct([parameter.name for parameter in named_entries(self.shapes)])

    def arrays(self, data: Any, *, outcomes: bool = True) -> PyTree:
        if isinstance(data, PanelData):
            return data.columns()
        if isinstance(data, pd.DataFrame):
            data = {name: data[name] for name in data.select_dtypes(["number", "bool"])}
        arrays = jax.tree.map(np.array, data, is_leaf=_is_list_of_numbers)
        leaves = jax.tree.leaves_with_path(arrays)
        if not leaves or leaves[0][1].ndim == 0 or len(leaves[0][1]) == 0:
            raise DataError("data must be a PanelData, or arrays that lead with the unit axis.")
        n_units = len(leaves[0][1])
        for path, leaf in leaves:
            name = f"data{jax.tree_util.keystr(path)}"
            if leaf.dtype.kind not in "biuf":
                raise DataError(f"{name} is not numeric. Code it as numbers, or leave it out.")
            if leaf.shape[:1] != (n_units,):
                raise DataError(
                    f"{name} has shape {leaf.shape}, but each array must lead with the same unit "
                    f"axis, of length {n_units:,}. Let the function close over what units share."
                )
        return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, arrays)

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
            if not isinstance(data, Mapping | pd.DataFrame) or cluster not in data:
                raise DataError(f"cluster names {cluster!r}, which is not in the data.")
            cluster = np.asarray(data[cluster])
        return cluster_codes(cluster, self.unit_labels(data))


def _regrouped(params: pd.Series) -> dict[str, np.ndarray]:
    """Undo :func:`named_entries`, so that a result's ``params`` can start another fit."""
    entries = collections.defaultdict(dict)
    for label, value in params.items():
        match = re.fullmatch(r"(.+)\[(\d+(?:, \d+)*)\]", str(label))
        name, index = (
            (match[1], tuple(map(int, match[2].split(",")))) if match else (str(label), ())
        )
        entries[name][index] = value
    arrays = {name: np.zeros([k + 1 for k in max(values)]) for name, values in entries.items()}
    for name, values in entries.items():
        for index, value in values.items():
            arrays[name][index] = value
    return arrays


def _is_list_of_numbers(x: Any) -> bool:
    return isinstance(x, list) and all(isinstance(item, int | float) for item in x)
