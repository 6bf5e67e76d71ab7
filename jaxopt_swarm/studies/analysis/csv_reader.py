"""Reading a CSV file as spreadsheets save it. Anything ambiguous is refused, not guessed."""

import codecs
import csv
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_swarm.base.files import read_text

_DELIMITERS = ",;\t| "
_LINES_ABOVE_THE_HEADER = 100
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NO_VALUE = {"nan", "-nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "null", "none"}
_BOOLEANS = {
    **dict.fromkeys(["true", "yes", "1", "t", "y", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "no", "0", "f", "n", "falsch", "faux", "falso"], False),
}
_PLAIN_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})
_OTHER_MARK = {".": ",", ",": "."}
# A number's pattern for each decimal mark. The other mark, a space or ' may separate thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][+-]?\d+)?|inf(inity)?)"
    )
    for mark, other in _OTHER_MARK.items()
}


def normalized(heading: str) -> str:
    """A heading or a name in lower case, without spaces and punctuation."""
    return re.sub(r"[\s_.#%-]", "", heading.casefold())


class Sheet:
    """A file's cells, column by column. Headings are compared in their `normalized` form."""

    def __init__(
        self,
        path: Path,
        needed: Collection[str],
        aliases: Mapping[str, str],
        encoding: str | None = None,
    ) -> None:
        """`aliases` maps a heading to the column that it may replace, if that one is missing."""
        self.path = path
        text = _text(path, encoding).split("\n")
        start, self._delimiter, header, self.aliases_used = self._find_header(text, needed, aliases)
        # Drop the empty headings of trailing delimiters, or a row's surplus cell would go unseen.
        while not header[-1]:
            header.pop()
        self._lines: list[int] = []
        rows = []
        for line, row in self._rows(text, start, len(header)):
            # Files that were joined end to end repeat their header.
            if not all(normalized(cell) == name for cell, name in zip(row, header, strict=True)):
                self._lines.append(line)
                rows.append(row)
        if not rows:
            raise ValueError(f"{path} has a header and no rows.")
        self._columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        self._columns.update(
            {name: self._columns[alias] for name, alias in self.aliases_used.items()}
        )
        self._repeated = {name for name in header if header.count(name) > 1}

    def _find_header(
        self, text: list[str], needed: Collection[str], aliases: Mapping[str, str]
    ) -> tuple[int, str, list[str], dict[str, str]]:
        """Return the header's line number, the delimiter, the headings, and the aliases in use."""
        fewest, nearest = list(needed), ""
        for number, line in enumerate(text[:_LINES_ABOVE_THE_HEADER], 1):
            for delimiter in _DELIMITERS:
                cells: list[str] = next(_reader([line[: csv.field_size_limit()]], delimiter), [])
                header = list(map(normalized, cells))
                offered = [(aliases[cell], cell) for cell in header if cell in aliases]
                aliases_used = [pair for pair in offered if pair[0] not in header]
                lacking = [n for n in needed if normalized(n) not in (*header, *dict(aliases_used))]
                if not lacking and len(dict(aliases_used)) == len(aliases_used):
                    return number, delimiter, header, dict(aliases_used)
                lacking = lacking or [n for n in needed if normalized(n) not in header]
                if len(lacking) < len(fewest):
                    fewest, nearest = lacking, f" Line {number} has no {' or '.join(lacking)}."
        raise ValueError(
            f"{self.path} needs a header with the columns {', '.join(needed)}, and below it a row "
            f"for each trial.{nearest}"
        )

    def _rows(self, text: list[str], start: int, width: int) -> Iterator[tuple[int, list[str]]]:
        reader = _reader([line + "\n" for line in text[start:]], self._delimiter)
        try:
            for raw in reader:
                row, line = [cell.strip() for cell in raw], start + reader.line_num
                if not any(row) or (row[0].startswith(("#", "%")) and not any(row[1:])):
                    continue
                if any(row[width:]):
                    raise ValueError(
                        f"{self.path}, line {line}, has {len(row)} cells and the header has "
                        f"{width}. A name or number that holds {self._delimiter!r} needs quotes."
                    )
                yield line, (row + [""] * width)[:width]
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {start + reader.line_num}: {error}. Is a quote left open?"
            ) from None

    def __contains__(self, name: str) -> bool:
        return normalized(name) in self._columns

    def error(self, row: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self._lines[row]}: {message}")

    def text(self, name: str) -> tuple[str, ...]:
        if normalized(name) in self._repeated:
            raise ValueError(f"{self.path} has two columns named {name}: drop one.")
        return self._columns[normalized(name)]

    def booleans(self, name: str) -> np.ndarray:
        for row, cell in enumerate(self.text(name)):
            if cell.lower() not in _BOOLEANS:
                raise self.error(row, f"{name} must be true or false, or 1 or 0, not {cell!r}.")
        return np.array([_BOOLEANS[cell.lower()] for cell in self.text(name)])

    def numbers(
        self, names: Collection[str], counts: Collection[str], decimal: str | None
    ) -> dict[str, np.ndarray]:
        """Read the named columns that exist, all with one decimal mark. An empty cell is NaN.

        A spreadsheet may format the columns in `counts` differently from the rest. So there, a
        cell such as 30.000 is refused as ambiguous even if other columns show the decimal mark.
        """
        if decimal not in (None, *_NUMBER):
            raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
        cells = {name: list(map(_plain, self.text(name))) for name in names if name in self}
        mark = decimal or self._decimal_mark(cells)
        changes = str.maketrans({mark: ".", "d": "e", **dict.fromkeys(_OTHER_MARK[mark] + " '")})
        for name, column in cells.items():
            for row, cell in enumerate(column):
                if cell != "nan" and not _NUMBER[mark].fullmatch(cell):
                    raise self.error(
                        row,
                        f"{name} is {self.text(name)[row]!r}, which is not a number with the "
                        f"decimal mark {mark!r}.",
                    )
                if name in counts and not decimal and mark in cell and len(_marks(cell)) > 1:
                    raise self._ambiguity(row, cell)
        return {
            name: np.array([float(cell.translate(changes)) for cell in column])
            for name, column in cells.items()
        }

    def _decimal_mark(self, cells: Mapping[str, list[str]]) -> str:
        """The mark of the first number that can be read in one way only."""
        ambiguous = None
        for column in cells.values():
            for row, cell in enumerate(column):
                marks = _marks(cell)
                if len(marks) == 1:
                    return marks[0]
                # A point is taken as decimal, unless semicolons suggest a file with decimal commas.
                if marks and ("," in cell or ("." in cell and self._delimiter == ";")):
                    ambiguous = ambiguous or (row, cell)
        if ambiguous:
            raise self._ambiguity(*ambiguous)
        return "."

    def _ambiguity(self, row: int, cell: str) -> ValueError:
        return self.error(
            row,
            f"the mark in {cell!r} could set off decimals or thousands. Write numbers without "
            "thousands marks, or name the decimal mark with decimal= or --decimal.",
        )


def _marks(cell: str) -> list[str]:
    """The decimal marks under which this cell is a valid number."""
    return [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]


def _plain(cell: str) -> str:
    cell = " ".join(cell.lower().translate(_PLAIN_SIGNS).split()).removeprefix("'")
    return "nan" if not cell or cell in _NO_VALUE else cell


def _reader(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _text(path: Path, encoding: str | None) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        if file.read(4) in _WORKBOOKS:
            raise ValueError(f"{path} is a workbook: save its sheet as CSV.")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252, gbk or utf-16-le.") from None
    try:
        return read_text(path, encoding or "utf-8").replace("\ufeff", "")
    except ValueError as error:
        raise ValueError(
            f"{error} Or name its encoding, such as cp1252, with encoding= or --encoding."
        ) from None
