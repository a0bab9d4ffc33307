"""A system of equations with jointly normal errors, as one rectangle for each row."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim import normal
from jaxsim.errors import ModelError
from jaxsim.models.base._functions import Parameter
from jaxsim.models.panel._outcome import Outcome
from jaxsim.models.rectangle._canonical import Latent, LatentLikelihood
from jaxsim.runtime import LABELS

# The tanh-sinh rule over a uniform, which takes a normal quantile's ends in its stride.
_STEPS = np.linspace(-3, 3, 97)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = (weights := np.cosh(_STEPS) * _NODES * _NODES[::-1]) / weights.sum()

Selection = tuple[int, float, float]
"""An equation, and the limits between which its outcome lets another be seen."""


class SystemLikelihood(LatentLikelihood):
    """A unit is ``{"x": (row, mean), "lower": (row, equation), "upper"}``.

    The means are each equation's coefficients and then its cuts, whose columns are zero. The
    scales are the sigmas, and then the correlations of the ``pairs``.
    """

    described: tuple[Parameter, ...] = eqx.field(static=True, metadata=LABELS)
    outcomes: tuple[Outcome, ...] = eqx.field(static=True)
    ends: tuple[int, ...] = eqx.field(static=True)
    """Where each equation's means end."""
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    selections: tuple[Selection | None, ...] = eqx.field(static=True)
    """For each equation, any on which its predictions are conditional."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.described

    @property
    def n_means(self) -> int:
        return self.ends[-1]

    def located_means(self) -> tuple[int, ...]:
        raise ModelError("A system has a linear index for each equation. Write a LatentNormal.")

    def own(self, x: PyTree, k: int) -> PyTree:
        """An equation's regressors among all the columns, or its coefficients among the means."""
        return x[..., (0, *self.ends)[k] : self.ends[k] - self.outcomes[k].n_cuts]

    def cuts(self, mean: PyTree, k: int) -> PyTree:
        return mean[self.ends[k] - self.outcomes[k].n_cuts : self.ends[k]]

    def means(self, mean: PyTree, x: PyTree) -> PyTree:
        """Each equation's index, in NumPy or in JAX."""
        owners = np.searchsorted(self.ends, np.arange(self.n_means), side="right")
        return x * mean @ np.eye(len(self.ends), dtype=mean.dtype)[owners]

    def cov(self, scale: PyTree) -> PyTree:
        """In NumPy or in JAX. Outcomes that are never seen together get a zero."""
        identity = np.eye(len(self.outcomes), dtype=scale.dtype)
        has_sigma = np.array([outcome.has_sigma for outcome in self.outcomes])
        n, (rows, columns) = has_sigma.sum(), np.array(self.pairs, int).reshape(-1, 2).T
        sd = scale[:n] @ identity[has_sigma] + ~has_sigma
        above = scale[n:] * identity[rows].T @ identity[columns]
        return (above + above.T + identity) * sd[:, None] * sd

    def _limits(self, mean: Array, limits: Float[Array, " equation"]) -> Array:
        if not any(outcome.n_cuts for outcome in self.outcomes):
            return limits
        each = enumerate(self.outcomes)
        return jnp.stack([outcome.limit(limits[k], self.cuts(mean, k)) for k, outcome in each])

    def latent(self, params: PyTree, unit: PyTree) -> Latent:
        limits = (self._limits(params["mean"], unit[side][0]) for side in ("lower", "upper"))
        return Latent(self.means(params["mean"], unit["x"][0]), self.cov(params["scale"]), *limits)

    def predict(self, params: PyTree, unit: PyTree, uniforms: Array) -> Float[Array, "row column"]:
        mean, parts = params["mean"], []
        means, cov = self.means(mean, unit["x"]), self.cov(params["scale"])
        for k, (outcome, selection) in enumerate(zip(self.outcomes, self.selections, strict=True)):
            if selection is None:
                parts.append(outcome.expected(means[:, k], cov[k, k], self.cuts(mean, k)))
                continue
            s, sd = selection[0], jnp.sqrt(cov[selection[0], selection[0]])
            limits = self.outcomes[s].limit(jnp.array(selection[1:], sd.dtype), self.cuts(mean, s))
            is_open = np.isinf(selection[1:])
            ends = (jnp.where(is_open, 0, limits) - means[:, s, None]) / sd
            lower, upper = jnp.where(is_open, np.array(selection[1:], sd.dtype), ends).T[..., None]
            nodes = _NODES.astype(sd.dtype).clip(max=1 - jnp.finfo(sd.dtype).eps)
            given = means[:, k, None] + cov[k, s] / sd * normal.truncated(nodes, lower, upper)
            values = outcome.expected(given, cov[k, k] - (cov[k, s] / sd) ** 2, self.cuts(mean, k))
            parts.append(_WEIGHTS.astype(sd.dtype) @ values)
        return jnp.concatenate(parts, axis=1)
