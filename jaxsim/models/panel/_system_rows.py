"""A system's equations on their own rows: where each is seen, and what it depends on."""

import contextlib
import graphlib
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from jaxsim.data import PanelData, PanelDesign, among, refuse
from jaxsim.errors import DataError, ModelError
from jaxsim.models.panel._equation import Equation
from jaxsim.models.panel._outcome import Outcome
from jaxsim.models.panel._system_likelihood import Selection


class SeenEquation(Equation):
    """Its outcome and its regressors are read only in the rows where the ``condition`` holds."""

    is_selected = False
    """Whether other outcomes have a say in that."""
    selection: Selection | None = None
    """If one that is always seen has, by lying between two limits."""
    share_seen = 1.0
    """Among the rows so selected. The other gaps are taken to be random."""

    def __init__(
        self, formula: str, outcome: Outcome, condition: str | None, data: PanelData
    ) -> None:
        self.condition = None if condition is None else _condition(condition, data)
        if not (rows := self.seen(data)).observed.any():
            raise DataError(f"{condition!r} holds in no row, so {formula!r} is never seen.")
        with _explained(formula, condition):
            super().__init__(formula, outcome, rows)

    def seen(self, data: PanelData) -> PanelData:
        if self.condition is None:
            return data
        values, fault = (
            self.condition.outcome(data),
            f"{self.condition.outcome_name!r} is not 0 or 1",
        )
        cure = "In observed=, give a binary column, or an expression such as 'I(hours > 0)'."
        refuse(data, (values != 0) & (values != 1), fault, cure, values)
        return among(data, values == 1)

    def is_known(self, data: PanelData) -> Bool[np.ndarray, "unit slot"]:
        """Where it can predict. An equation that is always seen needs its regressors everywhere."""
        names = () if self.condition is None else self.design.variables
        return np.logical_and.reduce([data.observed, *(data.values(name)[1] for name in names)])

    @property
    def conditions_read(self) -> set[str]:
        return set() if self.condition is None else self.condition._outcome_columns

    def follows(self, other: "SeenEquation") -> bool:
        """Whether the other's outcome is among its regressors, or decides where it is seen."""
        # The same column may give a selection and an amount, as in I(hours > 0) and log(hours).
        shared = self.design._outcome_columns & other.design._outcome_columns
        is_named = self.condition is not None and self.condition.outcome_name == other.name
        read = self.design._same_row_columns | (self.conditions_read - shared)
        return (is_named and other is not self) or bool(read & other.design._outcome_columns)

    def _among(self, source: "SeenEquation", data: PanelData) -> tuple[float, float, float]:
        """The source's limits in the rows where this one is seen, and its share of such rows."""
        rows, is_seen = source.seen(data), self.seen(data).observed
        limits = source.limits(rows)
        # Any value between the limits of censoring counts as one category.
        ends = zip(source.outcome.censoring, limits, strict=True)
        lower, upper = (np.where(np.equal(*limits), end, side) for end, side in ends)
        low, high = float(lower[is_seen].min()), float(upper[is_seen].max())
        is_inside = (lower >= low) & (upper <= high) & rows.observed
        # Limits that leave no row out select nothing.
        is_proper = (rows.observed & ~is_inside).any() and not (is_seen & ~is_inside).any()
        return low, high, is_proper * is_seen.sum() / max(is_inside.sum(), 1)

    def find_selection(self, equations: Sequence["SeenEquation"], data: PanelData) -> None:
        """It goes by the values, since another column may say the same as an outcome does."""
        if self.condition is None:
            return
        others = {k: one for k, one in enumerate(equations) if one is not self}
        found = {k: own for k, one in others.items() if (own := self._among(one, data))[2]}
        found = {k: own for k, own in found.items() if own[2] == 1} or found
        read = {
            k for k, one in others.items() if self.conditions_read & one.design._outcome_columns
        }
        if not found and self.conditions_read & self.design._outcome_columns:
            raise ModelError(
                f"{self.name!r} is seen where {self.condition.outcome_name}, which depends on its "
                "own value. That is truncation, which a System does not correct. Make it "
                "'censored', or add a binary equation for being seen."
            )
        self.is_selected = bool(found or read)
        if len(found) == 1:
            ((k, (low, high, share)),) = found.items()
            if others[k].condition is None and (share == 1 or not read):
                self.selection, self.share_seen = (k, low, high), share


def _condition(text: str, data: PanelData) -> PanelDesign:
    is_column = text in data._rows.names or text.isidentifier()
    left = f"`{text}`" if is_column else text if re.fullmatch(r"I\(.*\)", text) else f"I({text})"
    try:
        return PanelDesign(f"{left} ~ 1", data)
    except DataError as error:
        if "missing values" not in str(error):
            raise
        raise DataError(
            f"The condition {text!r} reads a column with missing values. Make it a column of its "
            "own, as in frame['seen'] = frame['wage'].notna(), and name that in observed=."
        ) from None


@contextlib.contextmanager
def _explained(formula: str, condition: str | None) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if "missing values" not in str(error):
            raise
        where = "every row. If it is seen only in some, say which with observed=."
        where = where if condition is None else f"the rows where {condition!r} holds."
        raise DataError(f"{error} The equation {formula!r} is read in {where}") from None


def in_causal_order(equations: Sequence[SeenEquation]) -> list[int]:
    graph = {
        k: [j for j, other in enumerate(equations) if one.follows(other)]
        + [*(one.selection or ())[:1]]
        for k, one in enumerate(equations)
    }
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(equations[k].name for k in error.args[1])
        raise ModelError(
            f"The system is not recursive, since each of {circle} moves the next. Take one of them "
            "out of the next one's equation, and put its own regressors there."
        ) from None
