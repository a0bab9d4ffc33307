"""The course of one fit, from a model and its data to estimates."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsim.data import private
from jaxsim.errors import (
    DataError,
    FitWarning,
    ModelError,
    SimulationWarning,
    did_you_mean,
    for_a_fit,
    require_count,
    require_unforked,
)
from jaxsim.fitting._rounding import beyond_single_precision, in_float64
from jaxsim.fitting.inference._covariance import checked_clusters
from jaxsim.fitting.inference._estimates import Estimates
from jaxsim.fitting.likelihood._by_likelihood import by_likelihood
from jaxsim.fitting.moments._by_moments import by_moments
from jaxsim.fitting.request._coordinates import Coordinates
from jaxsim.fitting.request._limits import require_within_limits
from jaxsim.fitting.request._methods import MSM, Indirect, checked_method
from jaxsim.fitting.request._progress import Progress
from jaxsim.fitting.request._record import Fit, Job, Outcome, Request, cov_kinds_of
from jaxsim.fitting.request._refitting import changed_options
from jaxsim.models import Model
from jaxsim.runtime import Hardware, one_blas_thread


def fit_quietly(
    model: Model, data: Any, request: Request, *, is_repeated: bool = False
) -> Estimates:
    """:func:`fit` without its warnings, which threads cannot catch apart."""
    require_unforked()
    if not isinstance(model, Model):
        raise ModelError(
            f"fit takes a model and then its data, but got {type(model).__name__} first."
        )
    if request.n_starts is not None:
        require_count("n_starts", request.n_starts)
    data = model._tidied(private(data))
    hardware = Hardware.of(request.devices, request.dtype)
    processes = hardware.processes
    with (
        jax.enable_x64(True),
        hardware.chosen(),
        one_blas_thread(),
        Progress(request.progress) as bar,
    ):
        with for_a_fit():
            spec = model.specify(data, request.start)
            require_within_limits(spec, request)
        spec.processes = processes
        processes.require_same([parameter.name for parameter in spec.function.parameters])
        method = checked_method(request.method, spec.function, type(model).__name__)
        has_lags = (
            spec.moments is not None
            and isinstance(method, MSM | Indirect)
            and method.lags is not None
        )
        if has_lags and request.cov == "robust" and request.cluster is None:
            request = request._replace(cov="hac")
        kinds, codes_of = cov_kinds_of(spec), functools.partial(spec.clusters, data)
        clusters = checked_clusters(kinds, codes_of, request.cov, request.cluster, processes)
        problem = spec.problem(data)
        limits = spec.placed(request.start), request.fixed, request.bounds
        coordinates = Coordinates(problem, *limits)
        if (narrowed := spec.with_fixed(coordinates.fixed_values)) is not spec:
            spec, problem = narrowed, narrowed.problem(data)
            coordinates = Coordinates(problem, *limits)
        checked = request, method, clusters, hardware, bar, is_repeated
        outcome = _solved(Job(spec, data, problem, coordinates, *checked))
        doubts, people = (*spec.doubts(data), *outcome.doubts), spec.frequencies(data)
        params = pd.Series(outcome.point.values, outcome.point.names)
        remarks = spec.remarks(params) if outcome.converged else []
        message = " ".join([outcome.message, *remarks, *doubts, *spec.notes])
        outcome = outcome._replace(message=message, doubts=doubts)
        n_units = problem.n_units if people is None else people.sum()
        counts = processes.total(np.array([spec.count(data), n_units])).tolist()
    fit = Fit(model, data, request, spec, outcome, processes, counts, hardware)
    return Estimates.of(fit, request.cov, request.cluster)


def _solved(job: Job) -> Outcome:
    """Only float64 may call a fit a failure, and it takes over where rounding would show."""
    solve = by_moments if job.problem.log_likelihood is None else by_likelihood
    if job.hardware.dtype == np.float64:
        return solve(job)
    try:
        if not (cause := beyond_single_precision(job, outcome := solve(job))):
            return outcome
    except (DataError, TypeError) as error:
        # A number may overflow, and a constant may widen a loop's carry. Other faults recur below.
        cause = f"float32 raised: {str(error).splitlines()[0].rstrip('.:')}"
    outcome = solve(in_float64(job))
    message = f"{outcome.message} It was fitted in float64, since {cause}."
    return outcome._replace(message=message) if outcome.converged else outcome


def warn_of_covariance(estimates: Estimates, stacklevel: int) -> None:
    covariance = estimates.covariance
    if estimates.outcome.converged and np.isnan(covariance.in_search).all() and covariance.note:
        warnings.warn(covariance.note, FitWarning, stacklevel=stacklevel + 1)


def with_warnings(estimates: Estimates, stacklevel: int) -> Estimates:
    outcome = estimates.outcome
    for doubt in outcome.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=stacklevel + 1)
    if not outcome.converged:
        warnings.warn(estimates.message, FitWarning, stacklevel=stacklevel + 1)
    elif outcome.caution:
        warnings.warn(outcome.caution, SimulationWarning, stacklevel=stacklevel + 1)
    warn_of_covariance(estimates, stacklevel + 1)
    return estimates


def refitted(estimates: Estimates, model: Model, data: Any, /, **changes: Any) -> Estimates:
    """Another fit with the same options but for the changes, which starts from the estimates."""
    if unknown := sorted(set(changes) - set(Request._fields)):
        advice = did_you_mean(unknown[0], Request._fields)
        raise TypeError(f"fit has no option {unknown[0]!r}.{advice}")
    request = estimates.request
    if estimates.outcome.converged and not estimates.point.flagged.any():
        request = request._replace(start=estimates.params)
    options = changed_options(request._asdict(), changes, estimates.fit.spec)
    return with_warnings(fit_quietly(model, data, Request(**options)), stacklevel=3)
