"""MkDocs hooks: a page for each notebook, an entry for each public name, and typeset formulas."""

import html
import importlib
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        page = "\n\n".join(map(_cell, nbformat.read(path, 4).cells))
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
    return files


def _cell(cell: nbformat.NotebookNode) -> str:
    if cell.cell_type == "markdown":
        return cell.source
    return "\n\n".join([f"```python\n{cell.source}\n```", *map(_output, cell.outputs)])


def _output(output: nbformat.NotebookNode) -> str:
    shown = output.get("data", {"text/plain": output.get("text")})
    if "image/png" in shown:
        return f"![What the cell draws](data:image/png;base64,{shown['image/png'].strip()})"
    if "text/html" in shown:
        # The theme lays out only those tables that have no class.
        table = re.sub(r' (border="\d"|class="dataframe")', "", shown["text/html"])
        return f'<div class="output">{table}</div>'
    return f"```text\n{shown['text/plain'].rstrip()}\n```"


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"\(\.\./notebooks/(\w+)\.ipynb\)", r"(notebooks/\1.md)", markdown)
    return re.sub(r"^::: ([\w.]+)\.\*$", _every_export, markdown, flags=re.MULTILINE)


def _every_export(match: re.Match[str]) -> str:
    module = importlib.import_module(match[1])
    # Functions such as fit come before the classes of their options and results.
    names = sorted(module.__all__, key=lambda name: isinstance(getattr(module, name), type))
    return "\n\n".join(f"::: {match[1]}.{name}" for name in names)


def on_page_content(page_html: str, **_: object) -> str:
    """MathML needs no script, so the manual opens without a network."""
    return _FORMULA.sub(_as_mathml, page_html)


def _as_mathml(match: re.Match[str]) -> str:
    formula = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    # The converter takes \sim for a letter, which would leave no space round it.
    formula = formula.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")
    # Nor does it leave any between a function's name and a bare argument.
    formula = re.sub(r"(<mi>(?:exp|log)</mi>)(?=<m[is])", r'\1<mspace width="0.167em"/>', formula)
    return f'<{match[1]} class="arithmatex">{formula}</{match[1]}>'
