"""A column with each unit's answer to a question, on an ordered or a continuous scale."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsim.errors import DataError

from . import _columns
from ._choice_data import ChoiceData, _cells_by_unit
from ._messages import Groups, listing, show

_MOST_CATEGORIES = 30

Answers = tuple[Float[np.ndarray, " unit"], Bool[np.ndarray, " unit"]]
"""Each unit's value or the position of its category, or else zero, and whether it answered."""


class Indicator:
    """A blank, or one of the ``missing`` codes, is no answer. One of a unit's rows is enough."""

    levels: list[Hashable] | None
    """The categories in rising order, or ``None`` if it is continuous."""

    def __init__(
        self, name: str, data: ChoiceData, *, is_ordered: bool, missing: Collection[Hashable]
    ) -> None:
        self.name, self._missing = name, list(missing)
        values, units = self._given(data)
        counted = values.loc[data.weights[units.of_row] > 0]
        if counted.nunique() < 2:
            held = f"only the answer {listing(counted.unique())}" if len(counted) else "no answer"
            raise DataError(
                f"Indicator {show(name)} has {held}, so it measures nothing. Check the column and "
                "missing=, or leave it out."
            )
        self.levels = self._categories(values, units, counted) if is_ordered else None

    def _is_given(self, values: pd.Series) -> Bool[np.ndarray, " cell"]:
        blank = values.isna() if _columns.is_numeric(values) else _columns.lacks_value(values)
        return ~(np.asarray(blank) | values.isin(self._missing).to_numpy(bool))

    def _given(self, data: ChoiceData) -> tuple[pd.Series, Groups]:
        units = _cells_by_unit(data._cells, data.units, data.unit_of_case, data.has_persons)
        is_given = self._is_given(values := data._cells.get(self.name))
        return _columns.without_gaps(values.loc[is_given]), units.among(is_given)

    def _categories(self, values: pd.Series, units: Groups, counted: pd.Series) -> list[Hashable]:
        if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
            levels = values.dtype.categories.tolist()
            cure = "Drop it with .cat.remove_categories, or list it in missing=."
        else:
            if not _columns.is_numeric(values.astype(object)):
                _columns.refuse_numbers_as_text(values, units)
                raise DataError(
                    f"Indicator {show(self.name)} holds labels ({listing(values.unique(), 3)}) "
                    "whose order is unknown. Number them, or convert the column with "
                    "pandas.Categorical(column, categories=[lowest, ..., highest], ordered=True)."
                )
            _columns.numbers(values, units)
            levels = sorted(values.unique().tolist())
            if len(levels) > _MOST_CATEGORIES:
                raise DataError(
                    f"Indicator {show(self.name)} has {len(levels):,} different values, too many "
                    "for an ordered scale. Make it 'continuous', or group them."
                )
            levels += _skipped(levels)
            cure = (
                f"Its codes are {listing(sorted(values.unique().tolist()), 12)}. List in missing= "
                "those that mean no answer, or else the unused ones."
            )
        levels, seen = [one for one in levels if one not in self._missing], set(counted.unique())
        if empty := [level for level in levels if level not in seen]:
            raise DataError(
                f"Indicator {show(self.name)} has an empty category, {listing(empty, 3)}, so the "
                f"cuts on either side of it cannot be told apart. {cure}"
            )
        return levels

    def read(self, data: ChoiceData) -> Answers:
        values, units = self._given(data)
        if self.levels is None:
            numbers = _columns.numbers(values, units) if len(values) else np.zeros(0)
        else:
            numbers = pd.Index(self.levels, dtype=object).get_indexer(values.astype(object))
            if (numbers < 0).any():
                raise DataError(
                    f"Indicator {show(self.name)} holds {listing(values[numbers < 0].unique())} in "
                    f"{units.where(numbers < 0)}, which the fitted data did not. Use one of "
                    f"{listing(self.levels, 12)}, or a blank."
                )
        answers = np.zeros(data.n_units)
        answers[units.of_row] = numbers
        if (varies := numbers != answers[units.of_row]).any():
            raise DataError(
                f"Indicator {show(self.name)} must hold one answer for each {units.noun}, but it "
                f"varies within {units.where(varies)}. Keep one, such as the first."
            )
        return answers, np.bincount(units.of_row, minlength=data.n_units) > 0

    def written(self, data: ChoiceData, answers: Float[np.ndarray, " unit"]) -> ChoiceData:
        """A copy with other answers, as :meth:`read` gives them. What was missing stays so."""
        cells = data._cells
        new = answers[data.unit_of_case[cells.cases.of_row]]
        new = pd.Series(new if self.levels is None else pd.Index(self.levels)[new.astype(int)])
        if self.name in cells.names:
            old = cells.get(self.name)
            new = old.astype(object).mask(self._is_given(old), new).infer_objects()
            if isinstance(old.dtype, pd.CategoricalDtype) and self.levels is not None:
                new = new.astype(old.dtype)
        elif self.levels is not None:
            new = new.astype(pd.CategoricalDtype(self.levels, ordered=True))
        changed = {**cells.changed, self.name: new.rename(self.name)}
        return replace(data, _cells=replace(cells, changed=changed))


def _skipped(codes: list[float]) -> list[int]:
    """Some of the whole numbers that evenly spaced codes pass over."""
    if any(code % 1 for code in codes):
        return []
    whole = [int(code) for code in codes]
    step = int(np.gcd.reduce(np.diff(whole)))
    gaps = (range(low + step, high, step) for low, high in zip(whole, whole[1:], strict=False))
    return [code for gap in gaps for code in gap[:_MOST_CATEGORIES]]
