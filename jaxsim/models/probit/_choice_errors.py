"""The covariance of a probit's errors, across alternatives and over a person's cases."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._functions import Parameter, spread
from jaxsim.models.mixture._mixing import forgiving_cholesky
from jaxsim.models.rectangle._serial import SerialCorrelation
from jaxsim.runtime import LABELS

_ACROSS = ("general", "independent", "heteroskedastic", "factor")
_OVER_TIME = ("random_effect", "ar1")
_ROOT_TWO = math.sqrt(2)
# Nearer to singular than this, GHK's integrand is all but a step and has no useful derivative.
_LEAST_SD = 0.02


def checked_parts(errors: Any) -> tuple[str, bool, bool]:
    """The structure across alternatives, and whether there is a random effect and an AR(1)."""
    parts = str(errors).replace(" ", "").split("+")
    across = [part for part in parts if part not in _OVER_TIME] or ["independent"]
    if len(across) > 1 or across[0] not in _ACROSS:
        raise ModelError(
            f"errors must be one of {', '.join(_ACROSS)}, and may add '+random_effect' or '+ar1' "
            f"for a panel. Got {errors!r}."
            + "".join(did_you_mean(p, (*_ACROSS, *_OVER_TIME)) for p in across if p not in _ACROSS)
        )
    return across[0], "random_effect" in parts, "ar1" in parts


@dataclasses.dataclass(frozen=True)
class ChoiceErrors:
    """The scale parameters come in three runs: across alternatives, random effects, AR(1).

    A general covariance is stored as its Cholesky factor.
    """

    labels: tuple[str, ...] = dataclasses.field(metadata=LABELS)
    order: tuple[int, ...]
    """The alternatives other than the base, led by the one that sets the scale."""
    across: str
    n_factors: int
    has_effects: bool
    serial: SerialCorrelation | None

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column, among the differences from the base, of each parameter across."""
        columns, rows = np.triu_indices(len(self.order))
        keep = {
            "general": rows > 0,
            "independent": rows < 0,
            "heteroskedastic": rows == columns,
            "factor": columns < self.n_factors,
        }[self.across]
        return rows[keep], columns[keep]

    def _across_parameter(self, row: int, column: int) -> Parameter:
        first, second = (self.labels[self.order[k]] for k in (column, row))
        if self.across == "heteroskedastic":
            return spread(f"sd({second})")._replace(upper=_ROOT_TWO if row == 0 else math.inf)
        if self.across == "factor":
            name = f"loading({second}, {column + 1})"
            loading = Parameter(name, 0.0 if row == column else -math.inf, is_loading=True)
            capped = loading._replace(upper=_ROOT_TWO - _LEAST_SD**2, singular=(False, True))
            return loading if row else capped
        name = f"cov({first}, {second})"
        if row == column:
            return Parameter(name, _LEAST_SD, coupled=(0, math.inf), singular=(True, False))
        return Parameter(name, coupled=(-math.inf, math.inf))

    @property
    def _with_effects(self) -> Sequence[int]:
        """Between two alternatives only the difference of their effects is seen."""
        everyone = self.order if len(self.labels) == 2 else range(len(self.labels))
        return everyone if self.has_effects else ()

    @property
    def _rho_names(self) -> list[str]:
        if self.serial is None:
            return []
        if len(self.labels) == 2 or self.across in ("general", "factor"):
            return ["rho"]
        return [f"rho[{label}]" for label in self.labels]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            *(self._across_parameter(*entry) for entry in zip(*self.entries(), strict=True)),
            *(spread(f"sd(unit[{self.labels[k]}])") for k in self._with_effects),
            *(self.serial.parameter(name) for name in self._rho_names if self.serial),
        )

    def start(self) -> Float[np.ndarray, " scale"]:
        """Independent errors of equal variance, or near them where that is a saddle."""
        rows, columns = self.entries()
        across = np.ones(len(rows))
        if self.across == "general":
            across = np.linalg.cholesky(np.eye(len(self.order)) + 1)[rows, columns]
        elif self.across == "factor":
            across = np.where(rows == columns, 0.6, 0.3)
        rho = [self.serial.start] * len(self._rho_names) if self.serial else []
        return np.concatenate([across, np.full(len(self._with_effects), 0.7), rho])

    def _triangle(self, values: Array, corner: float) -> Float[Array, "other other"]:
        rows, columns = self.entries()
        n = len(self.order)
        places = (rows * n + columns)[:, None] == np.arange(n * n)
        first = corner * (np.arange(n * n) == 0).astype(values.dtype)
        return (values[: len(rows)] @ places.astype(values.dtype) + first).reshape(n, n)

    def _within_case(self, scale: Array) -> Float[Array, "alternative alternative"]:
        identity = jnp.eye(len(self.labels), dtype=scale.dtype)
        if self.across == "independent":
            return identity
        factor = self._triangle(scale, corner=_ROOT_TWO if self.across == "general" else 0.0)
        factor = identity[:, np.array(self.order)] @ factor
        idiosyncratic = 0
        if self.across == "factor":
            idiosyncratic = (1 - scale[0] ** 2 / 2) * identity
        elif self.across == "heteroskedastic":
            idiosyncratic = (
                (2 - scale[0] ** 2) * identity * ~np.isin(range(len(identity)), self.order)
            )
        return factor @ factor.T + idiosyncratic

    def cov(
        self, scale: Array, time: Float[Array, " case"]
    ) -> Float[Array, "case case alternative alternative"]:
        over_time = jnp.eye(len(time), dtype=scale.dtype)[:, :, None]
        if self.serial is not None:
            rho = scale[-len(self._rho_names) :]
            over_time = jax.vmap(self.serial.correlation, (0, None), 2)(rho, time)
        cov = over_time[..., None] * self._within_case(scale)
        if self.has_effects:
            effects = scale[len(self.entries()[0]) :][: len(self._with_effects)]
            identity = jnp.eye(len(self.labels), dtype=scale.dtype)
            cov += identity * (effects**2 @ identity[np.array(self._with_effects)])
        return cov

    def report(self, scale: Array) -> Array:
        if self.across != "general":
            return scale
        rows, columns = self.entries()
        chol = self._triangle(scale, corner=_ROOT_TWO)
        return scale.at[: len(rows)].set((chol @ chol.T)[rows, columns])

    def store(self, scale: Array) -> Array:
        if self.across != "general":
            return scale
        rows, columns = self.entries()
        half = self._triangle(scale, corner=2.0)
        chol = forgiving_cholesky(half + jnp.tril(half, -1).T)
        return scale.at[: len(rows)].set(chol[rows, columns])
