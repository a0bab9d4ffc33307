"""Units followed over time, checked once and padded to one length."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxsim.errors import DataError, spell_checked

from . import _clusters, _columns, _frames, _incomplete, _times, _units
from ._columns import frozen
from ._messages import Groups, listing, show, some


@dataclass(frozen=True, eq=False)
class Rows:
    """The frame's rows, sorted by unit and time."""

    frame: pd.DataFrame
    order: Int[np.ndarray, " row"]
    units: Groups
    changed: frozenset[Hashable] = frozenset()
    """The columns that `with_columns` has set."""

    @property
    def names(self) -> list[Hashable]:
        """Everything that `get` knows."""
        return list(self.frame.columns)

    def get(self, name: Hashable) -> pd.Series:
        """A column in sorted order."""
        column = _frames.get(self.frame, name)
        return pd.Series(column.array.take(self.order), name=name, dtype=column.dtype, copy=False)


@spell_checked
class PanelData:
    """Units followed over time. Each unit's rows come first, in time order, then zero padding.

    Parameters
    ----------
    frame
        A pandas or Polars frame, or a dict of columns, with one row for each unit and period.
        It is copied.
    unit
        The column that labels the units.
    time
        The column that orders a unit's rows. Without it they keep the frame's order.
    weight
        A column that is constant within each unit.
    drop_missing
        Columns. A row is dropped if one of them is missing or infinite, and leaves a gap in time.

    Attributes
    ----------
    units
        The sorted labels.
    periods
        The sorted distinct times, or 1, 2, ... without a time column.
    observed
        Whether each slot holds a row.
    time
        Each row's time, so that gaps count. Dates count in years, months or the like.
    time_step
        The days in one unit of `time`, or None unless the times are dates or periods.
    period
        Each row's position in `periods`.
    weights
        One for each unit, never rescaled.
    row_index
        The frame's index, which labels the result of `unpad`.
    """

    units: pd.Index
    periods: pd.Index
    observed: Bool[np.ndarray, "unit slot"]
    time: Float[np.ndarray, "unit slot"]
    time_step: float | None
    period: Int[np.ndarray, "unit slot"]
    weights: Float[np.ndarray, " unit"]
    row_index: pd.Index

    def __init__(
        self,
        frame: Any,
        *,
        unit: Hashable,
        time: Hashable = None,
        weight: Hashable = None,
        drop_missing: Iterable[Hashable] = (),
    ):
        needed = _incomplete.names_in(drop_missing)
        whole = _frames.own_frame(frame, keep_types=bool(needed))
        kept = _incomplete.kept(_incomplete.lacking(whole, needed), needed)
        frame = whole.loc[kept] if needed else whole
        unit_of_row, self.units = _columns.labels(_frames.get(frame, unit), Groups.rows(frame))
        self.observed = frozen(_units.occupied(unit_of_row))
        if time is None:
            order = np.argsort(unit_of_row, kind="stable")
            owner = pd.Series(pd.factorize(whole[unit])[0])
            period = owner.groupby(owner).cumcount().to_numpy()[kept][order]
            self.periods = pd.RangeIndex(1, period.max() + 2)
            clock = _times.Clock(self.periods.to_numpy(dtype=np.float64))
        else:
            unsorted = Groups("unit", self.units, unit_of_row)
            period, self.periods, clock = _times.times(_frames.get(frame, time), unsorted)
            order = np.argsort(unit_of_row * len(self.periods) + period, kind="stable")
            period = period[order]
        units = Groups("unit", self.units, unit_of_row[order])
        repeated = np.append((np.diff(units.of_row) == 0) & (np.diff(period) == 0), False)
        if repeated.any():
            raise DataError(
                f"A unit needs at most one row for each time, but column {show(time)} repeats "
                f"{listing(self.periods[np.unique(period[repeated])])} in {units.where(repeated)}. "
                "Drop duplicate rows, and check that unit= and time= identify a row together."
            )
        self._rows = Rows(frame, order, units)
        self.row_index = frame.index
        self.period = frozen(_units.pad(period, self.observed))
        self.time = frozen(_units.pad(clock.ticks[period], self.observed))
        self.time_step = clock.step
        given = None if weight is None else self._rows.get(weight)
        self.weights = frozen(_units.weights(given, units))

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.units)

    @property
    def n_rows(self) -> int:
        """The number of rows in the frame."""
        return len(self.row_index)

    @property
    def max_periods(self) -> int:
        """The most rows that any unit has."""
        return self.observed.shape[1]

    def unpad(
        self, values: Shaped[np.ndarray, "unit slot *rest"]
    ) -> Shaped[np.ndarray, "row *rest"]:
        """Padded values as rows, in the frame's own order."""
        values = np.asarray(values)
        if values.shape[:2] != self.observed.shape:
            raise ValueError(
                f"Expected a shape that starts with {self.observed.shape}, not {values.shape}."
            )
        rows = np.empty((self.n_rows, *values.shape[2:]), dtype=values.dtype)
        rows[self._rows.order] = values[self.observed]
        return rows

    def columns(self) -> dict[str, Shaped[np.ndarray, "unit slot"]]:
        """Every numeric or boolean column, padded, and "observed". Missing values are NaN."""
        padded = {
            str(name): _units.pad(_columns.as_native(self._rows.get(name)), self.observed)
            for name, values in self._rows.frame.items()
            if _columns.is_numeric(values)
        }
        if "observed" in padded:
            raise DataError(
                "The name 'observed' is kept for the flag that tells rows from padding. "
                "Rename the frame's column 'observed'."
            )
        return padded | {"observed": self.observed}

    def with_columns(self, columns: Mapping[Any, Shaped[np.ndarray, "unit slot"]]) -> "PanelData":
        """A copy with these columns added or replaced. Each broadcasts to the padded shape."""
        frame, changed = self.to_frame(), copy.copy(self)
        for name, values in columns.items():
            frame[name] = self.unpad(np.broadcast_to(values, self.observed.shape))
        changed._rows = replace(self._rows, frame=frame, changed=self._rows.changed | set(columns))
        return changed

    def values(self, name: Hashable) -> tuple[Shaped[np.ndarray, "unit slot"], np.ndarray]:
        """A column of any type, as `with_columns` takes it, and where it has a value."""
        values = self._rows.get(name)
        has_value = _units.pad(values.notna().to_numpy(), self.observed)
        return _units.pad(np.asarray(values), self.observed), has_value

    def column(self, name: Hashable) -> Float[np.ndarray, "unit slot"]:
        """A column of finite numbers, booleans or yes/no, zero in the padding."""
        values, units = self._rows.get(name), self._rows.units
        if not _columns.is_numeric(values) and (_columns.truth(values) != -2).all():
            return _units.pad(_columns.flags(values, units).astype(np.float64), self.observed)
        return _units.pad(_columns.numbers(values, units), self.observed)

    def levels(self, name: Hashable) -> list[Any]:
        """A column's distinct values, in the order of a formula's dummies."""
        return _columns.labels(self._rows.get(name), self._rows.units)[1].tolist()

    def to_frame(self) -> pd.DataFrame:
        """A copy of the frame."""
        return self._rows.frame.copy()

    def cluster_codes(self, column: Any) -> Int[np.ndarray, " unit"]:
        """Each unit's cluster, numbered from zero in the order of the sorted labels."""
        return _clusters.of_table(column, self._rows, self._rows.order, self._rows.units)

    def __repr__(self) -> str:
        parts = [f"{self.n_rows:,} rows", f"{self.n_units:,} units"]
        parts.append(f"{'' if self.observed.all() else 'up to '}{self.max_periods:,} periods each")
        if (self.weights != 1).any():
            parts.append("weighted")
        return f"PanelData({', '.join(parts)})"


def grouped(frame: Any, group: Hashable, order: Hashable = None, noun: str = "row") -> PanelData:
    """A frame as a panel whose units messages call `noun`. Without `group`, each row is a unit."""
    if group is not None:
        data = PanelData(frame, unit=group, time=order)
    else:
        frame = _frames.own_frame(frame)
        data = PanelData({"row": np.arange(len(frame))}, unit="row")
        data.units = data.row_index = frame.index
        data._rows = replace(data._rows, frame=frame)
    data._rows = replace(data._rows, units=Groups(noun, data.units, data._rows.units.of_row))
    return data


def among(data: PanelData, kept: Bool[np.ndarray, "unit slot"]) -> PanelData:
    """Some of the rows, in their old slots. A design can read it, and nothing else should."""
    some, rows, is_kept = copy.copy(data), data._rows, kept[data.observed]
    some.observed, some.row_index = kept & data.observed, data.row_index[rows.order[is_kept]]
    some._rows = replace(rows, order=rows.order[is_kept], units=rows.units.among(is_kept))
    return some


def row_codes(data: PanelData, name: Hashable) -> Int[np.ndarray, "unit slot"]:
    """Each row's position among a column's sorted labels."""
    return _units.pad(_columns.labels(data._rows.get(name), data._rows.units)[0], data.observed)


def refuse(
    data: PanelData, bad: Any, fault: str, cure: str, values: np.ndarray | None = None
) -> None:
    """Raise if any unit, or any real row of one, is bad. Name the first few, and a bad value."""
    bad = bad & data.observed if bad.ndim == 2 else bad
    if bad.any():
        where = some(data._rows.units.noun, data.units, bad.reshape(len(bad), -1).any(axis=1))
        example = "" if values is None else f", with values such as {values[bad][0]:.10g}"
        raise DataError(f"{fault} in {where}{example}. {cure}")
