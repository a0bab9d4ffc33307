"""Which case and unit each row belongs to, and the checks on choices."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsim.errors import DataError, did_you_mean

from . import _columns, _frames, _times, _units
from ._messages import Groups, listing, show, some, unknown_column


@dataclass(frozen=True, eq=False)
class Cases:
    """Cases in their final order: by unit, then time, then label."""

    groups: Groups
    units: pd.Index
    unit_of_case: Int[np.ndarray, " case"]
    time: Float[np.ndarray, " case"] | None
    time_step: float | None
    has_persons: bool


def find_cases(
    frame: pd.DataFrame,
    case: pd.Series,
    person: Hashable | None,
    time: Hashable | None,
    available: Hashable | None = None,
) -> Cases:
    """Group a frame's rows into cases, and the cases into units."""
    rows = Groups.rows(frame)
    case_of_row, cases = _columns.labels(case, rows)
    units, unit_of_case = cases, np.arange(len(cases))
    if person is not None:
        unit_of_row, units = _columns.labels(_frames.get(frame, person), rows)
        case_of_row, pairs = pd.factorize(unit_of_row * len(cases) + case_of_row, sort=True)
        unit_of_case, label_of_case = np.divmod(np.asarray(pairs), len(cases))
        if len(pairs) == len(cases):
            cases = cases[label_of_case]
        else:
            cases = pd.MultiIndex.from_arrays([units[unit_of_case], cases[label_of_case]])
    groups = Groups("case", cases, case_of_row)
    when = step = None
    if time is not None:
        told = telling_rows(frame, time, available, groups)
        values, timed = _frames.get(frame, time).loc[told], groups.among(told)
        period_of_row, _, clock = _times.times(values, timed)
        period = _units.one_each(period_of_row, timed, time, "time")
        order = np.lexsort((period, unit_of_case))
        groups = Groups("case", cases[order], np.argsort(order)[case_of_row])
        when, step = clock.ticks[period[order]], clock.step
    return Cases(groups, units, unit_of_case, when, step, person is not None)


def telling_rows(
    frame: pd.DataFrame, name: Hashable, available: Hashable | None, cases: Groups
) -> Bool[np.ndarray, " row"]:
    """Every row but the unavailable ones in which this column holds NaN or other filler."""
    values = _frames.get(frame, name)
    if available is None:
        return np.ones(len(frame), dtype=bool)
    offered = _columns.flags(_frames.get(frame, available), cases)
    # A case with nothing on offer keeps its rows, so that an error can name it.
    is_bare = np.bincount(cases.of_row, offered)[cases.of_row] == 0
    return offered | is_bare | ~_columns.is_filler(values)


@dataclass(frozen=True, eq=False)
class Cells:
    """The frame seen as one row for each available alternative, sorted by case and alternative.

    A wide frame stays wide: only a column that is asked for is stacked.
    """

    frame: pd.DataFrame
    alternatives: pd.Index
    cases: Groups
    alternative: Int[np.ndarray, " cell"]
    row: Int[np.ndarray, " cell"]
    varying: Mapping[str, Mapping[int, Hashable]] = field(default_factory=dict)
    changed: Mapping[Hashable, pd.Series] = field(default_factory=dict)
    """Columns, with one value for each cell, that stand in place of the frame's."""
    opt_out: tuple[int, ...] = ()
    """The alternatives in which an attribute may be blank."""

    @property
    def names(self) -> list[Hashable]:
        """Everything that `get` knows."""
        known = [*self.varying, *self.frame.columns, self.alternatives.name, *self.changed]
        return list(dict.fromkeys(known))

    def get(self, name: Hashable) -> pd.Series:
        """A column's value in each cell."""
        if isinstance(name, Hashable) and name in self.changed:
            return self.changed[name]
        if isinstance(name, str) and name in self.varying:
            return self._stack(name)
        if isinstance(name, Hashable) and name not in self.frame.columns:
            if name != self.alternatives.name:
                _frames.refuse_title(self.frame, name)
                raise unknown_column(name, self.names)
            categories = pd.Categorical.from_codes(self.alternative, categories=self.alternatives)
            return pd.Series(categories, name=name)
        column = _frames.get(self.frame, name)
        return pd.Series(column.array.take(self.row), name=name, dtype=column.dtype, copy=False)

    def take(self, cells: Int[np.ndarray, " taken"] | slice, cases: Groups) -> "Cells":
        """Some of the cells, as those of other cases."""
        changed = {name: x.iloc[cells].reset_index(drop=True) for name, x in self.changed.items()}
        alternative, row = self.alternative[cells], self.row[cells]
        return replace(self, cases=cases, alternative=alternative, row=row, changed=changed)

    @property
    def may_be_blank(self) -> bool:
        return bool(self.opt_out) or any(map(self._left_out, self.varying))

    def _left_out(self, name: Hashable) -> list[int]:
        """The alternatives for which a wide frame has no column of this attribute."""
        if not (isinstance(name, str) and name in self.varying):
            return []
        return [j for j in range(len(self.alternatives)) if j not in self.varying[name]]

    def blank(self, name: Hashable) -> Bool[np.ndarray, " cell"]:
        """The cells of an alternative that does not have this attribute."""
        excused = [*self.opt_out, *self._left_out(name)]
        if not excused or name not in self.names:
            return np.zeros(len(self.row), dtype=bool)
        return np.isin(self.alternative, excused) & _columns.lacks_value(self.get(name))

    def filled(self, name: Hashable) -> tuple[pd.Series, Groups]:
        """A column in the cells where it is not blank, and their cases."""
        values, has_value = self.get(name), ~self.blank(name)
        self.refuse_blank_alternatives(values)
        if has_value.all():
            return values, self.cases
        return _columns.without_gaps(values[has_value]), self.cases.among(has_value)

    def of_units(self, name: Hashable, units: Groups) -> tuple[pd.Series, Groups]:
        """A column that describes the units, less the blanks of those that have it elsewhere."""
        values, blank = self.get(name), self.blank(name)
        if not blank.any():
            return values, units
        told = ~(blank & np.isin(units.of_row, units.of_row[~blank]))
        return values.loc[told], units.among(told)

    def with_blanks(self, new: pd.Series) -> pd.Series:
        """New values of a column, which are blank where the present ones are."""
        if not (blank := self.blank(new.name)).any():
            return new
        is_same = new.to_numpy()[~blank] == self.get(new.name).to_numpy()[~blank]
        is_given = ~_columns.lacks_value(new) & (new != 0).to_numpy()
        if is_same.all() and is_given[blank].any():
            raise DataError(
                f"Column {show(new.name)} is blank in the only cells that would change, and an "
                "opt-out's blank stays blank. To give it a value, build the data from a new frame."
            )
        return new.mask(blank)

    def refuse_blank_alternatives(self, values: pd.Series) -> None:
        """Refuse a column that some alternatives never have, unless they are opt-outs."""
        if values.hasnans or not _columns.is_numeric(values):
            lacks, n = _columns.lacks_value(values), len(self.alternatives)
            has_none = np.bincount(self.alternative[~lacks], minlength=n) == 0
            is_seen = np.bincount(self.alternative, minlength=n) > 0
            excused = np.isin(np.arange(n), [*self.opt_out, *self._left_out(values.name)])
            if not lacks.all():
                positions = np.flatnonzero(has_none & is_seen & ~excused)
                is_elsewhere = (lacks & ~(has_none | excused)[self.alternative]).any()
                if len(positions) and is_elsewhere and self._are_numbered():
                    raise DataError(
                        f"Column {show(values.name)} is missing in {self.cases.where(lacks)}, in "
                        "rows of different numbers. If those are an opt-out's, label the rows in "
                        "a column, pass it as alternative=, and list the label in opt_out=."
                    )
                self._refuse_blank(values.name, positions)

    def _are_numbered(self) -> bool:
        """Whether the alternatives are only the places of a case's rows."""
        is_long = len(np.unique(self.row)) == len(self.row)
        return is_long and self.alternatives.name not in self.frame.columns

    def _refuse_blank(self, name: Hashable, positions: Sequence[int] | np.ndarray) -> None:
        if len(positions):
            labels = self.alternatives[[*self.opt_out, *positions]]
            raise DataError(
                f"Column {show(name)} is missing in every row of the alternative "
                f"{listing(self.alternatives[positions])}. If that is an opt-out, which has no "
                f"such attribute, build the data with opt_out=[{listing(labels, len(labels))}]. "
                "Otherwise fill the values in."
            )

    def _stack(self, name: str) -> pd.Series:
        sources = {j: self.frame[column] for j, column in self.varying[name].items()}
        numeric = any(_columns.is_numeric(s) and s.notna().any() for s in sources.values())
        stacked = np.zeros(len(self.row)) if numeric else np.full(len(self.row), None)
        stacked[np.isin(self.alternative, self.opt_out)] = np.nan if numeric else None
        for position, source in sources.items():
            here = self.alternative == position
            values = source.iloc[self.row[here]]
            if numeric:
                if position in self.opt_out:
                    has_value = ~_columns.lacks_value(values)
                    here[here], values = has_value, values[has_value].infer_objects()
                elif here.any() and values.isna().all():
                    self._refuse_blank(source.name, [position])
                if here.any():
                    stacked[here] = _columns.numbers(values, self.cases.among(here))
            else:
                if len(sources) < len(self.alternatives):
                    _columns.refuse_numbers_as_text(values, self.cases.among(here))
                stacked[here] = values.to_numpy(dtype=object)
        is_whole = numeric and all(source.dtype.kind in "iu" for source in sources.values())
        if is_whole and not np.isnan(stacked).any():
            return pd.Series(stacked.astype(np.int64), name=name)
        series = pd.Series(stacked, name=name)
        dtype, *others = [s.dtype for s in sources.values() if s.notna().any()] or [None]
        if isinstance(dtype, pd.CategoricalDtype) and all(other == dtype for other in others):
            return series.astype(dtype)
        return series


def as_list(labels: Hashable | Iterable[Hashable]) -> list[Hashable]:
    """An option that takes no label, one or several."""
    if isinstance(labels, Iterable) and not isinstance(labels, str):
        return list(labels)
    return [] if labels is None else [labels]


def opt_out_positions(listed: list[Hashable], alternatives: pd.Index) -> tuple[int, ...]:
    """Where the alternatives that `opt_out=` lists stand among all."""
    labels = alternatives.tolist()
    if unknown := [label for label in listed if label not in labels]:
        raise DataError(
            f"opt_out= names {listing(unknown)}, but the alternatives are "
            f"{listing(alternatives, 12)}.{did_you_mean(unknown[0], alternatives)}"
        )
    return tuple(sorted({labels.index(label) for label in listed}))


def match_codes(values: pd.Series, codes: pd.Index, groups: Groups) -> Int[np.ndarray, " row"]:
    """The position of each row's chosen alternative, from its label or code."""
    entry_of_row, distinct = pd.factorize(values)
    _columns.require_present(values, entry_of_row < 0, groups)
    position = {code: j for j, code in enumerate(codes)}
    matched = np.array([position.get(entry, -1) for entry in distinct], dtype=np.int64)[
        entry_of_row
    ]
    if (matched < 0).any():
        unknown = values[matched < 0].unique()
        raise DataError(
            f"Column {show(values.name)} holds {listing(unknown)} in "
            f"{groups.where(matched < 0)}, which matches no alternative ({listing(codes, 12)}). "
            "If it marks an unknown choice, drop these cases. Otherwise recode it, or correct "
            f"the alternatives.{did_you_mean(unknown[0], codes)}"
        )
    return matched


def check_available(
    available: Bool[np.ndarray, "case alternative"],
    choice: Int[np.ndarray, " case"] | None,
    cases: pd.Index,
    alternatives: pd.Index,
    name: Hashable = None,
) -> None:
    """Every case offers something, and what was chosen was on offer."""
    if choice is not None:
        if len(alternatives) < 2:
            raise DataError(
                f"A choice needs at least two alternatives, but the only one is "
                f"{listing(alternatives)}. Include the alternatives that were not chosen."
            )
        bad = ~available[np.arange(len(cases)), choice]
        if bad.any():
            column = "" if name is None else f" of column {show(name)}"
            raise DataError(
                f"The chosen alternative ({listing(alternatives[np.unique(choice[bad])])})"
                f"{column} is "
                f"unavailable, or has no row, in {some('case', cases, bad)}. "
                "Correct its availability, or drop these cases whole."
            )
    empty = ~np.asarray(available.any(axis=1))
    if empty.any():
        raise DataError(
            f"No alternative is available in {some('case', cases, empty)}. "
            "Correct their availability, or drop these cases whole."
        )
