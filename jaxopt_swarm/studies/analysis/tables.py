"""Formatting tables as terminal text, Markdown, LaTeX, CSV or HTML, with labels escaped."""

import csv
import html
import io
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.studies.analysis.latex import latex_text

STYLES = ("terminal", "markdown", "latex", "csv", "html")
_FORMULA = re.compile(r"['\s]*[-=+@]")


def table(frame: pd.DataFrame | pd.Series, style: str = "terminal", *, digits: int = 6) -> str:
    """Format a table in one of `STYLES`. CSV keeps every digit; LaTeX needs booktabs."""
    style = resolve("table style", style, STYLES, {"md": "markdown", "tex": "latex"})
    frame = frame.reset_index(drop=isinstance(frame, pd.DataFrame) and frame.index.names == [None])
    heading = [str(name) for name in frame.columns]
    if style == "csv":
        text = io.StringIO()
        rows = [heading, *frame.itertuples(index=False)]
        csv.writer(text, lineterminator="\n").writerows([map(csv_cell, row) for row in rows])
        return text.getvalue()
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]
    cells = [[_cell(value, digits) for value in row] for row in frame.itertuples(index=False)]
    write = {"terminal": _terminal, "markdown": _markdown, "latex": _latex, "html": _html}[style]
    return write([[_cell(name, digits) for name in heading], *cells], numeric)


def csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    return "" if pd.isna(value) else value


def from_csv_cell(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text) else text


def latex_tabular(columns: str, *blocks: Iterable[Iterable[str]]) -> str:
    """A booktabs table of cells that are LaTeX already, with a rule between blocks of rows."""
    texts = ["".join(" & ".join(row) + " \\\\\n" for row in block) for block in blocks]
    body = "\\midrule\n".join(filter(None, texts))
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return "-" if pd.isna(value) else f"{float(value) + 0.0:.{digits}g}"
    return _one_line(str(value))


def _terminal(rows: list[list[str]], numeric: list[bool]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in [rows[0], ["-" * width for width in widths], *rows[1:]]
    ]
    return "\n".join(lines) + "\n"


def _markdown(rows: list[list[str]], numeric: list[bool]) -> str:
    special = r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])"
    lines = [[re.sub(special, r"\\\g<0>", text) for text in row] for row in rows]
    lines.insert(1, ["--:" if right else "---" for right in numeric])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(rows: list[list[str]], numeric: list[bool]) -> str:
    heading, *body = (map(latex_text, row) for row in rows)
    columns = "".join("r" if right else "l" for right in numeric)
    return latex_tabular(columns, [heading], body) + "\n"


def _html(rows: list[list[str]], numeric: list[bool]) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = (
            f"<{tag}{' class=n' * right}>{html.escape(text)}</{tag}>"
            for text, right in zip(row, numeric, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table>\n<thead>{line(rows[0], 'th')}</thead>\n<tbody>\n{body}</tbody>\n</table>\n"
