"""Hold formulas from an untrusted source to a subset that can only compute columns."""

import ast
import contextlib
import contextvars
from collections.abc import Collection, Hashable, Iterator

from jaxsim.errors import ModelError

from . import _code

_IS_RESTRICTED = contextvars.ContextVar("is_restricted", default=False)

_CONTRASTS = "Treatment Poly Sum Helmert Diff".split() + [
    f"contr.{name}" for name in "treatment SAS sum helmert diff poly custom".split()
]
_TRANSFORMS = """
    C I Q abs bs cc center cr cs exp exp10 exp2 hashed lag log log10 log2 poly scale standardize
""".split()
_ELEMENTWISE = """
    abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh
    divide exp exp2 expm1 floor floor_divide fmax fmin heaviside hypot isfinite isin isnan log log10
    log1p log2 logaddexp logical_and logical_not logical_or logical_xor maximum minimum mod multiply
    negative power reciprocal rint round sign sin sinh sqrt square subtract tan tanh trunc where
""".split()
_FUNCTIONS = {*_CONTRASTS, *_TRANSFORMS, *(f"np.{name}" for name in _ELEMENTWISE)}
_CONSTANTS = {*_CONTRASTS, "np.e", "np.inf", "np.pi"}
_OPERATIONS = ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | ast.List | ast.Tuple | ast.Dict


@contextlib.contextmanager
def restricted_formulas() -> Iterator[None]:
    """Refuse any formula that first meets its data in this block and is not in the safe subset."""
    token = _IS_RESTRICTED.set(True)
    try:
        yield
    finally:
        _IS_RESTRICTED.reset(token)


def require_permitted(text: str, as_written: str, columns: Collection[Hashable]) -> None:
    """Inside `restricted_formulas`, raise unless the sum of terms is safe to parse and evaluate."""
    if not _IS_RESTRICTED.get():
        return
    from formulaic.errors import FormulaicError
    from formulaic.utils.code import sanitize_variable_names

    try:
        for code in _python_in(text):
            aliases: dict[str, str] = {}
            theirs = ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval").body
            # Either reading may be evaluated, and they can differ on a quote inside backticks.
            for tree, names in ((theirs, aliases), _code.parse(code)):
                known = {*columns, *(alias for alias, name in names.items() if name in columns)}
                if fault := next(_faults(tree, known), None):
                    raise SyntaxError(f"it uses {ast.unparse(fault)}")
    except (FormulaicError, SyntaxError) as error:
        raise ModelError(
            f"The saved formula {as_written!r} is not evaluated: {str(error).splitlines()[0]}. "
            "A formula from a file may hold only columns, literals, arithmetic, comparisons, "
            "formulaic's transforms and NumPy's elementwise functions. If you trust it, build the "
            "model yourself and pass it as jaxsim.load(path, model=...)."
        ) from None


def is_permitted(tree: ast.expr, columns: Collection[Hashable]) -> bool:
    """Whether a piece of Python is in the safe subset."""
    return next(_faults(tree, columns), None) is None


def _python_in(text: str) -> Iterator[str]:
    """The code as it is written, and only then as the parser rewrites it for evaluation."""
    from formulaic import Formula, SimpleFormula
    from formulaic.parser.algos.tokenize import tokenize

    for token in tokenize(text):
        kind = token.kind.value if token.kind else ""
        if kind == "python":
            yield token.token
        elif kind == "operator" and "~" in token.token:
            # The parser may evaluate parts of a left side.
            raise SyntaxError("it has a second ~")
    formula = Formula.from_spec(text)
    if not isinstance(formula, SimpleFormula):
        raise SyntaxError("it has several parts")
    for term in formula:
        yield from (factor.expr for factor in term.factors if factor.eval_method.value == "python")


def _faults(node: ast.expr, columns: Collection[Hashable]) -> Iterator[ast.expr]:
    parts: list[ast.expr] = []
    if isinstance(node, ast.Constant):
        # formulaic pastes a transform's text into a string in code, which a quote would end.
        is_safe = not isinstance(node.value, bytes) and not set(str(node.value)) & set("\"'`\\")
    elif isinstance(node, ast.Name | ast.Attribute):
        is_column = isinstance(node, ast.Name) and node.id in columns
        is_safe = is_column or ast.unparse(node) in _CONSTANTS
    elif isinstance(node, ast.Call):
        is_safe = ast.unparse(node.func) in _FUNCTIONS and all(
            keyword.arg and not keyword.arg.startswith("_") for keyword in node.keywords
        )
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
    else:
        is_safe = isinstance(node, _OPERATIONS)
        parts = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    if not is_safe:
        yield node
    for part in parts:
        yield from _faults(part, columns)
