"""A data set's statistic less that of simulated ones, evaluated from Python."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsim import draws
from jaxsim.errors import DataError, ModelError
from jaxsim.estimators import Binding, n_replicates, reshuffled
from jaxsim.fitting.moments._conditions import MomentConditions, Variance
from jaxsim.fitting.moments._resampling import resampled_rows
from jaxsim.fitting.request._methods import Indirect
from jaxsim.fitting.request._record import Job
from jaxsim.fitting.request._uniforms import key_of, require_room, require_uniforms
from jaxsim.models import Statistics, Targets, open_uniforms
from jaxsim.runtime import Tuning, compiled, flattened, in_rounds, mapped, side_by_side

_FOR_A_SCALE = 32
_NUMBERS_IN_A_PIECE, _MOST_PIECES = 2**16, 32
_PIECES_FOR_EACH_SKETCHED = 8


def _value(uniforms: Array, binding: Binding, data: PyTree, params: PyTree) -> Array:
    return binding.terms(params, data, uniforms)


def _linear(uniforms: Array, binding: Binding, data: PyTree, params: PyTree) -> tuple[Array, Array]:
    x, params_at = flattened(params)
    return binding.linear(params_at, x, data, uniforms)


def _noise(uniforms: Array, binding: Binding, data: PyTree, params: PyTree, keys: Array) -> Array:
    return side_by_side(lambda key: binding(params, data, reshuffled(key, uniforms)), keys)


def _each(uniforms: Array, binding: Binding, data: PyTree, params: PyTree) -> Array:
    return binding.each(params, data, uniforms)


def _resampled(rows: Array, binding: Binding, data: PyTree, _: PyTree) -> Array:
    def one(at: Array) -> Array:
        return binding.measure(jax.tree.map(lambda x: x[at] if x.ndim else x, data))

    return side_by_side(one, rows)


def _are_whole(uniforms: Array, binding: Binding, data: PyTree, params: PyTree) -> PyTree:
    made = binding.simulate(params, data, uniforms[0])
    return jax.tree.map(lambda leaf: jnp.abs(leaf * 1.0 - jnp.round(leaf * 1.0)).max() < 1e-6, made)


@compiled
def _observed(function: Statistics, matching: str, data: PyTree) -> tuple[Array | None, Array]:
    binding = Binding.of(function.simulator, function.statistic, matching, data)
    return binding.estimates, binding.measure(data)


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


class StatisticConditions(MomentConditions[Statistics, list[Array]]):
    """The simulated data sets are split into pieces, for the threads and the devices."""

    is_variance_costly = True

    def __init__(self, job: Job, n_draws: int) -> None:
        super().__init__(job, n_draws)
        problem, data, self._hardware = job.problem, job.data, job.hardware
        self._data, self._shape = problem.data, self.function.simulator.shape
        self.size, self.n_uniforms = max(self._shape), problem.n_dims * n_draws
        require_room(problem.n_dims, n_draws)
        options = self.method if isinstance(self.method, Indirect) else Indirect()
        matching, self._count = (
            options.matching,
            options.n_replications or n_replicates(len(self.names)),
        )
        self._sampling: np.ndarray | None = None
        self.kind = "hac" if self.is_serial else "model"
        if self.request.cov == "bootstrap" or self.clusters is not None:
            self.kind = "bootstrap"
        estimates, self._placed = None, jax.device_put(jax.tree.map(job.hardware.cast, self._data))
        if isinstance(data, Targets):
            if self.kind != "model" or matching == "score":
                raise ModelError(
                    "Targets are no data to resample or score. Leave those options out."
                )
            self.kind, (self._target, self._sampling) = "targets", data.in_order_of(self.names)
        else:
            try:
                # It is rounded as the statistics of simulated data sets are.
                function = jax.tree.map(job.hardware.cast, self.function)
                estimates, target = _observed(function, matching, self._placed)
            except ValueError as error:
                raise ModelError(str(error)) from error
            self._target = np.asarray(target, float)
        if not np.isfinite(self._target).all():
            bad = ", ".join(np.array(self.names)[~np.isfinite(self._target)][:8])
            cure = (
                "Look for a logarithm, a root or a division that fails on these data, or for an "
                "auxiliary model that they cannot identify."
            )
            if any(np.isnan(leaf).any() for leaf in map(np.asarray, jax.tree.leaves(self._data))):
                cure = "The data have missing values: fill them in, or drop them."
            raise DataError(f"The statistic of the real data is not finite in {bad}. {cure}")
        self._is_pooled, self._estimates = matching == "pooled", estimates
        self._n_pieces, halves = 1, 1 + self.method.antithetic
        if matching != "pooled" and self.n_uniforms >= _NUMBERS_IN_A_PIECE:
            most = min(self.n_uniforms // _NUMBERS_IN_A_PIECE, _MOST_PIECES)
            count = max((k for k in range(halves, most + 1, halves) if n_draws % k == 0), default=1)
            # Each piece reshuffles its own uniforms, so their number must not follow the hardware.
            self._n_pieces = max(count, math.gcd(2, n_draws))
            self.has_sketch = count >= _PIECES_FOR_EACH_SKETCHED
        self._is_independent = (
            isinstance(self.request.draws, str) and self.request.draws == "random"
        )

    def _uniforms(self, replicate: int) -> np.ndarray:
        given, shape, count = self.request.draws, self._shape, self.n_draws
        key = key_of(self.request.seed, replicate)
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
            rows = np.asarray(draws.uniforms(key, self.size, count // halves, n_dims, method=given))
            order = rng.permuted(np.tile(np.arange(count // halves), (self.size, 1)), axis=1)
            rows = rows[np.arange(self.size), order.T]
            rest = shape[:axis] + shape[axis + 1 :]
            uniforms = np.moveaxis(rows.reshape(len(rows), self.size, *rest), 1, 1 + axis)
        if self.method.antithetic:
            uniforms = np.concatenate([uniforms, np.minimum(1 - uniforms, 1 - 2.0**-53)])
        return uniforms

    def _draw(self, replicate: int) -> list[Array]:
        uniforms = self._hardware.uniforms(self._uniforms(replicate))
        return self._hardware.dealt(np.split(uniforms, self._n_pieces))

    def _run(
        self,
        kernel: Callable,
        pieces: list[Array],
        x: np.ndarray,
        *more: np.ndarray,
        function: Statistics | None = None,
    ) -> list[PyTree]:
        self._progress.step(None, self.n_draws)
        function, options = function or self.function, (self._is_pooled, self._estimates)
        binding = Binding(function.simulator, function.statistic, *options, function.fingerprint)
        binding, params = jax.tree.map(self._hardware.cast, (binding, self.coordinates.params(x)))
        shared = binding, self._placed, params, *more
        n_threads = max(self._hardware.n_threads, self._hardware.n_shards)
        outputs = mapped(kernel, pieces, *shared, n_threads=n_threads, tuning=Tuning.PLAIN_SUMS)
        return jax.tree.map(lambda leaf: leaf.astype(float, copy=False), outputs)

    def _in_batches(
        self,
        kernel: Callable,
        batches: Iterator[np.ndarray],
        n_pieces: int,
        x: np.ndarray,
        function: Statistics | None = None,
    ) -> np.ndarray:
        """A statistic for each row of each batch. Only a few batches are held at a time."""
        values = []
        for some in in_rounds(batches, 1):
            pieces = self._hardware.dealt(np.split(np.concatenate(some), n_pieces))
            values += self._run(kernel, pieces, x, function=function)
        return np.concatenate(values)

    def value(
        self, x: np.ndarray, replicate: int = 0, function: Statistics | None = None
    ) -> np.ndarray:
        values = self._run(_value, self.drawn(replicate), x, function=function)
        return self._target - np.mean(values, axis=(0, 1))

    def _linear(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._linear_on(self.drawn(0), x)

    def _sketch(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Antithetic pairs stay together, so that what cancels in the whole cancels in the sketch.
        halves = np.arange(self._n_pieces).reshape(1 + self.method.antithetic, -1)
        chosen = halves[:, : max(halves.shape[1] // _PIECES_FOR_EACH_SKETCHED, 1)].ravel()
        return self._linear_on([self.drawn(0)[k] for k in chosen], x)

    def _linear_on(self, pieces: list[Array], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobians = zip(*self._run(_linear, pieces, x), strict=True)
        return self._target - np.mean(values, axis=(0, 1)), -np.mean(jacobians, axis=(0, 1))

    def _over_data_sets(self, x: np.ndarray, count: int) -> np.ndarray:
        """The statistic of unsmoothed data sets on pseudo-random uniforms, a few at a time."""
        rng = np.random.default_rng(key_of(self.request.seed, 1000))
        size = 2 * max(min(_FOR_A_SCALE, 2**22 // self.function.n_dims) // 2, 1)
        most = max(self._hardware.n_threads, self._hardware.n_shards)
        most = most if self.function.n_dims * _FOR_A_SCALE >= _NUMBERS_IN_A_PIECE else 1
        n_pieces = max(k for k in range(1, most + 1) if size % k == 0)
        batches = (open_uniforms(rng, (size, *self._shape)) for _ in range(math.ceil(count / size)))
        cast = map(self._hardware.uniforms, batches)
        return self._in_batches(_each, cast, n_pieces, x, self.function.smoothed(0.0))

    def _blurs_outcomes(self, x: np.ndarray) -> bool:
        """Whether whole numbers in the data come out of the simulator as fractions."""
        real = [np.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(self._data)]
        is_discrete = [(leaf == leaf.round()).all() and len(np.unique(leaf)) <= 10 for leaf in real]
        if not any(is_discrete):
            return False
        (whole,) = self._run(_are_whole, self.drawn(0)[:1], x, function=self.function.smoothed(0.0))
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
        if self._sampling is None:
            rng = np.random.default_rng(key_of(self.request.seed, 1000))
            options = self.clusters, self.is_serial, self.method.lags
            batches = resampled_rows(self._data, self._count, rng, *options)
            self._sampling = _spread(self._in_batches(_resampled, batches, 2, x))
        return self._sampling

    def variance(self, x: np.ndarray, *, at_start: bool = False) -> Variance:
        sampling = self._of_the_data(x, _FOR_A_SCALE if at_start else self._count)
        noise = np.zeros_like(sampling)
        is_plain = self._is_independent and not (self.method.antithetic or self.function.bandwidth)
        count = max(8, math.ceil(self._count / 2 / self.n_draws))
        if self.kind == "model" and is_plain:
            noise = sampling / self.n_draws
        elif is_plain and not (at_start or self._is_pooled):
            # One independent data set says as much about the noise as the mean of a set of them.
            noise = _spread(self._over_data_sets(x, count)) / self.n_draws
        elif not at_start:
            keys = np.random.default_rng(key_of(self.request.seed, 1001)).integers(
                2**32, size=(count, 2), dtype=np.uint32
            )
            noise = _spread(np.mean(self._run(_noise, self.drawn(0), x, keys), axis=0))
        return Variance(sampling + noise, noise, None, sampling + noise)

    def extras(self, x: np.ndarray) -> tuple[np.ndarray | None, float]:
        return self._target, 1.0
