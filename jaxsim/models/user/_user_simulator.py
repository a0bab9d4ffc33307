"""The user's function from parameters and uniforms to a data set."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxsim.data import PanelData
from jaxsim.errors import ModelError
from jaxsim.models.base._model import open_uniforms
from jaxsim.models.base._tracing import at_bandwidth, own_bandwidth, traced
from jaxsim.runtime import compiled


class UserSimulator(eqx.Module):
    function: Callable[..., Any]
    shape: tuple[int, ...] = eqx.field(static=True)
    bandwidth: float | None = eqx.field(static=True)
    """``None`` if the function takes none."""
    mimics_data: bool = eqx.field(static=True, default=True)
    digest: str = eqx.field(static=True, default="")

    @staticmethod
    def of(simulate: Any, shape: Any) -> "UserSimulator":
        if not callable(simulate):
            raise ModelError("simulate must be a function of (params, data, uniforms).")
        sizes = np.atleast_1d(shape)
        if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
            raise ModelError(
                "shape must give the uniforms of one data set as positive whole numbers, such as "
                f"(n_rows, n_shocks), not {shape!r}."
            )
        return UserSimulator(simulate, tuple(sizes.tolist()), own_bandwidth(simulate))

    @staticmethod
    def optional(simulate: Any, shape: Any) -> "UserSimulator | None":
        return None if simulate is None and shape is None else UserSimulator.of(simulate, shape)

    def smoothed(self, bandwidth: float) -> "UserSimulator":
        return self if self.bandwidth is None else dataclasses.replace(self, bandwidth=bandwidth)

    def __call__(self, params: PyTree, data: PyTree, uniforms: Array) -> PyTree:
        """One data set. Entries of a dict that the function leaves out stay as they are."""
        # Copies of the containers, since a function may well assign to data["y"].
        copied = jax.tree.map(jnp.asarray, data)
        made = self.function(dict(params), copied, uniforms, **at_bandwidth(self.bandwidth))
        is_partial = self.mimics_data and isinstance(made, Mapping) and isinstance(data, Mapping)
        return {**data, **made} if is_partial else made

    def check(self, params: PyTree, data: PyTree) -> tuple[PyTree, "UserSimulator"]:
        """A simulated data set's shapes, held to the data's, and the simulator with its digest."""
        uniforms = jax.ShapeDtypeStruct(self.shape, float)
        made, digest = traced("simulate", self, params, data, uniforms)
        checked = made, dataclasses.replace(self, digest=digest)
        if not self.mimics_data:
            return checked
        wanted, actual = (
            {f"data{jax.tree_util.keystr(path)}": x.shape for path, x in pairs}
            for pairs in map(jax.tree.leaves_with_path, (data, made))
        )
        for name in {**wanted, **actual}:
            if wanted.get(name) != actual.get(name):
                real, simulated = (
                    f"has shape {side[name]}" if name in side else "is absent"
                    for side in (wanted, actual)
                )
                raise ModelError(
                    f"simulate must return one data set like the data, but {name} {real} in the "
                    f"data and {simulated} in what it returns, from uniforms of shape "
                    f"{self.shape}. Correct shape= or the function. To simulate a longer sample "
                    "than the real one, pass Targets(values, cov) as the data."
                )
        return checked

    def like(self, params: PyTree, data: Any, arrays: PyTree, rng: np.random.Generator) -> Any:
        """An unsmoothed data set, as a frame, a series or a panel if ``data`` is one."""
        sharp = self.check(params, arrays)[1].smoothed(0.0)
        made = _once(sharp, params, arrays, open_uniforms(rng, self.shape))
        made = jax.tree.map(np.array, made)
        if isinstance(data, pd.Series):
            return pd.Series(made, index=data.index, name=data.name)
        if not isinstance(data, PanelData | pd.DataFrame):
            return made
        new = {k: x for k, x in made.items() if not np.array_equal(x, arrays[k], equal_nan=True)}
        if isinstance(data, PanelData):
            return data.with_columns(new)
        frame = data.copy()
        for name, values in new.items():
            frame[name] = values
        return frame


@compiled
def _once(simulator: UserSimulator, params: PyTree, data: PyTree, uniforms: Any) -> PyTree:
    return simulator(params, data, uniforms)
