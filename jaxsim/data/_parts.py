"""Checked data as plain frames, labels and arrays, and back.

The names of the parts belong to the saved format, so they stay when the classes change.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _units
from ._cases import Cells
from ._choice_data import ChoiceData
from ._columns import frozen
from ._messages import Groups
from ._panel_data import PanelData, Rows

_CHOICE_LABELS = ("alternatives", "units", "cases", "has_persons")
_CHOICE_ARRAYS = ("unit_of_case", "available", "choice", "rank", "time", "weights")
_PANEL_ARRAYS = ("observed", "period", "time", "weights")


def parts_of(data: ChoiceData | PanelData) -> dict[str, Any]:
    """Everything that `choice_data_from` or `panel_data_from` needs."""
    if isinstance(data, PanelData):
        parts = {
            name: getattr(data, name) for name in ("units", "periods", "time_step", *_PANEL_ARRAYS)
        }
        return parts | {"frame": data._rows.frame, "rows": data._rows.order}
    cells, (choice_column, rank_column) = data._cells, data._outcome_columns
    return {name: getattr(data, name) for name in (*_CHOICE_LABELS, *_CHOICE_ARRAYS)} | {
        "time_step": data.time_step,
        "frame": cells.frame,
        "rows": cells.row,
        "varying": cells.varying,
        "replaced": cells.changed,
        "choice_column": choice_column,
        "rank_column": rank_column,
        "opt_out": cells.opt_out,
        "counts": data.counts,
        "frequencies": data._frequencies,
    }


def choice_data_from(parts: Mapping[str, Any]) -> ChoiceData:
    """The inverse of `parts_of` for choices."""
    fields: dict[str, Any] = {name: parts[name] for name in _CHOICE_LABELS}
    fields |= {k: None if parts[k] is None else frozen(parts[k]) for k in _CHOICE_ARRAYS}
    in_case, in_alternative = np.nonzero(parts["available"])
    cells = Cells(
        parts["frame"],
        parts["alternatives"],
        Groups("case", parts["cases"], in_case),
        in_alternative,
        parts["rows"],
        parts["varying"],
        parts["replaced"],
        parts.get("opt_out", ()),
    )
    return ChoiceData(
        **fields,
        time_step=parts.get("time_step"),
        _cells=cells,
        _slots=_units.occupied(parts["unit_of_case"]),
        _outcome_columns=(parts["choice_column"], parts["rank_column"]),
        counts=None if parts.get("counts") is None else frozen(parts["counts"]),
        _frequencies=parts.get("frequencies"),
    )


def panel_data_from(parts: Mapping[str, Any]) -> PanelData:
    """The inverse of `parts_of` for a panel."""
    data = PanelData.__new__(PanelData)
    data.units, data.periods = parts["units"], parts["periods"]
    data.observed, data.period, data.time, data.weights = (frozen(parts[k]) for k in _PANEL_ARRAYS)
    data.time_step = parts.get("time_step")
    units = Groups("unit", data.units, np.nonzero(data.observed)[0])
    data._rows, data.row_index = Rows(parts["frame"], parts["rows"], units), parts["frame"].index
    return data
