"""The user's own limited dependent variable model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.data import PanelData
from jaxsim.errors import ModelError
from jaxsim.models.base._model import Specification
from jaxsim.models.base._tracing import traced
from jaxsim.models.base._user_parameters import Labels, checked_labels
from jaxsim.models.rectangle._canonical import Latent, LatentLikelihood, Layout
from jaxsim.models.user._user import UserFunction, UserModel, UserSpecification, require_functions
from jaxsim.models.user._user_simulator import UserSimulator
from jaxsim.runtime import Task

Part = Callable[[PyTree, PyTree], Any]


class LatentNormal(UserModel):
    """A normal vector that is seen exactly in some coordinates, and bounded in the others.

    Every probit and Tobit is a case of it. Its data and ``start`` are as for :class:`Likelihood`,
    and ``predict`` gives the latent mean.

    Parameters
    ----------
    mean, cov, limits
        Functions of ``(params, unit)``, written with ``jax.numpy``. They give the vector's mean
        ``(n,)``, its covariance ``(n, n)``, and the pair ``(lower, upper)``. Equal limits mark a
        value that is seen, and two infinite ones a coordinate that is missing.
    simulate, shape, labels
        As in :class:`Likelihood`.
    """

    _has_ordered_rows = False

    def __init__(
        self,
        mean: Part,
        cov: Part,
        limits: Part,
        *,
        simulate: Callable[..., Any] | None = None,
        shape: int | Sequence[int] | None = None,
        labels: Labels | None = None,
    ) -> None:
        require_functions("params, unit", mean=mean, cov=cov, limits=limits)
        self.simulator = UserSimulator.optional(simulate, shape)
        self.labels = checked_labels(labels)
        self.mean, self.cov, self.limits = mean, cov, limits

    def specify(self, data: Any, start: Mapping[str, Any] | None = None) -> Specification:
        return _LatentSpecification(self, data, start)


def _stated(functions: tuple[Part, ...], params: PyTree, unit: PyTree) -> Latent:
    mean, cov, limits = (function(dict(params), unit) for function in functions)
    dtype = jnp.result_type(*jax.tree.leaves(params))
    arrays = [jnp.asarray(x, dtype) for x in (mean, cov, *limits)]
    shapes, n = [x.shape for x in arrays], arrays[0].size
    if shapes != [(n,), (n, n), (n,), (n,)]:
        raise ModelError(
            "For one unit, mean must have shape (n,), cov (n, n), and limits must be a pair "
            f"(lower, upper) of shape (n,) each. They have shapes {shapes}."
        )
    return Latent(*arrays)


class _StatedLikelihood(UserFunction, LatentLikelihood):
    functions: tuple[Part, ...]

    def latent(self, params: PyTree, unit: PyTree) -> Latent:
        return _stated(self.functions, params, unit)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, " dim"]:
        return self.functions[0](dict(params), unit)


@dataclasses.dataclass(frozen=True)
class _OpenOnPadding:
    limits: Part

    def __call__(self, params: PyTree, unit: PyTree) -> tuple[Array, Array]:
        (lower, upper), real = map(jnp.asarray, self.limits(params, unit)), unit["observed"]
        return jnp.where(real, lower, -jnp.inf), jnp.where(real, upper, jnp.inf)


_FAULTS = (
    "mean, cov or limits gives NaN. Look for a missing value in the data, or for a logarithm, root "
    "or division that fails at these values.",
    "cov is not positive definite. Start with positive variances and small correlations, and give "
    "bounds that keep them so.",
    "a lower limit is above its upper one. Return (lower, upper), and start any cut points in "
    "increasing order.",
    "an infinite limit is multiplied or divided by a parameter, and so has no derivative. Scale "
    "the finite limits alone: jnp.where(jnp.isinf(limit), limit, jnp.where(jnp.isinf(limit), 0, "
    "limit) / scale). Or leave the limits as they are, and put the scale in cov.",
)


def _faults(function: _StatedLikelihood, params: PyTree, unit: PyTree) -> tuple[Array, ...]:
    """Which of ``_FAULTS`` a unit has."""
    latent = function.latent(params, unit)

    def finite_limits(params: PyTree) -> Array:
        limits = jnp.stack(function.latent(params, unit)[2:])
        return jnp.where(jnp.isinf(limits), 0, limits).sum()

    slopes = ravel_pytree(jax.grad(finite_limits)(params))[0]
    return (
        jnp.isnan(ravel_pytree(latent._replace(cov=latent.used_cov))[0]).any(),
        ~(jnp.diagonal(jnp.linalg.cholesky(latent.used_cov)) > 0).all(),
        (latent.lower > latent.upper).any(),
        jnp.isnan(slopes).any() & jnp.isinf(jnp.stack(latent[2:])).any(),
    )


class _LatentSpecification(UserSpecification):
    log_likelihood: _StatedLikelihood
    title = "Latent normal model"
    _how_to_mask = (
        "Give those rows two infinite limits: jnp.where(unit['observed'], lower, -jnp.inf), and "
        "likewise jnp.inf for upper."
    )

    def __init__(self, model: LatentNormal, data: Any, start: Any) -> None:
        super().__init__(start, model.simulator, model.labels)
        functions = model.mean, model.cov, model.limits
        arguments = self._start, self.first_unit(data)
        with self.lookups(data):
            shape, digest = traced(
                "mean, cov or limits", lambda *args: _stated(functions, *args), *arguments
            )
        self._size = shape.mean.size
        layout = Layout(self._size, is_exact=self._size == 1, two_sided=True)
        self.log_likelihood = _StatedLikelihood(
            layout, functions, shapes=self.shapes, digest=digest
        )

    def _masked(self, data: PanelData) -> _StatedLikelihood | None:
        function = self.log_likelihood
        if self._size != data.max_periods:
            return None
        mean, cov, limits = function.functions
        return dataclasses.replace(function, functions=(mean, cov, _OpenOnPadding(limits)))

    def why_not_finite(self, params: PyTree, data: Any) -> str | None:
        task = Task(_faults, self.log_likelihood, params, holds=self._size**2)
        faults = self.each_unit(task, data, self.arrays(data))
        labels, counts = pd.Index(self.unit_labels(data)), self.weights(data) > 0
        for is_bad, text in zip(faults, _FAULTS, strict=True):
            if (bad := is_bad & counts).any():
                units = ", ".join(map(str, labels[bad][:8])) + ", ..." * int(bad.sum() > 8)
                return f"The fit could not begin: at the start, for unit {units}, {text}"
        return None

    def label_predictions(self, values: np.ndarray, data: Any) -> pd.DataFrame:
        return pd.DataFrame(values, index=pd.Index(self.unit_labels(data)))
