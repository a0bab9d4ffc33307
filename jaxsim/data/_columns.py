"""Read one column of a user's frame as labels, numbers or flags."""

import re
import unicodedata
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api import types

from jaxsim.errors import DataError

from ._messages import Groups, listing, show

_Array = TypeVar("_Array", bound=np.ndarray)

_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?")
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_YES = ("1", "1.0", "true", "t", "yes", "y")
_NO = ("0", "0.0", "false", "f", "no", "n")
_NO_VALUE = ("", ".")
_MEANINGS: dict[str, int] = {
    word: meaning for words, meaning in ((_YES, 1), (_NO, 0), (_NO_VALUE, -1)) for word in words
}
_STAND_INS = (*_NO_VALUE, "..", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none")
_MOST_NUMBERED_LEVELS = 20
# A number this large stands for "none". The margin admits 1e30 after rounding to float32.
_HUGE = 0.99e30


def frozen(array: _Array) -> _Array:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def lacks_value(values: pd.Series) -> Bool[np.ndarray, " row"]:
    """Where a column is missing, infinite, blank or Stata's "."."""
    if is_numeric(values):
        return ~np.isfinite(as_floats(values))
    codes, distinct = pd.factorize(values)
    return np.array([*(str(entry).strip() in _NO_VALUE for entry in distinct), True])[codes]


def is_filler(values: pd.Series) -> Bool[np.ndarray, " row"]:
    """Where a column holds what people write in a row that does not count."""
    return ~(np.abs(as_floats(values)) < _HUGE) if is_numeric(values) else lacks_value(values)


def require_present(
    values: pd.Series,
    missing: Bool[np.ndarray, " row"],
    groups: Groups,
    *,
    are_levels: bool = False,
) -> None:
    """Refuse a column with missing values."""
    if not missing.any():
        return
    text = values.notna().any() and not is_numeric(values) and values.dtype.kind not in "mM"
    blanked = (
        " If a level is called None, NA or null, pandas has blanked it: read the file with "
        "keep_default_na=False, na_values=['']."
    ) * bool((text or are_levels) and values.isna().any())
    raise DataError(
        f"Column {show(values.name)} has missing values in {groups.where(missing)}.{blanked} "
        f"Fill them in{_or_dropping(values, missing, groups)}."
    )


def _or_dropping(values: pd.Series, bad: Bool[np.ndarray, " row"], groups: Groups) -> str:
    """The cure of dropping them, unless that would leave nothing."""
    drops_cases = groups.noun in ("case", "person")
    if bad.all() or (
        groups.noun == "case" and len(np.unique(groups.of_row[bad])) == len(groups.labels)
    ):
        return ", for example with fillna(0) if a blank means zero or no"
    if drops_cases or groups.noun == "unit":
        what = "these cases" if drops_cases else "those rows"
        return f", or drop {what} by building the data with drop_missing=[{show(values.name)}]"
    return ", or drop those rows"


def without_gaps(values: pd.Series) -> pd.Series:
    """A column that has lost its blanks, in the type that it would have had without them."""
    values = values.infer_objects()
    if values.dtype == np.float64 and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        return values.astype(np.int64)
    return values


def refuse_partly_labelled(values: pd.Series) -> None:
    """Refuse the mixture of codes and labels that pandas makes of some Stata and SPSS columns."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.categories.dtype != object:
        return
    levels = values.dropna().unique().tolist()
    words = [level for level in levels if isinstance(level, str)]
    codes = [level for level in levels if isinstance(level, int | float | np.number)]
    if words and codes:
        raise DataError(
            f"Column {show(values.name)} is partly labelled: it holds numbers such as "
            f"{listing(codes, 3)} beside the labels {listing(words, 3)}. For the numbers, read the "
            "Stata or SPSS file with convert_categoricals=False, and blank any code for no answer. "
            "For categories, convert the column with .astype(str) and write it inside C()."
        )


def labels(values: pd.Series, groups: Groups) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Each row's position among the sorted distinct labels, and those labels."""
    values = _unpacked(values)
    refuse_partly_labelled(values)
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:
        raise _mixed_types(values) from None
    require_present(values, codes < 0, groups)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if types.is_numeric_dtype(distinct.dtype):
        distinct = pd.Index(np.asarray(distinct))
        if distinct.dtype.kind == "f":
            _require_exact(values, np.asarray(distinct)[codes], groups)
    elif distinct.dtype == object:
        distinct = distinct.infer_objects()
    kind = types.infer_dtype(distinct)
    if kind in ("mixed", "mixed-integer") and len({type(label) for label in distinct}) > 1:
        raise _mixed_types(values)
    if kind == "string":
        _require_distinct_text(values, codes, list(map(str, distinct)), groups)
    return codes.astype(np.int64, copy=False), distinct.rename(values.name)


def _unpacked(values: pd.Series) -> pd.Series:
    """An Arrow dictionary as the categorical that it is."""
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "ordered"):
        plain = values.array.__arrow_array__().to_pandas()  # type: ignore
        return plain.set_axis(values.index).rename(values.name)
    return values


def _require_exact(values: pd.Series, floats: Float[np.ndarray, " row"], groups: Groups) -> None:
    require_present(values, ~np.isfinite(floats), groups)
    most = 2 ** (np.finfo(floats.dtype).nmant + 1)
    if (rounded := np.abs(floats) > most).any():
        raise DataError(
            f"Column {show(values.name)} holds labels as {floats.dtype}, which merges neighbours "
            f"above {most:,}, and has such labels in {groups.where(rounded)}. Read the column as "
            "integers or as text."
        )


def _require_distinct_text(
    values: pd.Series, codes: Int[np.ndarray, " row"], text: list[str], groups: Groups
) -> None:
    keys = [unicodedata.normalize("NFC", " ".join(label.split())) for label in text]
    require_present(values, np.array([key in _NO_VALUE for key in keys])[codes], groups)
    for spelt, fault, cure in (
        (keys, "spaces or the encoding of accents", ".str.strip() or .str.normalize('NFC')"),
        ([key.casefold() for key in keys], "letter case", ".str.lower()"),
    ):
        if len(set(spelt)) < len(spelt):
            index = pd.Index(spelt)
            twins = np.flatnonzero(index == index[index.duplicated()][0])
            rarest = twins[np.bincount(codes)[twins].argmin()]
            raise DataError(
                f"Column {show(values.name)} has labels that differ only by {fault} "
                f"({listing([text[k] for k in twins])}), with {show(text[rarest])} in "
                f"{groups.where(codes == rarest)}. Spell them alike, with {cure}. If they do "
                "differ, rename them, or number them with pandas.factorize."
            )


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


def refuse_numbers_as_text(values: pd.Series, groups: Groups | None, otherwise: str = "") -> None:
    """Refuse a text column in which at least half of the distinct entries look like numbers."""
    refuse_partly_labelled(values)
    distinct = list(values.dropna().unique()[:10_000])
    if isinstance(values.dtype, pd.CategoricalDtype):
        if len(distinct) <= _MOST_NUMBERED_LEVELS or is_numeric(pd.Series(distinct)):
            return
    words = [entry for entry in distinct if not _NUMBER.fullmatch(str(entry).strip())]
    n_words = sum(str(word).strip().lower() not in _STAND_INS for word in words)
    if len(distinct) - len(words) < max(n_words, 1):
        return
    odd = words or [entry for entry in distinct if not re.fullmatch(r"-?\d*\.?\d+", str(entry))]
    odd = odd or distinct
    where = "" if groups is None else f" in {groups.where(values.isin(odd).to_numpy(dtype=bool))}"
    raise DataError(
        f"Column {show(values.name)} looks like numbers but holds text, such as "
        f"{listing(odd, 3)}{where}. Convert it with pandas.to_numeric, or read the file with "
        f"decimal=, thousands= or na_values= set.{otherwise}"
    )


def not_numbers(values: pd.Series, groups: Groups) -> DataError:
    """The error for a column that should hold numbers."""
    refuse_numbers_as_text(values, groups)
    return DataError(
        f"Column {show(values.name)} must hold numbers, but holds "
        f"{listing(values.dropna().unique(), 3)} of type {values.dtype} in "
        f"{groups.where(values.notna().to_numpy())}. Recode it as numbers."
    )


def numbers(values: pd.Series, groups: Groups, *, missing: float | None = None) -> np.ndarray:
    """A column as finite float64. Missing values are refused, unless they have a stand-in."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        refuse_partly_labelled(values)
        values = values.astype(object)
    if not is_numeric(values):
        raise not_numbers(values, groups)
    floats = as_floats(values)
    if np.isfinite(floats).all():
        return floats
    if np.isinf(floats).any():
        raise DataError(
            f"Column {show(values.name)} is infinite in {groups.where(np.isinf(floats))}. "
            "Check for a division by zero. Correct the values"
            f"{_or_dropping(values, np.isinf(floats), groups)}."
        )
    if missing is None:
        require_present(values, np.isnan(floats), groups)
        return floats
    return np.where(np.isnan(floats), missing, floats)


def truth(values: pd.Series) -> Int[np.ndarray, " row"]:
    """1 for yes, 0 for no, -1 for a missing value and -2 for anything else."""
    codes, distinct = pd.factorize(values)
    words = [str(entry).strip().lower() for entry in distinct]
    meaning = [_MEANINGS.get(word, -2) for word in words]
    return np.array([*meaning, -1], dtype=np.int8)[codes]


def flags(values: pd.Series, groups: Groups) -> Bool[np.ndarray, " row"]:
    """A column of 0/1, booleans or yes/no."""
    meaning = truth(values)
    require_present(values, meaning == -1, groups)
    if (meaning == -2).any():
        refuse_partly_labelled(values)
        raise DataError(
            f"Column {show(values.name)} must hold 0/1, True/False or yes/no, but holds "
            f"{listing(values[meaning == -2].unique())} in {groups.where(meaning == -2)}. "
            "Recode these values."
        )
    return meaning == 1
