"""Estimating equations, in the form in which the search takes a likelihood."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import ModelError
from jaxsim.estimators import as_scores, gauss_newton, inverse_variance, moment_variance
from jaxsim.fitting.likelihood._equations import Equations
from jaxsim.fitting.likelihood._objective import pieces_of
from jaxsim.fitting.request._coordinates import Terms
from jaxsim.fitting.request._uniforms import key_of
from jaxsim.models import Problem
from jaxsim.runtime import Processes, Programs, in_threads, n_cores, unit_cost

# Streams beyond those with which the likelihood measures its own simulation error.
_FIRST_STREAM = 100


def _evaluate(
    blocks: Array,
    equations: Equations,
    problem: Problem,
    streams: tuple[Stream, Stream],
    x: Array,
    reference: Array,
) -> tuple[Array, Array, Array]:
    """Each slot's moments and success, and the weighted sum of their Jacobians."""
    unravel = ravel_pytree(problem.start)[1]

    def one(number: Array) -> tuple[Array, Any, Any]:
        unit = jax.tree.map(lambda leaf: leaf[number], problem.data)
        own, other = (stream.block(number, 0, stream.n_draws) for stream in streams)
        prepared = equations.prepare(unravel(reference), unit, other)
        moments, succeeded = equations(unravel(x), unit, prepared, own)
        if equations.is_score:
            return moments, succeeded, jnp.zeros((1, 1))
        return (
            moments,
            succeeded,
            jax.jacfwd(lambda x: equations.smoothed(unravel(x), unit, prepared, own))(x),
        )

    def block(numbers: Array) -> tuple[Array, Array, Array]:
        moments, succeeded, jacobians = jax.vmap(one)(jnp.maximum(numbers, 0))
        weights = jnp.where(numbers >= 0, problem.weights[numbers], 0)[:, None, None]
        return moments, succeeded, jnp.where(weights != 0, weights * jacobians, 0).sum(axis=0)

    moments, succeeded, jacobians = jax.lax.map(block, blocks)
    return moments, succeeded, jacobians.sum(axis=0)


class EquationObjective:
    """Minus half the weighted square of the summed moments, in the stored parameters.

    Parameters
    ----------
    directions
        The free directions among the stored parameters. Each keeps its own equation.
    """

    is_adapted, n_dims, dtype, total = False, 0, np.float64, Processes().total

    def __init__(
        self, problem: Problem, directions: np.ndarray, draws: str, seed: int, cluster: Any
    ) -> None:
        self._problem, self._directions, self._programs = problem, directions, Programs()
        self._draws, self._seed, self._cluster = draws, seed, cluster
        self.weights = np.asarray(problem.weights)
        self.n_failed = self.rank = 0
        self.jacobian: np.ndarray | None = None
        """If set, it stands in for the equations' own."""
        self._latest: tuple[Any, Any] = None, None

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
        self._latest = None, None
        moments = self._free(self._moments(reference, n_draws, 0)[0].T).T
        variance = moment_variance(moments, self.weights, self._usable(moments.shape[1], diagonal))
        variance = np.nan_to_num(
            variance / self.weights[self.weights > 0].mean(), posinf=0, neginf=0
        )
        self._weighting, self.rank = inverse_variance(
            np.diag(np.diagonal(variance)) if diagonal else variance
        )

    def _usable(self, n_moments: int, diagonal: bool) -> Any:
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

    def full_jacobian(self, x: np.ndarray, n_draws: int, hessian: np.ndarray) -> np.ndarray:
        """The Jacobian when the instruments move too, which keeps the sandwich robust.

        Their part is a forward difference, since autodiff would need a second order to compile.
        """
        moments, jacobian = self._moments(x, n_draws, 0)
        curvature = np.nan_to_num(np.abs(np.diagonal(hessian)) / self.weights.mean())
        jacobian = jacobian.copy()
        for k in np.flatnonzero((curvature > 0) & self._directions.any(axis=1)):
            step = 1e-4 / np.sqrt(curvature[k])
            moved, _ = self._moments(x, n_draws, 0, x + step * np.eye(len(x))[k])
            jacobian[:, k] += self.weights @ (moved - moments) / step
        return jacobian

    def _moments(
        self, x: np.ndarray, n_draws: int, replicate: int, reference: np.ndarray | None = None
    ) -> tuple[Float[np.ndarray, "unit moment"], Float[np.ndarray, "moment param"]]:
        reference = next(point for point in (reference, self._reference, x) if point is not None)
        key = x.tobytes(), reference.tobytes(), replicate
        if self._latest[0] == key:
            return self._latest[1]
        equations, problem = self._equations, self._problem
        # Accept-reject is exact only on independent proposals.
        method = "random" if equations.is_score and not equations.is_smooth else self._draws
        counts, first = equations.counts(n_draws), _FIRST_STREAM + 2 * replicate
        keys: list[Any] = [key_of(self._seed, first + k) for k in range(2)]
        streams = tuple(
            Stream(own, problem.n_units, count, equations.n_dims, method=method)
            for own, count in zip(keys, counts, strict=True)
        )
        width = max(counts) * (equations.n_dims + 1) * (1 if equations.is_score else len(x))
        per_block = min(math.ceil(2**14 / width), 64, problem.n_units)
        cost = unit_cost(None, problem.data, max(counts), len(x))
        pieces = pieces_of(np.arange(problem.n_units), per_block, n_cores(), cost)
        arguments = pieces[0], equations, problem, streams, x, reference
        program, (_, *arrays) = self._programs.bind(_evaluate, *arguments)
        outputs: PyTree = in_threads(lambda piece: program((piece, *arrays)), pieces, n_cores())
        moments, succeeded, jacobians = (np.stack(part) for part in zip(*outputs, strict=True))
        slots, counted = np.argsort(pieces.ravel())[-problem.n_units :], self.weights > 0
        moments = np.where(counted[:, None], moments.reshape(pieces.size, -1)[slots], 0)
        if not replicate:
            self.n_failed = int((~succeeded.ravel()[slots] & counted).sum())
        self._latest = key, (moments, jacobians.sum(axis=0))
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
            at = gauss_newton(self.weights @ moments, jacobian, self._weighting)
            scores = as_scores(moments, jacobian, self._weighting)
        return Terms(*(-np.asarray(part) for part in at), moments.sum(axis=1), scores)  # type: ignore
