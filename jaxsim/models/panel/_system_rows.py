"""A system's equations on their own rows: where each is seen, and what it depends on."""

import contextlib
import graphlib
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

    def __init__(
        self, formula: str, outcome: Outcome, condition: str | None, data: PanelData
    ) -> None:
        self.condition = None
        if condition is not None:
            self.condition = PanelDesign(
                f"{condition if '(' in condition else f'`{condition}`'} ~ 1", data
            )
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

    def selection(self, equations: Sequence["SeenEquation"], data: PanelData) -> Selection | None:
        """From the rows of the data in which it is seen, and the others' outcomes there."""
        if self.condition is None:
            return None
        name, columns = self.condition.outcome_name, self.conditions_read
        sources = [k for k, one in enumerate(equations) if one.name == name and one is not self]
        reads_one = bool(sources) or len(columns) == 1
        sources = sources or [
            k for k, one in enumerate(equations) if columns & one.design._outcome_columns
        ]
        if not sources:
            return None
        rows = (source := equations[sources[0]]).seen(data)
        (lower, upper), is_seen = source.limits(rows), self.seen(data).observed
        is_exact = lower == upper
        # Any value between the limits of censoring counts as one category.
        lower, upper = (
            np.where(is_exact, end, side)
            for end, side in zip(source.outcome.censoring, (lower, upper), strict=True)
        )
        low, high = lower[is_seen].min(), upper[is_seen].max()
        is_inside = (lower >= low) & (upper <= high) & rows.observed
        if not (reads_one and source.condition is None and np.array_equal(is_inside, is_seen)):
            raise ModelError(
                f"selected=True needs {self.name!r} to be seen for neighbouring categories of one "
                f"outcome that is always seen, or wherever one is not censored, unlike {name!r}."
            )
        return sources[0], float(low), float(high)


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
