"""Laying out a result as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd


class Summary(str):
    """A table of estimates. It is its own text, and a notebook shows it as HTML."""

    _html: str

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _cell(value: Any, column: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return ""
    if column in ("z", "P>|z|"):
        return f"{value:.2f}" if column == "z" else f"{value:.3f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    cells = {name: [_cell(value, name) for value in column] for name, column in table.items()}
    return pd.DataFrame({name: c for name, c in cells.items() if any(c)}, index=table.index)


def summarise(
    title: str,
    facts: Mapping[str, str],
    table: pd.DataFrame,
    implied: pd.DataFrame | None,
    message: str,
) -> Summary:
    tables = {"": _formatted(table)}
    if implied is not None:
        tables["Implied distribution of the coefficients"] = _formatted(implied)
    pairs = [f"{name + ':':<17}{value:<20}" for name, value in facts.items()]
    half = (len(pairs) + 1) // 2
    lines = [title, *(" ".join(pairs[k::half]) for k in range(half))]
    page = [f"<h4>{html.escape(title)}</h4>", pd.Series(facts).to_frame().to_html(header=False)]
    for caption, frame in tables.items():
        lines += ["", *([caption] if caption else []), *frame.to_string(col_space=9).splitlines()]
        page += [f"<p>{caption}</p>" if caption else "", frame.to_html()]
    lines += ["", textwrap.fill(message, 90)]
    summary = Summary("\n".join(line.rstrip() for line in lines))
    summary._html = "\n".join([*page, f"<p>{html.escape(message)}</p>"])
    return summary
