"""``fit``: a model and data in, a result out."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsim.data import private
from jaxsim.errors import (
    FitWarning,
    ModelError,
    SimulationWarning,
    require_count,
    require_unforked,
    spell_checked,
)
from jaxsim.fitting._by_likelihood import by_likelihood
from jaxsim.fitting._by_matching import by_matching
from jaxsim.fitting._coordinates import Coordinates
from jaxsim.fitting._covariance import checked_clusters
from jaxsim.fitting._limits import require_within_limits
from jaxsim.fitting._methods import Method, checked_method
from jaxsim.fitting._options import AutoDraws
from jaxsim.fitting._processes import team_and_mesh
from jaxsim.fitting._progress import Progress
from jaxsim.fitting._record import Fit, Request
from jaxsim.fitting._result import Result
from jaxsim.fitting._threads import one_blas_thread
from jaxsim.models import Model, check


@spell_checked
def fit(
    model: Model,
    data: Any,
    *,
    method: str | Method | None = None,
    n_draws: int | AutoDraws | None = None,
    draws: Any = "sobol",
    seed: int = 0,
    adapt: bool | None = None,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    cov: str = "robust",
    cluster: Any = None,
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Result:
    """Estimate a model by simulation.

    A fit that fails returns with ``converged=False`` and warns with ``FitWarning``.

    Parameters
    ----------
    method
        ``"msl"``, ``"mss"``, ``"msm"``, ``"sem"``, ``"mass"`` or ``"indirect"``, or an object
        with the method's options: :class:`MSL`, :class:`MSS`, :class:`MSM`, :class:`MASS` or
        :class:`Indirect`. The default is the model's usual one.
    n_draws
        The number of draws for each unit. By default they grow until simulation error is small
        beside sampling error, and :class:`AutoDraws` sets how small.
    draws
        ``"sobol"``, ``"halton"``, ``"mlhs"`` or ``"random"``; or uniforms of shape
        ``(n_units, n_draws, n_dims)``, which are used exactly as given.
    adapt
        Whether to fit the draws to each unit. ``False`` gives the textbook simulator. By default
        the built-in models adapt, except a mixed logit with one case to a unit.
    start, fixed
        Values by parameter name, on the reported scale.
    bounds
        ``(lower, upper)`` by parameter name, with ``None`` for no bound.
    n_starts
        How many starts to try. The best maximum is returned, and ``maxima`` lists them all.
    cov
        ``"robust"`` (the sandwich), ``"hessian"`` or ``"opg"``. Moments of a time series take
        ``"hac"``, and a ``Simulation`` also ``"bootstrap"``.
    cluster
        A column that groups the units for the sandwich, or one label for each unit.
    progress
        Whether to show a bar. By default a long fit shows one in a terminal or a notebook.
    devices
        A number or a list of devices, among which the units are shared. Under ``jax.distributed``
        pass ``jax.devices()``, and give each process its own units.
    dtype
        ``"float32"`` computes each unit in single precision. Sums are always in float64, which
        is also the default, whatever JAX's own setting is.
    """
    searching = method, n_draws, draws, seed, adapt, start, fixed, bounds, n_starts
    result = fit_quietly(model, data, Request(*searching, cov, cluster, progress, devices, dtype))
    for doubt in result._found.outcome.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    if not result.converged:
        warnings.warn(result.message, FitWarning, stacklevel=3)
    elif caution := result._found.outcome.caution:
        warnings.warn(caution, SimulationWarning, stacklevel=3)
    return result._warned(stacklevel=3)


def fit_quietly(model: Model, data: Any, request: Request) -> Result:
    """:func:`fit` without its warnings, which threads cannot catch apart."""
    require_unforked()
    if not isinstance(model, Model):
        raise ModelError(
            f"fit takes a model and then its data, but got {type(model).__name__} first."
        )
    if request.n_starts is not None:
        require_count("n_starts", request.n_starts)
    data = model._tidied(private(data))
    dtype, (team, mesh) = _checked_dtype(request.dtype), team_and_mesh(request.devices)
    with jax.enable_x64(True), one_blas_thread(), Progress(request.progress) as bar:
        spec = model.specify(data, request.start)
        require_within_limits(spec, request)
        spec.team = team
        team.require_same([parameter.name for parameter in spec.function.parameters])
        method = checked_method(request.method, spec.function, type(model).__name__)
        has_lags = spec.moments is not None and getattr(method, "lags", None) is not None
        if has_lags and request.cov == "robust" and request.cluster is None:
            request = request._replace(cov="hac")
        clusters = checked_clusters(spec, data, request.cov, request.cluster, team)
        problem = spec.problem(data)
        coordinates = Coordinates(problem, request.start, request.fixed, request.bounds)
        if (narrowed := spec.with_fixed(coordinates.fixed_values)) is not spec:
            spec, problem = narrowed, narrowed.problem(data)
        check(spec, problem, ~coordinates.fixed)
        solve = by_matching if problem.log_likelihood is None else by_likelihood
        checked = request._replace(method=method, devices=mesh, dtype=dtype)
        outcome = solve(spec, data, problem, coordinates, checked, clusters, bar)
        doubts, people = (*spec.doubts(data), *outcome.doubts), spec.frequencies(data)
        message = " ".join([outcome.message, *doubts, *spec.notes])
        outcome = outcome._replace(message=message, doubts=doubts)
        n_units = problem.n_units if people is None else people.sum()
        counts = team.total(np.array([spec.count(data), n_units])).tolist()
    found = Fit(model, data, request, spec, outcome, team, counts)
    return Result(found, request.cov, request.cluster)


def _checked_dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ModelError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
