"""Find the rows and cases that lack a value, for a user who asks to drop them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsim.errors import DataError

from . import _columns, _frames
from ._messages import listing

Rows = Bool[np.ndarray, " row"]


def names_in(drop_missing: Any) -> list[Hashable]:
    """The option as a list of columns."""
    if isinstance(drop_missing, str):
        return [drop_missing]
    if not isinstance(drop_missing, Iterable):
        raise DataError(
            "drop_missing= takes the columns that must have a value, such as ['cost', 'time'], "
            f"but got {drop_missing!r}."
        )
    return list(drop_missing)


def lacking(frame: pd.DataFrame, names: Iterable[Hashable]) -> Rows:
    """The rows in which one of these columns is missing or infinite."""
    is_lacking = np.zeros(len(frame), dtype=bool)
    for name in names:
        is_lacking |= _columns.lacks_value(_frames.get(frame, name))
    return is_lacking


def lacking_in_wide(
    frame: pd.DataFrame,
    names: Iterable[Hashable],
    varying: Mapping[Any, Mapping[int, Hashable]],
    available: Mapping[int, Hashable],
    opt_out: tuple[int, ...],
) -> Rows:
    """As `lacking`, but an alternative's own columns count only where it is available.

    Those of an opt-out never do.
    """
    is_lacking = np.zeros(len(frame), dtype=bool)
    owned = [pair for sources in varying.values() for pair in sources.items()]
    for name in names:
        own = varying[name].items() if name in varying else [p for p in owned if p[1] == name]
        for position, column in own or [(-1, name)]:
            counts = position not in available or may_count(frame, available[position])
            is_lacking |= lacking(frame, [column]) & counts & (position not in opt_out)
    return is_lacking


def may_count(frame: pd.DataFrame, available: Hashable) -> Rows:
    """The rows that this column does not mark as unavailable."""
    return _columns.truth(_frames.get(frame, available)) != 0


def kept(dropped: Rows, names: list[Hashable]) -> Rows:
    """The other rows, of which there must be some."""
    if dropped.all():
        raise DataError(
            f"drop_missing= leaves nothing, because {listing(names)} lacks a value everywhere. "
            "Check how these columns were read or merged. If an alternative has no such "
            "attribute, list it in opt_out=."
        )
    return ~dropped
