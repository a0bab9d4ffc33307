"""Indirect inference, of which matching any statistic of a data set is a case."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from jaxsim.estimators._arguments import start_and_bounds
from jaxsim.estimators._binding import Binding, n_replicates, reshuffled
from jaxsim.estimators._distance import Options, Variances, minimum_distance
from jaxsim.estimators._estimate import Estimate
from jaxsim.runtime import Devices, Sample, Task, compiled, flattened, mesh_of, side_by_side


def indirect_inference(
    simulate: Callable[[PyTree, PyTree, Array], PyTree],
    statistic: Callable[[PyTree], Float[Array, " moment"]],
    start: PyTree,
    data: PyTree,
    uniforms: Float[Array, "draw *shape"],
    *,
    matching: str = "average",
    weighting: str | Float[Array, "moment moment"] = "optimal",
    statistic_cov: Float[Array, "moment moment"] | None = None,
    n_replications: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    cov: str | None = "robust",
    max_steps: int = 200,
    devices: Devices = None,
    simulation_error: bool = False,
) -> Estimate:
    """Bring the statistic of simulated data sets as near to that of ``data`` as it can be.

    The covariance adds the variance of the simulated statistic, measured on uniforms like the
    given ones, to that of the observed statistic. The other arguments are those of :func:`msm`.

    Parameters
    ----------
    simulate
        ``simulate(params, data, uniforms)`` gives one data set like ``data``, from one entry of
        the first axis of ``uniforms``.
    statistic
        Maps a data set to a vector, such as the estimates of an auxiliary model.
    matching
        ``"average"`` takes the statistic of each simulated data set. ``"pooled"`` joins them along
        their first axis, and takes it once. ``"score"`` averages ``statistic.score`` at the
        estimates from ``data``, and so fits nothing to simulated data.
    statistic_cov
        The covariance of the observed statistic, or score. By default it is that over data sets
        simulated from the model, which is right unless ``simulate`` smooths its outcomes.
    n_replications
        How many data sets measure that. The default is 1,024, or 40 for each moment.
    devices
        Those among which the simulated data sets are shared. Pooled ones stay on one.
    """
    options = Options.of(weighting, cov, max_steps, simulation_error)
    start, lower, upper = start_and_bounds(simulate, start, bounds)
    data, uniforms = jax.tree.map(jnp.asarray, data), jnp.asarray(uniforms)
    if uniforms.ndim == 0:
        raise ValueError("uniforms must lead with one entry for each simulated data set.")
    arrays = start, data, uniforms, statistic_cov, (lower, upper)
    return _estimate(
        simulate, statistic, *arrays, matching, n_replications, options, mesh_of(devices)
    )


def _one_statistic(binding: Binding, shared: tuple[PyTree, PyTree], uniforms: Array) -> Array:
    return binding.measure(binding.simulate(*shared, uniforms))


@compiled
def _estimate(
    simulate: Callable,
    statistic: Callable,
    start: PyTree,
    data: PyTree,
    uniforms: Array,
    statistic_cov: Array | None,
    bounds: tuple[Array, Array],
    matching: str,
    count: int | None,
    options: Options,
    mesh: Mesh | None,
) -> Estimate:
    params_at, binding = flattened(start)[1], Binding.of(simulate, statistic, matching, data)
    observed = binding.measure(data)
    count = count or n_replicates(len(observed))

    def mean(x: Array, uniforms: Array) -> Array:
        if mesh is None or binding.is_pooled:
            return binding(params_at(x), data, uniforms)
        sets = Sample(uniforms, jnp.ones(len(uniforms)))
        return sets.run(Task(_one_statistic, binding, (params_at(x), data)), mesh).each.mean(axis=0)

    def gap(x: Array) -> Array:
        simulated = mean(x, uniforms)
        if simulated.shape != observed.shape:
            raise ValueError(
                f"statistic has {len(observed)} entries for the data and {len(simulated)} for a "
                "simulated data set. Let simulate return arrays shaped like the data."
            )
        return (observed - simulated).astype(x.dtype)

    def spread(draw: Callable[[Array], Array], seed: int, n: int) -> Array:
        values = side_by_side(draw, jax.random.split(jax.random.key(seed), n))
        centred = values - values.mean(axis=0)
        return centred.T @ centred / (n - 1)

    def noise(x: Array) -> Array:
        n_sets = max(8, math.ceil(count / 2 / len(uniforms)))
        return spread(lambda key: mean(x, reshuffled(key, uniforms)), 0, n_sets).astype(x.dtype)

    def variance(x: Array) -> Array:
        sampling, shape = statistic_cov, (len(observed),) * 2
        if sampling is None:
            sampling = spread(
                lambda key: binding.fresh(params_at(x), data, key, uniforms), 1, count
            )
        elif sampling.shape != shape:
            raise ValueError(f"statistic_cov must have shape {shape}, not {sampling.shape}.")
        return sampling.astype(x.dtype) + noise(x)

    variances, n_rows = Variances(variance, variance, noise), max(uniforms.shape[1:], default=1)
    return minimum_distance(gap, variances, start, bounds, n_rows, options)
