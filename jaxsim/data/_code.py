"""The Python inside a formula, as text and as a syntax tree."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Hashable, Mapping

_LITERAL = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")


def parse(code: str, columns: Collection[Hashable] = ()) -> tuple[ast.expr, dict[str, str]]:
    """The tree, and the column behind each identifier that stands for a name in backticks."""
    aliases: dict[str, str] = {}

    def alias_of(name: str) -> str:
        if is_identifier(name):
            return name
        # This is formulaic's spelling, under which a pickled design holds its transforms' state.
        alias = unicodedata.normalize("NFKC", re.sub(r"\W|^(?=\d)", "_", name))
        alias = alias if is_identifier(alias) else "_"
        while alias in columns or aliases.setdefault(alias, name) != name:
            alias += "_"
        return alias

    def identifier(match: re.Match[str]) -> str:
        return f" {alias_of(match[0][1:-1])} " if match[0].startswith("`") else match[0]

    # A column has one alias in all factors, since they share their statistics by name.
    for name in columns:
        alias_of(str(name))
    return ast.parse(_LITERAL.sub(identifier, code).strip(), mode="eval").body, aliases


def unparse(tree: ast.expr, aliases: Mapping[str, str]) -> str:
    """The inverse of `parse`."""

    def restored(match: re.Match[str]) -> str:
        return quoted(aliases[match[0]]) if match[0] in aliases else match[0]

    return re.sub(rf"{_LITERAL.pattern}|\w+", restored, ast.unparse(tree))


def replaced(code: str, old: str, new: str) -> str:
    """The code with an operator replaced, except inside quotes and backticks."""
    parts = _LITERAL.split(code)
    parts[::2] = (part.replace(old, new) for part in parts[::2])
    return "".join(parts)


def is_identifier(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    return name if is_identifier(name) else f"`{name}`"


def as_term(code: str) -> str:
    """Code that can stand in a sum of terms."""
    tree = parse(code)[0]
    is_call = isinstance(tree, ast.Call) and re.fullmatch(r"[\w.]+", ast.unparse(tree.func))
    return code if is_call else f"I({code})"


def as_written(text: str) -> dict[str, str]:
    """Each piece of Python in a formula, under formulaic's name for it, which drops brackets."""
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
    from formulaic.parser.algos.tokenize import tokenize

    tokens = (token for token in tokenize(text) if token.kind and token.kind.value == "python")
    return {sanitize_python_code(token.token): token.token.strip() for token in tokens}
