"""Each unit's cluster, from a column's name or from labels that the user passes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsim.errors import DataError

from . import _columns, _units
from ._messages import Groups, show

Codes = Int[np.ndarray, " unit"]


def of_rows(values: pd.Series, units: Groups) -> Codes:
    return _units.one_each(_columns.labels(values, units)[0], units, values.name, "cluster")


def _aligned(labels: pd.Series, index: pd.Index) -> pd.Series | None:
    if labels.index.equals(index):
        return labels
    covers = labels.index.is_unique and index.is_unique and index.isin(labels.index).all()
    return labels.reindex(index) if covers else None


def cluster_codes(labels: Any, units: Sequence[Any] | pd.Index) -> Codes:
    """A Series is matched to the units by its index, and anything else by position."""
    index = units if isinstance(units, pd.Index) else pd.Index(units)
    if isinstance(labels, pd.Series) and (labels := _aligned(labels, index)) is None:
        raise DataError(
            "A Series passed as cluster must have each unit's label once in its index, such "
            f"as {show(index[0])}. Pass a column's name, or an array in the order of the units."
        )
    labels = np.asarray(labels)
    if labels.shape != (len(index),):
        raise DataError(
            f"cluster must be a column's name or one label for each of the {len(index):,} units, "
            f"but it has shape {labels.shape}."
        )
    return of_rows(pd.Series(labels, name="cluster"), Groups("unit", index, np.arange(len(index))))


def of_table(cluster: Any, table: Any, rows: Int[np.ndarray, " row"], units: Groups) -> Codes:
    """A Series may label the units or the frame's rows, and row numbers often look like ids."""
    if np.ndim(cluster) == 0:
        return of_rows(table.get(cluster), units)
    if not isinstance(cluster, pd.Series):
        return cluster_codes(cluster, units.labels)
    is_named = units.labels.name is not None and cluster.index.name == units.labels.name
    by_row = _aligned(cluster, table.frame.index)
    by_unit = _aligned(cluster, units.labels)
    if by_unit is not None and (is_named or (by_row is None and len(cluster) == len(by_unit))):
        return cluster_codes(by_unit, units.labels)
    if by_row is not None:
        unit_codes = of_rows(by_row.iloc[rows].rename(str(cluster.name or "cluster")), units)
        could_be_by_unit = by_unit is not None and len(cluster) == len(by_unit)
        if not could_be_by_unit or (unit_codes == cluster_codes(by_unit, units.labels)).all():
            return unit_codes
    raise DataError(
        "The index of the Series passed as cluster must clearly label either the frame's rows "
        "or the units. Put it in a column of the frame, and pass that column's name."
    )
