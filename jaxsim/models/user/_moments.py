"""Models that are stated as each unit's moments."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.estimators import as_vector
from jaxsim.models.base._functions import UnitMoments
from jaxsim.models.base._model import Specification
from jaxsim.models.base._tracing import are_named, at_bandwidth, output_names, own_bandwidth
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.user._user import (
    UserFunction,
    UserModel,
    UserSpecification,
    checked_dims,
    require_functions,
)
from jaxsim.models.user._user_simulator import UserSimulator


class Moments(UserModel):
    """A model given by one unit's simulated moments.

    Parameters
    ----------
    moments
        ``moments(params, unit, uniforms)`` returns a vector, or a dict that names its entries, of
        mean zero at the true parameters. Its arguments are as in :class:`Likelihood`. If it also
        takes ``bandwidth``, ``MSM(bandwidth=...)`` sets that.
    n_dims
        How many uniforms make one draw. Zero gives the plain method of moments.
    observed
        ``observed(unit)``, if the moments are that less something simulated. The table of moments
        then shows both sides.
    simulate, shape
        As in :class:`Simulation`. They are needed only to simulate from the fitted model.
    labels
        As in :class:`Likelihood`.
    """

    _traced = "moments"

    def __init__(
        self,
        moments: Callable[..., Any],
        *,
        n_dims: int,
        observed: Callable[[PyTree], Any] | None = None,
        simulate: Callable[..., Any] | None = None,
        shape: int | Sequence[int] | None = None,
        labels: Labels | None = None,
    ) -> None:
        require_functions("params, unit, uniforms", moments=moments)
        if observed is not None:
            require_functions("unit", observed=observed)
        self.moments, self.n_dims, self.observed = moments, checked_dims(n_dims), observed
        self.simulator = UserSimulator.optional(simulate, shape)
        self.labels = checked_labels(labels)

    def _function(self, spec: UserSpecification) -> "UserMoments":
        width = own_bandwidth(self.moments)
        return UserMoments(self.moments, self.observed, self.n_dims, width, shapes=spec.shapes)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        spec = UserSpecification(start, self.simulator, self.labels)
        function, unit = self._function(spec), spec.first_unit(data)
        params = spec.start(data, None)

        def named(params: PyTree, unit: PyTree, uniforms: Array) -> Any:
            return function.as_given(params, unit, function.prepare(params, unit, uniforms))

        with spec.lookups(data):
            (names, digest), (others, _) = (
                output_names(
                    self._traced, named, params, unit, np.full((n_draws, self.n_dims), 0.5)
                )
                for n_draws in (2, 4)
            )
            seen, more = names, ""
            if self.observed is not None:
                seen, more = output_names("observed", self.observed, unit)
        if names != others and self.n_dims:
            raise ModelError(
                f"moments has the wrong shape: {len(names)} entries with 2 draws, and "
                f"{len(others)} with 4. Average over the draws, the first axis of uniforms, in it."
            )
        if len(seen) != len(names):
            raise ModelError(f"observed has {len(seen)} entries, but moments has {len(names)}.")
        order = range(len(names))
        if are_named(names) and are_named(seen) and set(seen) & set(names):
            if set(seen) != set(names):
                raise ModelError(f"observed has the entries {seen}, but moments has {names}.")
            order = map(seen.index, names)
        spec.title = "Simulated moments"
        spec.moments = dataclasses.replace(
            function, labels=(*names,), order=(*order,), digest=digest + more
        )
        return spec


class UserMoments(UserFunction, UnitMoments):
    function: Callable[..., Any]
    data_side: Callable[[PyTree], Any] | None
    dims: int = eqx.field(static=True)
    width: float | None = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    order: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    """Where each moment stands among the entries of ``data_side``."""
    can_span_processes = True

    def as_given(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Any:
        return self.function(dict(params), unit, prepared, **at_bandwidth(self.width))

    def evaluate(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Float[Array, " moment"]:
        return as_vector(self.as_given(params, unit, prepared))

    def observed(self, unit: PyTree) -> Float[Array, " moment"] | None:
        return (
            None
            if self.data_side is None
            else as_vector(self.data_side(unit))[np.array(self.order)]
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def n_dims(self) -> int:
        return self.dims

    @property
    def bandwidth(self) -> float | None:
        return self.width

    def smoothed(self, bandwidth: float) -> UnitMoments:
        return self if self.width is None else dataclasses.replace(self, width=bandwidth)
