"""Read a formula's text: its parts, its terms, and the columns that they name."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Hashable, Iterator
from typing import Any, Protocol

import pandas as pd

from jaxsim.errors import DataError, ModelError

from . import _columns
from ._messages import show, unknown_column
from ._safe_formulas import require_permitted

_NAME = re.compile(r"[^\W\d]\w*")
_QUOTED = re.compile(r"`([^`]*)`")


class Table(Protocol):
    """Named columns, all with the same rows."""

    @property
    def names(self) -> list[Hashable]: ...

    def get(self, name: Hashable) -> pd.Series: ...


def split(formula: str, separator: str) -> list[str]:
    """Split a formula at a character, except inside brackets and quotes."""
    if not isinstance(formula, str):
        raise ModelError(f"A formula is a string such as 'cost + time', but got {formula!r}.")
    parts, start, depth, quote = [], 0, 0, ""
    for position, character in enumerate(formula):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == separator and depth == 0:
            parts.append(formula[start:position].strip())
            start = position + 1
    if depth or quote:
        raise ModelError(f"The formula {formula!r} has an unmatched bracket or quote. Close it.")
    return [*parts, formula[start:].strip()]


def plain_columns(text: str, table: Table, intercept: bool) -> tuple[str, ...] | None:
    """The names in a sum of numeric columns, which needs no parser. Otherwise None."""
    names = [name.strip() for name in text.split("+")] if text else []
    names = [name for name in names if name != "1" and (intercept or name not in ("0", "-1"))]
    if all(_NAME.fullmatch(name) for name in names):
        if all(_columns.is_numeric(table.get(name)) for name in names):
            return tuple(dict.fromkeys(names))
    return None


def parse(text: str, as_written: str, table: Table) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    require_permitted(text, as_written, table.names)
    try:
        if as_written.endswith(tuple("+-*/:^")):
            raise SyntaxError("it ends with an operator.")
        formula = Formula.from_spec(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ModelError(
            f"Cannot read the formula {as_written!r}: {reason} Join terms with +, and put a "
            "column's name in backticks if it has spaces or symbols."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise ModelError(f"Expected a sum of terms, but {as_written!r} has several parts.")
    return formula


def columns_used(formula: Any, table: Table) -> dict[str, bool]:
    """The columns that a formula reads, and whether it reads each only as labels."""
    uses: dict[str, bool] = {}
    for factor in (factor for term in formula for factor in term.factors):
        method = factor.eval_method.value
        if method == "lookup":
            if table.get(factor.expr).dtype.kind in "mM":
                raise DataError(
                    f"Column {show(factor.expr)} holds dates or durations. Convert it to numbers, "
                    f"or write C({factor.expr}) for one dummy for each value."
                )
            uses[factor.expr] = False
        elif method == "python":
            for name, as_labels in names_in(factor.expr, table.names):
                uses[name] = uses.get(name, True) and as_labels
    return uses


def variables_by_term(text: str, table: Table) -> list[frozenset[str]]:
    """The columns that each term of a sum reads."""
    if (names := plain_columns(text, table, intercept=False)) is not None:
        return [frozenset([name]) for name in names]
    return [frozenset(columns_used([term], table)) for term in parse(f"{text} + 1", text, table)]


def names_in(expression: str, known: list[Hashable]) -> Iterator[tuple[str, bool]]:
    from formulaic.transforms import TRANSFORMS

    tree = ast.parse(_QUOTED.sub(lambda match: f"Q({match[1]!r})", expression), mode="eval")
    nodes, text = list(ast.walk(tree)), [name for name in known if isinstance(name, str)]
    spelt = {as_python(name): name for name in text} | {name: name for name in text}
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {call.func for call in calls}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    coded = [call for call in calls if _calls(call, "C") or _calls(call, "hashed")]
    labelled = {call.args[0] for call in coded if call.args}
    labelled |= {
        node.left
        for node in nodes
        if isinstance(node, ast.Compare)
        and any(isinstance(getattr(side, "value", None), str) for side in node.comparators)
    }
    for node in nodes:
        if isinstance(node, ast.Call) and _calls(node, "Q") and node.args:
            yield str(getattr(node.args[0], "value", "")), node in labelled
        elif isinstance(node, ast.Name) and node.id not in local:
            dotted = [name for name in text if name.startswith(f"{node.id}.")]
            if bare := [name for name in dotted if name in _QUOTED.sub("", expression)]:
                raise ModelError(
                    f"Inside {expression}, a dot in a column's name reads as Python. Put the name "
                    f"in backticks: `{bare[0]}`."
                )
            if node.id in spelt and node not in functions:
                yield spelt[node.id], node in labelled
            elif node.id in TRANSFORMS or node.id in ("bool", "float", "int", "str"):
                continue
            elif node not in functions:
                raise unknown_column(node.id, known)
            elif not hasattr(builtins, node.id):
                raise ModelError(
                    f"The formula calls {node.id}(), which it does not know. Use a NumPy function, "
                    "such as np.log(), or compute the column in the frame."
                )


def as_python(name: str) -> str:
    """A name as Python's parser spells it, with accents composed and µ as a Greek letter."""
    return unicodedata.normalize("NFKC", name)


def _calls(call: ast.Call, function: str) -> bool:
    return isinstance(call.func, ast.Name) and call.func.id == function
