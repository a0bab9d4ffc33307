"""A column of the data, and what moving it does to a unit's arrays."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsim.data import ChoiceData, PanelData, offers
from jaxsim.errors import ModelError
from jaxsim.fitting.inference._averages import Averager
from jaxsim.fitting.request._options import nearest
from jaxsim.models import Specification

_STEP = 1e-5
Table = ChoiceData | PanelData
Cells = Bool[np.ndarray, "row place"]
Change = dict[str, np.ndarray]
"""By the key of an array, what is added to it."""


class _Columns(NamedTuple):
    """The columns on an array's last axis that move, and amounts for those."""

    places: Int[np.ndarray, " column"]
    amounts: Float[np.ndarray, "... column"]


class Move(NamedTuple):
    where: Cells
    """The cells that move together: at most one in a case, unless the column describes the case."""
    changed: Int[np.ndarray, " row"]
    """Which of the variable's ``changed`` they count towards."""
    of_case: Int[np.ndarray, " case"] | int = 0
    """If those are several, each case's own among them."""


class Variable:
    """What kind of column it is, which the whole of the data decide."""

    def __init__(self, spec: Specification, table: Table, fitted: Table, name: Hashable) -> None:
        if name not in spec.variables:
            near = nearest(name, spec.variables)
            raise ModelError(f"The model does not use a column {name!r}. Try {near}.")
        self.name, self._blank = name, list(spec.blank_levels.get(str(name), ()))
        # A scenario may hold it constant, so the fitted data say what kind of column it is.
        values, real = self.filled(fitted)
        first = values[np.arange(len(values)), real.argmax(axis=1)][:, None]
        describes_the_case = ((values == first) | ~real).all()
        seen = pd.Series(values[real], copy=False).infer_objects()
        is_number = seen.dtype.kind in "fiu" and not spec.variables[str(name)]
        self.levels = [0, 1] if is_number and ((seen == 0) | (seen == 1)).all() else None
        if not is_number:
            self.levels = [level for level in fitted.levels(name) if level not in self._blank]
        values, real = (values, real) if table is fitted else self.filled(table)
        if self.levels is None:
            # The step is small beside nearly every value, so that a logarithm stays accurate.
            sizes = seen.to_numpy() if table is fitted else np.append(values[real], seen)
            sizes = np.abs(sizes[sizes != 0].astype(float, copy=False))
            least, most = sizes.min(), sizes.max()
            usual = _STEP * np.quantile(sizes, 0.05, overwrite_input=True)
            self.step = max(min(usual, least / 100), 1e-9 * most)
        self.changed, self.kept = ["all"], None
        """Where it changes: in each alternative, or everywhere if it describes the case."""
        if isinstance(table, ChoiceData) and not describes_the_case:
            places, has_it = offers(table), np.ones(len(table.alternatives), dtype=bool)
            # An opt-out that does not have the attribute cannot have it changed.
            has_it[places[table.available & ~real]] = False
            has_it[places[real]] = True
            self.kept = np.flatnonzero(has_it)
            self.changed = table.alternatives[self.kept].tolist()

    def filled(self, table: Table) -> tuple[np.ndarray, Cells]:
        values, real = table.values(self.name)
        is_blank = pd.DataFrame(values).isin(self._blank).to_numpy() if self._blank else False
        return values, real & np.logical_not(is_blank)


class Mover:
    """A variable in one sample."""

    def __init__(self, variable: Variable, sample: Averager) -> None:
        self._variable, self._kept, self._sample = variable, variable.kept, sample
        self._values, self._real = variable.filled(sample.table)
        if variable.levels is None:
            self._values = self._values.astype(float, copy=False)

    def moves(self) -> Iterator[Move]:
        """One for each place, however many alternatives there are."""
        places, offered = np.arange(self._real.shape[1]), self._sample.offers
        if self._kept is None:
            yield Move(self._real, np.zeros(1, int))
        elif offered is None:
            for row, place in enumerate(self._kept):
                yield Move(self._real & (places == place), np.array([row]))
        else:
            for place in places:
                rows = np.searchsorted(self._kept, offered[:, place]) * self._real[:, place]
                yield Move(self._real & (places == place), np.arange(len(self._kept)), rows)

    def _moved(self, where: Cells, values: Any) -> dict[str, _Columns]:
        sample, change = self._sample, {}
        column, name = self._values.copy(), self._variable.name
        column[where] = np.broadcast_to(values, where.shape)[where]
        arrays = sample.spec.arrays(sample.table.with_columns({name: column}), outcomes=False)
        for key, new in arrays.items():
            old = sample.arrays[key]
            moved = np.flatnonzero((new != old).reshape(-1, max(new.shape[-1], 1)).any(axis=0))
            if len(moved):
                change[key] = _Columns(moved, new[..., moved] - old[..., moved])
        return change

    def _whole(self, moved: dict[str, _Columns]) -> Change:
        """With zeros for all other regressors, so that one program serves every variable."""
        arrays = self._sample.arrays
        keys = arrays.keys() & {*moved, *self._sample.spec.regressors}
        change = {key: np.zeros(arrays[key].shape, arrays[key].dtype) for key in keys}
        for key, (places, amounts) in moved.items():
            change[key][..., places] = amounts
        return change

    def set_to(self, where: Cells, values: Any) -> Change:
        """The change of the arrays when these cells take these values."""
        return self._whole(self._moved(where, values))

    def tangent(self, where: Cells, *, in_logs: bool) -> Change:
        """The change of the arrays for a unit change of the variable, or of its logarithm.

        Formulas are NumPy, so this is a difference. Beside a step, as in ``I(x > 1)``, it is
        taken on the flat side.
        """
        size, values = _STEP if in_logs else self._variable.step, self._values
        step = size * values if in_logs else size
        up, down = (self._moved(where, values + side * step) for side in (1, -1))
        tangent = {}
        for key in up.keys() & down.keys():
            # A column that moves on one side alone has only steps.
            both, above, below = np.intersect1d(up[key].places, down[key].places, True, True)
            ahead, behind = (
                up[key].amounts[..., above] / size,
                -down[key].amounts[..., below] / size,
            )
            jumps = np.abs(ahead - behind) > 0.5 * np.maximum(np.abs(ahead), np.abs(behind))
            flatter = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            tangent[key] = _Columns(both, np.where(jumps, flatter, (ahead + behind) / 2))
        return self._whole(tangent)
