"""Find operators that a formula reads in one way, and its writer probably in another."""

import ast
import functools
from collections.abc import Container, Iterator
from typing import TYPE_CHECKING

from jaxsim.errors import ModelError

from . import _code

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Term, Token


def term_operators(text: str, categorical: Container[str]) -> Iterator[str]:
    """A warning for each operator between terms that looks like arithmetic and is none."""
    from formulaic.parser import DefaultFormulaParser

    for node in _nodes(DefaultFormulaParser().get_ast(text)):
        symbol, sides = node.operator.symbol, list(node.args)
        if len(sides) != 2 or symbol not in ("^", "**", "*", ":", "-", "/"):
            continue
        left, right = (list(side.to_terms()) for side in sides)
        if symbol == "-":
            absent = [term for term in right if term not in left and _factors(term)]
            if absent and len(absent) == len(right):
                yield (
                    f"Outside I(), a minus removes a term, and there is no {absent[0]} to remove. "
                    "For a difference, put it inside I(), as in I(a - b)."
                )
        elif len(left) == len(right) == 1 and symbol == "/":
            first, second = _factors(left[0]), _factors(right[0])
            if len(first) == len(second) == 1 and not any(k in categorical for k in first | second):
                ratio = " / ".join([*first.values(), *second.values()])
                yield (
                    f"Outside I(), {ratio} means {left[0]} + {left[0]}:{right[0]}, with a product. "
                    f"For the ratio, write I({ratio})."
                )
        elif len(left) == len(right) == 1:
            first, second = _factors(left[0]), _factors(right[0])
            is_power = symbol in ("^", "**")
            repeated = first if is_power else {k: v for k, v in first.items() if k in second}
            exponent = str(right[0]) if is_power else "2"
            if repeated and exponent != "1" and not any(name in categorical for name in repeated):
                base = " * ".join(repeated.values())
                base = f"({base})" if len(repeated) > 1 else base
                yield (
                    f"Outside I(), {symbol} builds interactions, and that of {':'.join(repeated)} "
                    f"with itself is the same term, not a power. Write I({base}**{exponent})."
                )


def _nodes(node: "ASTNode | Token | None") -> Iterator["ASTNode"]:
    from formulaic.parser.types import ASTNode

    # A long sum is a deep tree.
    waiting = [node]
    while waiting:
        if isinstance(node := waiting.pop(), ASTNode):
            yield node
            waiting.extend(node.args)


def _factors(term: "Term") -> dict[str, str]:
    """Each factor that is not a number, and how it is written inside I()."""
    spelling = {"lookup": _code.quoted, "python": _code.as_term}
    return {
        factor.expr: spelling[factor.eval_method.value](factor.expr)
        for factor in term.factors
        if factor.eval_method.value in spelling
    }


def unbracketed_comparisons(text: str) -> Iterator[str]:
    """A warning for each ``a > 1 & b``, which Python reads as ``a > (1 & b)``."""
    for code in _code.as_written(text).values():
        for node in ast.walk(_code.parse(code)[0]):
            if not isinstance(node, ast.Compare):
                continue
            term = _code.as_term(code)
            joined = [side for side in (node.left, *node.comparators) if _is_joined(side)]
            if any(_is_constant(side) for side in joined):
                yield (
                    f"In {term}, & or | between constants combines their binary digits, so that "
                    "1 | 2 is 3. To match several values, write np.isin(x, [1, 2])."
                )
            elif any(_lacks_brackets(side, node) for side in joined):
                loose = _code.replaced(_code.replaced(code, "&", " and "), "|", " or ")
                meant, names = _code.parse(loose)
                bracketed = _code.unparse(_Bracketed().visit(meant), names)
                message = (
                    f"In {term}, Python applies & and | before the comparison. Put each comparison "
                    f"in brackets: {_code.as_term(bracketed)}."
                )
                if len(node.ops) > 1:
                    raise ModelError(message)
                yield message


def _is_joined(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_constant(node: ast.AST) -> bool:
    return not any(isinstance(part, ast.Name) for part in ast.walk(node))


def _lacks_brackets(side: ast.expr, comparison: ast.Compare) -> bool:
    if side is comparison.left:
        # In code & 4 > 0, Python's reading is the only one that makes sense.
        is_mask = isinstance(side, ast.BinOp) and _is_constant(side.right)
        return side.col_offset == comparison.col_offset and not is_mask
    is_last = side is comparison.comparators[-1]
    return not is_last or side.end_col_offset == comparison.end_col_offset


class _Bracketed(ast.NodeTransformer):
    """Turns ``and`` and ``or`` into ``&`` and ``|``, which unparse with the brackets they need."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda left, right: ast.BinOp(left, symbol, right), node.values)
