"""Indirect inference, of which matching any statistic of a data set is a case."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim.estimators._arguments import start_and_bounds
from jaxsim.estimators._binding import Binding, n_replicates, reshuffled
from jaxsim.estimators._distance import checked_options, minimum_distance
from jaxsim.estimators._estimate import Estimate
from jaxsim.runtime import compiled, flattened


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
    """
    weighting = checked_options(weighting, cov)
    start, lower, upper = start_and_bounds(simulate, start, bounds)
    data, uniforms = jax.tree.map(jnp.asarray, data), jnp.asarray(uniforms)
    if uniforms.ndim == 0:
        raise ValueError("uniforms must lead with one entry for each simulated data set.")
    options = matching, weighting, n_replications, cov is not None, max_steps
    return _estimate(
        simulate, statistic, start, data, uniforms, statistic_cov, (lower, upper), *options
    )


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
    weighting: str | Array,
    count: int | None,
    has_cov: bool,
    max_steps: int,
) -> Estimate:
    flat, params_at = flattened(start)
    binding = Binding.of(simulate, statistic, matching, data)
    observed = binding.measure(data)
    count = count or n_replicates(len(observed))

    def gap(x: Array) -> Array:
        simulated = binding(params_at(x), data, uniforms)
        if simulated.shape != observed.shape:
            raise ValueError(
                f"statistic has {len(observed)} entries for the data and {len(simulated)} for a "
                "simulated data set. Let simulate return arrays shaped like the data."
            )
        return (observed - simulated).astype(x.dtype)

    def spread(draw: Callable[[Array], Array], seed: int, n: int) -> Array:
        values = jax.lax.map(draw, jax.random.split(jax.random.key(seed), n))
        centred = values - values.mean(axis=0)
        return centred.T @ centred / (n - 1)

    def variance_at(x: Array) -> Array:
        params, n_sets = params_at(x), max(8, math.ceil(count / 2 / len(uniforms)))
        noise = spread(lambda key: binding(params, data, reshuffled(key, uniforms)), 0, n_sets)
        own = statistic_cov
        if own is None:
            own = spread(lambda key: binding.fresh(params, data, key, uniforms), 1, count)
        elif own.shape != noise.shape:
            raise ValueError(f"statistic_cov must have shape {noise.shape}, not {own.shape}.")
        return (own + noise).astype(x.dtype)

    options = {"weighting": weighting, "has_cov": has_cov, "max_steps": max_steps}
    return minimum_distance(gap, variance_at, params_at, flat, bounds, **options)
