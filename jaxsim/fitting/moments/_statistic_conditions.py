"""A data set's statistic less that of simulated ones, evaluated from Python."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import Binding, n_replicates, reshuffled
from jaxsim.fitting.moments._conditions import MomentConditions, Variance
from jaxsim.fitting.moments._resampling import resampled_rows
from jaxsim.fitting.request._uniforms import key_of, require_room, require_uniforms
from jaxsim.models import Problem, Statistics, Targets, open_uniforms
from jaxsim.runtime import compiled

_FOR_A_SCALE = 32
_NUMBERS_IN_A_PIECE, _MOST_PIECES = 2**16, 32
_PIECES_FOR_EACH_SKETCHED = 8


def _bound(function: Statistics, binding: Binding) -> Binding:
    return dataclasses.replace(binding, simulate=function.simulator)


def _value(piece: tuple, function: Statistics, like: PyTree, x: Array) -> Array:
    binding, data, uniforms = piece
    return _bound(function, binding)(ravel_pytree(like)[1](x), data, uniforms)


def _linear(piece: tuple, function: Statistics, like: PyTree, x: Array) -> tuple[Array, Array]:
    binding, data, uniforms = piece
    return _bound(function, binding).linear(ravel_pytree(like)[1], x, data, uniforms)


def _noise(piece: tuple, keys: Array, function: Statistics, like: PyTree, x: Array) -> Array:
    def one(key: Array) -> Array:
        return _value((*piece[:2], reshuffled(key, piece[2])), function, like, x)

    return jax.lax.map(one, keys)


def _each(piece: tuple, function: Statistics, like: PyTree, x: Array) -> Array:
    binding, data, uniforms = piece
    return _bound(function, binding).each(ravel_pytree(like)[1](x), data, uniforms)


def _resampled(piece: tuple) -> Array:
    binding, data, rows = piece

    def one(at: Array) -> Array:
        return binding.measure(jax.tree.map(lambda x: x[at] if x.ndim else x, data))

    return jax.lax.map(one, rows)


def _are_whole(piece: tuple, function: Statistics, like: PyTree, x: Array) -> PyTree:
    made = function.simulator(ravel_pytree(like)[1](x), piece[1], piece[2][0])
    return jax.tree.map(lambda leaf: jnp.abs(leaf * 1.0 - jnp.round(leaf * 1.0)).max() < 1e-6, made)


@compiled
def _observed(function: Statistics, matching: str, data: PyTree) -> tuple[Any, Array]:
    binding = Binding.of(function.simulator, function.statistic, matching, data)
    return binding.estimates, binding.measure(data)


@compiled
def _rows_of(stream: Stream) -> Float[Array, "row draw dim"]:
    return jax.vmap(lambda row: stream.block(row, 0, stream.n_draws))(jnp.arange(stream.n_units))


def _spread(values: np.ndarray) -> np.ndarray:
    # Differences make the variance of a constant exactly zero.
    with np.errstate(invalid="ignore", over="ignore"):
        return np.atleast_2d(np.cov(values - values[0], rowvar=False))


def _look_independent(uniforms: np.ndarray) -> bool:
    """Whether their mean over the data sets varies as that of pseudo-random numbers does.

    Antithetic or evenly spread ones vary less, and repeated ones more.
    """
    means = uniforms.mean(axis=0)
    ratio = 12 * len(uniforms) * np.mean((means - 0.5) ** 2)
    return means.size >= 1000 and abs(ratio - 1) < 4 * math.sqrt(2 / means.size)


class StatisticConditions(MomentConditions):
    is_variance_costly = True

    def __init__(self, problem: Problem, data: Any, n_draws: int, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.n_draws, self._data, self._shape = n_draws, problem.data, self.function.simulator.shape
        self.size, matching = max(self._shape), getattr(self.method, "matching", "average")
        require_room(problem.n_dims, n_draws)
        self._count = getattr(self.method, "n_replications", None) or n_replicates(len(self.names))
        self._own: np.ndarray | None = None
        self.kind = "hac" if self.is_serial else "model"
        if self.request.cov == "bootstrap" or self.clusters is not None:
            self.kind = "bootstrap"
        estimates = None
        if isinstance(data, Targets):
            if self.kind != "model" or matching == "score":
                raise ModelError(
                    "Targets are no data to resample or score. Leave those options out."
                )
            self.kind, (self._target, self._own) = "targets", data.in_order_of(self.names)
        else:
            try:
                estimates, target = _observed(self.function, matching, self._data)
            except ValueError as error:
                raise ModelError(str(error)) from error
            self._target = np.asarray(target)
        if not np.isfinite(self._target).all():
            bad = ", ".join(np.array(self.names)[~np.isfinite(self._target)][:8])
            cure = (
                "Look for a logarithm, a root or a division that fails on these data, or for an "
                "auxiliary model that they cannot identify."
            )
            if any(np.isnan(leaf).any() for leaf in map(np.asarray, jax.tree.leaves(self._data))):
                cure = "The data have missing values: fill them in, or drop them."
            raise DataError(f"The statistic of the real data is not finite in {bad}. {cure}")
        self._binding = Binding(None, self.function.statistic, matching == "pooled", estimates)  # type: ignore
        n_numbers, self._n_pieces = problem.n_dims * n_draws, 1
        if matching != "pooled":
            most = min(n_numbers // _NUMBERS_IN_A_PIECE, _MOST_PIECES)
            halves = 1 + self.method.antithetic
            count = max((k for k in range(halves, most + 1, halves) if n_draws % k == 0), default=1)
            self.has_sketch = count >= _PIECES_FOR_EACH_SKETCHED and jax.default_backend() == "cpu"
            # Each piece reshuffles its own uniforms, so their number must not follow the cores.
            if self.is_worth_threads(n_numbers):
                self._n_pieces = max(count, math.gcd(2, n_draws))
        draws = self.request.draws
        self._is_independent = isinstance(draws, str) and draws == "random"

    def _uniforms(self, replicate: int) -> np.ndarray:
        given, shape, count = self.request.draws, self._shape, self.n_draws
        key: Any = key_of(self.request.seed, replicate)
        if not isinstance(given, str):
            uniforms = require_uniforms(given, ("n_draws", *shape))
            self._is_independent = _look_independent(uniforms)
            return np.asarray(reshuffled(key, jnp.asarray(uniforms))) if replicate else uniforms
        rng, halves = np.random.default_rng(key), 1 + self.method.antithetic
        if given == "random":
            uniforms = open_uniforms(rng, (count // halves, *shape))
        else:
            # Each row has its own points in its own order, or products of rows would never vary.
            axis, n_dims = shape.index(self.size), math.prod(shape) // self.size
            rows = np.asarray(
                _rows_of(Stream(key, self.size, count // halves, n_dims, method=given))
            )
            order = rng.permuted(np.tile(np.arange(count // halves), (self.size, 1)), axis=1)
            rows = rows[np.arange(self.size), order.T]
            rest = shape[:axis] + shape[axis + 1 :]
            uniforms = np.moveaxis(rows.reshape(len(rows), self.size, *rest), 1, 1 + axis)
        if self.method.antithetic:
            uniforms = np.concatenate([uniforms, np.minimum(1 - uniforms, 1 - 2.0**-53)])
        return uniforms

    def _split(self, arrays: np.ndarray, n_pieces: int) -> list[tuple]:
        return [(self._binding, self._data, part) for part in np.split(arrays, n_pieces)]

    def _draw(self, replicate: int) -> list[PyTree]:
        pieces = self._split(self._uniforms(replicate), self._n_pieces)
        return [(*piece[:2], jax.device_put(piece[2])) for piece in pieces]

    def value(self, x: np.ndarray, replicate: int = 0, function: Any = None) -> np.ndarray:
        found = self.run(_value, self.pieces(replicate), *self.shared(x, function))
        return self._target - np.mean(found, axis=0)

    def _linear(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._linear_on(self.pieces(0), x)

    def _sketch(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Antithetic pairs stay together, so that what cancels in the whole cancels in the sketch.
        halves = np.arange(self._n_pieces).reshape(1 + self.method.antithetic, -1)
        chosen = halves[:, : max(halves.shape[1] // _PIECES_FOR_EACH_SKETCHED, 1)].ravel()
        return self._linear_on([self.pieces(0)[k] for k in chosen], x)

    def _linear_on(self, pieces: list[PyTree], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobians = zip(*self.run(_linear, pieces, *self.shared(x)), strict=True)
        return self._target - np.mean(values, axis=0), -np.mean(jacobians, axis=0)

    def _over_data_sets(self, x: np.ndarray, count: int) -> np.ndarray:
        """The statistic of unsmoothed data sets on pseudo-random uniforms, a few at a time."""
        rng, found = np.random.default_rng(key_of(self.request.seed, 1000)), []
        size = 2 * max(min(_FOR_A_SCALE, 2**22 // self.function.n_dims) // 2, 1)
        n_threads = self.n_threads(self.function.n_dims * _FOR_A_SCALE)
        n_pieces = max(k for k in range(1, n_threads + 1) if size % k == 0)
        for _ in range(math.ceil(count / size)):
            pieces = self._split(open_uniforms(rng, (size, *self._shape)), n_pieces)
            found += self.run(_each, pieces, *self.shared(x, self.function.smoothed(0.0)))
        return np.concatenate(found)

    def _blurs_outcomes(self, x: np.ndarray) -> bool:
        """Whether whole numbers in the data come out of the simulator as fractions."""
        sharp = self.shared(x, self.function.smoothed(0.0))
        real = [np.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(self._data)]
        is_discrete = [(leaf == leaf.round()).all() and len(np.unique(leaf)) <= 10 for leaf in real]
        if not any(is_discrete):
            return False
        (whole,) = self.run(_are_whole, self.pieces(0)[:1], *sharp)
        return any(a and not b for a, b in zip(is_discrete, jax.tree.leaves(whole), strict=True))

    def _of_the_data(self, x: np.ndarray, count: int) -> np.ndarray:
        if self.kind == "model" and count == _FOR_A_SCALE and self._blurs_outcomes(x):
            self.kind = "bootstrap"
            self.note = (
                "The simulator blurs outcomes that are discrete in the data, so the statistic's "
                "variance comes from resampling rows as independent."
            )
        if self.kind == "model":
            return _spread(self._over_data_sets(x, count))
        if self._own is None:
            rng = np.random.default_rng(key_of(self.request.seed, 1000))
            options = self.clusters, self.is_serial, self.method.lags
            batches = resampled_rows(self._data, self._count, rng, *options)
            found = [self.run(_resampled, self._split(rows, 2)) for rows in batches]
            self._own = _spread(np.concatenate([part for both in found for part in both]))
        return self._own

    def variance(self, x: np.ndarray, *, scale_only: bool = False) -> Variance:
        own = self._of_the_data(x, _FOR_A_SCALE if scale_only else self._count)
        noise = np.zeros_like(own)
        is_plain = self._is_independent and not (self.method.antithetic or self.function.bandwidth)
        count = max(8, math.ceil(self._count / 2 / self.n_draws))
        if self.kind == "model" and is_plain:
            noise = own / self.n_draws
        elif is_plain and not (scale_only or self._binding.is_pooled):
            # One independent data set says as much about the noise as the mean of a set of them.
            noise = _spread(self._over_data_sets(x, count)) / self.n_draws
        elif not scale_only:
            keys = np.random.default_rng(key_of(self.request.seed, 1001)).integers(
                2**32, size=(count, 2), dtype=np.uint32
            )
            noise = _spread(
                np.mean(self.run(_noise, self.pieces(0), keys, *self.shared(x)), axis=0)
            )
        return Variance(own + noise, noise, None, own + noise)

    def extras(self, x: np.ndarray) -> tuple[np.ndarray | None, float]:
        return self._target, 1.0
