"""Finding a page's header, and making a row for each trial out of either layout.

The long layout has such rows already. The wide one has a column for each problem.
"""

import collections
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxopt_swarm.studies.analysis.reading.files import Page, TextPage, pages_of
from jaxopt_swarm.studies.analysis.reading.sheet import Sheet, is_number, normalized

# The headings that each column may have. The first is its own, and wins over the others.
_HEADINGS = {
    "algorithm": ("algorithm",),
    "problem": ("problem", "function"),
    "trial": ("trial", "run", "seed"),
    "bestf": ("bestf", "error"),
    "dim": ("dim", "dimension"),
}
_ALL_HEADINGS = {heading for headings in _HEADINGS.values() for heading in headings}
# These belong to one trial on one problem, so only the long layout can have them.
_OF_A_TRIAL = {
    *("problem", "function", "bestf", "error", "fopt"),
    *("feasible", "violation", "status", "evalstotarget"),
}
# In the wide layout these describe a row. Every other heading is a problem.
_COUNTER = r"(trial|run|seed|rep|repetition|index|id|no)s?(no|number|id)?"
_OF_A_ROW = re.compile(rf"|algorithm|dim|dimension|evals|{_COUNTER}")
_SUMMARY = re.compile(
    r"mean|average|ave?g?|median|best|worst|min(imum)?|max(imum)?|sd|std?(dev)?|"
    r"standarddeviation|variance|total|sum|rank"
)

# The key for each row's place in the file. It has a space, which no normalized heading has.
_PLACE = "place in the file"
Rows = list[tuple[str, list[str]]]
Columns = dict[str, list[str]]


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    wide: bool = False

    @property
    def keys(self) -> list[str]:
        return list(map(normalized, self.cells))


def read_sheet(path: Path, encoding: str | None, errors: bool) -> Sheet:
    """All the trials of a file. `errors` says what the numbers of a wide layout are."""
    pages = pages_of(path, encoding)
    headers = [(page, _long_header(page) or _wide_header(page)) for page in pages]
    found = [(page, header) for page, header in headers if header]
    if not found:
        raise ValueError(
            f"{path} needs a header, and just below it a row for each trial. The columns are "
            "algorithm, problem, trial and best_f; or algorithm, trial and one for each problem."
            + "".join(map(_nearest_miss, pages[:1]))
        )
    if skipped := [repr(page.name) for page, header in headers if not header]:
        warnings.warn(f"{path}: no trials were found in {', '.join(skipped)}.", stacklevel=3)
    parts = []
    for page, header in found:
        if rows := list(_rows(path, page, header)):
            own = _stacked(path, header, rows, errors) if header.wide else _columns(header, rows)
            algorithm = page.name if found[1:] else path.stem
            parts.append({"algorithm": [algorithm] * len(own[_PLACE]), **own})
    if not any(part[_PLACE] for part in parts):
        raise ValueError(f"{path} has a header and no rows of trials.")
    if len({"error" in part for part in parts}) > 1:
        raise ValueError(f"{path} has errors on one sheet and values on another: give one kind.")
    columns = {
        name: [cell for part in parts for cell in part.get(name, [""] * len(part[_PLACE]))]
        for name in set().union(*parts)
    }
    repeated = {key for _, header in found for key in _repeated(header.keys)}
    return Sheet(path, columns.pop(_PLACE), columns, repeated, found[0][1].delimiter == ";")


def _repeated(keys: list[str]) -> list[str]:
    return [key for key, count in collections.Counter(keys).items() if key and count > 1]


def _candidates(page: Page, delimiter: str) -> Iterator[tuple[Header, list[str]]]:
    """Each of the first rows as a header, with the row that follows it."""
    rows = [(n, _trimmed(row)) for n, row in enumerate(page.top(delimiter), 1) if any(row)]
    for (number, cells), (_, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        yield Header(number, delimiter, cells), below


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells of trailing delimiters, which would hide a row's surplus cell."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _in_use(keys: list[str]) -> dict[str, str]:
    """The heading that gives each column. Of two stand-ins, such as run and seed, neither does."""
    offered = {
        name: [name] if name in keys else [key for key in others if key in keys]
        for name, others in _HEADINGS.items()
    }
    return {name: found[0] for name, found in offered.items() if len(found) == 1}


def _lacking(header: Header) -> list[str]:
    """The algorithm may go unnamed, unless a column that we do not know might hold it."""
    used, all_known = (
        _in_use(header.keys),
        set(header.keys) <= {*_ALL_HEADINGS, *_OF_A_TRIAL, "evals"},
    )
    needed = ["algorithm"] * (not all_known) + ["problem", "trial", "best_f"]
    return [name for name in needed if normalized(name) not in used]


def _long_header(page: Page) -> Header | None:
    headers = (h for d in page.delimiters for h, _ in _candidates(page, d) if not _lacking(h))
    return min(headers, key=lambda header: header.line, default=None)


def _nearest_miss(page: Page) -> str:
    headers = [header for d in page.delimiters for header, _ in _candidates(page, d)]
    nearest = min(headers, key=lambda header: len(_lacking(header)), default=None)
    if nearest is None or len(_lacking(nearest)) == 4:
        return ""
    place = page.place(nearest.line)
    return f" {place[0].upper()}{place[1:]} has no {' or '.join(_lacking(nearest))}."


def _wide_header(page: Page) -> Header | None:
    """The widest row of names that has numbers below it. Titles are narrower, or have none."""
    for delimiter in page.delimiters:
        headers = [h for h, below in _candidates(page, delimiter) if _heads_problems(h, below)]
        if headers:
            return max(headers, key=lambda header: len(header.cells))._replace(wide=True)
    return None


def _heads_problems(header: Header, below: list[str]) -> bool:
    keys = header.keys
    if _OF_A_TRIAL & set(keys) or len(below) > len(keys):
        return False
    problems = [i for i, key in enumerate(keys) if not _OF_A_ROW.fullmatch(key)]
    numbers = [is_number(below[i]) for i in problems if i < len(below) and below[i]]
    known = any(key and _OF_A_ROW.fullmatch(key) for key in keys)
    # With no known heading to go by, a header differs from a row of trials by having no number.
    named = len(problems) > 1 and not any(is_number(header.cells[i]) for i in problems)
    return (known or named) and any(numbers)


def _rows(path: Path, page: Page, header: Header) -> Iterator[tuple[str, list[str]]]:
    keys, width = header.keys, len(header.cells)
    for number, raw in page.rows(header.delimiter, header.line):
        cells, place = _trimmed(raw), page.place(number)
        if not cells or (cells[0][:1] in ("#", "%") and not cells[1:] and not is_number(cells[0])):
            continue
        # Spaces cannot mark an empty cell, so there a short row has lost its alignment.
        if len(cells) > width or (header.wide and header.delimiter == " " and len(cells) < width):
            hint = f" A name or number that holds {header.delimiter!r} needs quotes."
            raise ValueError(
                f"{path}, {place}, has {len(cells)} cells and the header has {width}."
                + hint * isinstance(page, TextPage)
            )
        # Files that were joined end to end repeat their header.
        if len(cells) < width or any(map(str.__ne__, map(normalized, cells), keys)):
            yield place, cells + [""] * (width - len(cells))


def _columns(header: Header, rows: Rows) -> Columns:
    """By their own names. The column "error" is kept only if it stands in for best_f."""
    places, cells = zip(*rows, strict=True)
    columns = dict(zip(header.keys, map(list, zip(*cells, strict=True)), strict=True))
    if "bestf" in columns:
        columns.pop("error", None)
    used = {name: columns[key] for name, key in _in_use(header.keys).items()}
    return {**columns, **used, _PLACE: list(places)}


def _stacked(path: Path, header: Header, rows: Rows, errors: bool) -> Columns:
    """The columns of the long layout, from rows of the wide one."""
    keys = header.keys
    for key in _repeated(keys):
        raise ValueError(f"{path} has two columns named {header.cells[keys.index(key)]}: drop one.")
    problems = [i for i, key in enumerate(keys) if not _OF_A_ROW.fullmatch(key)]
    unnamed = [i for i, key in enumerate(keys) if not key and any(cells[i] for _, cells in rows)]
    if unnamed and unnamed[-1] > problems[0]:
        raise ValueError(f"{path}: column {unnamed[-1] + 1} has no heading. Name its problem.")
    # An unnamed column in front, as pandas and R write it, numbers the trials.
    counters = [i for i, key in enumerate(keys) if re.fullmatch(_COUNTER, key)] + unnamed
    skipped = [header.cells[i] for i in problems if _SUMMARY.fullmatch(keys[i])]
    # A column of words holds remarks. But if no column names the algorithm, this one might.
    for i in problems * ("algorithm" in keys):
        if (filled := [cells[i] for _, cells in rows if cells[i]]) and not any(
            map(is_number, filled)
        ):
            skipped.append(header.cells[i])
    problems = [i for i in problems if header.cells[i] not in skipped]
    used = {**_in_use(keys), "evals": "evals"}
    shared = {n: keys.index(used[n]) for n in ("algorithm", "dim", "evals") if used.get(n) in keys}

    columns: Columns = {name: [] for name in (_PLACE, "problem", "trial", "bestf", *shared)}
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    empty = []
    for place, cells in rows:
        group = tuple(cells[i] for name, i in shared.items() if name != "evals")
        counts[group] += 1
        trial = cells[counters[0]] if counters else str(counts[group])
        if found := [cell for cell in (trial, *group) if _SUMMARY.fullmatch(normalized(cell))]:
            skipped.append(found[0])
            continue
        if not re.search(r"\d", trial):
            raise ValueError(
                f"{path}, {place}: {trial!r} is not a trial's number. Drop the row if it is no "
                "trial. Algorithms' names belong in a column headed algorithm."
            )
        for i in problems:
            where = f"{place}, column {header.cells[i]}"
            if not cells[i]:
                empty.append(where)
                continue
            new = (where, header.cells[i], trial, cells[i], *(cells[j] for j in shared.values()))
            for column, cell in zip(columns.values(), new, strict=True):
                column.append(cell)
    if names := ", ".join(dict.fromkeys(skipped)):
        warnings.warn(f"{path}: these hold no trials, and are left out: {names}.", stacklevel=4)
    if empty:
        warnings.warn(
            f"{path}: empty cells count as trials that did not run. There are {len(empty)}, from "
            f"{empty[0]} on. If a trial failed, write NaN.",
            stacklevel=4,
        )
    return {**columns, "error": columns["bestf"]} if errors else columns
