"""A frame or a panel as the plain columns that a user's own function reads."""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from . import _columns, _frames
from ._choice_data import ChoiceData
from ._messages import Groups, some
from ._panel_data import PanelData


def numeric_columns(frame: pd.DataFrame) -> dict[Any, np.ndarray]:
    """Every numeric or boolean column, with NaN for a missing value."""
    _frames.require_columns(frame)
    return {
        name: values.to_numpy() if _is_numpy(values) else _columns.as_native(values)
        for name, values in frame.items()
        if _columns.is_numeric(values)
    }


def _is_numpy(values: pd.Series) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype != object


def require_numbers(data: pd.DataFrame | PanelData, name: Hashable) -> NoReturn:
    """Raise the reason why a name is not among the numeric columns."""
    if isinstance(data, PanelData):
        values, groups = data._rows.get(name), data._rows.units
    else:
        values, groups = _frames.get(data, name), Groups.rows(data)
    # A categorical is left out even if its levels are numbers.
    raise _columns.not_numbers(values, groups)


def name_units(data: pd.DataFrame | PanelData, bad: Bool[np.ndarray, " unit"]) -> str:
    """Such as "2 of 50 rows (row 3, 17)"."""
    if isinstance(data, PanelData):
        return some(data._rows.units.noun, data.units, bad)
    return some("row", data.index, bad)


def column_codes(frame: Any, name: Hashable) -> Int[np.ndarray, " row"]:
    """Each row's position among the sorted labels in a column, or a level of the index."""
    frame = _frames.with_index_levels(frame)
    return _columns.labels(_frames.get(frame, name), Groups.rows(frame))[0]


def holds_labels(data: ChoiceData, name: Hashable) -> bool:
    """Whether a column is text or a category."""
    values = data._cells.filled(name)[0]
    return not _columns.is_numeric(values)


def has_column(data: ChoiceData, name: Hashable) -> bool:
    return name in data._cells.names
