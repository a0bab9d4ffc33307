"""A model's traceable functions of one unit, and what each declares that it can do."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsim.errors import ModelError
from jaxsim.models.base._by_name import in_order_of
from jaxsim.models.base._rounded import Rounded
from jaxsim.normal import full_precision
from jaxsim.runtime import Task

# The methods that may be called outside any program of the library's.
_TRACED_BY_USERS = "__call__ derivatives evaluate predict prepare report simulate store".split()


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
    spreads: str | None = None
    """The coefficient whose own standard deviation, or the like, it is."""
    is_loading: bool = False
    is_ratio: bool = False
    """Whether one, and not zero, is the value at which it has no effect."""
    is_share: bool = False
    """Whether it is one of several parts that sum to one."""
    is_above_the_last: bool = False
    """Whether it must exceed the parameter before it, as a cut does."""


def spread(name: str) -> Parameter:
    return Parameter(name, lower=0.0, is_spread=True)


class ModelFunction(eqx.Module):
    """A model's traceable function, with the description of its parameters.

    A built-in model's parameters are ``{"mean": ..., "scale": ...}``: coefficients, and what
    shapes the unobserved.
    """

    has_tastes: ClassVar[bool] = False
    """Whether it is a :class:`HasTastes`, whose coefficients have a value in money."""
    has_posterior: ClassVar[bool] = False
    """Whether its ``taste_moments`` give each unit's own coefficients."""
    is_logit_mixture: ClassVar[bool] = False
    """Whether it is a :class:`LogitMixture`."""
    is_rectangle: ClassVar[bool] = False
    """Whether it is a :class:`LatentLikelihood`."""
    is_adapted: ClassVar[bool] = False
    """Whether it is an :class:`AdaptedLikelihood`."""
    is_cost_known: ClassVar[bool] = False
    """Whether a unit's cost follows the size of its arrays, so that empty slots are cheap."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _TRACED_BY_USERS:
            if name in vars(cls):
                setattr(cls, name, full_precision(vars(cls)[name]))

    @property
    def can_predict(self) -> bool:
        return type(self).predict is not ModelFunction.predict

    @property
    def has_short_sums(self) -> bool:
        """Whether its work is many sums of a few terms, which are quickest when left plain."""
        return False

    @property
    def latent_classes(self) -> tuple[str, ...]:
        return ()

    @property
    def n_joint_dims(self) -> int:
        """The size of the largest covariance matrix that one unit needs."""
        return 0

    @property
    def fingerprint(self) -> str:
        """It changes with any outside value that the function reads."""
        return ""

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
        limits = np.array([(p.lower, p.upper) for p in self.parameters], float).reshape(-1, 2).T
        lower, upper = (
            {"mean": mean if np.isfinite(mean).any() else None, "scale": scale}
            for mean, scale in zip(*np.split(limits, [self.n_means], axis=1), strict=True)
        )
        return lower, upper

    @property
    def n_means(self) -> int:
        raise NotImplementedError

    def report(self, stored: Float[Array, " param"]) -> Float[Array, " param"]:
        """The values that a person reads. Only coupled parameters differ from what is stored."""
        return stored

    def named(self, params: PyTree) -> dict[str, Float[Array, ""]]:
        values = self.report(ravel_pytree(params)[0])
        return dict(zip((parameter.name for parameter in self.parameters), values, strict=True))

    def from_named(self, named: Mapping[str, ArrayLike], like: PyTree) -> PyTree:
        """The inverse of :meth:`named`."""
        flat, unravel = ravel_pytree(like)
        values = in_order_of([parameter.name for parameter in self.parameters], named)
        return unravel(self.store(values.astype(flat.dtype)))

    def whole_arrays(self, params: PyTree) -> dict[str, Array]:
        """The arrays that the user named, whose entries :meth:`named` lists one by one."""
        return {}

    def store(self, reported: Float[Array, " param"]) -> Float[Array, " param"]:
        """The inverse of :meth:`report`. Impossible values give NaN."""
        return reported

    @property
    def mirrors(self) -> dict[int, list[int]]:
        """By a parameter that cannot be negative, the others whose signs could change with its."""
        return {}

    def shortened(self, length: int) -> Self:
        """The function for units whose padding has been cut to this length."""
        return self

    def predict(self, params: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]) -> Array:
        """One unit's expected outcomes, not conditioned on those observed."""
        raise NotImplementedError

    def n_shocks(self, unit: PyTree) -> int:
        """How many uniforms :meth:`simulate` takes."""
        raise NotImplementedError

    def simulate(self, params: PyTree, unit: PyTree, uniforms: Float[Array, " shock"]) -> PyTree:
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

    def adapted(self) -> "AdaptedLikelihood | None":
        """The same likelihood on draws fitted to each unit, if the model offers that."""
        return None

    def rounded(self) -> "Rounded[UnitLikelihood] | None":
        return None

    @property
    def needs_few_draws(self) -> bool:
        """Whether a few dozen are often enough."""
        return False

    def is_exact_without(self, is_zero: Bool[np.ndarray, " param"]) -> bool:
        """Whether all draws are alike once these reported parameters are zero."""
        return False

    def adapts_by_default(self, data: PyTree) -> bool:
        return True

    def located_means(self) -> tuple[int, ...]:
        """The coefficients that are not linear in their mean. Without a linear index it raises."""
        if type(self).n_means is UnitLikelihood.n_means:
            raise ModelError("Your own model has no linear index to replace. Change its function.")
        return ()


class Adapted(NamedTuple):
    """The data of an adapted problem: a unit's own, and the fit to its posterior."""

    unit: PyTree
    proposal: PyTree


class AdaptedLikelihood(UnitLikelihood):
    """The likelihood ``inner`` by importance sampling. Its units are :class:`Adapted`."""

    inner: Any
    is_adapted: ClassVar[bool] = True

    @abc.abstractmethod
    def propose(self, params: PyTree, unit: PyTree) -> PyTree:
        """Fit a proposal to one of ``inner``'s units."""

    def check(self, params: PyTree, data: PyTree) -> None:
        """Raise if ``inner`` does not have the form that the proposals assume."""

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

    def from_named(self, named: Mapping[str, ArrayLike], like: PyTree) -> PyTree:
        return self.inner.from_named(named, like)

    @property
    def has_kinks(self) -> bool:
        return self.inner.has_kinks

    @property
    def is_cost_known(self) -> bool:  # type: ignore
        return self.inner.is_cost_known

    def shortened(self, length: int) -> Self:
        return dataclasses.replace(self, inner=self.inner.shortened(length))

    def proposing(self, params: PyTree) -> Task:
        """The task of fitting each unit's proposal, which tries many points at once."""
        return Task(type(self).propose, self, params, holds=2**12)


class MomentFunction(ModelFunction):
    """What takes the place of a likelihood: each unit's moments, or a data set's statistic."""

    has_units: ClassVar[bool] = True
    """Whether it is a :class:`UnitMoments`, and not a :class:`Statistics`."""
    has_jumps: ClassVar[bool] = False
    """Whether the moments are known to be a step function."""
    has_large_residuals: ClassVar[bool] = False
    """Whether data commonly leave the moments far from zero."""
    can_span_processes: ClassVar[bool] = False
    """Whether a unit's moments owe nothing to the other units, such as a first stage."""
    is_reweighted: ClassVar[bool] = False
    """Whether its draws stay where they were made, and move only their importance weights."""

    @property
    def linear_params(self) -> int:
        """How many of the first parameters enter the moments linearly."""
        return 0

    @property
    def bandwidth(self) -> float | None:
        """How much it smooths discrete outcomes, or ``None`` if it cannot."""
        return None

    def smoothed(self, bandwidth: float) -> Self:
        return self


class UnitMoments(MomentFunction):
    """One unit's moments, of mean zero at the truth: by custom, observed less simulated."""

    def prepare(self, start: PyTree, unit: PyTree, uniforms: Float[Array, "draw dim"]) -> PyTree:
        """Whatever need not be computed again as the parameters move."""
        return uniforms

    @abc.abstractmethod
    def evaluate(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Float[Array, " moment"]:
        """The moments, from what :meth:`prepare` gave."""

    def __call__(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " moment"]:
        return self.evaluate(params, unit, self.prepare(params, unit, uniforms))

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """One for each moment."""

    def observed(self, unit: PyTree) -> Float[Array, " moment"] | None:
        """The part of the moments that the data alone give, where the model can tell."""
        return None

    def effective_share(self, params: PyTree, unit: PyTree, prepared: PyTree) -> Array | None:
        """Under importance sampling, the fraction of the draws that still counts."""
        return None

    def with_details(
        self, params: PyTree, unit: PyTree, prepared: PyTree
    ) -> tuple[Float[Array, " moment"], Array | None]:
        """The moments, and what ``variance_rows`` needs, unless the units are those rows."""
        return self.evaluate(params, unit, prepared), None

    @property
    def methods(self) -> tuple[str, ...]:
        return ("msm",)
