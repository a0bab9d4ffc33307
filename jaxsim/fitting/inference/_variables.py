"""A column of the data, and what moving it does to a unit's arrays."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsim.data import ChoiceData, PanelData
from jaxsim.errors import ModelError
from jaxsim.fitting.inference._averages import Averager
from jaxsim.fitting.request._options import nearest

_STEP = 1e-5
Cells = Bool[np.ndarray, "row place"]


class Change(NamedTuple):
    """By the key of an array: the columns on its last axis that move, and amounts for those."""

    columns: dict[str, Int[np.ndarray | Array, " column"]]
    amounts: dict[str, Float[np.ndarray | Array, "... column"]]

    def added_to(self, unit: PyTree, times: Array | float = 1.0) -> PyTree:
        moved = self.columns.items()
        return unit | {k: unit[k].at[..., at].add(times * self.amounts[k]) for k, at in moved}


class Move(NamedTuple):
    where: Cells
    """The cells that move together: at most one in a case, unless the column describes the case."""
    changed: Int[np.ndarray, " row"]
    """Which of the variable's ``changed`` they count towards."""
    of_case: Int[np.ndarray, " case"] | int = 0
    """If those are several, each case's own among them."""


class Variable:
    def __init__(self, sample: Averager, fitted: ChoiceData | PanelData, name: Hashable) -> None:
        if name not in sample.spec.variables:
            near = nearest(name, sample.spec.variables)
            raise ModelError(f"The model does not use a column {name!r}. Try {near}.")
        self._sample, self.name, table = sample, name, sample.table
        blank = list(sample.spec.blank_levels.get(str(name), ()))

        def filled(data: ChoiceData | PanelData) -> tuple[np.ndarray, Cells]:
            values, real = data.values(name)
            return values, real & ~pd.DataFrame(values).isin(blank).to_numpy() if blank else real

        self._values, self._real = filled(table)
        # A scenario may hold it constant, so the fitted data say what kind of column it is.
        values, real = filled(fitted)
        seen = pd.Series(values[real]).infer_objects()
        self.levels = [0, 1] if seen.isin([0, 1]).all() else None
        if seen.dtype.kind not in "fiu" or sample.spec.variables[str(name)]:
            self.levels = [level for level in fitted.levels(name) if level not in blank]
        if self.levels is None:
            # The step is small beside nearly every value, so that a logarithm stays accurate.
            sizes = np.abs(np.append(self._values[self._real].astype(float), seen))
            sizes = sizes[sizes > 0]
            self._step = min(_STEP * np.quantile(sizes, 0.05), sizes.min() / 100)
            self._step = max(self._step, 1e-9 * sizes.max())
        first = values[np.arange(len(values)), real.argmax(axis=1)][:, None]
        self.changed, self._kept = ["all"], None
        """Where it changes: in each alternative, or everywhere if it describes the case."""
        if isinstance(table, ChoiceData) and not ((values == first) | ~real).all():
            n, offers = len(table.alternatives), sample.offers
            offers = np.broadcast_to(np.arange(n), self._real.shape) if offers is None else offers
            has_it, is_seen = (
                np.bincount(offers[at], None, n) for at in (self._real, table.available)
            )
            # An opt-out that does not have the attribute cannot have it changed.
            self._kept = np.flatnonzero((has_it > 0) | (is_seen == 0))
            self.changed = table.alternatives[self._kept].tolist()

    def moves(self) -> Iterator[Move]:
        """One for each place, however many alternatives there are."""
        places, offers = np.arange(self._real.shape[1]), self._sample.offers
        if self._kept is None:
            yield Move(self._real, np.zeros(1, int))
        elif offers is None:
            for row, place in enumerate(self._kept):
                yield Move(self._real & (places == place), np.array([row]))
        else:
            for place in places:
                rows = np.searchsorted(self._kept, offers[:, place]) * self._real[:, place]
                yield Move(self._real & (places == place), np.arange(len(self._kept)), rows)

    def set_to(self, where: Cells, values: Any) -> Change:
        """The change of the arrays when these cells take these values."""
        sample, change = self._sample, Change({}, {})
        column = self._values.astype(float) if self.levels is None else self._values.copy()
        column[where] = np.broadcast_to(values, where.shape)[where]
        arrays = sample.spec.arrays(sample.table.with_columns({self.name: column}), outcomes=False)
        for key, new in arrays.items():
            old = np.asarray(sample.arrays[key])
            moved = np.flatnonzero((new != old).reshape(-1, max(new.shape[-1], 1)).any(axis=0))
            if len(moved):
                change.columns[key], change.amounts[key] = moved, new[..., moved] - old[..., moved]
        return change

    def tangent(self, where: Cells, *, in_logs: bool) -> Change:
        """The change of the arrays for a unit change of the variable, or of its logarithm.

        Formulas are NumPy, so this is a difference. Beside a step, as in ``I(x > 1)``, it is
        taken on the flat side.
        """
        size, values = _STEP if in_logs else self._step, self._values.astype(float)
        step = size * values if in_logs else size
        up, down = (self.set_to(where, values + side * step) for side in (1, -1))
        tangent = Change({}, {})
        for key in sorted(up.columns.keys() & down.columns.keys()):
            # A column that moves on one side alone has only steps.
            both, above, below = np.intersect1d(up.columns[key], down.columns[key], True, True)
            ahead, behind = (
                up.amounts[key][..., above] / size,
                -down.amounts[key][..., below] / size,
            )
            jumps = np.abs(ahead - behind) > 0.5 * np.maximum(np.abs(ahead), np.abs(behind))
            flatter = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            tangent.columns[key] = both
            tangent.amounts[key] = np.where(jumps, flatter, (ahead + behind) / 2)
        return tangent
