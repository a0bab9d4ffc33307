"""Find the factors whose value in one row depends on other rows.

No list of functions could be complete, so a factor is evaluated again on some of the rows, or on
all of them in another order, and must give each row the value that it had.
"""

import ast
import hashlib
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from . import _code
from ._arithmetic import Value, kind, widened
from ._expressions import Evaluation, FirstData, as_columns
from ._messages import Groups
from ._safe_formulas import is_permitted

_MOST_ROWS = 1000


def reads_other_rows(whole: Evaluation, code: str) -> bool:
    """Whether a factor reads other rows in a way that recorded statistics and lags do not cover."""
    if _is_rowwise(whole, code):
        return False
    n_rows = len(whole.inputs)
    sample = np.random.default_rng(0).choice(n_rows, min(-(-n_rows // 2), _MOST_ROWS), False)
    # A rare value, as in x.rank() == 1, may be absent from the sample.
    values = as_columns(whole.values[code], n_rows)[:, 0]
    extremes = [values.argmin(), values.argmax()] if kind(values) != "O" else []
    alone = np.unique(np.array([0, n_rows - 1, *extremes, *sample[:4]]))
    subsets = sample, *alone[:, None]
    return not all(_is_same_on(whole, code, rows, whole.first) for rows in subsets)


def reads_order(whole: Evaluation, code: str) -> bool:
    """Whether a factor depends on an order of the rows that is not their order in time."""
    if _is_rowwise(whole, code):
        return False
    if whole.timeline is None:
        rows = np.arange(len(whole.inputs))[::-1]
    else:
        rows = np.argsort(-whole.timeline.unit, kind="stable")
    # A statistic such as x.iloc[0] may itself depend on the order, so none is taken as known.
    return not _is_same_on(whole, code, rows, FirstData())


def digest(inputs: pd.DataFrame, columns: Iterable[str]) -> str:
    """A fingerprint of the values in some columns, and of their order."""
    fingerprint = hashlib.sha256(str(len(inputs)).encode())
    for name in columns:
        values = widened(inputs[name], float)
        fingerprint.update(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes())
    return fingerprint.hexdigest()


def is_same(
    first: Shaped[np.ndarray, "row column"], second: Shaped[np.ndarray, "row column"]
) -> bool:
    """Whether two arrays agree, up to the rounding of sums that were taken in another order."""
    if first.shape != second.shape:
        return False
    if kind(first) in "biuf" and kind(second) in "biuf":
        first, second = first.astype(np.float64), second.astype(np.float64)
        size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).mean(axis=0)
        return bool(np.isclose(first, second, rtol=1e-9, atol=1e-9 * size, equal_nan=True).all())
    present = ~pd.isna(first)
    return bool((present != pd.isna(second)).all() and (first[present] == second[present]).all())


def _is_rowwise(whole: Evaluation, code: str) -> bool:
    tree, aliases = _code.parse(code, whole.inputs.columns)
    looks_up = any(getattr(node, "attr", "") == "isin" for node in ast.walk(tree))
    return is_permitted(tree, {*whole.inputs.columns, *aliases}) and not looks_up


def _is_same_on(
    whole: Evaluation, code: str, rows: Int[np.ndarray, " row"], first: FirstData
) -> bool:
    expected = as_columns(whole.values[code], len(whole.inputs))[rows]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            value = _OnRows(whole, code, rows, first).factor(code, whole.state)
            return is_same(expected, as_columns(value, len(rows)))
        except Exception:
            # The user's code ran on the whole table, so it needs the rows that it now lacks.
            return False


class _OnRows(Evaluation):
    """An evaluation on some rows of another, whose lags it takes as they were."""

    def __init__(
        self, whole: Evaluation, code: str, rows: Int[np.ndarray, " row"], first: FirstData
    ) -> None:
        inputs = whole.inputs.take(rows).reset_index(drop=True)
        if ".cat." in code:
            # Other data number their categories afresh.
            for name in inputs.select_dtypes("category"):
                inputs[name] = inputs[name].cat.remove_unused_categories()
        groups = Groups(whole.groups.noun, whole.groups.labels, whole.groups.of_row[rows])
        super().__init__(whole.text, inputs, groups, None, first, is_first=False)
        self._whole, self._rows = whole, rows

    def lag(self, key: str, values: Value, offset: int = 1, *, k: int | None = None) -> pd.Series:
        lag, n_rows = self._whole.lags[key], len(self._whole.inputs)
        expected = as_columns(lag.argument, n_rows)[self._rows]
        if not is_same(expected, as_columns(values, len(self._rows))):
            raise ValueError("The argument of the lag reads other rows.")
        return lag.lagged.take(self._rows).reset_index(drop=True)
