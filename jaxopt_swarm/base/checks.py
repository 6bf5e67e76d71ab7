"""Checks of users' input, with messages that name the cause and the fix."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, at_least: int) -> int:
    """Return `value` as an int. Floats such as 1e5 pass when they are whole."""
    if getattr(value, "shape", None) == ():
        try:
            value = np.asarray(value).item()
        except TypeError:
            raise TypeError(
                f"{name} sets a size, so it cannot be traced: pass a Python int "
                "(under jax.jit, mark the argument static)."
            ) from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    number = int(value)  # type: ignore[call-overload]
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {number}.")
    return number


def unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    """Say that `name` is not among `known`, and what is nearest."""
    options = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), options, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(options)}."


def resolve(
    kind: str, name: Any, known: Iterable[str], aliases: Mapping[str, str] | None = None
) -> str:
    """Match a name as people type it: in any letter case, with hyphens, spaces or neither."""
    if not isinstance(name, str):
        raise TypeError(f"The {kind}'s name must be a string, got {name!r}.")
    options = list(known)
    table = {_letters(option): option for option in options}
    table.update({_letters(alias): target for alias, target in (aliases or {}).items()})
    if _letters(name) not in table:
        raise ValueError(unknown(kind, name, options))
    return table[_letters(name)]


def _letters(name: str) -> str:
    return "".join(character for character in name.lower() if character not in " \t_-.")


# docs/limits.md states these limits, which are checked before anything is built.
# Elements of an array are counted, and random numbers drawn, by 32-bit indices.
MOST_ELEMENTS = 2**31 - 1
LONGEST_SIDE = math.isqrt(MOST_ELEMENTS)
MOST_VARIABLES = 10_000_000
# The time to draw a random rotation grows with the cube of the dimension.
MOST_ROTATED = 20_000


def at_most(limit: int, name: str, value: int, fix: str = "") -> int:
    """Return `value`, or raise the MemoryError by which every job that is too large is refused."""
    if value > limit:
        raise MemoryError(f"{name} can be at most {limit:,}, got {value:,}{fix and ': '}{fix}.")
    return value
