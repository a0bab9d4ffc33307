"""A model bound to data: the arrays and functions that an estimator needs."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import FitWarning, ModelError
from jaxsim.estimators import total_log_likelihood
from jaxsim.models.base._functions import Adapted, AdaptedLikelihood, ModelFunction, UnitLikelihood
from jaxsim.models.base._with_mean import WithMean
from jaxsim.runtime import Sample, compiled


class Problem(eqx.Module):
    """A model and its data, ready for an estimator."""

    log_likelihood: Any
    """``log_likelihood(params, unit, uniforms)``, a callable module, or ``None``."""
    start: PyTree
    """Starting values, in the form that ``log_likelihood`` takes."""
    data: PyTree
    """The arrays, each with the units on its first axis."""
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

    def store(self, named: Mapping[str, ArrayLike]) -> PyTree:
        """The inverse of :meth:`report`. It is differentiable, and impossible values give NaN.

        A name without its brackets takes a whole array. What has no name, such as a network in
        place of the mean, comes from ``start``.
        """
        return self.function.from_named(named, self.start)

    def total(
        self, params: PyTree, uniforms: Float[Array, "unit draw dim"] | Stream | None = None
    ) -> Float[Array, ""]:
        """The weighted log-likelihood of the whole sample. An exact one needs no uniforms."""
        if self.log_likelihood is None:
            raise ModelError("This model has moments, and no likelihood to total.")
        if uniforms is None and not self.n_dims:
            uniforms = jnp.zeros((self.n_units, 1, 0), self.weights.dtype)
        shape = getattr(uniforms, "shape", None)
        if uniforms is None or np.shape(shape) != (3,) or shape[::2] != (self.n_units, self.n_dims):  # type: ignore
            raise ValueError(
                f"uniforms must have shape ({self.n_units}, n_draws, {self.n_dims}), not {shape}. "
                "Make them with draws.uniforms(key, problem.n_units, n_draws, problem.n_dims), "
                "after any adapt."
            )
        return total_log_likelihood(self.log_likelihood, params, self.data, uniforms, self.weights)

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
    """Its arrays stay on the host, from where ``fit`` deals them out."""
    arrays = jax.tree.map(np.asarray, (start, data, weights))
    if isinstance(function, UnitLikelihood):
        return Problem(function, *arrays)
    return Problem(None, *arrays, moments=function)
