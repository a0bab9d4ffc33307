"""Fitting a model that has moments or a statistic, and no likelihood."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import PyTree

from jaxsim.errors import ModelError, Status, is_count
from jaxsim.estimators import sensitivity
from jaxsim.fitting.likelihood._diagnosis import some, why_not_finite
from jaxsim.fitting.moments._conditions import MomentConditions, Variance, overidentification
from jaxsim.fitting.moments._gmm_search import GmmSearch, Minimum
from jaxsim.fitting.moments._statistic_conditions import StatisticConditions
from jaxsim.fitting.moments._unit_conditions import UnitConditions
from jaxsim.fitting.moments._weighting import given_weighting
from jaxsim.fitting.request._coordinates import Vector
from jaxsim.fitting.request._methods import MSM, Indirect, require_defaults
from jaxsim.fitting.request._options import AutoDraws
from jaxsim.fitting.request._record import FittedMoments, Job, Outcome, Point
from jaxsim.fitting.request._uniforms import (
    MOST_UNIFORMS,
    checked_plan,
    draws_needed,
    require_method,
    with_enough_draws,
)
from jaxsim.models import check

_DEFAULT_DRAWS, _FIRST_DRAWS = AutoDraws(tolerance=0.1, limit=4096), 32
_MOST_SMOOTHING_BIAS = 0.3
_LEAST_EFFECTIVE_SHARE = 0.25


def _check(job: Job, method: MSM | Indirect) -> None:
    request, function = job.request, job.problem.moments
    check(job.spec, job.problem, ~job.coordinates.fixed)
    n_free = int((~job.coordinates.fixed).sum())
    if len(function.names) < n_free:
        raise ModelError(
            f"Too few moments: {len(function.names)} cannot identify {n_free} parameters. Add at "
            f"least {n_free - len(function.names)} more, or hold some parameters with fixed=."
        )
    if request.adapt:
        raise ModelError("Only method='msl' takes adapt=True.")
    if job.hardware.processes.is_shared and not function.can_span_processes:
        raise ModelError(
            "This model needs all its data in one process. Pass devices=jax.local_devices(), and "
            "the whole sample."
        )
    if isinstance(method, MSM):
        require_defaults(method, "simulator", "instruments", "instrument_draws", "extra")
        if not function.has_units:
            require_defaults(method, "shared", "centered")
    if method.bandwidth is not None and function.bandwidth is None:
        raise ModelError(
            "To smooth a model, give its function an argument named bandwidth, and pass that to "
            "simulators.smooth_step or simulators.smooth_choice."
        )
    if method.lags is not None and request.cluster is not None:
        raise ModelError("Give cluster for groups of units or lags for a time series, not both.")
    if isinstance(request.draws, str):
        require_method(request.draws)
    elif method.antithetic or method.shared:
        raise ModelError("Given draws are used as they are. Leave antithetic and shared out.")
    if method.antithetic and is_count(request.n_draws) and request.n_draws % 2:
        raise ModelError(f"Antithetic draws come in pairs, and {request.n_draws} is odd.")


def _failure(
    minimum: Minimum, conditions: MomentConditions, labels: Sequence[object], arrays: PyTree
) -> str:
    local = minimum.local
    named = (
        some(np.array(conditions.coordinates.names)[local.at_fault].tolist(), 30)
        or "the parameters"
    )
    if local.status == Status.NOT_FINITE:
        bad = ~np.isfinite(local.gap) | ~np.isfinite(np.diagonal(minimum.variance.total))
        positions = conditions.not_finite(local.x)
        units = [labels[k] for k in positions.tolist()]
        what = f"the moments {some(np.array(conditions.names)[bad].tolist())}" if bad.any() else ""
        at_fault = np.isin(np.arange(len(labels)), positions) | (not units)
        return (
            f"The fit could not begin: {what or f'the derivatives in {named}'} are NaN or infinite "
            f"at the start{f' for unit {some(units)}' if units else ''}. "
            + why_not_finite(arrays, at_fault, is_derivative=not what)
        )
    if minimum.smoothness == "jumps" and conditions.function.is_reweighted:
        return (
            f"Not smooth: the importance weights or the moments jump as {named} move. If they set "
            "the range of the latent values, reweighting cannot follow them: use Moments with "
            "method=MSM(search='derivative_free')."
        )
    if minimum.smoothness == "jumps":
        return (
            f"Not smooth: the moments jump as {named} move, which discrete outcomes cause, so "
            "their Jacobian is zero or meaningless. Use method=MSM(search='derivative_free'), "
            "smooth them with MSM(bandwidth=...), or use importance sampling with Reweighted."
        )
    if local.status == Status.SINGULAR:
        if not local.jacobian[:, local.at_fault].any():
            return (
                f"Not identified: no moment moves with {named}. Check that the function uses "
                "them, add a moment that depends on them, or hold them with fixed=."
            )
        return (
            f"Not identified: {named}. A combination of them moves no moment here. Add a moment "
            "that tells them apart, fix one of them, or try another start."
        )
    if local.status == Status.UNBOUNDED:
        return (
            f"No finite minimum: the moments keep nearing the data's as {named} run off without "
            "limit. The model may be unable to match them. Give bounds, or another start."
        )
    return (
        f"Not converged: the search ended while {named} had not settled. They may be barely "
        "identified. Try another start, n_starts, more draws, or fixing them."
    )


def _smoothing_bias(conditions: MomentConditions, x: Vector) -> np.ndarray:
    """In the moments. It grows as the bandwidth squared, so halving that removes 3/4 of it."""
    if not conditions.function.bandwidth:
        return np.zeros(len(conditions.names))
    finer = conditions.function.smoothed(conditions.function.bandwidth / 2)
    count = min(math.ceil(64 / conditions.n_draws), 8)
    return (
        np.mean(
            [conditions.value(x, k) - conditions.value(x, k, finer) for k in range(count)], axis=0
        )
        * 4
        / 3
    )


def _errors(
    conditions: MomentConditions, minimum: Minimum, variance: Variance
) -> tuple[Vector, Vector, Vector]:
    """Each reported estimate's standard error, its simulation noise and its bias from smoothing."""
    local = minimum.local
    response = np.asarray(sensitivity(local.jacobian, minimum.weighting, local.held))
    response = conditions.coordinates.reported(local.x)[1] @ response
    total, noise = (np.einsum("pa,ab,pb->p", response, v, response) for v in variance[:2])
    total = np.sqrt(np.where(total > 0, total, np.inf))
    return total, np.sqrt(np.maximum(noise, 0)), response @ _smoothing_bias(conditions, local.x)


def _caution(
    conditions: MomentConditions,
    x: Vector,
    variance: Variance,
    errors: tuple,
    share: float,
    plan: int | AutoDraws | None,
) -> str:
    total, noise, bias = errors
    if share < _LEAST_EFFECTIVE_SHARE:
        return (
            f"The importance weights are uneven: {share:.1%} of the draws are effective, and the "
            "standard errors may be too small. Fit again with start=result.params."
        )
    if (wrong := conditions.misweighted(x, total, variance)).any():
        return (
            f"The estimates and standard errors may be wrong: reweighted and new draws disagree on "
            f"{some(np.array(conditions.names)[wrong].tolist())}. Check that log_density is the "
            "whole density of draw, that n_dims counts its uniforms, and that no parameter moves "
            "the range of the latent values. Then fit again with start=result.params."
        )
    if (np.abs(bias) / total).max() > _MOST_SMOOTHING_BIAS:
        k = int((np.abs(bias) / total).argmax())
        return (
            f"Smoothing biases {conditions.coordinates.names[k]} by about "
            f"{abs(bias[k]) / total[k]:.2g} standard errors. Use a bandwidth below "
            f"{conditions.function.bandwidth:g}."
        )
    if isinstance(plan, AutoDraws) and (noise / total).max() > plan.tolerance:
        return (
            f"The limit of {conditions.n_draws:,} draws was reached with a simulation error of "
            f"{(noise / total).max():.2g} standard errors, which the standard errors include. "
            "Raise AutoDraws(limit=...)."
        )
    return ""


def _notes(minimum: Minimum, conditions: MomentConditions, flagged: np.ndarray) -> list[str]:
    notes = [conditions.note]
    if minimum.smoothness == "kinks":
        notes.append("The moments have kinks, so their Jacobian comes from wide differences.")
    if flagged.any():
        names = some(np.array(conditions.coordinates.names)[flagged].tolist(), 30)
        notes.append(f"On a bound: {names}. The usual tests and intervals do not hold there.")
    if len(minimum.minima) > 1:
        notes.append(f"The starts led to {len(minimum.minima)} different minima (see maxima).")
    return notes


def _most_draws(job: Job, plan: AutoDraws, is_antithetic: bool) -> int:
    n_units = (
        job.hardware.processes.total(job.problem.n_units) if job.problem.moments.has_units else 1
    )
    room = int(MOST_UNIFORMS // 16 // (job.problem.n_dims * n_units))
    limit = min(plan.limit, 2 ** max(room.bit_length() - 1, 1))
    return limit + limit % 2 * is_antithetic


def by_moments(job: Job) -> Outcome:
    method = cast(MSM | Indirect, job.method)
    _check(job, method)
    spec, data, problem, coordinates, request, *_ = job
    is_statistic, x = not problem.moments.has_units, coordinates.start
    given = None if isinstance(request.draws, str) else np.shape(request.draws)[1 - is_statistic :]
    plan = checked_plan(
        request.n_draws, given[0] if given else None, problem.n_dims, _DEFAULT_DRAWS
    )
    first = given_weighting(method.weighting, problem.moments.names)
    first = spec.first_weighting(data) if first is None else first

    def attempt(count: int) -> tuple[tuple[MomentConditions, Minimum, Variance, tuple], int]:
        nonlocal x
        conditions = (StatisticConditions if is_statistic else UnitConditions)(job, count)
        if 2 * (method.lags or 0) > conditions.size:
            raise ModelError(
                f"lags={method.lags} is over half of the {conditions.size:,} rows, which "
                "drives the variance towards zero. Use far fewer, or cov='hac' to have them chosen."
            )
        minimum = GmmSearch(conditions).solve(x, first)
        x, variance = minimum.local.x, minimum.variance
        if minimum.local.status != Status.CONVERGED:
            return (conditions, minimum, variance, (x * np.nan,) * 3), 0
        variance = variance if conditions.is_variance_costly else conditions.variance(x)
        errors = _errors(conditions, minimum, variance)
        excess = (
            (errors[1] / errors[0]).max() / plan.tolerance if isinstance(plan, AutoDraws) else 0
        )
        return (conditions, minimum, variance, errors), draws_needed(count, excess)

    counts = (
        (_FIRST_DRAWS, _most_draws(job, plan, method.antithetic))
        if isinstance(plan, AutoDraws)
        else (plan, plan)
    )
    conditions, minimum, variance, errors = with_enough_draws(attempt, *counts)
    local = minimum.local
    converged, flagged = local.status == Status.CONVERGED, local.held & ~coordinates.fixed
    observed, share = conditions.extras(local.x)
    fitted = FittedMoments(
        names=conditions.names,
        observed=observed,
        gap=local.gap,
        jacobian=local.jacobian,
        weighting=minimum.weighting,
        variance=variance.total,
        kind=conditions.kind,
        rows=variance.rows,
        shared_noise=variance.beyond_rows,
        lags=method.lags,
    )
    caution, j_test = "", None
    if converged:
        caution = _caution(conditions, local.x, variance, errors, share, request.n_draws)
        message = " ".join(
            filter(None, ["Converged.", *_notes(minimum, conditions, flagged), caution])
        )
        is_optimal = isinstance(method.weighting, str) and method.weighting == "optimal"
        j_test = overidentification(
            fitted, minimum.variance.total if is_optimal else variance.total, local.held
        )
    else:
        is_lost = local.status == Status.NOT_FINITE
        message = spec.why_not_finite(coordinates.params(local.x), data) if is_lost else None
        message = message or _failure(minimum, conditions, spec.unit_labels(data), problem.data)
    return Outcome(
        point=Point.at(coordinates, local.x, local.held, flagged & converged),
        derivatives=fitted,
        converged=converged,
        message=message,
        caution=caution,
        llf=math.nan,
        n_draws=conditions.n_draws if problem.n_dims else 0,
        is_adapted=False,
        simulation_error=np.hypot(errors[1], errors[2]),
        maxima=minimum.minima,
        method=type(method).__name__.lower(),
        j_test=j_test,
    )
