"""Reading a built-in problem's suite, number, shift and rotation from its name."""

import re
import warnings
from collections.abc import Iterable

from jaxopt_swarm.problems.registry import ALIASES, SUITES

_NUMBERED = re.compile(r"(cec\d{4}|bbob)_f(\d+)(?:_i\d+)?")
# The suffixes that a name gains from a shift, a rotation, or a clash with another problem's name.
_ENDINGS = re.compile(r"(_shifted)?(_rotated)?(_\d+d)?( #\d+)?$")
_CLASSICAL_NUMBERS = {name: int(alias[1:]) for alias, name in ALIASES.items()}


def suite_and_number(name: str) -> tuple[str | None, int | None]:
    """The suite of a built-in problem and its number there, even if it is shifted or rotated."""
    stem = _ENDINGS.sub("", name)
    if numbered := _NUMBERED.fullmatch(stem):
        return numbered[1], int(numbered[2])
    if stem in SUITES["cec2020rw"]:
        return "cec2020rw", int(stem[-2:])
    if stem in _CLASSICAL_NUMBERS:
        return "classical", _CLASSICAL_NUMBERS[stem]
    return "engineering" if stem in SUITES["engineering"] else None, None


def is_cec(name: str) -> bool:
    """Whether it is a CEC function whose minimum is known, so that errors are reported."""
    return suite_and_number(name)[0] in ("cec2017", "cec2022")


def is_moved(name: str) -> bool:
    return "_shifted" in name or "_rotated" in name


def moved_designs_warning(names: Iterable[str]) -> str | None:
    """A warning's text, if any of these is an engineering design that was shifted or rotated."""
    moved = [n for n in names if is_moved(n) and suite_and_number(n)[0] == "engineering"]
    if not moved:
        return None
    return (
        f"The points found for {', '.join(moved)} are in shifted or rotated coordinates, so they "
        "are not designs. To get designs, leave shift and rotate off these problems."
    )


def warn_of_moved_designs(names: Iterable[str], stacklevel: int) -> None:
    """`stacklevel` is what the caller would pass to `warnings.warn`."""
    if caution := moved_designs_warning(names):
        warnings.warn(caution, stacklevel=stacklevel + 1)
