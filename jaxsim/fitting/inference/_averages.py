"""Weighted means over a sample's cases or rows, and how they move with the parameters."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsim.data import ChoiceData, PanelData, is_packed, offers
from jaxsim.draws import Stream
from jaxsim.errors import ModelError, require_count
from jaxsim.fitting.inference._derived import Quantity
from jaxsim.fitting.request._uniforms import key_of
from jaxsim.models import ModelFunction, Specification
from jaxsim.runtime import Outputs, Runner, Task

Kernel = Callable[[Any, PyTree, PyTree, Array], Float[Array, "slot place term"]]
"""Of the function, its parameters, a unit's arrays paired with any others, and uniforms."""
_FEW_DRAWS_IN_ALL, _FEWEST_DRAWS = 2**14, 8


def prediction_uniforms(n_draws: int, n_dims: int, *, shared: bool = True) -> Stream:
    """All units share them, so a unit's result does not depend on who else is in the data."""
    require_count("n_draws", n_draws)
    key = key_of(0)
    return Stream(key, 1, int(n_draws) if n_dims else 1, n_dims, shared=shared, dtype=np.float64)


class _OverSlots(eqx.Module):
    """A kernel, less the padding."""

    kernel: Kernel

    def __call__(
        self, function: ModelFunction, params: PyTree, parts: tuple, uniforms: Array
    ) -> Outputs:
        (unit, is_real), (others, bins) = parts
        values = self.kernel(function, params, (unit, others), uniforms)
        values = jnp.where(is_real[:, None, None], values, 0)
        if bins is None:
            return Outputs(total=values.sum(axis=0))
        return Outputs(total=values.reshape(bins.size, -1), bins=bins.ravel())


def table_to_average(spec: Specification, data: Any) -> ChoiceData | PanelData:
    if not spec.variables:
        raise ModelError(
            "Effects and shares need a built-in model with a formula. For your own model, "
            "write the quantity as a function of the parameters, and use derive."
        )
    return spec.laid_out(data)


def _real_slots(table: ChoiceData | PanelData) -> Bool[np.ndarray, "unit slot"]:
    return (
        table.pad(np.ones(table.n_cases, bool)) if isinstance(table, ChoiceData) else table.observed
    )


class Averager:
    """A table, or a ``part`` of it, ready to give its share of a mean."""

    def __init__(
        self,
        spec: Specification,
        whole: ChoiceData | PanelData,
        n_draws: int,
        n_dims: int | None = None,
        *,
        part: ChoiceData | PanelData | None = None,
    ) -> None:
        self.spec, self.function = spec, spec.function
        table: ChoiceData | PanelData = spec.laid_out(whole if part is None else part)
        self.table, self.arrays = table, spec.arrays(table, outcomes=False)
        self.offers: Int[np.ndarray, "case place"] | None = None
        """In packed data, the alternative that each place holds."""
        if isinstance(table, ChoiceData) and is_packed(table):
            self.offers = offers(table)
        self._is_real = _real_slots(table)
        weights = table.weights / (whole.weights @ _real_slots(whole).sum(axis=1))
        self._runner = Runner((self.arrays, self._is_real), weights, spec.padding(table))
        n_dims = self.function.n_dims if n_dims is None else n_dims
        fewer = max(1 << (_FEW_DRAWS_IN_ALL // whole.n_units).bit_length(), _FEWEST_DRAWS)
        self._streams = (
            prediction_uniforms(n_draws, n_dims),
            prediction_uniforms(min(fewer, n_draws), n_dims, shared=False),
        )

    def outcomes(self, params: PyTree) -> tuple[pd.Index, Int[np.ndarray, " outcome"]]:
        """The labels of a row's predictions, and their places in :meth:`by_outcome`."""
        if self.offers is not None:
            labels = cast(ChoiceData, self.table).alternatives
            return labels, np.arange(len(labels))
        unit = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.arrays)
        uniforms = np.full((1, self.function.n_dims), 0.5)
        with jax.enable_x64(True):
            shape = eqx.filter_eval_shape(self.function.predict, params, unit, uniforms).shape[1:]
        places = np.arange(int(np.prod(shape)), dtype=np.int32).reshape(shape)
        everywhere = np.broadcast_to(places, (*self._is_real.shape, *shape))
        labelled = pd.DataFrame(self.spec.label_predictions(everywhere, self.table))
        return labelled.columns, labelled.iloc[0].to_numpy()

    def mean(
        self, kernel: Kernel, others: PyTree, bins: np.ndarray | None = None, n_bins: int = 0
    ) -> Quantity:
        """On the draws of ``predict``, or on a few of each unit's own."""
        runner = self._runner.with_arrays((others, bins))
        task = functools.partial(Task, function=self.function, n_bins=n_bins)
        return lambda probe: probe.summed(runner, task, _OverSlots(kernel), self._streams)

    def by_outcome(
        self, kernel: Kernel, others: PyTree = None, rows: np.ndarray | int = 0, n_rows: int = 1
    ) -> Quantity:
        """The mean as ``(row * outcome, term)``. In packed data, ``rows`` has each case's."""
        if self.offers is None:
            return self.mean(kernel, others)
        table = cast(ChoiceData, self.table)
        bins = np.reshape(rows, (-1, 1)) * len(table.alternatives) + self.offers
        return self.mean(kernel, others, table.pad(bins), n_rows * len(table.alternatives))


def predicted(function: ModelFunction, params: PyTree, pair: PyTree, uniforms: Array) -> Array:
    values = function.predict(params, pair[0], uniforms)
    return values.reshape(len(values), -1, 1)
