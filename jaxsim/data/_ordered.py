"""A column of ordered categories."""

import itertools
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsim.errors import DataError

from . import _columns
from ._messages import Groups, listing, show

_MOST_CATEGORIES = 30


def ordered_levels(
    values: pd.Series, groups: Groups, counted: pd.Series, missing: Collection[Hashable] | None
) -> list[Hashable]:
    """The categories in rising order, each of which must be among the ``counted`` values.

    ``missing`` has an indicator's codes for no answer, and is ``None`` for an outcome.
    """
    subject = f"{'The outcome' if missing is None else 'Indicator'} {show(values.name)}"
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        levels, cure = values.dtype.categories.tolist(), "Drop it with .cat.remove_categories."
    else:
        if not _columns.is_numeric(values.astype(object)):
            _columns.refuse_numbers_as_text(values, groups)
            raise DataError(
                f"{subject} holds labels ({listing(values.unique(), 3)}) whose order is unknown. "
                "Number them, or convert the column with pandas.Categorical(column, "
                "categories=[lowest, ..., highest], ordered=True)."
            )
        _columns.numbers(values, groups)
        levels = sorted(values.unique().tolist())
        if len(levels) > _MOST_CATEGORIES:
            raise DataError(
                f"{subject} has {len(levels):,} different values, too many for an ordered scale. "
                "Treat it as continuous, or group them."
            )
        cure = f"Its codes are {listing(levels, 12)}. " + (
            "Drop the rows of any that mean no answer, or else convert the column with "
            "pandas.Categorical(column, ordered=True)."
            if missing is None
            else "List in missing= those that mean no answer, or else the unused ones."
        )
        levels += _skipped(levels)
    levels, seen = [one for one in levels if one not in (missing or ())], set(counted.unique())
    if empty := [level for level in levels if level not in seen]:
        raise DataError(
            f"{subject} has an empty category, {listing(empty, 3)}, so the cuts on either side of "
            f"it cannot be told apart. {cure}"
        )
    return levels


def _skipped(codes: list[float]) -> list[int]:
    """Some of the whole numbers that evenly spaced codes pass over."""
    if any(code % 1 for code in codes):
        return []
    whole = [int(code) for code in codes]
    step = int(np.gcd.reduce(np.diff(whole)))
    gaps = (range(low + step, high, step) for low, high in itertools.pairwise(whole))
    return [code for gap in gaps for code in gap[:_MOST_CATEGORIES]]


def positions_among(
    levels: Sequence[Hashable], values: pd.Series, groups: Groups, subject: str
) -> Int[np.ndarray, " row"]:
    codes = pd.Index([*levels], dtype=object).get_indexer(pd.Index(values, dtype=object))
    if (codes < 0).any():
        raise DataError(
            f"{subject} {show(values.name)} holds {listing(values[codes < 0].unique())} in "
            f"{groups.where(codes < 0)}, which the fitted data did not. Use one of "
            f"{listing(levels, 12)}."
        )
    return codes
