"""The methods of simulated moments and of simulated scores."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.estimators._arguments import checked_arguments
from jaxsim.estimators._covariance import has_one_group
from jaxsim.estimators._distance import checked_options, minimum_distance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._gmm import moment_variance
from jaxsim.runtime import Sample, block_shape, compiled, flattened, in_blocks

UnitFunction = Callable[[PyTree, PyTree, Float[Array, "draw dim"]], PyTree]
# Moments that jump have no exact root, so a tenth of a standard error from one has to do.
_ROUGH_TOLERANCE = 1e-2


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
) -> Estimate:
    """Bring the weighted sum of ``moments(params, unit, uniforms)`` as near zero as it can be.

    The covariance is the sandwich, which counts simulation noise if units have their own draws.
    The other arguments are those of :func:`msl`.

    Parameters
    ----------
    weighting
        ``"optimal"`` takes two steps, and gives ``j_statistic``. The others are ``"diagonal"``,
        the inverse of each moment's variance at the start, ``"identity"``, or a matrix.
    smooth
        For moments that jump with the parameters, a smooth function with the same expectation.
        It supplies the Jacobian, and the derivative of the estimates.
    lags
        For units in time order, how many autocovariances the variance counts (Newey and West).
    """
    if lags and cluster is not None:
        raise ValueError("Give cluster for groups of units or lags for a time series, not both.")
    weighting = checked_options(weighting, cov)
    arguments = checked_arguments(moments, start, data, uniforms, weights, cluster, bounds)
    return _estimate(moments, smooth, *arguments, cov, weighting, max_steps, lags)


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
) -> Estimate:
    """Find the root of the weighted sum of ``score(params, unit, uniforms)``, a pytree like params.

    The variance of a simulated score is the information plus a simulation term, so the sandwich
    adds that term to the inverse information. The other arguments are those of :func:`msm`.
    """
    options = {"weights": weights, "cluster": cluster, "bounds": bounds, "cov": cov}
    return msm(
        score,
        start,
        data,
        uniforms,
        max_steps=max_steps,
        weighting="diagonal",
        smooth=smooth,
        **options,
    )


@compiled
def _estimate(
    function: UnitFunction,
    smooth: UnitFunction | None,
    start: PyTree,
    sample: Sample,
    cluster: Array | None,
    lower: Array,
    upper: Array,
    kind: str | None,
    weighting: str | Array,
    max_steps: int,
    lags: int,
) -> Estimate:
    flat, params_at = flattened(start)
    weights, n_units = sample.weights, len(sample.weights)
    blocks = in_blocks(
        jnp.arange(n_units), block_shape(None, sample.data, sample.uniforms.shape[1])[0]
    )

    def each_unit(x: Array, which: UnitFunction = function) -> Float[Array, "unit moment"]:
        def vector(*args: Any) -> Array:
            return ravel_pytree(eqx.filter(which(*args), eqx.is_array))[0].astype(x.dtype)

        found = sample.map(vector, params_at(x), blocks)
        found = found.reshape(blocks.size, -1)[:n_units]
        return jnp.where((weights == 0)[:, None] & ~jnp.isfinite(found), 0, found)

    def total(x: Array) -> Array:
        value = weights @ each_unit(x)
        if smooth is None:
            return value
        slope = weights @ each_unit(x, smooth)
        return jax.lax.stop_gradient(value - slope) + slope

    estimate = minimum_distance(
        total,
        lambda x: moment_variance(each_unit(x), weights, cluster, lags),
        params_at,
        flat,
        (lower, upper),
        weighting=weighting,
        has_cov=kind is not None,
        max_steps=max_steps,
        tolerance=None if smooth is None else _ROUGH_TOLERANCE,
    )
    if estimate.cov is None:
        return estimate
    cov = jnp.where(has_one_group(weights, cluster), jnp.nan, estimate.cov)
    return eqx.tree_at(lambda one: one.cov, estimate, cov)
