"""A file's cells, column by column, read as text, booleans or numbers."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxopt_swarm.studies.analysis.reading.files import StoredNumber

_NO_VALUE = {"nan", "-nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "null", "none"}
_BOOLEANS = {
    **dict.fromkeys(["true", "yes", "1", "t", "y", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "no", "0", "f", "n", "falsch", "faux", "falso"], False),
}
_PLAIN_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})
# East Asian keyboards type full-width digits and signs.
_PLAIN_SIGNS |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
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


def is_number(cell: str) -> bool:
    """Under either decimal mark. The words for a failed trial count too."""
    return _plain(cell) == "nan" or bool(_marks(_plain(cell)))


class Sheet:
    """Headings are compared in their `normalized` form."""

    def __init__(
        self,
        path: Path,
        places: Sequence[str],
        columns: Mapping[str, Sequence[str]],
        repeated: Collection[str],
        semicolons: bool,
    ) -> None:
        """`places` says where each row is in the file. A `repeated` heading cannot be used."""
        self.path, self._places, self._columns = path, places, columns
        self._repeated, self._semicolons = repeated, semicolons

    def __contains__(self, name: str) -> bool:
        return normalized(name) in self._columns

    def error(self, row: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, {self._places[row]}: {message}")

    def text(self, name: str) -> Sequence[str]:
        if normalized(name) in self._repeated:
            raise ValueError(f"{self.path} has two columns named {name}: drop one.")
        return self._columns[normalized(name)]

    def booleans(self, name: str) -> np.ndarray:
        for row, cell in enumerate(self.text(name)):
            if cell.lower() not in _BOOLEANS:
                raise self.error(row, f"{name} must be true or false, or 1 or 0, not {cell!r}.")
        return np.array([_BOOLEANS[cell.lower()] for cell in self.text(name)])

    def numerals(
        self, names: Collection[str], counts: Collection[str], decimal: str | None
    ) -> dict[str, list[str]]:
        """The named columns that exist, with their digits as written but in Python's notation.

        All are read with one decimal mark. An empty cell is "nan".

        A spreadsheet may format the columns in `counts` differently from the rest. So there, a
        cell such as 30.000 is refused as ambiguous even if other columns show the decimal mark.
        """
        if decimal not in (None, *_NUMBER):
            raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
        cells = {
            name: ["nan" if isinstance(c, StoredNumber) else _plain(c) for c in self.text(name)]
            for name in names
            if name in self
        }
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
            name: [
                raw if isinstance(raw, StoredNumber) else cell.translate(changes)
                for raw, cell in zip(self.text(name), column, strict=True)
            ]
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
                if marks and ("," in cell or ("." in cell and self._semicolons)):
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
