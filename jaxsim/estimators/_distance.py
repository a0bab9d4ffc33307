"""Minimising the weighted square of a vector of moments, in one step or two."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsim.errors import Status
from jaxsim.estimators._estimate import Estimate
from jaxsim.estimators._gmm import (
    WEIGHTINGS,
    Weighting,
    first_weighting,
    gauss_newton,
    has_two_steps,
    in_standard_errors,
    inverse_diagonal,
    second_weighting,
    sensitivity,
)
from jaxsim.estimators._kinks import jacobian_across_kinks
from jaxsim.estimators._whitening import whitening
from jaxsim.runtime import flattened
from jaxsim.solvers import Quadratic, implicit_minimum, newton

Vector = Float[Array, " param"]
# Moments that jump have no exact root, so a tenth of a standard error from one has to do.
_AMONG_JUMPS = 1e-2


class Variances(NamedTuple):
    """Those of the total of the moments, as functions of the parameters."""

    at_start: Callable[[Vector], Weighting]
    whole: Callable[[Vector], Weighting]
    simulation: Callable[[Vector], Weighting]
    """The part of ``whole`` that more draws would remove."""


class Options(NamedTuple):
    weighting: str | Array
    has_cov: bool
    max_steps: int
    has_error: bool

    @staticmethod
    def of(weighting: str | Array, cov: str | None, max_steps: int, has_error: bool) -> "Options":
        if cov not in ("robust", None):
            raise ValueError(f"Estimating equations have cov='robust' or None, not {cov!r}.")
        if not isinstance(weighting, str):
            weighting = jnp.asarray(weighting)
        elif weighting not in WEIGHTINGS:
            names = ", ".join(map(repr, WEIGHTINGS))
            raise ValueError(f"weighting must be {names} or a matrix, not {weighting!r}.")
        return Options(weighting, cov is not None, max_steps, has_error)


def _along(origin: Vector, basis: Array, function: Callable[[Vector], PyTree]) -> Callable:
    return lambda z: function(origin + basis @ z)


def minimum_distance(
    total: Callable[[Vector], Float[Array, " moment"]],
    variances: Variances,
    start: PyTree,
    bounds: tuple[Vector, Vector],
    n_units: int,
    options: Options,
    *,
    has_jumps: bool = False,
) -> Estimate:
    """With ``has_jumps``, the derivative of ``total`` is that of a smooth stand-in."""
    (lower, upper), (x, params_at), weighting = bounds, flattened(start), options.weighting
    x = jnp.clip(x, lower, upper)
    variance, is_open = variances.at_start(x), jnp.isinf(lower) & jnp.isinf(upper)
    scale = jnp.sqrt(jnp.diagonal(inverse_diagonal(variance)))
    # From here on x is in coordinates that are not nearly collinear. A parameter with a bound keeps
    # its own axis, so that the bounds stay a box.
    basis, is_needed = whitening(scale[:, None] * jax.jacfwd(total)(x), is_open)
    origin = jax.lax.stop_gradient(jnp.where(is_needed & is_open, x, 0))
    along = functools.partial(_along, origin, basis.astype(x.dtype))
    x, total, estimates_at = x - origin, along(total), along(params_at)
    variances = Variances(*map(along, variances))
    limits = {"lower": lower, "upper": upper, "max_steps": options.max_steps}

    def minimise(x: Array, matrix: Array, variance: Weighting) -> tuple[Array, tuple]:
        scaled = in_standard_errors(matrix, variance)

        def quadratic(x: Array) -> Quadratic:
            jacobian, value = jax.jacfwd(lambda x: (total(x),) * 2, has_aux=True)(x)
            return gauss_newton(value, jacobian, scaled)

        def solve(x: Array) -> tuple[Array, PyTree]:
            state = newton(quadratic, x, tolerance=_AMONG_JUMPS if has_jumps else None, **limits)
            extras = state.status, state.n_steps, state.held
            return jnp.asarray(state.x), tuple(part.astype(x.dtype) for part in extras)

        def objective(x: Array) -> Array:
            value = total(x)
            return value @ matrix @ value / 2

        return implicit_minimum(objective, solve, x, lower, upper)

    matrix = jnp.asarray(first_weighting(weighting, variance), x.dtype)
    if matrix.shape != variance.shape:
        raise ValueError(f"weighting must have shape {variance.shape}, not {matrix.shape}.")
    x, (status, n_steps, held) = minimise(x, matrix, variance)
    if has_two_steps(weighting):
        variance = variances.whole(x)
        matrix = jnp.asarray(second_weighting(str(weighting), variance))
        x, (last_status, more_steps, held) = minimise(x, matrix, variance)
        status, n_steps = jnp.where(status == 0, last_status, status), n_steps + more_steps

    value, converged, cov, error = total(x), status == Status.CONVERGED.value, None, None
    if options.has_cov or options.has_error:
        at, held = jax.lax.stop_gradient(x), held > 0
        jacobian, variance = jax.jacfwd(total)(at), variances.whole(at)
        if not has_jumps:
            scale = inverse_diagonal(variance)
            jacobian = jacobian_across_kinks(total, at, jacobian, scale, bounds, n_units)
        response, unknown = (
            basis @ sensitivity(jacobian, matrix, held),
            (held & (lower < upper)) | ~converged,
        )

        def of_estimates(variance: Weighting) -> Array:
            cov = response @ variance @ response.T
            return jax.lax.stop_gradient(jnp.where(unknown[:, None] | unknown, jnp.nan, cov))

        cov = of_estimates(variance) if options.has_cov else None
        if options.has_error:
            error = params_at(jnp.sqrt(jnp.abs(jnp.diag(of_estimates(variances.simulation(at))))))
    objective, (status, n_steps) = value @ matrix @ value, jnp.array([status, n_steps], jnp.int32)
    j_statistic = objective if isinstance(weighting, str) and weighting == "optimal" else None
    return Estimate(estimates_at(x), cov, objective, converged, status, n_steps, j_statistic, error)
