"""Take in a user's table, of whatever library, and find its columns."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsim.errors import DataError

from ._columns import without_gaps
from ._messages import listing, show, title_hint, unknown_column

_MOST_TITLE_ROWS = 20


def as_pandas(data: Any) -> Any:
    """A Polars or Arrow table as a pandas frame, and anything else as it is."""
    if type(data).__name__ == "LazyFrame":
        raise DataError("The data are a LazyFrame. Call its collect() first.")
    if not type(data).__module__.startswith(("polars", "pyarrow")) or not hasattr(data, "columns"):
        return data
    names = getattr(data, "column_names", data.columns)
    return pd.DataFrame({name: _foreign_column(data[name]) for name in names})


def private(data: Any) -> Any:
    """Data that later edits of the user's own cannot reach. A foreign table becomes pandas."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray):
        return data.copy()
    if type(data) is dict:
        return {name: private(values) for name, values in data.items()}
    return type(data)(map(private, data)) if type(data) in (list, tuple) else data


def _foreign_column(column: Any) -> Any:
    if type(column).__module__.startswith("pyarrow"):
        return column.to_pandas()
    # A Polars Enum carries an order, as a pandas categorical does.
    dtype: Any = getattr(column, "dtype", None)
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(np.asarray(column), categories=list(dtype.categories))
    return np.asarray(column)


def own_frame(frame: Any, *, keep_types: bool = False) -> pd.DataFrame:
    """A private copy of a table without its empty rows. Named index levels are columns too."""
    table = _copied(as_pandas(frame))
    if len(table) == 0:
        raise DataError("The frame has no rows. Check whether a filter or a merge removed them.")
    require_columns(table)
    table = with_index_levels(table)
    return without_empty_rows(table, keep_types=keep_types)


def without_empty_rows(
    table: pd.DataFrame, *, keep_types: bool = False, only_last: bool = False
) -> pd.DataFrame:
    """Such rows turn integers into floats, and that too is undone unless `keep_types`."""
    empty = _empty_rows(table)
    if only_last:
        empty = np.logical_and.accumulate(empty[::-1])[::-1]
    if not empty.any():
        return table
    if empty.all():
        raise DataError(
            "Every row of the frame is empty. Check how it was read or merged."
            + title_hint(table.columns)
        )
    table = table.loc[~empty]
    return table if keep_types else table.apply(without_gaps)


def _copied(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame.copy()
    if not (isinstance(frame, Mapping) or hasattr(frame, "columns")):
        raise DataError(
            f"The data must be a DataFrame or a dict of columns, not {type(frame).__name__}. "
            "Read a file with pandas.read_csv first."
        )
    if not isinstance(frame, Mapping):
        frame = {name: np.asarray(frame[name]) for name in frame.columns}
    try:
        return pd.DataFrame(dict(frame), copy=True)
    except ValueError as error:
        raise DataError(f"The columns do not make a table: {error}.") from None


def with_index_levels(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a column for each named level of its index."""
    for position, level in enumerate(table.index.names):
        if level is not None and level not in table.columns:
            levels = pd.Series(table.index.get_level_values(position), table.index, name=level)
            table = pd.concat([table, levels], axis=1)
    return table


def require_columns(table: pd.DataFrame) -> None:
    """Refuse a header that repeats a name, or that was never split."""
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise DataError(
            f"The frame has more than one column named {listing(repeated)}. "
            "Rename or drop the extra ones."
        )
    if table.shape[1] != 1 or len(table) == 0:
        return
    header, first = str(table.columns[0]), str(table.iloc[0, 0])
    for mark in ";\t|, ":
        # A comma or a space may well belong to a name, but then not to the values too.
        if mark in header and (mark not in ", " or first.count(mark) >= header.count(mark)):
            raise DataError(
                f"The only column is {show(header)}, so the file was read with the wrong "
                f"separator. Pass sep={mark!r} to pandas.read_csv."
            )


def _empty_rows(table: pd.DataFrame) -> Bool[np.ndarray, " row"]:
    empty = np.ones(len(table), dtype=bool)
    for _, values in table.items():
        rows, cells = np.flatnonzero(empty), values[empty]
        is_blank = cells.isna().to_numpy()
        if values.dtype == object or isinstance(values.dtype, pd.StringDtype):
            is_blank = is_blank | cells.isin(["", " "]).to_numpy()
        empty[rows] = is_blank
        if not empty.any():
            break
    return empty


def get(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column of this name."""
    if not isinstance(name, Hashable):
        raise DataError(
            f"Expected the name of one column, but got a {type(name).__name__}. "
            "Put the values in a column of the frame, and pass its name."
        )
    if name not in frame.columns:
        refuse_title(frame, name)
        raise unknown_column(name, frame.columns)
    return frame[name]


def refuse_title(frame: pd.DataFrame, name: Hashable) -> None:
    """Raise if a column's name is missing because the header was read as a row."""
    # Under a title of few cells, pandas takes the first columns for an index.
    is_narrow = frame.shape[1] < max(frame.index.nlevels, 2)
    if not (is_narrow or title_hint(frame.columns)):
        return
    for label, *cells in frame.head(_MOST_TITLE_ROWS).itertuples(name=None):
        if str(name) in map(str, [*cells, *(label if isinstance(label, tuple) else [label])]):
            raise DataError(
                f"The data have no column {show(name)}, but one of the first rows holds that "
                f"name, so the file has a title ({show(frame.columns[0])}) above its header. "
                "Read it with skiprows= set to the number of lines above the header."
            )
