"""The mean of the units' moments, its Jacobian and its variance, evaluated from Python."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.estimators import are_shared, centered_moments, noise_of_total, starting_variance
from jaxsim.fitting.moments._conditions import MomentConditions, Variance, variance_of_rows
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.fitting.request._methods import MSM
from jaxsim.fitting.request._record import Job
from jaxsim.fitting.request._uniforms import checked_draws, key_of, require_room
from jaxsim.models import UnitMoments, open_uniforms
from jaxsim.runtime import Outputs, Runner, Task, flattened

Prepared = tuple[PyTree, PyTree]
"""A unit, and what the model's ``prepare`` made of its uniforms."""
_SHARED_REPLICATES = 200
# In standard errors: how far from the proposal the weights are put to the test.
_REACH = 3


def _moments(function: UnitMoments, params: PyTree, pair: Prepared) -> tuple[Array, Array | None]:
    return function.with_details(params, *pair)


def _with_jacobian(function: UnitMoments, params: PyTree, pair: Prepared) -> Outputs:
    x, params_at = flattened(params)

    def moments(x: Array) -> tuple[Array, PyTree]:
        both = _moments(function, params_at(x), pair)
        return both[0], both

    return Outputs(*jax.jacfwd(moments, has_aux=True)(x)[::-1])


def _extras(function: UnitMoments, params: PyTree, pair: Prepared) -> tuple[Array | None, ...]:
    return function.observed(pair[0]), function.effective_share(params, *pair)


class UnitConditions(MomentConditions[UnitMoments, Runner]):
    def __init__(self, job: Job, n_draws: int) -> None:
        super().__init__(job, n_draws)
        n, dims, draws = job.problem.n_units, job.problem.n_dims, self.request.draws
        require_room(n * dims, n_draws)
        self._spec, self._runner, self._processes = job.spec, job.runner(), job.hardware.processes
        self._total_weight = self._processes.total(self._runner.weights.sum())
        self.weights = self._runner.weights / self._total_weight
        self.size, self.n_uniforms = int(self._processes.total(n)), n * dims * n_draws
        self._given = None if isinstance(draws, str) else checked_draws(draws, n, dims)
        self._is_shared = self.method.shared and dims > 0
        if self._given is not None:
            self._is_shared = bool(are_shared(self._given))
        self._processes.require_same((self._is_shared, n_draws, self.request.seed))
        self._is_centered = cast(MSM, self.method).centered
        self._latest_rows: tuple[Vector, tuple[np.ndarray, np.ndarray | None]] | None = None
        self.is_variance_costly = self._is_shared
        self.kind = "hac" if self.is_serial else "robust"

    def _draw(self, replicate: int, start: Vector | None = None) -> Runner:
        n, dims, uniforms = len(self.weights), self.function.n_dims, self._given
        key = key_of(self.request.seed, replicate)
        if uniforms is None:
            uniforms = Stream(
                key,
                n,
                self.n_draws,
                dims,
                method=str(self.request.draws),
                antithetic=self.method.antithetic and dims > 0,
                shared=self._is_shared,
            )
        elif replicate and self._is_shared:
            fresh = open_uniforms(np.random.default_rng(key), uniforms.shape[1:])
            uniforms = np.broadcast_to(fresh, uniforms.shape)
        elif replicate:
            # Another unit's uniforms are as good as new ones.
            uniforms = uniforms[np.random.default_rng(key).permutation(n)]
        params = self.coordinates.params(self.coordinates.start if start is None else start)
        task = Task(type(self.function).prepare, self.function, params)
        return self._runner.with_outputs(task, uniforms)

    def _run(
        self, kernel: Callable, x: Vector, runner: Runner, function: UnitMoments | None = None
    ) -> Outputs:
        self._progress.step(None, self.n_draws)
        params = self.coordinates.params(x)
        outputs = runner.run(Task(kernel, function or self.function, params, n_passes=len(x)))
        return jax.tree.map(lambda leaf: leaf.astype(float, copy=False), outputs)

    def _mean(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self._processes.total(self.weights @ rows)

    def rows(
        self, x: Vector, replicate: int = 0, function: UnitMoments | None = None
    ) -> np.ndarray:
        if replicate or function is not None:
            return self._run(_moments, x, self.drawn(replicate), function).each[0]
        return self._own(x)[0]

    def _own(self, x: Vector) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows and details on the fit's own uniforms. A variance often follows at one point."""
        if self._latest_rows is None or not np.array_equal(x, self._latest_rows[0]):
            self._latest_rows = x.copy(), self._run(_moments, x, self.drawn(0)).each
        return self._latest_rows[1]

    def value(
        self, x: Vector, replicate: int = 0, function: UnitMoments | None = None
    ) -> np.ndarray:
        return self._mean(self.rows(x, replicate, function))

    def _linear(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        each, jacobian, _ = self._run(_with_jacobian, x, self.drawn(0))
        self._latest_rows = x.copy(), each
        return self._mean(each[0]), jacobian / self._total_weight

    def variance(self, x: Vector, *, at_start: bool = False) -> Variance:
        rows, details = self._own(x)
        total, is_centered = self._processes.total, self._is_centered
        shared = np.zeros((rows.shape[1],) * 2)
        if at_start:
            options = self.weights, self.clusters, self.method.lags or 0
            with np.errstate(invalid="ignore", over="ignore"):
                scale = np.diagonal(total(starting_variance(rows, *options, centered=is_centered)))
            return Variance(np.diag(scale), shared, None, shared)
        weighted = centered_moments(rows, self.weights, self._processes) if is_centered else rows
        weighted = self.weights[:, None] * np.asarray(weighted)
        if details is not None:
            weighted = self._spec.variance_rows(details)
            weighted = (weighted - weighted.mean(axis=0) * is_centered) / self.size
        if self._is_shared:
            count = max(_SHARED_REPLICATES, 10 * rows.shape[1])
            values = [self.value(x, k + 1) for k in range(count)]
            shared = np.atleast_2d(np.cov(values, rowvar=False))
        sampling = total(variance_of_rows(weighted, self.kind, self.clusters, self.method.lags))
        noise = shared
        if self.function.n_dims and not self._is_shared:
            runs = np.stack([rows, self.rows(x, 1)])
            with np.errstate(invalid="ignore"):
                noise = np.asarray(noise_of_total(runs, self.weights, False, self._processes)[0])
            shared = shared if details is None else noise
        return Variance(sampling + shared, noise, weighted, shared)

    def extras(self, x: Vector) -> tuple[Float[np.ndarray, " moment"] | None, float]:
        observed, shares = self._run(_extras, x, self.drawn(0)).each
        share = 1.0 if shares is None else 1 / self._mean(1 / np.maximum(shares, 1e-300))
        return None if observed is None else self._mean(observed), float(share)

    def misweighted(self, x: Vector, errors: Vector, variance: Variance) -> np.ndarray:
        coordinates, nothing = self.coordinates, super().misweighted(x, errors, variance)
        if not self.function.is_reweighted:
            return nothing
        away, errors = x - coordinates.start, np.where(np.isfinite(errors), errors, 0)
        if (np.abs(away) <= _REACH * errors).all():
            # Near the proposal all weights are one, right or wrong, yet they set the Jacobian.
            step = np.where(away < 0, -_REACH, _REACH) * errors
            points = (
                np.clip(x + step / 2**k, coordinates.lower, coordinates.upper) for k in range(4)
            )
            x = next((point for point in points if self.extras(point)[1] > 0.7), x)
        with np.errstate(invalid="ignore", over="ignore"):
            change = self._run(_moments, x, self._draw(0, x)).each[0] - self.rows(x)
            noise = self._mean(self.weights[:, None] * change**2)
            noise += 2 * np.diagonal(variance.beyond_rows)
            # Five times the noise is no accident, and a third of a standard error matters.
            return self._mean(change) ** 2 > np.maximum(25 * noise, np.diagonal(variance.total) / 9)

    def not_finite(self, x: Vector) -> np.ndarray:
        return np.flatnonzero(~np.isfinite(self.rows(x)).all(axis=1))
