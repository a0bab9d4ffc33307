"""A model bound to data: the arrays and functions that an estimator needs."""

import abc
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import FitWarning
from jaxsim.estimators import compiled


class Parameter(NamedTuple):
    """One entry of the flattened parameters, and the reported value that stands in its place."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    """``lower`` and ``upper`` bound the stored entry."""
    coupled: tuple[float, float] | None = None
    """The range of the reported value, when that is a function of several stored entries."""
    is_spread: bool = False
    """Whether it is a standard deviation or the like, whose value zero is a boundary."""
    singular: tuple[bool, bool] = (False, False)
    """Whether ``lower``, and ``upper``, only stop a covariance just short of singular."""


def spread(name: str) -> Parameter:
    return Parameter(name, lower=0.0, is_spread=True)


class ModelFunction(eqx.Module):
    """A model's traceable function, with the description of its parameters.

    A built-in model's parameters are ``{"mean": ..., "scale": ...}``: coefficients, and what
    shapes the unobserved.
    """

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """In ``ravel_pytree`` order."""

    @property
    @abc.abstractmethod
    def n_dims(self) -> int: ...

    @property
    def bounds(self) -> tuple[PyTree, PyTree]:
        """The limits on the stored parameters, as the estimators take them."""
        limits = np.array([(p.lower, p.upper) for p in self.parameters[self.n_means :]], float)
        lower, upper = limits.reshape(-1, 2).T
        return {"mean": None, "scale": lower}, {"mean": None, "scale": upper}

    @property
    def n_means(self) -> int:
        raise NotImplementedError

    def report(self, stored: Float[Array, " param"]) -> Float[Array, " param"]:
        """The values that a person reads. Only coupled parameters differ from what is stored."""
        return stored

    def named(self, params: PyTree) -> dict[str, Float[Array, ""]]:
        values = self.report(ravel_pytree(params)[0])
        return dict(zip((parameter.name for parameter in self.parameters), values, strict=True))

    def whole_arrays(self, params: PyTree) -> dict[str, Array]:
        """The arrays that the user named, whose entries :meth:`named` lists one by one."""
        return {}

    def store(self, reported: Float[Array, " param"]) -> Float[Array, " param"]:
        """The inverse of :meth:`report`. Impossible values give NaN."""
        return reported

    def predict(self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]) -> Array:
        """One unit's expected outcomes, not conditioned on those observed."""
        raise NotImplementedError

    def n_shocks(self, unit: PyTree) -> int:
        """How many uniforms :meth:`simulate` takes."""
        raise NotImplementedError

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Float[Array, " shock"]) -> Array:
        """One draw of what makes a unit's outcomes, such as its utilities."""
        raise NotImplementedError

    @property
    @abc.abstractmethod
    def methods(self) -> tuple[str, ...]:
        """The methods that can estimate it. The first is its usual one."""

    @property
    def has_kinks(self) -> bool:
        """Whether a draw's log-likelihood has a slope that jumps with the parameters."""
        return False


class UnitLikelihood(ModelFunction):
    """One unit's log-likelihood."""

    @abc.abstractmethod
    def __call__(
        self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]
    ) -> Float[Array, ""]: ...

    @property
    def methods(self) -> tuple[str, ...]:
        return "msl", "mss"

    def effort(self, data: PyTree) -> Float[np.ndarray, " unit"] | None:
        """How long each unit takes, where they differ, so that like units can share a block."""
        return None

    def adapted(self) -> "AdaptedLikelihood | None":
        """The same likelihood on draws fitted to each unit, if the model offers that."""
        return None

    def adapts_by_default(self, data: PyTree) -> bool:
        return True


class Adapted(NamedTuple):
    """The data of an adapted problem: a unit's own, and the fit to its posterior."""

    unit: PyTree
    proposal: PyTree


class AdaptedLikelihood(UnitLikelihood):
    """The likelihood ``inner`` by importance sampling. Its units are :class:`Adapted`."""

    inner: Any

    @abc.abstractmethod
    def propose(self, params: PyTree, unit: PyTree) -> PyTree:
        """Fit a proposal to one of ``inner``'s units."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.inner.parameters

    @property
    def n_dims(self) -> int:
        return self.inner.n_dims

    @property
    def bounds(self) -> tuple[PyTree, PyTree]:
        return self.inner.bounds

    def report(self, stored: Array) -> Array:
        return self.inner.report(stored)

    def store(self, reported: Array) -> Array:
        return self.inner.store(reported)

    def named(self, params: PyTree) -> dict[str, Float[Array, ""]]:
        return self.inner.named(params)

    def effort(self, data: Adapted) -> Float[np.ndarray, " unit"] | None:
        return self.inner.effort(data.unit)

    def proposals(self, params: PyTree, data: PyTree) -> PyTree:
        """Every unit's proposal, a constant under differentiation."""
        arrays, rest = eqx.partition((self, params, data), eqx.is_array)
        function, params, data = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        n_units = len(jax.tree.leaves(data)[0])
        size = min(n_units, 32)
        # Whole blocks, filled by repeating units, leave no remainder to compile.
        blocks = np.resize(np.arange(n_units), (math.ceil(n_units / size), size))

        def one(number: Array) -> PyTree:
            return function.propose(params, jax.tree.map(lambda leaf: leaf[number], data))

        found = jax.lax.map(jax.vmap(one), jnp.asarray(blocks))
        return jax.tree.map(lambda x: x.reshape(blocks.size, *x.shape[2:])[:n_units], found)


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
    def function(self) -> Any:
        """The :class:`ModelFunction`, whichever kind it is."""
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
        from jaxsim.models._with_mean import with_mean

        return with_mean(self, function)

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
    return function.proposals(params, data)


def new_problem(function: ModelFunction, start: PyTree, data: PyTree, weights: Any) -> Problem:
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put((start, data, weights))
    if isinstance(function, UnitLikelihood):
        return Problem(function, *arrays)
    return Problem(None, *arrays, moments=function)
