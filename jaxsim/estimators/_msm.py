"""The methods of simulated moments and of simulated scores."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.estimators._arguments import checked_arguments
from jaxsim.estimators._covariance import has_one_group
from jaxsim.estimators._distance import Options, Variances, minimum_distance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._gmm import (
    Moments,
    Weighting,
    centered_moments,
    moment_variance,
    starting_variance,
)
from jaxsim.estimators._simulation_error import (
    MOST_RANDOMISATIONS,
    are_shared,
    noise_of_total,
    randomised,
)
from jaxsim.estimators._whitening import is_single, whitening
from jaxsim.runtime import Devices, Processes, Sample, Task, compiled, flattened, mesh_of

UnitFunction = Callable[[PyTree, PyTree, Float[Array, "draw dim"]], PyTree]


def msm(
    moments: UnitFunction,
    start: PyTree,
    data: PyTree,
    uniforms: Float[Array, "unit draw dim"] | Stream,
    *,
    weights: Float[Array, " unit"] | None = None,
    cluster: Int[Array, " unit"] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    cov: str | None = "robust",
    max_steps: int = 200,
    weighting: str | Float[Array, "moment moment"] = "optimal",
    smooth: UnitFunction | None = None,
    lags: int = 0,
    centered: bool = False,
    devices: Devices = None,
    simulation_error: bool = False,
) -> Estimate:
    """Bring the weighted sum of ``moments(params, unit, uniforms)`` as near zero as it can be.

    The covariance is the sandwich, which counts simulation noise if units have their own draws.
    The other arguments are those of :func:`msl`.

    Parameters
    ----------
    weighting
        ``"optimal"`` takes two steps, and gives ``j_statistic``. ``"diagonal"`` is
        ``"diagonal_at_start"``, the inverse of each moment's variance there. The others are
        ``"diagonal_two_step"``, ``"identity"``, or a matrix.
    smooth
        For moments that jump with the parameters, a smooth function with the same expectation.
        It supplies the Jacobian, and the derivative of the estimates.
    lags
        For units in time order, how many autocovariances the variance counts (Newey and West).
    centered
        Whether the variance is taken round the moments' mean, as in ``fit``, or round zero.
    """
    if lags and cluster is not None:
        raise ValueError("Give cluster for groups of units or lags for a time series, not both.")
    options = Options.of(weighting, cov, max_steps, simulation_error)
    arguments = checked_arguments(moments, start, data, uniforms, weights, cluster, bounds)
    return _estimate(moments, smooth, *arguments, options, lags, centered, mesh_of(devices))


def mss(
    score: UnitFunction,
    start: PyTree,
    data: PyTree,
    uniforms: Float[Array, "unit draw dim"] | Stream,
    *,
    weights: Float[Array, " unit"] | None = None,
    cluster: Int[Array, " unit"] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    cov: str | None = "robust",
    max_steps: int = 200,
    smooth: UnitFunction | None = None,
    devices: Devices = None,
    simulation_error: bool = False,
) -> Estimate:
    """Find the root of the weighted sum of ``score(params, unit, uniforms)``, a pytree like params.

    The variance of a simulated score is the information plus a simulation term, so the sandwich
    adds that term to the inverse information. The other arguments are those of :func:`msm`.
    """
    options = Options.of("diagonal", cov, max_steps, simulation_error)
    arguments = checked_arguments(score, start, data, uniforms, weights, cluster, bounds)
    return _estimate(score, smooth, *arguments, options, 0, False, mesh_of(devices))


def _vector(function: UnitFunction, params: PyTree, unit: PyTree, uniforms: Array) -> Array:
    return ravel_pytree(eqx.filter(function(params, unit, uniforms), eqx.is_array))[0]


@compiled
def _estimate(
    function: UnitFunction,
    smooth: UnitFunction | None,
    start: PyTree,
    sample: Sample,
    cluster: Array | None,
    lower: Array,
    upper: Array,
    options: Options,
    lags: int,
    centered: bool,
    mesh: Mesh | None,
) -> Estimate:
    (flat, params_at), weights, (uniforms,) = flattened(start), sample.weights, sample.uniforms
    basis = None

    def each_unit(x: Array, which: UnitFunction = function, sample: Sample = sample) -> Moments:
        rows = sample.run(Task(_vector, which, params_at(x)), mesh).each.astype(x.dtype)
        return rows if basis is None else rows @ basis

    if isinstance(options.weighting, str):
        rows = weights[:, None] * each_unit(jnp.clip(flat, lower, upper))
        # Mixing the moments moves no root. Of two optimal steps it changes only the first, which
        # float32 could not take otherwise.
        if rows.shape[1] == len(flat) or (is_single(flat) and options.weighting == "optimal"):
            basis, _ = whitening(rows, jnp.ones(rows.shape[1], bool))

    def total(x: Array) -> Array:
        value = weights @ each_unit(x)
        if smooth is None:
            return value
        slope = weights @ each_unit(x, smooth)
        return jax.lax.stop_gradient(value - slope) + slope

    def at_start(x: Array) -> Weighting:
        return starting_variance(each_unit(x), weights, cluster, lags, centered=centered)

    def variance(x: Array) -> Weighting:
        rows = centered_moments(each_unit(x), weights, Processes()) if centered else each_unit(x)
        return moment_variance(rows, weights, cluster, lags)

    def noise(x: Array) -> Weighting:
        def run(number: Array) -> Moments:
            other = dataclasses.replace(sample, uniforms=(randomised(uniforms, number),))
            return each_unit(x, function, other)

        runs = jax.lax.map(run, jnp.arange(MOST_RANDOMISATIONS))
        return noise_of_total(runs, weights, are_shared(uniforms))[0]

    problem = total, Variances(at_start, variance, noise), start, (lower, upper), len(weights)
    estimate = minimum_distance(*problem, options, has_jumps=smooth is not None)
    if estimate.cov is None:
        return estimate
    cov = jnp.where(has_one_group(weights, cluster), jnp.nan, estimate.cov)
    return eqx.tree_at(lambda one: one.cov, estimate, cov)
