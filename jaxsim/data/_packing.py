"""Choice data in which each case offers a few of many alternatives, without the gaps.

Packed data are for arrays only. Their second axis counts a case's places, and no longer matches
``alternatives``.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Int, Shaped

from ._choice_data import ChoiceData

_FEWEST_ALTERNATIVES = 16


def packed(data: ChoiceData) -> ChoiceData:
    """Each case's available alternatives side by side, if that at least halves the arrays."""
    case, alternative = data._cells.cases.of_row, data._cells.alternative
    if data.available.shape[1] <= _FEWEST_ALTERNATIVES:
        return data
    n_offered = np.bincount(case)
    if 2 * (width := max(n_offered.max(), 2)) > data.available.shape[1]:
        return data
    available = np.arange(width) < n_offered[:, None]
    choice = data.choice
    if choice is not None:
        choice = np.nonzero(available)[1][alternative == choice[case]]
    return replace(data, available=available, choice=choice, rank=None, counts=None)


def is_packed(data: ChoiceData) -> bool:
    return data.available.shape[1] < len(data.alternatives)


def offers(data: ChoiceData) -> Int[np.ndarray, "case place"]:
    """The position among the alternatives of what each place holds, or zero if it is empty."""
    positions = np.zeros(data.available.shape, dtype=np.int32)
    positions[data.available] = data._cells.alternative
    return positions


def unpacked(
    values: Shaped[np.ndarray, "case place"], data: ChoiceData
) -> Shaped[np.ndarray, "case alternative"]:
    """Values by place as values by alternative, with zeros for those not on offer."""
    if not is_packed(data):
        return values
    wide = np.zeros((data.n_cases, len(data.alternatives)), values.dtype)
    wide[data._cells.cases.of_row, data._cells.alternative] = values[data.available]
    return wide
