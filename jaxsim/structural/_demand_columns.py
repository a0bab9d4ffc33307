"""Columns that change pyblp's numbers and not ours, and the words that say so."""

import itertools
import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsim.data import PanelData


def numbered(columns: pd.Index, stem: str) -> list[str]:
    """The columns ``stem0``, ``stem1``, ... up to the first gap."""
    names = (f"{stem}{k}" for k in itertools.count())
    return list(itertools.takewhile(columns.__contains__, names))


def family(columns: pd.Index, stem: str) -> list[str]:
    """Every column named ``stem``, with or without a number."""
    return [name for name in map(str, columns) if re.fullmatch(rf"{re.escape(stem)}\d*", name)]


def as_in_pyblp(columns: pd.Index, stem: str) -> list[str]:
    """The columns that make one of pyblp's fields."""
    return [stem] if stem in columns else numbered(columns, stem)


def quoted(names: Sequence[Hashable], limit: int = 3) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(repr(str(name)) for name in names[:limit]) + more


def as_numbers(frame: pd.DataFrame) -> Float[np.ndarray, "row column"]:
    """A column that the model does not use may hold anything, so what is no number is NaN."""
    return frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def market_of_rows(table: PanelData) -> Int[np.ndarray, " row"]:
    return table.unpad(np.indices(table.observed.shape)[0])


def ignored_in_products(table: PanelData) -> Iterator[str]:
    frame = table.to_frame()
    for name in as_in_pyblp(frame.columns, "nesting_ids"):
        nests = pd.DataFrame({"market": market_of_rows(table), "nest": frame[name].to_numpy(str)})
        # A nest of one product is no nest.
        if nests.duplicated().any():
            yield (
                f"The column {name!r} makes no nests: jaxsim has no nested demand, and these "
                "estimates are of the model without them. If that is the model you want, rename "
                "or drop the column. For closer substitution within groups, rename it and put "
                "its dummies in random."
            )
    for name in as_in_pyblp(frame.columns, "lag_indices"):
        # A row that is its own lag is a first period.
        if (as_numbers(frame[[name]])[:, 0] != np.arange(len(frame))).any():
            yield (
                f"The column {name!r} makes no lags: the moments use the level of unobserved "
                "quality, and not its innovation. If that is the model you want, rename or drop "
                "the column."
            )


def beyond_the_numbering(columns: pd.Index, excluded: Sequence[Hashable]) -> Iterator[str]:
    """The default instruments go on past a gap in their numbers."""
    shared = as_in_pyblp(columns, "demand_instruments")
    if others := [name for name in excluded if name not in shared]:
        yield (
            f"The instruments include {quoted(others)}, which pyblp would leave out because it "
            "counts from demand_instruments0 to the first gap. Choose them with instruments=."
        )


def ignored_ownership(table: PanelData, firms: Int[np.ndarray, " row"], firm: Hashable) -> str:
    """A warning's text, if the frame has an ownership matrix that its firms do not imply."""
    frame, markets = table.to_frame(), market_of_rows(table)
    names = as_in_pyblp(frame.columns, "ownership")
    if len(names) < table.max_periods:
        return ""
    given = as_numbers(frame[names])
    for rows in (np.flatnonzero(markets == k) for k in range(table.n_units)):
        is_shared: Bool[np.ndarray, "product product"] = firms[rows, None] == firms[rows]
        if (given[rows, : len(rows)] != is_shared).any():
            return (
                f"The columns {quoted(names)} are ignored: each firm of {firm!r} maximises the "
                "profit of its own products alone. If that is the conduct you want, fit the "
                "frame without those columns."
            )
    return ""
