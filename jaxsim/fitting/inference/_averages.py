"""Weighted means over a sample's cases or rows, as traceable functions of the parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsim.data import ChoiceData, PanelData
from jaxsim.draws import Stream
from jaxsim.errors import ModelError, require_count
from jaxsim.fitting.request._uniforms import key_of
from jaxsim.models import ModelFunction, Specification
from jaxsim.runtime import compiled

PerUnit = Callable[[Any, PyTree, PyTree, Array], Float[Array, "slot ..."]]
_ROUGH_DRAWS_IN_ALL, _FEWEST_ROUGH = 2**14, 8


def shared_uniforms(n_draws: int, n_dims: int) -> Stream:
    """The draws of every prediction. A model that simulates nothing takes one."""
    require_count("n_draws", n_draws)
    key: Any = key_of(0)
    return Stream(key, 1, int(n_draws) if n_dims else 1, n_dims)


@compiled
def _total(
    per_unit: PerUnit,
    function: ModelFunction,
    params: PyTree,
    inputs: PyTree,
    weights: Float[Array, "unit slot"],
    stream: Stream,
    is_shared: bool,
) -> Array:
    shared = stream.block(0, 0, stream.n_draws) if is_shared else None

    def one(own: tuple[Array, PyTree, Array]) -> Array:
        number, unit, weight = own
        uniforms = stream.block(number, 0, stream.n_draws) if shared is None else shared
        values = per_unit(function, params, unit, uniforms)
        weight = weight.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(weight != 0, weight * values, 0).sum(axis=0)

    return jax.lax.map(one, (jnp.arange(len(weights)), inputs, weights)).sum(axis=0)


class Averager:
    """One data set, ready to be averaged over."""

    def __init__(self, spec: Specification, data: Any, n_draws: int, n_dims: Any = None) -> None:
        self.spec, self.function = spec, spec.function
        if not spec.variables:
            raise ModelError(
                "Effects and shares need a built-in model with a formula. For your own model, "
                "write the quantity as a function of the parameters, and use derive."
            )
        self.data: ChoiceData | PanelData = spec.table(data)
        self.arrays = spec.arrays(self.data, outcomes=False)
        real = self.data.observed if isinstance(self.data, PanelData) else None
        real = (
            self.data.pad(np.ones(self.data.n_cases)) if isinstance(self.data, ChoiceData) else real
        )
        weights = self.data.weights[:, None] * np.asarray(real)
        self._weights = weights / weights.sum()
        n_dims = self.function.n_dims if n_dims is None else n_dims
        fewer = max(1 << (_ROUGH_DRAWS_IN_ALL // len(weights)).bit_length(), _FEWEST_ROUGH)
        self._streams = (
            shared_uniforms(n_draws, n_dims),
            shared_uniforms(min(fewer, n_draws), n_dims),
        )

    def outcomes(self, params: PyTree) -> tuple[pd.Index, np.ndarray]:
        """The labels of a row's predictions, and their places in the function's own."""
        unit = jax.tree.map(lambda leaf: leaf[0], self.arrays)
        uniforms = np.full((1, self.function.n_dims), 0.5)
        with jax.enable_x64(True):
            shape = eqx.filter_eval_shape(self.function.predict, params, unit, uniforms).shape[1:]
        places = np.arange(int(np.prod(shape))).reshape(shape)
        everywhere = np.broadcast_to(places, (*self._weights.shape, *shape))
        labelled = pd.DataFrame(self.spec.label_predictions(everywhere, self.data))
        return labelled.columns, labelled.to_numpy()[0]

    def mean(self, per_unit: PerUnit, params: PyTree, inputs: PyTree, few_draws: bool) -> Array:
        """On the draws of ``predict``, or roughly, on a few of each unit's own."""
        arguments = inputs, self._weights, self._streams[few_draws], not few_draws
        return _total(per_unit, self.function, params, *arguments)  # type: ignore


def predicted(function: ModelFunction, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
    values = function.predict(params, unit, uniforms)
    return values.reshape(len(values), -1)
