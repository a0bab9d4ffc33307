"""Evaluate each factor of a formula on the rows where its own columns have a value."""

import ast
import contextlib
import warnings
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxsim.errors import ModelError

from . import _code
from ._arithmetic import Value, kind
from ._expressions import Evaluation, as_columns
from ._messages import listing
from ._parsing import names_in

Rows = Bool[np.ndarray, " row"]
Blank = Callable[[str], Rows]
"""The rows in which a column has no value, and holds a stand-in."""
State = MutableMapping[str, dict[str, Value]]

_ASKS_IF_MISSING = set("fillna isfinite isna isnan isnull nan_to_num notna notnull".split())


@dataclass(eq=False, repr=False)
class AroundBlanks(Evaluation):
    """In the other rows a factor repeats one of its values, for the caller to discard."""

    blank: Blank | None
    parts: dict[str, Evaluation] = field(default_factory=dict, init=False)
    """For each factor, the evaluation on its own rows."""

    def factor(self, code: str, state: State) -> Value:
        rows = self._rows(code)
        if rows.all() or not rows.any():
            self.parts[code] = self
            return super().factor(code, state)
        if self.is_first:
            self._learn_statistics(code, rows, state)
        self.parts[code] = part = self._on(self.inputs, rows, self.is_first)
        value = part.factor(code, state)
        self.cautions += part.cautions
        if self.is_first:
            self.cautions += self._if_it_means_more(code, rows, state)
        return _taken(value, np.maximum(np.cumsum(rows) - 1, 0))

    def _blanks(self, code: str) -> dict[str, Rows]:
        if self.blank is None:
            return {}
        return {name: self.blank(name) for name, _ in names_in(code, list(self.inputs.columns))}

    def _rows(self, code: str) -> Rows:
        blanks = self._blanks(code).values()
        return ~np.any([np.zeros(len(self.inputs), bool), *blanks], axis=0)

    def _on(self, inputs: pd.DataFrame, rows: Rows, is_first: bool) -> Evaluation:
        own, groups = inputs[rows].reset_index(drop=True), self.groups.among(rows)
        return Evaluation(self.text, own, groups, None, self.first, is_first=is_first)

    def _learn_statistics(self, code: str, rows: Rows, state: State) -> None:
        """In ``price / income.mean()``, the mean is also over the rows that have no price."""
        tree, aliases = _code.parse(code, self.inputs.columns)
        for node in reversed([node for node in ast.walk(tree) if isinstance(node, ast.Call)]):
            # A part need not stand alone: it may read a lambda's argument, or give quantiles.
            with contextlib.suppress(Exception):
                own = self._rows(call := _code.unparse(node, aliases))
                if own.sum() > rows.sum():
                    self._on(self.inputs, own, is_first=True).factor(call, state)

    def _if_it_means_more(self, code: str, rows: Rows, state: State) -> Iterator[str]:
        """A warning, if the factor has a value of its own where a blank makes it zero."""
        blanks, nodes = self._blanks(code), list(ast.walk(_code.parse(code)[0]))
        lacking = [name for name, blank in blanks.items() if blank.any()]
        asks = any(getattr(node, "attr", "") in _ASKS_IF_MISSING for node in nodes)
        if not asks and len(lacking) == len(blanks):
            return
        numbers = [name for name in lacking if kind(self.inputs[name]) in "biuf"]
        zeroed = {name: self.inputs[name].mask(blanks[name], 0) for name in numbers if not asks}
        inputs = self.inputs.assign(
            **{name: self.inputs[name].where(~blanks[name]) for name in lacking} | zeroed
        )
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                value = self._on(inputs, ~rows, is_first=False).factor(code, state)
            except (ModelError, TypeError, ValueError):
                return
        values = as_columns(value, int((~rows).sum()))
        # A comparison with the zero that stood in for a blank says nothing.
        if kind(values) in "iuf" + "b" * asks and (np.isfinite(values) & (values != 0)).any():
            yield (
                f"{_code.as_term(code)} is zero wherever {listing(lacking)} is blank, whatever "
                "else it says or reads there. To give the opt-out a value, compute the term as a "
                "column of the frame."
            )


def _taken(value: Value, rows: Int[np.ndarray, " row"]) -> Value:
    """These rows of a factor's value, whatever holds it."""
    from formulaic.materializers.types import FactorValues

    if isinstance(value, FactorValues):
        return FactorValues(_taken(value.__wrapped__, rows), value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {name: _taken(part, rows) for name, part in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.take(rows).reset_index(drop=True)
    return np.asarray(value)[rows] if np.ndim(value) else value
