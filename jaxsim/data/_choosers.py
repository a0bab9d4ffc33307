"""Data that count how many people chose each alternative, as the units of a likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from ._choice_data import ChoiceData
from ._columns import frozen
from ._messages import Groups


def by_chooser(data: ChoiceData) -> ChoiceData:
    """The people who made the same choice in a case, as one case. Other data stay as they are."""
    if data.counts is None:
        return data
    case, choice = np.nonzero(data.counts)
    people, available, cells = data.counts[case, choice], data.available[case], data._cells
    labels = pd.MultiIndex.from_arrays([data.cases[case], data.alternatives[choice]])
    cell_of = np.cumsum(data.available).reshape(data.available.shape) - 1
    cells = cells.take(cell_of[case][available], Groups("case", labels, np.nonzero(available)[0]))
    return replace(
        data,
        units=labels,
        cases=labels,
        unit_of_case=np.arange(len(case)),
        available=available,
        choice=choice,
        counts=None,
        time=None,
        weights=data.weights[case] / data.counts.sum(axis=1)[case] * people,
        _cells=cells,
        _slots=np.ones((len(case), 1), dtype=bool),
        _frequencies=people,
    )


def frequencies(data: ChoiceData) -> Int[np.ndarray, " unit"] | None:
    """How many independent people each unit of `by_chooser` stands for, unless all are one."""
    return data._frequencies if data.counts is None else data.counts[data.counts > 0]


def with_counts(data: ChoiceData, counts: Int[np.ndarray, "case alternative"]) -> ChoiceData:
    """A copy in which the same people have made other choices."""
    return replace(data.with_columns({data._outcome_columns[0]: counts}), counts=frozen(counts))
