"""Estimating equations, in the form in which the search takes a likelihood."""

from collections.abc import Hashable

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import ModelError
from jaxsim.estimators import as_scores, gauss_newton, inverse_variance, moment_variance
from jaxsim.fitting.likelihood._equations import Equations
from jaxsim.fitting.likelihood._objective import Objective
from jaxsim.fitting.request._coordinates import Terms
from jaxsim.fitting.request._record import Job
from jaxsim.fitting.request._uniforms import key_of
from jaxsim.runtime import Outputs, Runner, Task, flattened, shaped_like

# Streams beyond those with which the likelihood measures its own simulation error.
_FIRST_STREAM = 100


def _evaluate(
    equations: Equations,
    points: tuple[PyTree, PyTree],
    unit: PyTree,
    uniforms: Array,
    others: Array,
) -> Outputs:
    """A unit's moments and success, and their Jacobian unless they are a score."""
    params, reference = points
    prepared = equations.prepare(reference, unit, others)
    values = equations(params, unit, prepared, uniforms)
    if equations.is_score:
        return Outputs(values)
    x, params_at = flattened(params)
    smoothed = jax.jacfwd(lambda x: equations.smoothed(params_at(x), unit, prepared, uniforms))
    return Outputs(values, smoothed(x))


class EquationObjective(Objective):
    """Minus half the weighted square of the summed moments, in the stored parameters.

    Parameters
    ----------
    directions
        The free directions among the stored parameters. Each keeps its own equation.
    """

    def __init__(self, job: Job, runner: Runner, directions: np.ndarray) -> None:
        super().__init__(runner, job.problem.start)
        self._directions, self._request, self._cluster = directions, job.request, job.clusters
        self.n_failed = self.rank = 0
        self.jacobian: np.ndarray | None = None
        """If set, it stands in for the equations' own."""
        self._latest: tuple[Hashable, tuple[np.ndarray, np.ndarray]] | None = None

    def begin(
        self,
        equations: Equations,
        reference: np.ndarray,
        n_draws: int,
        diagonal: bool,
        follow: bool,
    ) -> None:
        """Start a round, and fix its weighting. With ``follow`` the reference moves with x."""
        self._equations, self._reference = equations, None if follow else reference
        self._latest = None
        moments = self._free(self._moments(reference, n_draws, 0)[0].T).T
        variance = moment_variance(moments, self.weights, self._usable(moments.shape[1], diagonal))
        mean_weight = self.processes.mean(self.weights[self.weights > 0])
        variance = np.nan_to_num(self.processes.total(variance) / mean_weight, posinf=0, neginf=0)
        self._weighting, self.rank = inverse_variance(
            np.diag(np.diagonal(variance)) if diagonal else variance
        )

    def _usable(self, n_moments: int, diagonal: bool) -> np.ndarray | None:
        """The clusters behind the weighting. Too few of them would make it singular."""
        if self._cluster is None or diagonal:
            return self._cluster
        n_clusters = len(np.unique(self._cluster[self.weights > 0]))
        if n_clusters > n_moments:
            return self._cluster
        # With as many equations as parameters, every weighting has the same root.
        if n_moments == self._directions.shape[1]:
            return None
        raise ModelError(
            f"The optimal weight matrix of {n_moments} moments needs more clusters than that, and "
            f"cluster gives {n_clusters}. Use fewer extra instruments, or weighting='diagonal'."
        )

    def full_jacobian(
        self, x: np.ndarray, n_draws: int, hessian: np.ndarray, width: float
    ) -> np.ndarray:
        """The Jacobian when the instruments move too, which keeps the sandwich robust.

        Their part is a forward difference over ``width`` standard errors, since autodiff would
        need a second order to compile.
        """
        moments, jacobian = self._moments(x, n_draws, 0)
        curvature = np.nan_to_num(np.abs(np.diagonal(hessian)) / self.processes.mean(self.weights))
        jacobian = jacobian.copy()
        for k in np.flatnonzero((curvature > 0) & self._directions.any(axis=1)):
            step = width / np.sqrt(curvature[k])
            moved, _ = self._moments(x, n_draws, 0, x + step * np.eye(len(x))[k])
            jacobian[:, k] += self.processes.total(self.weights @ (moved - moments)) / step
        return jacobian

    def _moments(
        self, x: np.ndarray, n_draws: int, replicate: int, reference: np.ndarray | None = None
    ) -> tuple[Float[np.ndarray, "unit moment"], Float[np.ndarray, "moment param"]]:
        reference = next(point for point in (reference, self._reference, x) if point is not None)
        key = x.tobytes(), reference.tobytes(), replicate
        if self._latest and self._latest[0] == key:
            return self._latest[1]
        equations, draws, seed = self._equations, self._request.draws, self._request.seed
        # Accept-reject is exact only on independent proposals.
        method = "random" if equations.is_score and not equations.is_smooth else str(draws)
        keys = [key_of(seed, _FIRST_STREAM + 2 * replicate + k) for k in range(2)]
        streams = (
            Stream(words, len(self.weights), count, equations.n_dims, method=method)
            for words, count in zip(keys, equations.counts(n_draws), strict=True)
        )
        points = shaped_like(self._like, x), shaped_like(self._like, reference)
        task = Task(_evaluate, equations, points, n_passes=len(x), holds=2**11)
        (moments, succeeded), jacobian, _ = self._runner.run(task, *streams)
        if not replicate:
            self.n_failed = int(self.processes.total((~succeeded & (self.weights > 0)).sum()))
        self._latest = key, (moments.astype(float, copy=False), jacobian)
        return self._latest[1]

    def _free(self, rows: np.ndarray) -> np.ndarray:
        n = len(self._directions)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.concatenate([self._directions.T @ rows[:n], rows[n:]])

    def __call__(self, x: np.ndarray, n_draws: int, replicate: int) -> Terms:
        moments, jacobian = self._moments(x, n_draws, replicate)
        with np.errstate(invalid="ignore", over="ignore"):
            moments = self._free(moments.T).T
            jacobian = self._free(jacobian if self.jacobian is None else self.jacobian)
            at = gauss_newton(
                self.processes.total(self.weights @ moments), jacobian, self._weighting
            )
            scores = as_scores(moments, jacobian, self._weighting)
        return Terms(*(-np.asarray(part) for part in at), moments.sum(axis=1), scores)  # type: ignore
