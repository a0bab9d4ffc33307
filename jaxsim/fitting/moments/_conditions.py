"""What a fit by moments searches on: observed less simulated, as a function of the parameters."""

import abc
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float

from jaxsim.estimators import automatic_lags, inverse_variance, moment_variance, sensitivity
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.fitting.request._methods import MSM, Indirect
from jaxsim.fitting.request._record import FittedMoments, Job, JTest, j_test_of
from jaxsim.fitting.request._uniforms import MOST_UNIFORMS
from jaxsim.models import Statistics, UnitMoments

Square = Float[np.ndarray, "moment moment"]
Function = TypeVar("Function", bound=UnitMoments | Statistics)
_Drawn = TypeVar("_Drawn")
_MOST_KEPT = 8


class Variance(NamedTuple):
    total: Square
    simulation: Square
    """The part of ``total`` that more draws would remove."""
    rows: np.ndarray | None
    beyond_rows: Square


class MomentConditions(abc.ABC, Generic[Function, _Drawn]):
    """Replicate zero is the fit's own uniforms. The others are independent, and like them."""

    n_uniforms: int
    size: int
    """The sample size, whose root is the rate at which the estimates converge."""
    kind: str
    """How the variance is found."""
    is_variance_costly = False
    has_sketch = False
    """Whether :meth:`sketch` is much cheaper than :meth:`linear`."""
    note = ""

    def __init__(self, job: Job, n_draws: int) -> None:
        self.coordinates, self.request, self.clusters = job.coordinates, job.request, job.clusters
        self.method, self.n_draws = cast(MSM | Indirect, job.method), n_draws
        function, width = job.problem.moments, self.method.bandwidth
        self.function: Function = function if width is None else function.smoothed(width)
        self.names, self._progress = list(self.function.names), job.progress
        self.dtype = job.hardware.dtype
        self.is_serial = self.request.cov == "hac" or self.method.lags is not None
        self._kept: dict[int, _Drawn] = {}
        self._latest: tuple[bytes, Any] = b"", None

    @abc.abstractmethod
    def _draw(self, replicate: int) -> _Drawn:
        """The uniforms, or what the model makes of them, where they will be used."""

    @abc.abstractmethod
    def value(
        self, x: Vector, replicate: int = 0, function: Function | None = None
    ) -> np.ndarray: ...

    @abc.abstractmethod
    def _linear(self, x: Vector) -> tuple[np.ndarray, np.ndarray]: ...

    def _sketch(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self._linear(x)

    @abc.abstractmethod
    def variance(self, x: Vector, *, at_start: bool = False) -> Variance:
        """At the start, only the scale of each moment is wanted."""

    @abc.abstractmethod
    def extras(self, x: Vector) -> tuple[np.ndarray | None, float]:
        """The observed side of the moments, and the share of the draws that is effective."""

    def misweighted(self, x: Vector, errors: Vector, variance: Variance) -> np.ndarray:
        """Under importance sampling, the moments that new draws at or near ``x`` do not confirm."""
        return np.zeros(len(self.names), dtype=bool)

    def not_finite(self, x: Vector) -> np.ndarray:
        """The units at fault, where the model has units."""
        return np.zeros(0, dtype=int)

    def linear(self, x: Vector) -> tuple[np.ndarray, Float[np.ndarray, "moment param"]]:
        """The value, and its exact Jacobian, with zeros for the fixed parameters."""
        if self._latest[0] != x.tobytes():
            self._latest = x.tobytes(), self._in_coordinates(x, *self._linear(x))
        return self._latest[1]

    def sketch(self, x: Vector) -> tuple[np.ndarray, Float[np.ndarray, "moment param"]]:
        """Like :meth:`linear`, on a fixed fraction of the draws."""
        return self._in_coordinates(x, *self._sketch(x))

    def _in_coordinates(self, x: Vector, value: np.ndarray, jacobian: np.ndarray) -> tuple:
        if self.coordinates.is_reported:
            jacobian = jacobian @ self.coordinates.stored_jacobian(x)
        return value, np.where(self.coordinates.fixed, 0, jacobian)

    def drawn(self, replicate: int) -> _Drawn:
        if replicate in self._kept:
            return self._kept[replicate]
        drawn = self._draw(replicate)
        if not replicate or (replicate < _MOST_KEPT and self.n_uniforms < MOST_UNIFORMS // 64):
            self._kept[replicate] = drawn
        return drawn


def variance_of_rows(
    rows: np.ndarray, kind: str, clusters: np.ndarray | None, lags: int | None
) -> Square:
    """The variance of the sum of the units' weighted moments."""
    count = 0 if kind != "hac" else automatic_lags(rows) if lags is None else lags
    return np.asarray(moment_variance(rows, np.ones(len(rows)), clusters, count))


def overidentification(match: FittedMoments, variance: Square, held: np.ndarray) -> JTest | None:
    """The least value of the linearised optimal objective, whichever weighting found the fit."""
    weighting, rank = inverse_variance(variance)
    df = int(rank - (~held).sum())
    if df < 1:
        return None
    response = sensitivity(match.jacobian, weighting, held)
    left = match.gap + match.jacobian @ response @ match.gap
    return j_test_of(float(left @ weighting @ left), df)
