"""Choice data in less room: without the gaps of alternatives not on offer, or a part at a time.

Packed data are for arrays only. Their second axis counts a case's places, and no longer matches
``alternatives``.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int, Shaped

from ._characteristics import Characteristics
from ._choice_data import ChoiceData
from ._choice_design import ChoiceDesign
from ._messages import Groups

_CELLS_IN_A_PART = 2**18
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


def in_parts(
    data: ChoiceData, formulas: Sequence[ChoiceDesign | Characteristics]
) -> Iterator[ChoiceData]:
    """Runs of whole units, without outcomes, each small enough for several copies of its arrays."""
    cells = data._cells
    n_parts = min(math.ceil(len(cells.row) / _CELLS_IN_A_PART), data.n_units)
    if n_parts == 1 or any(formula._reads_other_rows for formula in formulas):
        yield data
        return
    units = np.arange(n_parts + 1) * data.n_units // n_parts
    cases = np.searchsorted(data.unit_of_case, units)
    edges = units, cases, np.searchsorted(cells.cases.of_row, cases)
    for k in range(n_parts):
        unit, case, cell = (slice(at[k], at[k + 1]) for at in edges)
        by_case = Groups("case", data.cases[case], cells.cases.of_row[cell] - case.start)
        yield replace(
            data,
            **dict.fromkeys(["choice", "rank", "counts"]),
            units=data.units[unit],
            cases=data.cases[case],
            unit_of_case=data.unit_of_case[case] - unit.start,
            available=data.available[case],
            time=None if data.time is None else data.time[case],
            weights=data.weights[unit],
            _cells=cells.take(cell, by_case),
            _slots=data._slots[unit],
        )
