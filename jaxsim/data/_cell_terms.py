"""A sum of terms on choice data, in which an opt-out's blank attribute adds nothing."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from . import _columns
from ._cases import Cells
from ._formulas import Terms
from ._messages import Groups


@dataclass(frozen=True)
class _Filled:
    """The cells, with another cell's value standing in for each blank."""

    cells: Cells
    blank_levels: Mapping[str, list[Hashable]]

    @property
    def names(self) -> list[Hashable]:
        return self.cells.names

    def blank(self, name: str) -> Bool[np.ndarray, " cell"]:
        if name not in self.blank_levels:
            return self.cells.blank(name)
        return (
            self.cells.blank(name) | self.cells.get(name).isin(self.blank_levels[name]).to_numpy()
        )

    def get(self, name: Hashable) -> pd.Series:
        values = self.cells.get(name)
        self.cells.refuse_blank_alternatives(values)
        if not (blank := self.blank(str(name))).any():
            return values
        known = ~blank & ~_columns.lacks_value(values)
        rows = np.where(blank, known.argmax(), np.arange(len(values)))
        return _columns.without_gaps(values.iloc[rows].reset_index(drop=True))


class CellTerms(Terms):
    """A term is zero in the cells where a column that it reads is blank.

    With `of_case` the terms describe the case, and so take their value from its other cells.
    With `has_constants`, a category that only an opt-out has is blank too: it would repeat the
    opt-out's constant.
    """

    blank_levels: dict[str, list[Hashable]]

    def __init__(
        self, text: str, cells: Cells, *, of_case: bool = False, has_constants: bool = False
    ) -> None:
        self._of_case, self.blank_levels = of_case, {}
        self._build(text, cells)
        if has_constants and cells.opt_out:
            levels = {name: _own_levels(cells, name, flag) for name, flag in self.variables.items()}
            self.blank_levels = {name: own for name, own in levels.items() if own}
            if self.blank_levels:
                self._build(text, cells)

    def _build(self, text: str, cells: Cells) -> None:
        filled = _Filled(cells, self.blank_levels)
        super().__init__(text, filled, cells.cases, intercept=False, blank=filled.blank)

    def blanks(self, cells: Cells) -> Iterator[Bool[np.ndarray, " cell"]]:
        """For each of `names`, the cells in which it has no value."""
        filled = _Filled(cells, self.blank_levels)
        blank = {name: filled.blank(name) for name in self.variables}
        for columns in self.reads:
            yield np.any([np.zeros(len(cells.row), bool), *(blank[n] for n in columns)], axis=0)

    def columns(  # type: ignore[override]
        self, table: Cells, groups: Groups
    ) -> Iterator[Float[np.ndarray, " cell"]]:
        columns = super().columns(_Filled(table, self.blank_levels), groups)
        if not (table.may_be_blank or self.blank_levels):
            yield from columns
            return
        for values, blank in zip(columns, self.blanks(table), strict=True):
            of_case = np.zeros(len(groups.labels))
            if self._of_case:
                of_case[groups.of_row[~blank]] = values[~blank]
            yield np.where(blank, of_case[groups.of_row], values)


def _own_levels(cells: Cells, name: str, as_labels: bool) -> list[Hashable]:
    """The categories that fill all of an opt-out's cells, and no other alternative's."""
    values = cells.get(name)
    if name == cells.alternatives.name or (_columns.is_numeric(values) and not as_labels):
        return []
    others = values[~np.isin(cells.alternative, cells.opt_out)].unique().tolist()
    own = (values[cells.alternative == j].dropna().unique().tolist() for j in cells.opt_out)
    # A column that only names the alternatives is no attribute of theirs.
    is_attribute = values.groupby(cells.alternative).nunique().max() > 1
    return [
        found[0] for found in own if is_attribute and len(found) == 1 and found[0] not in others
    ]
