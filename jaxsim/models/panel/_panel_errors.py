"""The covariance of a unit's errors over time."""

import dataclasses
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.data import PanelData
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._functions import Parameter, spread
from jaxsim.models.mixture._mixing import forgiving_cholesky
from jaxsim.models.rectangle._serial import MOST_CORRELATION, SerialCorrelation
from jaxsim.runtime import LABELS

STRUCTURES = ("independent", "random_effect", "ar1", "random_effect+ar1", "general")
_MOST_GENERAL_PERIODS = 30


def checked_structure(errors: Any) -> str:
    name = "+".join(sorted(str(errors).replace(" ", "").split("+"), reverse=True))
    if name not in STRUCTURES:
        raise ModelError(
            f"errors must be one of {', '.join(STRUCTURES)}, not {errors!r}."
            + did_you_mean(name, STRUCTURES)
        )
    return name


def correlation(name: str) -> Parameter:
    return Parameter(name, -MOST_CORRELATION, MOST_CORRELATION, singular=(True, True))


@dataclasses.dataclass(frozen=True)
class PanelErrors:
    """The scale parameters are, in order: ``sd(unit)``, ``rho``, correlations, ``sigma``.

    A general correlation matrix is stored as partial correlations, which may vary freely.
    """

    has_effect: bool
    serial: SerialCorrelation | None
    periods: tuple[str, ...] = dataclasses.field(metadata=LABELS)
    """The labels of the periods, if the structure is general."""
    has_sigma: bool

    @staticmethod
    def of(structure: str, data: PanelData, has_sigma: bool) -> "PanelErrors":
        periods = tuple(data.periods.astype(str)) if structure == "general" else ()
        if len(periods) > _MOST_GENERAL_PERIODS:
            raise ModelError(
                f"errors='general' would need a correlation for each pair of {len(periods)} "
                f"distinct times, and takes at most {_MOST_GENERAL_PERIODS}. Number each "
                "unit's waves alike, or use 'random_effect+ar1'."
            )
        serial = SerialCorrelation.of(data.time, data.observed) if "ar1" in structure else None
        return PanelErrors("random_effect" in structure, serial, periods, has_sigma)

    @property
    def is_independent(self) -> bool:
        return not (self.has_effect or self.serial or self.periods)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        parameters = [spread("sd(unit)")] * self.has_effect
        parameters += [self.serial.parameter("rho")] if self.serial else []
        for a, b in itertools.combinations(self.periods, 2):
            parameters.append(correlation(f"corr({a}, {b})")._replace(coupled=(-1, 1)))
        sigmas = [f"sigma[{period}]" for period in self.periods] or ["sigma"]
        return (*parameters, *(Parameter(name, 0.0) for name in sigmas * self.has_sigma))

    def start(self, sigma: float) -> Float[np.ndarray, " scale"]:
        values = [sigma] * self.has_effect + ([self.serial.start] if self.serial else [])
        values += [0.3 / (1 + 0.3 * a) for a in np.triu_indices(len(self.periods), 1)[0]]
        return np.array(values + [sigma] * max(len(self.periods), 1) * self.has_sigma, dtype=float)

    def _general(self, scale: Array) -> Float[Array, "period period"]:
        n = len(self.periods)
        columns, rows = np.triu_indices(n, 1)
        partial = jnp.zeros((n, n), scale.dtype).at[rows, columns].set(scale[: len(rows)])
        room = jnp.exp(jnp.log1p(-(partial**2)) @ np.tri(n, k=-1, dtype=scale.dtype).T / 2)
        chol = (partial + np.eye(n, dtype=scale.dtype)) * room
        return chol @ chol.T

    def cov(self, scale: Array, unit: PyTree) -> Float[Array, "slot slot"]:
        cov = jnp.eye(len(unit["time"]), dtype=scale.dtype)
        sigma = scale[-1] if self.has_sigma else 1
        if self.periods:
            which = (unit["period"][:, None] == jnp.arange(len(self.periods))).astype(scale.dtype)
            which = which * scale[-len(self.periods) :] if self.has_sigma else which
            return which @ self._general(scale) @ which.T
        if self.serial:
            cov = self.serial.correlation(scale[int(self.has_effect)], unit["time"])
        return sigma**2 * cov + (scale[0] ** 2 if self.has_effect else 0)

    def report(self, scale: Array) -> Array:
        if not self.periods:
            return scale
        above = np.triu_indices(len(self.periods), 1)
        return scale.at[: len(above[0])].set(self._general(scale)[above])

    def store(self, scale: Array) -> Array:
        if not self.periods:
            return scale
        n, count = len(self.periods), math.comb(len(self.periods), 2)
        columns, rows = np.triu_indices(n, 1)
        below = jnp.zeros((n, n), scale.dtype).at[rows, columns].set(scale[:count])
        chol = forgiving_cholesky(jnp.eye(n, dtype=scale.dtype) + below + below.T)
        left = chol**2 @ np.tri(n, dtype=scale.dtype)
        return scale.at[:count].set(chol[rows, columns] / jnp.sqrt(left[rows, columns]))
