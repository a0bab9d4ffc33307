"""How a scenario differs from the data that it was made from."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ._choice_data import ChoiceData
from ._panel_data import PanelData


def _is_same(first: pd.Series, second: pd.Series) -> bool:
    if first.equals(second):
        return True
    lacks = first.isna().to_numpy()
    left, right = (values.to_numpy(dtype=object)[~lacks] for values in (first, second))
    return np.array_equal(lacks, second.isna()) and bool((left == right).all())


def changed_columns(
    scenario: ChoiceData | PanelData, baseline: ChoiceData | PanelData
) -> dict[Hashable, bool]:
    """The columns that differ, and whether `with_columns` set each. Other rows give nothing."""
    if isinstance(scenario, ChoiceData) and isinstance(baseline, ChoiceData):
        new, old, was_set = scenario._cells, baseline._cells, scenario._cells.changed
        is_alike = scenario.cases.equals(baseline.cases) and scenario.units.equals(baseline.units)
        is_alike = is_alike and np.array_equal(scenario.available, baseline.available)
    elif isinstance(scenario, PanelData) and isinstance(baseline, PanelData):
        new, old, was_set = scenario._rows, baseline._rows, scenario._rows.changed
        is_alike = scenario.units.equals(baseline.units)
        is_alike = is_alike and np.array_equal(scenario.observed, baseline.observed)
    else:
        return {}
    known = set(old.names)
    # A column that only the frame has gained is for some other use.
    names = (
        was_set if new.frame is old.frame else [n for n in new.names if n in known or n in was_set]
    )
    return {
        name: name in was_set
        for name in (names if is_alike else ())
        if name not in known or not _is_same(new.get(name), old.get(name))
    }


def attributes_from(data: ChoiceData | PanelData, column: Hashable) -> list[str]:
    """The names in a wide frame's `varying` that were made from this column."""
    varying = data._cells.varying if isinstance(data, ChoiceData) else {}
    return [name for name, sources in varying.items() if column in sources.values()]
