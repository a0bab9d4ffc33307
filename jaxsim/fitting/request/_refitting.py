"""The options of a refit: an earlier fit's, less what the user's changes rule out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsim.errors import ModelError
from jaxsim.fitting.request._coordinates import ByName, limits_by_position, values_by_position
from jaxsim.models import Specification


def changed_options(
    inherited: Mapping[str, Any], changes: Mapping[str, Any], spec: Specification
) -> dict[str, Any]:
    options = dict(inherited)
    if not isinstance(changes.get("draws", ""), str):
        options |= {"n_draws": None, "adapt": None}
    elif not isinstance(options["draws"], str) and (changes.get("adapt") or changes.get("n_draws")):
        options["draws"] = "sobol"
    if changes.get("cov", "robust") not in ("robust", "bootstrap"):
        options["cluster"] = None
    elif changes.get("cluster") is not None and options["cov"] != "bootstrap":
        options["cov"] = "robust"
    options |= changes
    if spec.named_arrays and isinstance(changes.get("start"), Mapping):
        options["start"] = _completed(changes["start"], inherited["start"], spec)
    if "start" not in changes and options["start"] is not None:
        options["start"] = _allowed(options["start"], options["fixed"], options["bounds"], spec)
    return options


def _completed(
    start: Mapping[str, Any], inherited: ByName, spec: Specification
) -> ByName | pd.Series:
    """A start that names only some of the user's parameters, with the others as they were."""
    if set(spec.named_arrays) <= set(start):
        return start
    names = [parameter.name for parameter in spec.function.parameters]
    try:
        old, new = (values_by_position(one, names, "start") for one in (inherited, start))
    except ModelError:
        # Other names or shapes describe another model, which `fit` would take.
        return start
    return pd.Series({names[k]: value for k, value in sorted((old | new).items())}, dtype=float)


def _allowed(
    start: ByName | pd.Series, fixed: ByName, bounds: ByName, spec: Specification
) -> ByName | pd.Series:
    """The start, moved inside the bounds, and without what may contradict a fixed value."""
    parameters = spec.function.parameters
    names = [parameter.name for parameter in parameters]
    values, limits = values_by_position(start, names, "start"), limits_by_position(bounds, names)
    moved = {k: float(np.clip(values[k], *limits[k])) for k in values.keys() & limits.keys()}
    moved = {k: value for k, value in moved.items() if value != values[k]}
    held = values_by_position(fixed, names, "fixed")
    changed = [*moved, *(k for k, value in held.items() if values.get(k, value) != value)]
    if not changed:
        return start
    # With one entry of a covariance changed, the others may no longer make a definite matrix.
    is_coupled = any(parameters[k].coupled for k in changed)
    kept = sorted(k for k in values if not (is_coupled and parameters[k].coupled))
    return pd.Series({names[k]: (values | moved | held)[k] for k in kept}, dtype=float)
