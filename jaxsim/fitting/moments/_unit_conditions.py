"""The mean of the units' moments, its Jacobian and its variance, evaluated from Python."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.fitting.moments._conditions import MomentConditions, Variance, variance_of_rows
from jaxsim.fitting.request._uniforms import checked_draws, key_of, require_room
from jaxsim.models import Problem, Specification, UnitMoments, open_uniforms
from jaxsim.runtime import MOST_COST, unit_cost

_NUMBERS_IN_A_BLOCK = 2**13
_SHARED_REPLICATES = 200
# In standard errors: how far from the proposal the weights are put to the test.
_REACH = 3


def _over_blocks(function: Any, *blocks: PyTree) -> PyTree:
    return jax.lax.map(lambda block: jax.vmap(function)(*block), blocks)


def _prepared(piece: tuple, function: UnitMoments, start: PyTree, stream: Stream | None) -> PyTree:
    def one(unit: PyTree, own: Array) -> PyTree:
        uniforms = own if stream is None else stream.block(own, 0, stream.n_draws)
        return function.prepare(start, unit, uniforms)

    return _over_blocks(one, *piece)


def _rows(piece: tuple, function: UnitMoments, like: PyTree, x: Array) -> Array:
    params = ravel_pytree(like)[1](x)
    return _over_blocks(lambda unit, own: function.evaluate(params, unit, own), *piece[:2])


def _linear(piece: tuple, function: UnitMoments, like: PyTree, x: Array) -> tuple[Array, Array]:
    unravel = ravel_pytree(like)[1]

    def block(arrays: tuple) -> tuple[Array, Array]:
        units, prepared, weights = arrays

        def total(x: Array) -> tuple[Array, Array]:
            rows = jax.vmap(function.evaluate, (None, 0, 0))(unravel(x), units, prepared)
            return (weights @ jnp.where(weights[:, None] != 0, rows, 0),) * 2

        return jax.jacfwd(total, has_aux=True)(x)

    jacobians, values = jax.lax.map(block, piece)
    return values.sum(axis=0), jacobians.sum(axis=0)


def _extras(piece: tuple, function: UnitMoments, like: PyTree, x: Array) -> tuple[Any, Any]:
    params = ravel_pytree(like)[1](x)

    def one(unit: PyTree, own: PyTree) -> tuple[Any, Any]:
        return function.observed(unit), function.effective_share(params, unit, own)

    return _over_blocks(one, *piece[:2])


def _details(piece: tuple, function: UnitMoments, like: PyTree, x: Array) -> Array | None:
    params = ravel_pytree(like)[1](x)
    return _over_blocks(lambda unit, own: function.details(params, unit, own), *piece[:2])


class UnitConditions(MomentConditions):
    def __init__(
        self, problem: Problem, spec: Specification, n_draws: int, *arguments: Any
    ) -> None:
        super().__init__(problem, *arguments)
        self._spec, start = spec, self.coordinates.params(self.coordinates.start)
        n, dims, draws = problem.n_units, problem.n_dims, self.request.draws
        self._given = None if isinstance(draws, str) else checked_draws(draws, n, dims)
        self._start, self.n_draws, self.size = start, n_draws, n
        self._is_shared = self.method.shared and dims > 0
        if self._given is not None:
            self._is_shared = n > 1 and dims > 0 and bool((self._given == self._given[0]).all())
        self.is_variance_costly = self._is_shared
        require_room(n * dims, n_draws)
        self.kind = "hac" if self.is_serial else "robust"

        width = n_draws * max(dims, 1) + sum(x.size for x in jax.tree.leaves(problem.data)) // n
        n_threads = self.n_threads(n * width)
        cost = n * unit_cost(None, problem.data, n_draws, len(self.coordinates.start))
        n_pieces = min(n_threads * math.ceil(cost / MOST_COST / n_threads), n)
        n_blocks = math.ceil(n / n_pieces / max(_NUMBERS_IN_A_BLOCK // width, 1))
        per_block = math.ceil(n / n_pieces / n_blocks)
        slots = np.arange(n_pieces * n_blocks * per_block).reshape(n_pieces, n_blocks, per_block)
        self._numbers, weights = np.minimum(slots, n - 1), np.asarray(problem.weights)
        self.weights = weights / weights.sum()
        self._weights = jax.device_put(list(np.where(slots < n, self.weights[self._numbers], 0)))
        self._units = [
            jax.tree.map(lambda leaf, at=at: jax.device_put(np.asarray(leaf)[at]), problem.data)
            for at in self._numbers
        ]

    def _draw(self, replicate: int, start: PyTree = None) -> list[PyTree]:
        n, dims, stream = self.size, self.function.n_dims, None
        key: Any = key_of(self.request.seed, replicate)
        own = list(self._numbers.astype(np.int32))
        if self._given is None:
            options = {"antithetic": self.method.antithetic and dims > 0, "shared": self._is_shared}
            stream = Stream(key, n, self.n_draws, dims, method=self.request.draws, **options)
        else:
            # Another unit's uniforms are as good as new ones, unless all units have the same.
            given, rng = self._given, np.random.default_rng(key)
            if replicate and self._is_shared:
                given = np.broadcast_to(open_uniforms(rng, given.shape[1:]), given.shape)
            order = rng.permutation(n) if replicate else np.arange(n)
            own = list(given[order[self._numbers]])
        start = self._start if start is None else start
        pieces = list(zip(self._units, own, strict=True))
        found = self.run(_prepared, pieces, self.function, start, stream, on_host=False)
        return list(zip(self._units, found, self._weights, strict=True))

    def _by_unit(self, parts: list[np.ndarray]) -> np.ndarray:
        stacked = np.stack(parts)
        values = stacked.reshape(-1, *stacked.shape[3:])[: self.size]
        return np.where((self.weights != 0).reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    def rows(self, x: np.ndarray, replicate: int = 0, function: Any = None) -> np.ndarray:
        return self._by_unit(self.run(_rows, self.pieces(replicate), *self.shared(x, function)))

    def value(self, x: np.ndarray, replicate: int = 0, function: Any = None) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.weights @ self.rows(x, replicate, function)

    def _linear(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobians = zip(*self.run(_linear, self.pieces(0), *self.shared(x)), strict=True)
        return np.sum(values, axis=0), np.sum(jacobians, axis=0)

    def variance(self, x: np.ndarray, *, scale_only: bool = False) -> Variance:
        rows = self.rows(x)
        shared = np.zeros((rows.shape[1],) * 2)
        # At a poor start a moment may be the same for all units, and only its size gives a scale.
        if scale_only:
            return Variance(np.diag(self.weights**2 @ rows**2), shared, None, shared)
        # Differences make the variance of a constant exactly zero.
        centred = rows - rows[self.weights.argmax()]
        centred = self.weights[:, None] * (centred - self.weights @ centred)
        has_own_rows = self.function.has_details
        if has_own_rows:
            details = self._by_unit(self.run(_details, self.pieces(0), *self.shared(x)))
            centred = self._spec.variance_rows(details) / self.size
            centred = centred - centred.mean(axis=0)
        if self._is_shared:
            count = max(_SHARED_REPLICATES, 10 * rows.shape[1])
            shared = np.atleast_2d(
                np.cov([self.value(x, k + 1) for k in range(count)], rowvar=False)
            )
        own = variance_of_rows(centred, self.kind, self.clusters, self.method.lags)
        noise = shared
        if self.function.n_dims and not self._is_shared:
            change = self.weights[:, None] * (rows - self.rows(x, 1))
            noise = change.T @ change / 2
            shared = noise if has_own_rows else shared
        return Variance(own + shared, noise, centred, shared)

    def extras(self, x: np.ndarray) -> tuple[Float[np.ndarray, " moment"] | None, float]:
        parts = zip(*self.run(_extras, self.pieces(0), *self.shared(x)), strict=True)
        observed, shares = (None if p[0] is None else self._by_unit(list(p)) for p in parts)
        share = 1.0 if shares is None else 1 / (self.weights @ (1 / np.maximum(shares, 1e-300)))
        return None if observed is None else self.weights @ observed, float(share)

    def misweighted(self, x: np.ndarray, errors: np.ndarray, variance: Variance) -> np.ndarray:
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
        direct = self.run(_rows, self._draw(0, coordinates.params(x)), *self.shared(x))
        with np.errstate(invalid="ignore", over="ignore"):
            change = self.weights[:, None] * (self._by_unit(direct) - self.rows(x))
            noise = (change**2).sum(axis=0) + 2 * np.diagonal(variance.beyond_rows)
            # Five times the noise is no accident, and a third of a standard error matters.
            return change.sum(axis=0) ** 2 > np.maximum(25 * noise, np.diagonal(variance.total) / 9)

    def not_finite(self, x: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~np.isfinite(self.rows(x)).all(axis=1))
