"""What a fit by moments searches on: observed less simulated, as a function of the parameters."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsim.estimators import automatic_lags, inverse_variance, moment_variance, sensitivity
from jaxsim.fitting.request._coordinates import Coordinates, Vector
from jaxsim.fitting.request._progress import Progress
from jaxsim.fitting.request._record import FittedMoments, JTest, Request, j_test_of
from jaxsim.fitting.request._uniforms import MOST_UNIFORMS
from jaxsim.models import Problem
from jaxsim.runtime import Programs, in_threads, n_cores

Square = Float[np.ndarray, "moment moment"]
_NUMBERS_WORTH_A_THREAD = 2**16
_MOST_KEPT = 8


class Variance(NamedTuple):
    total: Square
    simulation: Square
    """The part of ``total`` that more draws would remove."""
    rows: np.ndarray | None
    beyond_rows: Square


class MomentConditions(abc.ABC):
    """Replicate zero is the fit's own uniforms. The others are independent, and like them."""

    n_draws: int
    size: int
    """The sample size, whose root is the rate at which the estimates converge."""
    kind: str
    """How the variance is found."""
    is_variance_costly = False
    has_sketch = False
    """Whether :meth:`sketch` is much cheaper than :meth:`linear`."""
    note = ""

    def __init__(
        self,
        problem: Problem,
        coordinates: Coordinates,
        request: Request,
        clusters: Any,
        progress: Progress,
    ) -> None:
        self.coordinates, self.request, self.clusters = coordinates, request, clusters
        self.method, self.function, self._progress = request.method, problem.moments, progress
        if self.method.bandwidth is not None:
            self.function = self.function.smoothed(self.method.bandwidth)
        self.names = list(self.function.names)
        self.is_serial = request.cov == "hac" or self.method.lags is not None
        self._like, self._programs = problem.start, Programs(plain_sums=True)
        self._kept: dict[int, list[PyTree]] = {}
        self._latest: tuple[bytes, Any] = b"", None

    @abc.abstractmethod
    def _draw(self, replicate: int) -> list[PyTree]:
        """The arrays that each thread works on."""

    @abc.abstractmethod
    def value(self, x: Vector, replicate: int = 0, function: Any = None) -> np.ndarray: ...

    @abc.abstractmethod
    def _linear(self, x: Vector) -> tuple[np.ndarray, np.ndarray]: ...

    def _sketch(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self._linear(x)

    @abc.abstractmethod
    def variance(self, x: Vector, *, scale_only: bool = False) -> Variance:
        """With ``scale_only``, only the scale of each moment is wanted."""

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

    def pieces(self, replicate: int) -> list[PyTree]:
        if replicate in self._kept:
            return self._kept[replicate]
        pieces = self._draw(replicate)
        count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(pieces, eqx.is_array)))
        if not replicate or (replicate < _MOST_KEPT and count < MOST_UNIFORMS // 64):
            self._kept[replicate] = pieces
        return pieces

    def shared(self, x: Vector, function: Any = None) -> tuple[Any, PyTree, Vector]:
        return function or self.function, self._like, self.coordinates.stored(x)

    @staticmethod
    def is_worth_threads(n_numbers: int) -> bool:
        return n_numbers >= _NUMBERS_WORTH_A_THREAD and jax.default_backend() == "cpu"

    def n_threads(self, n_numbers: int) -> int:
        return n_cores() if self.is_worth_threads(n_numbers) else 1

    def run(
        self, function: Callable, pieces: list[PyTree], *shared: Any, on_host: bool = True
    ) -> list[Any]:
        """``function(piece, *shared)`` for each piece, on a thread of its own."""
        program, (_, *arrays) = self._programs.bind(function, pieces[0], *shared)
        self._progress.step(None, self.n_draws)

        def task(piece: PyTree) -> Any:
            return program((eqx.filter(piece, eqx.is_array), *arrays))

        return in_threads(task, pieces, n_cores(), on_host=on_host)


def variance_of_rows(rows: np.ndarray, kind: str, clusters: Any, lags: int | None) -> Square:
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
