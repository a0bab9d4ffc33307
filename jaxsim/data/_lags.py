"""Find each row's predecessor in time within its unit."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._messages import show

# A twelfth of a year in single precision is off by about a thousandth of itself.
_SLACK = 0.05


class Period(NamedTuple):
    """The distance in time that a lag of one spans."""

    length: float
    time_step: float | None
    """The days in one unit of `length`, if the times are on the calendar."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The unit and the time of rows that are sorted by both."""

    unit: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    time_step: float | None = None
    unit_column: Hashable = None
    time_column: Hashable = None

    @classmethod
    def series(cls, n_rows: int) -> "Timeline":
        """Rows that follow each other in one time series."""
        return cls(np.zeros(n_rows, dtype=np.int64), np.arange(n_rows, dtype=np.float64))

    def period(self) -> Period | None:
        """The shortest distance between two rows of a unit, if any unit has two."""
        distances = np.diff(self.time)[np.diff(self.unit) == 0]
        return Period(float(distances.min()), self.time_step) if len(distances) else None

    def earlier(self, offset: int, period: Period) -> Int[np.ndarray, " row"]:
        """The row of the same unit that lies `offset` periods back, or -1 if there is none."""
        length = period.length
        if period.time_step and self.time_step:
            length *= period.time_step / self.time_step
        periods = (self.time - self.time.min()) / length
        # The units lie end to end on one axis, too far apart for a lag to cross.
        position = self.unit * (periods.max() + abs(offset) + 1) + periods
        row = np.searchsorted(position, position - offset - _SLACK).clip(max=len(position) - 1)
        return np.where(np.abs(position[row] - position + offset) <= _SLACK, row, -1)

    def cure(self, column: str, offset: int) -> str:
        """How to fit without the rows that have no predecessor."""
        rows = "frame"
        if self.time_column is not None:
            rows += f".sort_values({show(self.time_column)})"
        if self.unit_column is not None:
            rows += f".groupby({show(self.unit_column)})"
        lagged = f"frame['lagged'] = {rows}[{show(column)}].shift({offset})"
        if self.unit_column is None:
            return f"compute the lag in the frame, as in {lagged}, and use frame.dropna()"
        return (
            f"compute the lag in the frame, as in {lagged}, which ignores gaps in time, and build "
            "the data with drop_missing=['lagged']"
        )
