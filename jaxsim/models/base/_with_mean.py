"""A built-in likelihood whose linear index is replaced by the user's function."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._adapted_integrand import AdaptedIntegrand
from jaxsim.models.base._by_name import in_order_of
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, Parameter, UnitLikelihood


class WithMean(UnitLikelihood):
    """``inner`` with its coefficients at zero, and the function's value as the unit's offset."""

    inner: Any
    function: Callable[[PyTree, PyTree], Array]
    located: tuple[int, ...] = eqx.field(static=True)
    """The coefficients that are not linear in their mean, and keep it in ``params["location"]``."""

    def translated(self, params: PyTree, unit: PyTree) -> tuple[PyTree, PyTree]:
        offset, shape = self.function(params["mean"], unit), unit["x"].shape[:-1]
        if jnp.shape(offset) != shape:
            raise ModelError(
                f"The mean function must give one unit's index, shaped {shape} like unit['x'] "
                f"without its last axis, but it gave {jnp.shape(offset)}."
            )
        return self._inner_params(params), {**unit, "offset": offset}

    def _inner_params(self, params: PyTree) -> PyTree:
        mean = jnp.zeros(self.inner.n_means, params["scale"].dtype)
        if self.located:
            mean = mean.at[np.array(self.located)].set(params["location"])
        return {"mean": mean, "scale": params["scale"]}

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        return self.inner(*self.translated(params, unit), uniforms)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
        return self.inner.predict(*self.translated(params, unit), uniforms)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that still have names."""
        named = self.inner.parameters
        return (*(named[k] for k in self.located), *named[self.inner.n_means :])

    def named(self, params: PyTree) -> dict[str, Float[Array, ""]]:
        values = self.inner.named(self._inner_params(params))
        return {parameter.name: values[parameter.name] for parameter in self.parameters}

    def from_named(self, named: Mapping[str, ArrayLike], like: PyTree) -> PyTree:
        values = in_order_of([parameter.name for parameter in self.parameters], named)
        location, scale = jnp.split(values.astype(like["scale"].dtype), [len(self.located)])
        mean = self._inner_params({"location": location, "scale": scale})["mean"]
        mean, scale = jnp.split(self.inner.store(jnp.append(mean, scale)), [len(mean)])
        location = mean[np.array(self.located, int)]
        return {**like, "scale": scale} | ({"location": location} if self.located else {})

    @property
    def n_dims(self) -> int:
        return self.inner.n_dims

    @property
    def has_kinks(self) -> bool:
        return self.inner.has_kinks

    @property
    def bounds(self) -> tuple[PyTree, PyTree]:
        def own(side: PyTree) -> PyTree:
            location = None if side["mean"] is None else side["mean"][list(self.located)]
            return side | {"mean": None} | ({"location": location} if self.located else {})

        lower, upper = self.inner.bounds
        return own(lower), own(upper)

    def adapted(self) -> AdaptedLikelihood | None:
        if not self.n_dims:
            return None
        return _TiltedWithMean(self) if self.inner.is_rectangle else AdaptedIntegrand(self)


class _TiltedWithMean(AdaptedLikelihood):
    def propose(self, params: PyTree, unit: PyTree) -> PyTree:
        return self.inner.inner.order_and_tilt(*self.inner.translated(params, unit))

    def __call__(self, params: PyTree, unit: Adapted, uniforms: Array) -> Float[Array, ""]:
        return self.inner.inner(*self.inner.translated(params, unit.unit), uniforms, unit.proposal)
