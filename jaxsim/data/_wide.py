"""Read a frame with one row for each case."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsim.errors import DataError, did_you_mean

from . import _columns, _frames
from ._messages import Groups, listing, show


def read_alternatives(given: Any) -> tuple[pd.Index, pd.Index]:
    """The sorted labels, and the code of each in the choice column."""
    if isinstance(given, str) or not isinstance(given, Iterable) or not (entries := list(given)):
        raise DataError(
            "alternatives= takes a list of labels, or a dict from each label to its code in the "
            f"choice column, but got {given!r}."
        )
    series = pd.Series(entries, name="alternative")
    if isinstance(dtype := getattr(given, "dtype", None), pd.CategoricalDtype):
        series = series.astype(dtype)
    _, labels = _columns.labels(series, Groups.rows(series.to_frame()))
    codes = pd.Index([given[label] for label in labels]) if isinstance(given, Mapping) else labels
    for listed in (pd.Index(entries), codes):
        if listed.has_duplicates:
            raise DataError(
                f"alternatives= repeats {listing(listed[listed.duplicated()])}. "
                "Give each alternative its own label and code."
            )
    return labels, codes


def case_labels(frame: pd.DataFrame, case: Hashable | None) -> pd.Series:
    """The case column, or else the frame's index, or else the row numbers."""
    if case is not None:
        return _frames.get(frame, case)
    if frame.index.nlevels == 1 and frame.index.is_unique:
        return pd.Series(frame.index, name=frame.index.name or "case")
    return pd.Series(np.arange(len(frame)), name="case")


def require_one_row_each(cases: Groups, has_persons: bool) -> None:
    """Refuse a case with several rows."""
    if len(cases.labels) < len(cases.of_row):
        repeated = np.bincount(cases.of_row)[cases.of_row] > 1
        hint = "" if has_persons else " If the column names the person, pass it as person=."
        raise DataError(
            f"Wide data need one row for each case, but column {show(cases.labels.names[-1])} "
            f"repeats in {cases.where(repeated)}. Drop duplicate rows, or use from_long if each "
            f"row is one alternative.{hint}"
        )


def by_position(
    frame: pd.DataFrame, columns: Any, alternatives: pd.Index, argument: str
) -> dict[int, Hashable]:
    """A dict of columns by label, as one by the alternatives' positions."""
    if not isinstance(columns, Mapping):
        raise DataError(
            f"{argument} takes a dict from alternative to column, such as "
            f"{{{show(alternatives[0])}: 'column'}}, but got {columns!r}."
        )
    position = {label: j for j, label in enumerate(alternatives)}
    unknown = [label for label in columns if label not in position]
    if unknown:
        raise DataError(
            f"{argument} names {listing(unknown)}, but the alternatives are "
            f"{listing(alternatives, 12)}. Use these labels as its keys."
            f"{did_you_mean(unknown[0], alternatives)}"
        )
    return {position[label]: _frames.get(frame, name).name for label, name in columns.items()}


def read_varying(
    frame: pd.DataFrame,
    varying: Any,
    alternatives: pd.Index,
    codes: pd.Index,
    opt_out: tuple[int, ...],
) -> dict[str, dict[int, Hashable]]:
    """For each attribute, the column that holds it for each alternative."""
    if isinstance(varying, Mapping):
        found = {
            name: by_position(frame, columns, alternatives, f"varying[{name!r}]")
            for name, columns in varying.items()
        }
        empty = [name for name, columns in found.items() if not columns]
        if empty:
            raise DataError(f"varying= gives no column for {listing(empty)}. Name at least one.")
        return found
    stems = [varying] if isinstance(varying, str) else varying or ()
    return {stem: _find_columns(frame, stem, alternatives, codes, opt_out) for stem in stems}


def _find_columns(
    frame: pd.DataFrame,
    stem: str,
    alternatives: pd.Index,
    codes: pd.Index,
    opt_out: tuple[int, ...],
) -> dict[int, Hashable]:
    spellings = [
        [pattern.format(stem, suffix) for suffix in suffixes]
        for suffixes in (alternatives, codes)
        for pattern in ("{0}.{1}", "{0}_{1}", "{0}{1}", "{1}.{0}", "{1}_{0}")
    ]
    names = max(spellings, key=lambda names: sum(name in frame.columns for name in names))
    absent = [
        name for j, name in enumerate(names) if name not in frame.columns and j not in opt_out
    ]
    if absent:
        for name in (name for names in spellings for name in names):
            _frames.refuse_title(frame, name)
        raise DataError(
            f"varying= lists {show(stem)}, but the data have no column {listing(absent)}. Name "
            f"the columns with varying={{{stem!r}: {{{show(alternatives[0])}: 'column', ...}}}}, "
            "in which an alternative that is left out gets zero. Or list it in opt_out=."
            f"{did_you_mean(absent[0], [c for c in frame.columns if c not in names])}"
        )
    return {j: name for j, name in enumerate(names) if name in frame.columns}


def read_available(
    frame: pd.DataFrame, columns: Mapping[int, Hashable], n_alternatives: int, cases: Groups
) -> Bool[np.ndarray, "case alternative"]:
    """Availability. An alternative without a column is always available."""
    available = np.ones((len(frame), n_alternatives), dtype=bool)
    for position, name in columns.items():
        available[cases.of_row, position] = _columns.flags(_frames.get(frame, name), cases)
    return available
