"""Models that take a plain frame, and make a unit of each group of its rows."""

from collections.abc import Hashable
from typing import Any

from jaxsim.data import PanelData, grouped
from jaxsim.models.base._model import Specification


class GroupedSpecification(Specification):
    """The data are a frame, and the rows of a group make a unit."""

    def __init__(self, group: Hashable, order: Hashable, noun: str) -> None:
        self._group, self._order, self._noun = group, order, noun

    def table(self, data: Any) -> PanelData:
        if isinstance(data, PanelData):
            return data
        return grouped(data, self._group, self._order, self._noun)

    def count(self, data: Any) -> int:
        return self.table(data).n_rows

    def like(self, data: Any, changed: PanelData) -> Any:
        """The changed table, as a frame unless the data were a table."""
        return changed if isinstance(data, PanelData) else changed.to_frame()
