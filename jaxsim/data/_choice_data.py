"""Choices among alternatives, checked once and held as arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxsim.errors import DataError, spell_checked

from . import _clusters, _columns, _frames, _incomplete, _long, _units, _wide
from ._cases import (
    Cases,
    Cells,
    as_list,
    check_available,
    find_cases,
    match_codes,
    opt_out_positions,
    telling_rows,
)
from ._columns import frozen
from ._messages import Groups, listing


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChoiceData:
    """Choices among alternatives. Build one with `from_long` or `from_wide`.

    Attributes
    ----------
    alternatives
        The sorted labels. A categorical column keeps its own order.
    units
        The persons, or the cases when there is no person column.
    cases
        Ordered by unit, then time, then label. When labels repeat across persons, a case is
        the pair (person, label).
    has_persons
        Whether the units are persons.
    unit_of_case
        Position in `units` of each case's unit. It never decreases.
    available
        Whether each alternative is on offer in each case.
    choice
        Position in `alternatives` of each case's choice, or None without a choice column.
    counts
        How many people chose each alternative, or None without a count column.
    rank
        1 for the best alternative and 0 for an unranked one, or None without a rank column.
    time
        Each case's time. Dates count in years, months or the like.
    time_step
        The days in one unit of `time`, or None unless the times are dates or periods.
    weights
        One for each unit, never rescaled. With `counts`, a case's is times its number of people.
    """

    alternatives: pd.Index
    units: pd.Index
    cases: pd.Index
    has_persons: bool
    unit_of_case: Int[np.ndarray, " case"]
    available: Bool[np.ndarray, "case alternative"]
    choice: Int[np.ndarray, " case"] | None
    rank: Int[np.ndarray, "case alternative"] | None
    time: Float[np.ndarray, " case"] | None
    time_step: float | None
    weights: Float[np.ndarray, " unit"]
    _cells: Cells
    _slots: Bool[np.ndarray, "unit slot"]
    _outcome_columns: tuple[Hashable | None, Hashable | None]
    counts: Int[np.ndarray, "case alternative"] | None = None
    _frequencies: Int[np.ndarray, " unit"] | None = None

    @classmethod
    @spell_checked
    def from_long(
        cls,
        frame: Any,
        *,
        case: Hashable,
        alternative: Hashable | None = None,
        choice: Hashable | None = None,
        rank: Hashable | None = None,
        person: Hashable | None = None,
        time: Hashable | None = None,
        available: Hashable | None = None,
        weight: Hashable | None = None,
        drop_missing: Iterable[Hashable] = (),
        opt_out: Iterable[Hashable] = (),
        count: Hashable | None = None,
    ) -> "ChoiceData":
        """Read a frame with one row for each alternative of each case.

        Parameters
        ----------
        frame
            A pandas or Polars frame, or a dict of columns. It is copied.
        case, alternative
            The columns that label the occasion of choice and the thing on offer. Without
            ``alternative``, a case's rows are numbered from zero in the frame's order.
        choice
            A column of 0/1, booleans or yes/no, or the chosen label on each of the case's rows.
        rank
            A column with 1 for the best alternative, and 0 or a missing value if unranked.
        person
            The column that labels the decision maker, who is then the unit.
        time
            The column that orders a person's cases.
        available
            A column of 0/1, booleans or yes/no. An alternative without a row is unavailable too.
        weight
            A column that is constant within each unit.
        drop_missing
            Columns. A case is dropped whole if one of them is missing or infinite on an
            available row.
        opt_out
            Alternatives, such as "neither", in which a blank attribute adds nothing to utility.
        count
            In place of ``choice``: a column with the number of independent people who chose each
            alternative.
        """
        if count is not None:
            _require_alone(choice=choice, rank=rank, person=person)
        needed, opt_out = _incomplete.names_in(drop_missing), as_list(opt_out)
        frame = _frames.own_frame(frame, keep_types=bool(needed))
        if needed:
            groups = find_cases(frame, _frames.get(frame, case), person, None).groups
            of_row, roles = groups.of_row, (choice, rank, count, time, available)
            is_opt_out = _long.alternative_of_row(frame, alternative, groups).isin(opt_out)
            lacks = _incomplete.lacking(frame, needed) & ~is_opt_out.to_numpy()
            lacks |= _incomplete.lacking(frame, (name for name in needed if name in roles))
            lacks &= available is None or _incomplete.may_count(frame, available)
            frame = frame.loc[_incomplete.kept(np.isin(of_row, of_row[lacks]), needed)]
        cases = find_cases(frame, _frames.get(frame, case), person, time, available)
        groups = cases.groups
        position, labels = _columns.labels(
            _long.alternative_of_row(frame, alternative, groups), groups
        )
        rows = _long.rows_in_order(groups, position, labels, cases.has_persons)
        if available is not None:
            rows = rows[_columns.flags(_frames.get(frame, available), groups)[rows]]
        in_case, in_alternative = groups.of_row[rows], position[rows].astype(np.int64)
        offered = np.zeros((len(groups.labels), len(labels)), dtype=bool)
        offered[in_case, in_alternative] = True

        def told(name: Hashable) -> tuple[pd.Series, Groups, Int[np.ndarray, " row"]]:
            rows = telling_rows(frame, name, available, groups)
            return _frames.get(frame, name).loc[rows], groups.among(rows), position[rows]

        chosen = ranks = counts = None
        if count is not None:
            counts = _long.read_counts(*told(count), offered)
        if choice is not None:
            chosen = _long.read_choice(*told(choice), labels, is_numbered=alternative is None)
        if rank is not None:
            ranks = _long.read_rank(*told(rank), offered)
            chosen = _long.best_of(ranks, chosen, groups.labels, rank)
        by_case = Groups("case", groups.labels, in_case.astype(np.int64))
        excused = opt_out_positions(opt_out, labels)
        cells = Cells(frame, labels, by_case, in_alternative, rows, opt_out=excused)
        outcomes = count if choice is None else choice, rank
        data = cls._assemble(cases, cells, offered, chosen, ranks, weight, outcomes)
        if counts is None:
            return data
        return replace(
            data, counts=frozen(counts), weights=frozen(data.weights * counts.sum(axis=1))
        )

    @classmethod
    @spell_checked
    def from_wide(
        cls,
        frame: Any,
        *,
        alternatives: Iterable[Any] | Mapping[Any, Any],
        varying: Iterable[str] | Mapping[str, Mapping[Any, Hashable]],
        choice: Hashable | None = None,
        case: Hashable | None = None,
        person: Hashable | None = None,
        time: Hashable | None = None,
        available: Mapping[Any, Hashable] | None = None,
        weight: Hashable | None = None,
        drop_missing: Iterable[Hashable] = (),
        opt_out: Iterable[Hashable] = (),
    ) -> "ChoiceData":
        """Read a frame with one row for each case.

        Parameters
        ----------
        frame
            A pandas or Polars frame, or a dict of columns. It is copied.
        alternatives
            The labels, or a dict from each label to its code in the choice column.
        varying
            Attributes of the alternatives: ``{"time": {"car": "CAR_TT", ...}}``, or ``["time"]``
            for columns like ``time.car``. An alternative that a dict leaves out gets zero, or a
            blank if the attribute is text.
        choice
            The column with the chosen alternative's label or code.
        case
            The column that labels the cases. The frame's index serves by default.
        person, time, weight, opt_out
            As in `from_long`.
        available
            A dict from label to a column of flags. Other alternatives are always available.
        drop_missing
            Columns, or names in ``varying``. A case is dropped if one of them is missing or
            infinite, unless the value belongs to an unavailable alternative.
        """
        needed = _incomplete.names_in(drop_missing)
        frame = _frames.own_frame(frame, keep_types=bool(needed))
        labels, codes = _wide.read_alternatives(alternatives)
        excused = opt_out_positions(as_list(opt_out), labels)
        sources = _wide.read_varying(frame, varying, labels, codes, excused)
        flags = _wide.by_position(
            frame, {} if available is None else available, labels, "available="
        )
        case_of_row = _wide.case_labels(frame, case)
        if needed:
            kept = _incomplete.kept(
                _incomplete.lacking_in_wide(frame, needed, sources, flags, excused), needed
            )
            frame, case_of_row = frame.loc[kept], case_of_row.loc[kept]
        cases = find_cases(frame, case_of_row, person, time)
        groups = cases.groups
        _wide.require_one_row_each(groups, cases.has_persons)
        row_of_case = np.argsort(groups.of_row)
        offered = _wide.read_available(frame, flags, len(labels), groups)
        chosen = None
        if choice is not None:
            chosen = match_codes(_frames.get(frame, choice), codes, groups)[row_of_case]
        in_case, in_alternative = np.nonzero(offered)
        by_case = Groups("case", groups.labels, in_case)
        cells = Cells(
            frame, labels, by_case, in_alternative, row_of_case[in_case], sources, opt_out=excused
        )
        return cls._assemble(cases, cells, offered, chosen, None, weight, (choice, None))

    @classmethod
    def _assemble(
        cls,
        cases: Cases,
        cells: Cells,
        available: Bool[np.ndarray, "case alternative"],
        choice: Int[np.ndarray, " case"] | None,
        rank: Int[np.ndarray, "case alternative"] | None,
        weight: Hashable | None,
        outcome_columns: tuple[Hashable | None, Hashable | None],
    ) -> "ChoiceData":
        check_available(
            available, choice, cases.groups.labels, cells.alternatives, outcome_columns[0]
        )
        units = _cells_by_unit(cells, cases.units, cases.unit_of_case, cases.has_persons)
        weighed = (None, units) if weight is None else cells.of_units(weight, units)
        return cls(
            alternatives=cells.alternatives,
            units=cases.units,
            cases=cases.groups.labels,
            has_persons=cases.has_persons,
            unit_of_case=frozen(cases.unit_of_case),
            available=frozen(available),
            choice=None if choice is None else frozen(choice),
            rank=None if rank is None else frozen(rank),
            time=None if cases.time is None else frozen(cases.time),
            time_step=cases.time_step,
            weights=frozen(_units.weights(*weighed)),
            _cells=cells,
            _slots=_units.occupied(cases.unit_of_case),
            _outcome_columns=outcome_columns,
        )

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return len(self.units)

    @property
    def n_cases(self) -> int:
        """The number of cases."""
        return len(self.cases)

    @property
    def max_cases(self) -> int:
        """The most cases that any unit has."""
        return self._slots.shape[1]

    def pad(
        self, values: Shaped[np.ndarray, "case *rest"], fill: Any = 0
    ) -> Shaped[np.ndarray, "unit slot *rest"]:
        """Group values by unit: each unit's cases first, then `fill`."""
        values = np.asarray(values)
        if values.shape[:1] != (self.n_cases,):
            raise ValueError(
                f"Expected one entry for each of {self.n_cases} cases, not shape {values.shape}."
            )
        return _units.pad(values, self._slots, fill)

    def unpad(
        self, values: Shaped[np.ndarray, "unit slot *rest"]
    ) -> Shaped[np.ndarray, "case *rest"]:
        """The inverse of `pad`."""
        return np.asarray(values)[self._slots]

    def with_columns(
        self, columns: Mapping[Any, Shaped[np.ndarray, "case alternative"]]
    ) -> "ChoiceData":
        """A copy with these columns added or replaced. Each broadcasts to cases by alternatives.

        An attribute that is blank in an opt-out stays blank there.
        """
        changed = dict(self._cells.changed)
        for name, values in columns.items():
            cells = np.broadcast_to(values, self.available.shape)[self.available]
            changed[name] = self._cells.with_blanks(pd.Series(cells, name=name))
        return replace(self, _cells=replace(self._cells, changed=changed))

    def with_outcomes(
        self,
        choice: Int[np.ndarray, " case"],
        rank: Int[np.ndarray, "case alternative"] | None = None,
    ) -> "ChoiceData":
        """A copy with other choices, as positions in `alternatives`, and perhaps other ranks."""
        if self.counts is not None:
            raise DataError("These data count their choices. Build them anew with other counts.")
        check_available(self.available, choice, self.cases, self.alternatives)
        chosen = choice[:, None] == np.arange(len(self.alternatives))
        choice_column, rank_column = self._outcome_columns
        columns: dict[Any, np.ndarray] = {}
        if choice_column is None:
            columns["chosen"] = chosen
        else:
            columns[choice_column] = self._coded(chosen)
        if rank_column is not None:
            columns[rank_column] = chosen.astype(int) if rank is None else rank
        ranks = None if rank is None else frozen(rank)
        return replace(self.with_columns(columns), choice=frozen(choice), rank=ranks)

    def _coded(self, chosen: Bool[np.ndarray, "case alternative"]) -> np.ndarray:
        """Other choices, written as the choice column writes its own: as flags, or as labels."""
        assert self.choice is not None
        values = self.values(self._outcome_columns[0])[0]
        own = values[np.arange(self.n_cases), self.choice]
        unchosen = values[self.available & (values != own[:, None])]
        if len(unchosen):
            return np.append(unchosen[:1], own[:1])[chosen.astype(int)]
        codes = self.alternatives.to_numpy(dtype=object, copy=True)
        codes[self.choice] = own
        return pd.Series(codes[chosen.argmax(axis=1)]).infer_objects().to_numpy()[:, None]

    def exploded(self) -> "ChoiceData":
        """Each ranking as successive choices among the alternatives that are left, in one unit.

        A case's label gains the stage of the choice, from one, which is also the column
        ``"stage"`` unless the data have one of that name. The choice of the only alternative left
        says nothing, and is left out.
        """
        if self.rank is None:
            raise DataError("Only rankings can be exploded. Pass rank= when you build the data.")
        n_stages = np.minimum(self.rank.max(axis=1), self.available.sum(axis=1) - 1).clip(min=1)
        case, stage = np.nonzero(np.arange(n_stages.max()) < n_stages[:, None])
        rank, stage = self.rank[case], stage[:, None] + 1
        outer = (self.cases[case].get_level_values(k) for k in range(self.cases.nlevels))
        labels = pd.MultiIndex.from_arrays([*outer, pd.Index(stage[:, 0], name="stage")])
        repeated = replace(
            self._taken(case, labels, self.available[case]),
            has_persons=True,
            unit_of_case=frozen(self.unit_of_case[case]),
            choice=(rank == 1).argmax(axis=1),
            time=None if self.time is None else frozen(self.time[case]),
            _slots=_units.occupied(self.unit_of_case[case]),
            _outcome_columns=(self._outcome_columns[0], None),
        ).with_outcomes((rank == stage).argmax(axis=1))
        staged = repeated.with_columns({} if "stage" in self._cells.names else {"stage": stage})
        is_left = staged.available & ((rank == 0) | (rank >= stage))
        return staged._taken(np.arange(len(case)), labels, is_left)

    def _taken(
        self,
        case: Int[np.ndarray, " taken"],
        labels: pd.Index,
        available: Bool[np.ndarray, "taken alternative"],
    ) -> "ChoiceData":
        """With these cases' cells. The caller mends their units and outcomes."""
        cell_of = np.cumsum(self.available).reshape(self.available.shape) - 1
        by_case = Groups("case", labels, np.nonzero(available)[0])
        cells = self._cells.take(cell_of[case][available], by_case)
        return replace(self, cases=labels, available=frozen(available), _cells=cells)

    def to_frame(self) -> pd.DataFrame:
        """Every column, with a row for each available alternative of each case."""
        names = [name for name in self._cells.names if name is not None]
        return pd.DataFrame({name: self._cells.get(name) for name in names})

    def values(self, name: Hashable) -> tuple[Shaped[np.ndarray, "case alternative"], np.ndarray]:
        """A column of any type, as `with_columns` takes it, and where it has a value."""
        cells = np.asarray(self._cells.get(name))
        values = np.full(self.available.shape, cells[0], dtype=cells.dtype)
        values[self.available] = cells
        has_value = self.available.copy()
        has_value[self.available] = ~self._cells.blank(name)
        return values, has_value

    def levels(self, name: Hashable) -> list[Any]:
        """A column's distinct values, in the order of a formula's dummies."""
        return _columns.labels(*self._cells.filled(name))[1].tolist()

    def column(self, name: Hashable) -> Float[np.ndarray, "case alternative"]:
        """A numeric column, zero where the alternative is unavailable or the attribute blank."""
        cells, values = np.zeros(len(self._cells.row)), np.zeros(self.available.shape)
        cells[~self._cells.blank(name)] = _columns.numbers(*self._cells.filled(name))
        values[self.available] = cells
        return values

    def cluster_codes(self, column: Any) -> Int[np.ndarray, " unit"]:
        """Each unit's cluster, numbered from zero in the order of the sorted labels."""
        units = _cells_by_unit(self._cells, self.units, self.unit_of_case, self.has_persons)
        if np.ndim(column) == 0:
            return _clusters.of_rows(*self._cells.of_units(column, units))
        return _clusters.of_table(column, self._cells, self._cells.row, units)

    def __repr__(self) -> str:
        parts = [f"{self.n_cases:,} cases"]
        if self.has_persons:
            parts.append(f"{self.n_units:,} persons with up to {self.max_cases:,} each")
        parts.append(f"{len(self.alternatives):,} alternatives [{listing(self.alternatives, 8)}]")
        if self.rank is not None:
            parts.append("ranked")
        people = 1 if self.counts is None else self.counts.sum(axis=1)
        if self.counts is not None:
            parts.append(f"{self.counts.sum():,} choices counted")
        elif self.choice is None:
            parts.append("no choices")
        if (self.weights != people).any():
            parts.append("weighted")
        return f"ChoiceData({', '.join(parts)})"


def _require_alone(**columns: Hashable | None) -> None:
    if given := [name for name, column in columns.items() if column is not None]:
        raise DataError(
            f"count= says how many independent people chose each alternative, so it cannot go "
            f"with {given[0]}=. Leave that out."
        )


def _cells_by_unit(
    cells: Cells, units: pd.Index, unit_of_case: Int[np.ndarray, " case"], has_persons: bool
) -> Groups:
    return Groups("person" if has_persons else "case", units, unit_of_case[cells.cases.of_row])
