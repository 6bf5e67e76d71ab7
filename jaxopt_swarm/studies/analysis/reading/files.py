"""Opening a CSV file or an Excel workbook as pages of cells."""

import codecs
import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxopt_swarm.base.files import read_text

_LINES_ABOVE_THE_HEADER = 100
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MATLAB = re.compile(rb"MATLAB \d\.\d MAT-file")


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its decimal mark is not in doubt."""


class TextPage(NamedTuple):
    name: str
    lines: list[str]
    delimiters: str = ",;\t| "

    def place(self, number: int) -> str:
        return f"line {number}"

    def top(self, delimiter: str) -> list[list[str]]:
        """The first lines, each split alone, since a title may leave a quote open."""
        lines = (line[: csv.field_size_limit()] for line in self.lines[:_LINES_ABOVE_THE_HEADER])
        return [[c.strip() for c in next(_reader([line], delimiter), [])] for line in lines]

    def rows(self, delimiter: str, start: int) -> Iterator[tuple[int, list[str]]]:
        reader = _reader([line + "\n" for line in self.lines[start:]], delimiter)
        try:
            for cells in reader:
                yield start + reader.line_num, [cell.strip() for cell in cells]
        except csv.Error as error:
            raise ValueError(
                f"{self.name}, line {start + reader.line_num}: {error}. Is a quote left open?"
            ) from None


class WorkbookPage(NamedTuple):
    name: str
    cells: list[list[str]]
    # There is nothing to split, so one attempt at finding the header is enough.
    delimiters: str = "\0"

    def place(self, number: int) -> str:
        return f"sheet {self.name!r}, row {number}"

    def top(self, delimiter: str) -> list[list[str]]:
        return self.cells[:_LINES_ABOVE_THE_HEADER]

    def rows(self, delimiter: str, start: int) -> Iterator[tuple[int, list[str]]]:
        return enumerate(self.cells[start:], start + 1)


Page = TextPage | WorkbookPage


def pages_of(path: Path, encoding: str | None) -> list[Page]:
    """The kind of file is told from its contents, since names are often wrong."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        start = file.read(32)
    if start.startswith(_ZIP):
        return list(_worksheets(path))
    if start.startswith(_OLD_EXCEL):
        raise ValueError(
            f"{path} is a workbook in the old .xls format, or has a password: save it as a plain "
            ".xlsx, or as CSV."
        )
    # The oldest MAT-files have no signature.
    if _MATLAB.match(start) or path.suffix.lower() == ".mat":
        raise ValueError(
            f"{path} is a MATLAB file, which does not say which numbers are trials of what. In "
            "MATLAB, make a table with a row for each trial and a column for each problem, and "
            "save it with writetable(results, 'results.csv')."
        )
    return [TextPage(path.name, _text(path, encoding).replace("\ufeff", "").split("\n"))]


def _reader(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _text(path: Path, encoding: str | None) -> str:
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252, gbk or utf-16-le.") from None
    try:
        return read_text(path, encoding or "utf-8")
    except ValueError as error:
        if encoding is None and (text := _as_windows_saves_it(path)):
            return text
        raise ValueError(
            f"{error} Or name its encoding, such as gbk, with encoding= or --encoding."
        ) from None


def _as_windows_saves_it(path: Path) -> str | None:
    try:
        text = read_text(path, "cp1252")
    except ValueError:
        return None
    # A file with UTF-8's byte-order mark is damaged UTF-8.
    if text.startswith(codecs.BOM_UTF8.decode("cp1252")):
        return None
    word = re.findall(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)[0]
    warnings.warn(
        f"{path} is not UTF-8, so it is read as cp1252, which Excel writes on Western Windows. If "
        f"{word!r} looks wrong, name the encoding with encoding= or --encoding.",
        stacklevel=6,
    )
    return text


def _worksheets(path: Path) -> Iterator[WorkbookPage]:
    import openpyxl

    try:
        # openpyxl warns of styles and extensions that it skips, and none of them is needed.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, data_only=True)
    except Exception as error:  # A damaged archive can fail in any of its parts.
        raise ValueError(
            f"{path} cannot be read as an Excel workbook ({error}): save it as .xlsx, or as CSV."
        ) from None
    for sheet in book.worksheets:
        cells = [list(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
        # Merged cells hold their value in the first of them only.
        for merged in sheet.merged_cells.ranges:
            first = cells[merged.min_row - 1][merged.min_col - 1]
            for row in cells[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = "" if isinstance(first, StoredNumber) else first
        if not any(map(any, cells)):
            continue
        if sheet.sheet_state == "visible":
            yield WorkbookPage(sheet.title, cells)
        else:
            warnings.warn(f"{path}: the hidden sheet {sheet.title!r} is left out.", stacklevel=5)


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else str(value).strip()
