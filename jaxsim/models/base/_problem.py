"""A model bound to data: the arrays and functions that an estimator needs."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import FitWarning, ModelError
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, ModelFunction, UnitLikelihood
from jaxsim.models.base._with_mean import WithMean
from jaxsim.runtime import Sample, compiled


class Problem(eqx.Module):
    """A model and its data, ready for an estimator."""

    log_likelihood: Any
    """``log_likelihood(params, unit, uniforms)``, a callable module, or ``None``."""
    start: PyTree
    data: PyTree
    weights: Float[Array, " unit"]
    moments: Any = None
    """In a model without a likelihood, what takes its place."""

    @property
    def function(self) -> ModelFunction:
        """The likelihood or the moments, whichever it has."""
        return self.moments if self.log_likelihood is None else self.log_likelihood

    @property
    def n_units(self) -> int:
        return len(self.weights)

    @property
    def n_dims(self) -> int:
        """How many uniforms make one draw."""
        return self.function.n_dims

    def report(self, params: PyTree) -> dict[str, Float[Array, ""]]:
        """The parameters by name, on the scale that a person reads."""
        return self.function.named(params)

    def with_mean(self, function: Callable[[PyTree, PyTree], Array]) -> "Problem":
        """The problem in which ``function(params["mean"], unit)`` replaces the linear index.

        ``params["mean"]`` may then be any pytree, such as a network. Random coefficients keep
        their spread and have mean zero, except the lognormal and censored ones, whose means move
        to ``params["location"]``. Its derivatives come from autodiff.
        """
        inner, start = self.log_likelihood, self.start
        if inner.is_adapted:
            raise ModelError(
                "The draws were fitted to the old mean. Call with_mean first, then adapt."
            )
        if isinstance(inner, WithMean):
            return eqx.tree_at(lambda problem: problem.log_likelihood.function, self, function)
        if located := inner.located_means():
            start = {**start, "location": jnp.asarray(start["mean"])[np.array(located)]}
        return Problem(WithMean(inner, function, located), start, self.data, self.weights)

    def adapt(self, params: PyTree, uniforms: Any = None) -> "Problem":
        """The same problem, starting at ``params``, with draws fitted to each unit's posterior.

        Its ``n_dims`` may differ, and its ``data`` is the pair ``(unit, proposal)``. The proposals
        follow the parameters nearby, so adapt again after a long move. They come from each
        posterior's shape, and do not depend on ``uniforms``. An exact likelihood stays as it is.
        """
        function, data = self.log_likelihood, self.data
        if isinstance(function, AdaptedLikelihood):
            function, data = function.inner, data.unit
        adapted = function.adapted()
        if adapted is None:
            if function.n_dims:
                warnings.warn(
                    "This model cannot adapt its draws, so they stay plain.", FitWarning, 2
                )
            return Problem(function, params, data, self.weights)
        data = Adapted(data, _proposals(adapted, params, data))
        return Problem(adapted, params, data, self.weights)


@compiled
def _proposals(function: AdaptedLikelihood, params: PyTree, data: PyTree) -> PyTree:
    """They are constants under differentiation."""
    arrays, rest = eqx.partition((function, params, data), eqx.is_array)
    function, params, data = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    return (
        Sample(data, jnp.ones(len(jax.tree.leaves(data)[0]))).run(function.proposing(params)).each
    )


def new_problem(function: ModelFunction, start: PyTree, data: PyTree, weights: Any) -> Problem:
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put((start, data, weights))
    if isinstance(function, UnitLikelihood):
        return Problem(function, *arrays)
    return Problem(None, *arrays, moments=function)
