"""Pieces of error messages, in the user's own labels."""

import difflib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxsim.errors import DataError


def show(label: Any) -> str:
    """A label as its owner would type it."""
    if isinstance(label, tuple):
        return f"({', '.join(show(part) for part in label)})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def listing(labels: Any, limit: int = 5) -> str:
    """The first few of a sequence of labels."""
    shown = ", ".join(show(label) for label in labels[:limit])
    return shown + (", ..." if len(labels) > limit else "")


def some(noun: str, labels: pd.Index, bad: Bool[np.ndarray, " label"]) -> str:
    """Such as "3 of 1,200 cases (case 17, 204, 951)"."""
    return f"{np.count_nonzero(bad):,} of {len(labels):,} {noun}s ({noun} {listing(labels[bad])})"


@dataclass(frozen=True, eq=False)
class Groups:
    """The case or unit that each row belongs to."""

    noun: str
    labels: pd.Index
    of_row: Int[np.ndarray, " row"]

    @classmethod
    def rows(cls, frame: pd.DataFrame) -> "Groups":
        """Each row by itself, under the frame's index."""
        return cls("row", frame.index, np.arange(len(frame)))

    def where(self, bad_rows: Bool[np.ndarray, " row"]) -> str:
        """Name the groups that hold these rows."""
        bad = np.zeros(len(self.labels), dtype=bool)
        bad[self.of_row[bad_rows]] = True
        return some(self.noun, self.labels, bad)


def unknown_column(name: Any, known: Iterable[Hashable]) -> DataError:
    """The error for a name that is not a column, with the nearest ones that are."""
    known = list(known)
    folded = {str(column).strip().casefold(): column for column in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=3)
    if near:
        advice = f"Did you mean {' or '.join(show(folded[key]) for key in near)}?"
    else:
        advice = f"Its columns are {listing(known, 30)}."
    if len(known) == 1 and any(mark in str(known[0]) for mark in ";\t,|"):
        advice = (
            f"Its only column is {show(known[0])}, so the file was read with the wrong "
            "separator. Pass sep= to pandas.read_csv."
        )
    elif sum(str(column).startswith("Unnamed: ") for column in known) > len(known) / 2:
        advice += " If the file has a title above its header, pass skiprows= when reading it."
    return DataError(f"The data have no column {show(name)}. {advice}")
