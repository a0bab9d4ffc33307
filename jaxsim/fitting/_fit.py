"""``fit``: a model and data in, a result out."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsim.errors import FitWarning, ModelError
from jaxsim.fitting._coordinates import Coordinates
from jaxsim.fitting._diagnosis import boundary_note, failure, on_boundary, refuse_singular
from jaxsim.fitting._objective import Objective
from jaxsim.fitting._progress import Progress
from jaxsim.fitting._result import Fit, Result, checked_clusters
from jaxsim.fitting._search import Search
from jaxsim.fitting._uniforms import given_uniforms, is_count, stream
from jaxsim.models import Model, check

_DEFAULT_DRAWS = 2048


def fit(
    model: Model,
    data: Any,
    *,
    method: str | None = None,
    n_draws: int | None = None,
    draws: Any = "sobol",
    seed: int = 0,
    adapt: bool | None = None,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    cov: str = "robust",
    cluster: Any = None,
    progress: bool | None = None,
) -> Result:
    """Estimate a model by maximum simulated likelihood, in float64.

    A fit that fails returns with ``converged=False`` and warns with ``FitWarning``.

    Parameters
    ----------
    n_draws
        The number of draws for each unit.
    draws
        ``"sobol"``, ``"halton"``, ``"mlhs"`` or ``"random"``; or uniforms of shape
        ``(n_units, n_draws, n_dims)``, which are used exactly as given.
    start, fixed
        Values by parameter name, on the reported scale.
    bounds
        ``(lower, upper)`` by parameter name, with ``None`` for no bound.
    cov
        ``"robust"`` (the sandwich), ``"hessian"`` or ``"opg"``.
    cluster
        A column that groups the units for the sandwich, or one label for each unit.
    progress
        Whether to show a bar. By default a long fit shows one in a terminal or a notebook.
    """
    if not isinstance(model, Model):
        raise ModelError(
            f"fit takes a model and then its data, but got {type(model).__name__} first."
        )
    if method not in (None, "msl"):
        raise ModelError(f"{type(model).__name__} has the method 'msl', not {method!r}.")
    if n_draws is not None and not is_count(n_draws):
        raise ModelError(f"n_draws must be a whole number, one or more, not {n_draws!r}.")
    with jax.enable_x64(True), Progress(progress) as bar:
        spec = model.specify(data, start)
        checked_clusters(spec, data, cov, cluster)
        problem = spec.problem(data)
        coordinates = Coordinates(problem, start, fixed, bounds)
        check(spec, problem, ~coordinates.fixed)
        if isinstance(draws, str):
            count = int(n_draws or _DEFAULT_DRAWS) if problem.n_dims else 1
            uniforms = stream(problem, draws, count, seed)
        else:
            uniforms = given_uniforms(problem, draws, n_draws)
            count = uniforms.shape[1]
        search = Search(Objective(problem, uniforms, count), coordinates, bar)
        x = coordinates.start
        if count >= 2 * search.objective.block_size:
            x = search.climb(x, search.objective.block_size, roughly=1.0).x
        optimum = refuse_singular(search.climb(x, count), coordinates)

        flagged = np.zeros(len(x), dtype=bool)
        if optimum.converged:
            flagged = on_boundary(search, optimum)
            message = f"Converged. {boundary_note(search, flagged)}".strip()
        else:
            message = failure(optimum, coordinates, spec, problem, data)
            warnings.warn(message, FitWarning, stacklevel=2)
        values, jacobian = coordinates.reported(optimum.x)
        params = coordinates.params(optimum.x)
        found = Fit(spec, data, coordinates, optimum, params, values, jacobian, flagged, message)
    return Result(found, cov, cluster)
