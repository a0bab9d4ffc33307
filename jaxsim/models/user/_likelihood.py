"""The user's own simulated likelihood."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.models.base._adapted_integrand import AdaptedIntegrand
from jaxsim.models.base._functions import AdaptedLikelihood, UnitLikelihood
from jaxsim.models.base._model import Specification
from jaxsim.models.base._tracing import traced
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.user._user import (
    UserFunction,
    UserModel,
    UserSpecification,
    checked_dims,
    require_functions,
)
from jaxsim.models.user._user_simulator import UserSimulator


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
    simulate, shape
        As in :class:`Simulation`. They are needed only to simulate from the fitted model.
    labels
        Names for the entries of arrays in ``start``: ``{"beta": ["educ", "age"]}`` reports
        ``beta[educ]``. A matrix takes a list for each axis.
    """

    _has_ordered_rows = False

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        *,
        n_dims: int,
        simulate: Callable[..., Any] | None = None,
        shape: int | Sequence[int] | None = None,
        labels: Labels | None = None,
    ) -> None:
        require_functions("params, unit, uniforms", log_likelihood=log_likelihood)
        self.log_likelihood, self.n_dims = log_likelihood, checked_dims(n_dims)
        self.simulator = UserSimulator.optional(simulate, shape)
        self.labels = checked_labels(labels)

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _LikelihoodSpecification(self, start)


class _LikelihoodSpecification(UserSpecification):
    def __init__(self, model: Likelihood, start: Any) -> None:
        super().__init__(start, model.simulator, model.labels)
        self._plain = _UserLikelihood(model.log_likelihood, model.n_dims, shapes=self.shapes)
        self.log_likelihood = self._plain

    def start(self, data: Any, arrays: PyTree) -> PyTree:
        """The first trace waits until here, so that a request beyond the limits has none."""
        uniforms, unit = np.full((2, self._plain.n_dims), 0.5), self.first_unit(data)
        with self.lookups(data):
            _, digest = traced("log_likelihood", self._plain, self._start, unit, uniforms)
        self.log_likelihood = dataclasses.replace(self._plain, digest=digest)
        return self._start


class _UserLikelihood(UserFunction, UnitLikelihood):
    function: Callable[..., Any]
    dims: int = eqx.field(static=True)

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, ""]:
        return self.function(dict(params), unit, uniforms)

    @property
    def n_dims(self) -> int:
        return self.dims

    def adapted(self) -> AdaptedLikelihood | None:
        return AdaptedIntegrand(self) if self.dims else None

    def adapts_by_default(self, data: PyTree) -> bool:
        return False
