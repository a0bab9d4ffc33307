"""Read one column of a user's frame as labels, numbers, flags or times."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api import types

from jaxsim.errors import DataError

from ._messages import Groups, listing, show, unknown_column

_Array = TypeVar("_Array", bound=np.ndarray)

_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?")
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_YES = ("1", "1.0", "true", "t", "yes", "y")
_NO = ("0", "0.0", "false", "f", "no", "n")
_MONTH = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_YEAR_LAST = re.compile(r"\s*(\d\d?[-/.]\d\d?[-/.]\d\d|[A-Za-z]*\d\d?[-/. ]\d{4})")


def frozen(array: _Array) -> _Array:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def own_frame(frame: Any) -> pd.DataFrame:
    """A private pandas copy of a table, in which named index levels are columns too."""
    if isinstance(frame, pd.DataFrame):
        table = frame.copy()
    elif isinstance(frame, Mapping) or hasattr(frame, "columns"):
        if not isinstance(frame, Mapping):
            names = getattr(frame, "column_names", frame.columns)
            frame = {name: _foreign_column(frame[name]) for name in names}
        try:
            table = pd.DataFrame(dict(frame), copy=True)
        except ValueError as error:
            raise DataError(f"The columns do not make a table: {error}.") from None
    else:
        raise DataError(
            f"The data must be a DataFrame or a dict of columns, not {type(frame).__name__}. "
            "Read a file with pandas.read_csv first."
        )
    if len(table) == 0:
        raise DataError("The frame has no rows. Check whether a filter or a merge removed them.")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise DataError(
            f"The frame has more than one column named {listing(repeated)}. "
            "Rename or drop the extra ones."
        )
    for position, level in enumerate(table.index.names):
        if level is not None and level not in table.columns:
            levels = pd.Series(table.index.get_level_values(position), table.index, name=level)
            table = pd.concat([table, levels], axis=1)
    return table


def _foreign_column(column: Any) -> Any:
    # A Polars Enum carries an order, as a pandas categorical does.
    dtype: Any = getattr(column, "dtype", None)
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(np.asarray(column), categories=list(dtype.categories))
    return np.asarray(column)


def get(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column of this name."""
    if not isinstance(name, Hashable):
        raise DataError(
            f"Expected the name of one column, but got a {type(name).__name__}. "
            "Put the values in a column of the frame, and pass its name."
        )
    if name not in frame.columns:
        raise unknown_column(name, frame.columns)
    return frame[name]


def require_present(values: pd.Series, missing: Bool[np.ndarray, " row"], groups: Groups) -> None:
    """Refuse a column with missing values."""
    if missing.any():
        raise DataError(
            f"Column {show(values.name)} has missing values in {groups.where(missing)}. "
            f"Fill them in, or drop these {groups.noun}s."
        )


def labels(values: pd.Series, groups: Groups) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Each row's position among the sorted distinct labels, and those labels."""
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:
        raise _mixed_types(values) from None
    require_present(values, codes < 0, groups)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if types.is_numeric_dtype(distinct.dtype):
        distinct = pd.Index(np.asarray(distinct))
    elif distinct.dtype == object:
        distinct = distinct.infer_objects()
    kind = types.infer_dtype(distinct)
    if kind in ("mixed", "mixed-integer") and len({type(label) for label in distinct}) > 1:
        raise _mixed_types(values)
    if kind == "string":
        stripped = distinct.astype(str).str.strip()
        require_present(values, np.asarray(stripped == "")[codes], groups)
        if stripped.has_duplicates:
            twins = distinct[stripped == stripped[stripped.duplicated()][0]]
            raise DataError(
                f"Column {show(values.name)} has labels that differ only by spaces "
                f"({listing(twins)}). Remove the spaces with .str.strip()."
            )
    return codes.astype(np.int64, copy=False), distinct.rename(values.name)


def _mixed_types(values: pd.Series) -> DataError:
    examples = {type(label).__name__: label for label in values.dropna().head(100_000)}
    found = ", ".join(f"{show(label)} is {kind}" for kind, label in examples.items())
    return DataError(
        f"Column {show(values.name)} has labels that cannot be sorted together ({found}). "
        "Give them one type, with .astype(str) or pandas.to_numeric."
    )


def is_numeric(values: pd.Series) -> bool:
    """Whether a column holds real numbers or booleans, in whatever dtype."""
    if values.dtype == object:
        return types.infer_dtype(values, skipna=True) in _NUMBER_KINDS
    if types.is_complex_dtype(values.dtype) or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype)


def as_floats(values: pd.Series) -> Float[np.ndarray, " row"]:
    """A numeric column as float64, with NaN where it is missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return values.to_numpy(dtype=np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def as_native(values: pd.Series) -> np.ndarray:
    """A numeric column as bool, int64 or float64, so that narrow integers cannot overflow."""
    if not values.hasnans:
        kind = types.infer_dtype(values)
        if kind in ("boolean", "integer"):
            return values.to_numpy(dtype=bool if kind == "boolean" else np.int64)
    return as_floats(values)


def refuse_numbers_as_text(values: pd.Series, otherwise: str = "") -> None:
    """Refuse a text column in which at least half of the distinct entries look like numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    distinct = [str(entry) for entry in values.dropna().unique()[:10_000]]
    words = [entry for entry in distinct if not _NUMBER.fullmatch(entry.strip())]
    if not distinct or len(words) > len(distinct) / 2:
        return
    odd = words or [entry for entry in distinct if not re.fullmatch(r"-?\d*\.?\d+", entry)]
    raise DataError(
        f"Column {show(values.name)} looks like numbers but holds text, such as "
        f"{listing(odd or distinct, 3)}. Convert it with pandas.to_numeric, or read the file with "
        f"decimal=, thousands= or na_values= set.{otherwise}"
    )


def numbers(values: pd.Series, groups: Groups, *, missing: float | None = None) -> np.ndarray:
    """A column as finite float64. Missing values are refused, unless they have a stand-in."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if not is_numeric(values):
        refuse_numbers_as_text(values)
        raise DataError(
            f"Column {show(values.name)} must hold numbers, but holds "
            f"{listing(values.dropna().unique(), 3)}. Recode it as numbers."
        )
    floats = as_floats(values)
    if np.isfinite(floats).all():
        return floats
    if np.isinf(floats).any():
        raise DataError(
            f"Column {show(values.name)} is infinite in {groups.where(np.isinf(floats))}. "
            f"Check for a division by zero. Correct the values, or drop these {groups.noun}s."
        )
    if missing is None:
        require_present(values, np.isnan(floats), groups)
        return floats
    return np.where(np.isnan(floats), missing, floats)


def truth(values: pd.Series) -> Int[np.ndarray, " row"]:
    """1 for yes, 0 for no, -1 for a missing value and -2 for anything else."""
    codes, distinct = pd.factorize(values)
    words = [str(entry).strip().lower() for entry in distinct]
    meaning = [1 if word in _YES else 0 if word in _NO else -2 for word in words]
    return np.array([*meaning, -1], dtype=np.int8)[codes]


def flags(values: pd.Series, groups: Groups) -> Bool[np.ndarray, " row"]:
    """A column of 0/1, booleans or yes/no."""
    meaning = truth(values)
    require_present(values, meaning == -1, groups)
    if (meaning == -2).any():
        raise DataError(
            f"Column {show(values.name)} must hold 0/1, True/False or yes/no, but holds "
            f"{listing(values[meaning == -2].unique())} in {groups.where(meaning == -2)}. "
            "Recode these values."
        )
    return meaning == 1


def times(
    values: pd.Series, groups: Groups
) -> tuple[Int[np.ndarray, " row"], pd.Index, Float[np.ndarray, " period"]]:
    """Each row's period, the periods in order, and the number that stands for each."""
    codes, periods = labels(values, groups)
    if is_numeric(values):
        numbers(values, groups)
    elif isinstance(values.dtype, pd.CategoricalDtype):
        if not (types.is_numeric_dtype(periods.dtype) and periods.is_monotonic_increasing):
            return codes, periods, np.arange(len(periods), dtype=np.float64)
    else:
        if types.infer_dtype(periods) == "string":
            _refuse_misleading_order(periods)
        return codes, periods, np.arange(len(periods), dtype=np.float64)
    return codes, periods, periods.to_numpy(dtype=np.float64)


def _refuse_misleading_order(periods: pd.Index) -> None:
    text = list(periods)
    natural = sorted(text, key=lambda label: re.sub(r"\d+", lambda m: m[0].zfill(20), label))
    dated = all(_YEAR_LAST.match(label) or _MONTH.search(label) for label in text)
    if natural != text or (dated and len(text) > 1):
        raise DataError(
            f"Column {show(periods.name)} holds text whose alphabetical order ({listing(text)}) "
            "may not be its order in time. Convert it with pandas.to_numeric or "
            "pandas.to_datetime, or make it a categorical with the periods in order."
        )
    refuse_numbers_as_text(pd.Series(periods))
