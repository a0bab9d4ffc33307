"""Read a frame with one row for each alternative of each case."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxsim.errors import DataError

from . import _columns, _frames, _units
from ._cases import match_codes
from ._messages import Groups, listing, show, some


def alternative_of_row(frame: pd.DataFrame, name: Hashable | None, cases: Groups) -> pd.Series:
    """The column of alternatives, or else each row's number within its case."""
    if name is not None:
        return _frames.get(frame, name)
    return pd.Series(cases.of_row).groupby(cases.of_row).cumcount().rename("alternative")


def rows_in_order(
    cases: Groups, alternative: Int[np.ndarray, " row"], alternatives: pd.Index, has_persons: bool
) -> Int[np.ndarray, " row"]:
    """The frame's rows, sorted by case and then by alternative."""
    shape = len(cases.labels), len(alternatives)
    if shape[0] * shape[1] > max(10**8, 100 * len(alternative)):
        raise DataError(
            f"Column {show(alternatives.name)} has {shape[1]:,} different alternatives, but a case "
            f"has only {len(alternative) / shape[0]:.1f} on average. Leave alternative= out, which "
            "numbers each case's rows as frame.groupby(case).cumcount() does."
        )
    cell = cases.of_row.astype(np.int64) * shape[1] + alternative
    rows, repeated = np.argsort(cell, kind="stable"), np.zeros(len(cell), dtype=bool)
    repeated[rows[:-1]] = np.diff(cell[rows]) == 0
    if repeated.any():
        hint = "" if has_persons else " If case labels start again for each person, pass person=."
        raise DataError(
            f"A case needs at most one row for each alternative, but column "
            f"{show(alternatives.name)} repeats "
            f"{listing(alternatives[np.unique(alternative[repeated])])} in "
            f"{cases.where(repeated)}. Drop duplicate rows, and check that case= names one "
            f"occasion of choice.{hint}"
        )
    return rows


def read_choice(
    values: pd.Series,
    cases: Groups,
    alternative: Int[np.ndarray, " row"],
    alternatives: pd.Index,
    *,
    is_numbered: bool,
) -> Int[np.ndarray, " case"]:
    """Each case's chosen alternative, from a flag on its row or its label on every row."""
    codes, distinct = pd.factorize(values)
    _columns.require_present(values, codes < 0, cases)
    n_cases = len(cases.labels)
    shared = np.zeros(n_cases, dtype=codes.dtype)
    shared[cases.of_row] = codes
    varies = np.zeros(n_cases, dtype=bool)
    varies[cases.of_row[shared[cases.of_row] != codes]] = True
    known = set(alternatives)
    all_labels = values.dtype.kind != "b" and all(entry in known for entry in distinct)
    all_flags = (_columns.truth(pd.Series(distinct)) >= 0).all()
    # Labels may be 0 and 1 as well. A label is the same on all of a case's rows; a flag is not.
    if all_flags:
        is_label = all_labels and not varies.any() and len(values) > n_cases
    else:
        is_label = all_labels or varies.mean() < 0.5
        _refuse_counts(values, varies, cases)
    if is_label and is_numbered:
        raise DataError(
            f"Column {show(values.name)} seems to name the chosen alternative, and without "
            "alternative= the rows have no names. Pass the column that labels them."
        )
    if is_label:
        matched = match_codes(values, alternatives, cases)
        return _units.one_each(matched, cases, values.name, "chosen alternative")

    chosen = _columns.flags(values, cases)
    counts = np.bincount(cases.of_row[chosen], minlength=n_cases)
    rule = f"Each case needs exactly one chosen alternative, but column {show(values.name)} marks"
    if (counts == 0).any() and len(values) == n_cases:
        raise DataError(
            f"Each case has one row, and column {show(values.name)} says yes or no. A choice needs "
            "a row for each alternative: add one for 'no', with the opposite flag, and list it in "
            "opt_out=. Or fit the rows as they are, with PanelData and PanelProbit."
        )
    if (counts == 0).any():
        raise DataError(
            f"{rule} none in {some('case', cases.labels, counts == 0)}. Check whether a filter "
            "removed their chosen rows. Restore those rows, or drop these cases whole."
        )
    if (counts > 1).any():
        raise DataError(
            f"{rule} several in {some('case', cases.labels, counts > 1)}. Correct them or drop "
            "these cases whole, and check that case= names one occasion of choice. If several "
            "people chose, pass the column as count=."
        )
    choice = np.zeros(n_cases, dtype=np.int64)
    choice[cases.of_row[chosen]] = alternative[chosen]
    return choice


def _refuse_counts(values: pd.Series, varies: Bool[np.ndarray, " case"], cases: Groups) -> None:
    """Refuse numbers that differ between the rows of most cases, and so are no labels."""
    if _columns.is_numeric(values) and varies.mean() >= 0.5:
        numbers = _columns.as_floats(values)
        is_other = (numbers != 0) & (numbers != 1)
        if numbers.min() >= 0 and is_other.mean() > 0.02:
            raise DataError(
                f"Column {show(values.name)} must hold 0/1, True/False or yes/no, but holds "
                f"{listing(np.unique(values[is_other]))} in {cases.where(is_other)}. Recode it. If "
                "it says how many people chose each alternative, pass it as count= in place of "
                "choice=. If it ranks them, use rank=."
            )


def read_counts(
    values: pd.Series,
    cases: Groups,
    alternative: Int[np.ndarray, " row"],
    available: Bool[np.ndarray, "case alternative"],
) -> Int[np.ndarray, "case alternative"]:
    """How many people chose each alternative."""
    given, name = np.zeros(available.shape), show(values.name)
    given[cases.of_row, alternative] = _columns.numbers(values, cases)
    counts = np.round(given)
    faults = [
        (given < 0, "is negative", "If that is a code for no answer, drop these cases whole."),
        (
            # A share times a size is whole only to within single precision.
            np.abs(given - counts) > 1e-6 * np.maximum(counts, 1),
            "is not a whole number",
            "Standard errors need the number of people: multiply shares by it, and round.",
        ),
        (
            (counts > 0) & ~available,
            "counts an unavailable alternative",
            "Correct its availability, or set its count to zero.",
        ),
    ]
    _refuse_first(faults, values.name, cases)
    if not counts.any():
        raise DataError(f"Column {name} is zero in every row. For prediction, leave count= out.")
    return counts.astype(np.int64)


def read_rank(
    values: pd.Series,
    cases: Groups,
    alternative: Int[np.ndarray, " row"],
    available: Bool[np.ndarray, "case alternative"],
) -> Int[np.ndarray, "case alternative"]:
    """Each case ranks some of its available alternatives 1, 2, 3 and so on, and the others 0."""
    rank = np.zeros(available.shape)
    rank[cases.of_row, alternative] = _columns.numbers(values, cases, missing=0.0)
    ordered = np.sort(np.where(rank == 0, np.inf, rank), axis=1)
    ranked = np.isfinite(ordered)
    faults = [
        (
            (rank < 0) | (rank != np.round(rank)),
            "has negative or fractional ranks",
            "Use 1 for the best, and 0 or a missing value for an unranked alternative.",
        ),
        (
            (rank > 0) & ~available,
            "ranks an unavailable alternative",
            "Correct its availability, or leave it unranked.",
        ),
        (~ranked[:, :1], "ranks nothing", "Drop these cases whole."),
        (
            (ordered[:, 1:] == ordered[:, :-1]) & ranked[:, 1:],
            "has tied ranks",
            "Break the ties. Alternatives that tie for last place can be left unranked, with 0.",
        ),
        (
            (ordered != np.arange(1, available.shape[1] + 1)) & ranked,
            "skips a rank",
            "Number each case's ranks 1, 2, 3 and so on, and check for removed rows.",
        ),
    ]
    _refuse_first(faults, values.name, cases)
    return rank.astype(np.int64)


def _refuse_first(faults: list[tuple[np.ndarray, str, str]], name: Hashable, cases: Groups) -> None:
    """Raise the first fault that some case has. Each is its bad cells, its wording and its cure."""
    for bad, fault, cure in faults:
        if bad.any():
            where = some("case", cases.labels, np.asarray(bad.any(axis=1)))
            raise DataError(f"Column {show(name)} {fault} in {where}. {cure}")


def best_of(
    rank: Int[np.ndarray, "case alternative"],
    choice: Int[np.ndarray, " case"] | None,
    cases: pd.Index,
    name: Hashable,
) -> Int[np.ndarray, " case"]:
    """The alternative ranked first, which must be the chosen one if both are given."""
    best = np.argmax(rank == 1, axis=1)
    if choice is not None and (choice != best).any():
        raise DataError(
            f"The chosen alternative does not have rank 1 in column {show(name)} in "
            f"{some('case', cases, choice != best)}. Rank 1 is the best: correct the ranks, or "
            "pass only one of choice= and rank=."
        )
    return best
