"""Terminal output that the commands share."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from jaxopt_swarm.studies.analysis.overview import Section


def console() -> Console:
    # Users' labels must not be read as markup, and lines sent to a pipe must not be wrapped.
    plain = Console(markup=False, highlight=False, emoji=False)
    if not plain.is_terminal:
        plain.width = 1000
    return plain


def table(*headings: str) -> Table:
    """A table that wraps to the terminal's width, for the commands that do not load pandas."""
    return Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)


def remark(text: str) -> None:
    print(text, file=sys.stderr)


def show(
    sections: Sequence["Section"], style: str, cautions: Sequence[str] = (), digits: int = 6
) -> None:
    """Print tables to standard output, and remarks to standard error. CSV gets the first only."""
    from jaxopt_swarm.studies.analysis import tables

    for section in sections[:1] if style == "csv" else sections:
        heading = {"terminal": "{}\n", "markdown": "### {}\n", "latex": "% {}"}.get(style)
        if heading:
            print(heading.format(section.title))
        print(
            tables.table(section.table, style, digits=digits), end="\n" * bool(heading), flush=True
        )
        if section.remark:
            remark(section.remark + "\n")
    for caution in cautions:
        remark(f"Note: {caution}")
