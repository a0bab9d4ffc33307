"""A column that says which of several pooled samples each case comes from."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsim.errors import DataError

from ._choice_data import ChoiceData
from ._columns import labels
from ._messages import listing, show


def source_codes(
    data: ChoiceData, name: Hashable, levels: Sequence[Hashable]
) -> Int[np.ndarray, " case"]:
    """Each case's position among the fitted levels."""
    values, cases = data._cells.filled(name)
    own, seen = labels(values, cases)
    codes = pd.Index([*levels], dtype=object).get_indexer(seen.astype(object))[own]
    if (codes < 0).any():
        raise DataError(
            f"Column {show(name)} holds {listing(values[codes < 0].unique())} in "
            f"{cases.where(codes < 0)}, which the fit did not have. Use one of {listing(levels)}."
        )
    of_case = np.zeros(data.n_cases, int)
    of_case[cases.of_row] = codes
    if (varies := codes != of_case[cases.of_row]).any():
        raise DataError(
            f"scale_by must describe the case, but {show(name)} differs between alternatives in "
            f"{cases.where(varies)}. Give all the rows of a case one source."
        )
    return of_case
