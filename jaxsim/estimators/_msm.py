"""The methods of simulated moments and of simulated scores."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsim.draws import Stream
from jaxsim.errors import Status
from jaxsim.estimators._arguments import checked_arguments
from jaxsim.estimators._covariance import covariance
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._gmm import as_scores, gauss_newton, inverse_variance, moment_variance
from jaxsim.estimators._sample import Sample, block_shape, in_blocks
from jaxsim.solvers import Quadratic, implicit_minimum, newton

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
    """
    if cov not in ("robust", None):
        raise ValueError(f"Estimating equations have cov='robust' or None, not {cov!r}.")
    if isinstance(weighting, str) and weighting not in ("optimal", "diagonal", "identity"):
        raise ValueError(
            f"weighting must be 'optimal', 'diagonal', 'identity' or a matrix, not {weighting!r}."
        )
    weighting = weighting if isinstance(weighting, str) else jnp.asarray(weighting)
    arguments = checked_arguments(moments, start, data, uniforms, weights, cluster, bounds)
    return _estimate(moments, smooth, *arguments, cov, weighting, max_steps)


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


@eqx.filter_jit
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
) -> Estimate:
    estimated, rest = eqx.partition(start, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(estimated)
    weights, n_units = sample.weights, len(sample.weights)
    blocks = in_blocks(
        jnp.arange(n_units), block_shape(None, sample.data, sample.uniforms.shape[1])[0]
    )

    def each_unit(x: Array, which: UnitFunction = function) -> Float[Array, "unit moment"]:
        def vector(*args: Any) -> Array:
            return ravel_pytree(eqx.filter(which(*args), eqx.is_array))[0].astype(x.dtype)

        found = sample.map(vector, eqx.combine(unravel(x), rest), blocks)
        found = found.reshape(blocks.size, -1)[:n_units]
        return jnp.where((weights == 0)[:, None] & ~jnp.isfinite(found), 0, found)

    def total(x: Array) -> Array:
        value = weights @ each_unit(x)
        if smooth is None:
            return value
        slope = weights @ each_unit(x, smooth)
        return jax.lax.stop_gradient(value - slope) + slope

    def minimise(x: Array, matrix: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        def quadratic(x: Array) -> Quadratic:
            jacobian, value = jax.jacfwd(lambda x: (total(x),) * 2, has_aux=True)(x)
            return gauss_newton(value, jacobian, matrix)

        def solve(x: Array) -> tuple[Array, PyTree]:
            tolerance = None if smooth is None else _ROUGH_TOLERANCE
            state = newton(
                quadratic, x, lower=lower, upper=upper, max_steps=max_steps, tolerance=tolerance
            )
            extras = state.status, state.n_steps, state.held
            return jnp.asarray(state.x), tuple(part.astype(x.dtype) for part in extras)

        def objective(x: Array) -> Array:
            value = total(x)
            return value @ matrix @ value / 2

        return implicit_minimum(objective, solve, x, lower, upper)

    variance = moment_variance(each_unit(jnp.clip(flat, lower, upper)), weights, cluster)
    n_moments, size = len(variance), jnp.diagonal(variance)
    if isinstance(weighting, str):
        matrix = jnp.diag(
            jnp.where((size > 0) & (weighting != "identity"), 1 / jnp.where(size > 0, size, 1), 1)
        )
    elif weighting.shape == variance.shape:
        matrix = weighting.astype(flat.dtype)
    else:
        raise ValueError(f"weighting must have shape {variance.shape}, not {weighting.shape}.")
    # The solver's tolerance is in standard errors, so the weighting is brought to their scale.
    scale = jax.lax.stop_gradient(jnp.sum(matrix * variance) / n_moments)
    scale = jnp.where(scale > 0, scale, 1)
    x, (status, n_steps, held) = minimise(flat, matrix / scale)
    is_optimal = isinstance(weighting, str) and weighting == "optimal"
    if is_optimal:
        matrix, _ = inverse_variance(moment_variance(each_unit(x), weights, cluster))
        x, (last_status, more_steps, held) = minimise(x, matrix)
        status, n_steps = jnp.where(status == 0, last_status, status), n_steps + more_steps

    value, converged, cov = total(x), status == Status.CONVERGED.value, None
    if kind is not None:
        at, held = jax.lax.stop_gradient(x), held > 0
        jacobian = jax.jacfwd(total)(at)
        information = gauss_newton(value, jacobian, matrix).hessian
        cov = covariance(
            kind, information, as_scores(each_unit(at), jacobian, matrix), weights, cluster, held
        )
        unknown = (held & (lower < upper)) | ~converged
        cov = jax.lax.stop_gradient(jnp.where(unknown[:, None] | unknown, jnp.nan, cov))
    objective = value @ matrix @ value
    params, counts = (
        eqx.combine(unravel(x), rest),
        (status.astype(jnp.int32), n_steps.astype(jnp.int32)),
    )
    return Estimate(params, cov, objective, converged, *counts, objective if is_optimal else None)
