"""Warning of a scenario that changes a column which the model never reads."""

import warnings
from collections.abc import Hashable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsim.data import ChoiceData, PanelData, attributes_from, changed_columns
from jaxsim.errors import DataError, FitWarning, did_you_mean
from jaxsim.models import Specification


def are_equal(first: PyTree, second: PyTree) -> bool:
    pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _have_other_outcomes(spec: Specification, tables: tuple[ChoiceData | PanelData, ...]) -> bool:
    try:
        whole, bare = ([spec.arrays(t, outcomes=flag) for t in tables] for flag in (True, False))
    except DataError:
        return False
    outcomes = [key for key in whole[0] if not are_equal(whole[0][key], bare[0].get(key, np.nan))]
    return not are_equal(*([arrays[key] for key in outcomes] for arrays in whole))


def _cure(name: Hashable, scenario: ChoiceData | PanelData, spec: Specification) -> str:
    if attributes := [one for one in attributes_from(scenario, name) if one in spec.variables]:
        return f"It went into {attributes[0]!r} when the data were built: change that in its place."
    if not spec.variables:
        return "Change a column that it does read."
    known = ", ".join(map(repr, spec.variables))
    return f"The model reads {known}: change one of those.{did_you_mean(name, spec.variables)}"


def warn_if_unread(spec: Specification, data: object, baseline: object, stacklevel: int) -> None:
    """Only data with the baseline's rows and outcomes count as a scenario."""
    if data is None or data is baseline or (spec.named_arrays and not spec.variables):
        return
    tables = spec.table(data), spec.table(baseline)
    changes = changed_columns(*tables)
    unread = [name for name in changes if name not in spec.variables]
    if not unread:
        return
    is_idle = are_equal(*([spec.arrays(t, outcomes=False), t.weights] for t in tables))
    # A frame that was edited as a whole may well differ in unused columns too.
    unread = [name for name in unread if is_idle or (changes[name] and spec.variables)]
    if unread and not _have_other_outcomes(spec, tables):
        warnings.warn(
            f"The scenario changes {', '.join(map(repr, unread))}, which the model never reads, so "
            f"that has no effect. {_cure(unread[0], tables[0], spec)}",
            FitWarning,
            stacklevel=stacklevel + 1,
        )
