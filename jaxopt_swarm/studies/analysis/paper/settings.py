"""An algorithm's options in the words and symbols of a paper, as plain text."""

import ast
import contextlib
import re
from typing import Any

from jaxopt_swarm.algorithms import registry
from jaxopt_swarm.studies.analysis.latex import GREEK

_WORDS = {"pop_size": "initial population", "max_pop_size": "largest population"}
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MINUS, _TIMES = "\N{MINUS SIGN}", "\N{MULTIPLICATION SIGN}"
_LONGEST_LISTED = 12


def in_words(options: dict[str, Any]) -> str:
    return ", ".join(_setting(key, value) for key, value in options.items() if key != "name")


def label_in_words(text: str) -> str:
    """Reword the options in a generated label, such as (pop_size=20, greedy=False)."""

    def reworded(match: re.Match[str]) -> str:
        value: Any = match[2]
        with contextlib.suppress(ValueError, SyntaxError):
            value = ast.literal_eval(value)
        # Labels must stay distinct, so they keep all their digits.
        return _setting(match[1], value, digits=12).removeprefix("initial ")

    return re.sub(r"(\w+)=([^\s,()\[]+)", reworded, text)


def number(value: float, digits: int = 6) -> str:
    """With a true minus sign, and with a power of ten in place of 1e-05."""
    mantissa, _, power = f"{value:.{digits}g}".partition("e")
    text = mantissa.replace("-", _MINUS)
    if not power:
        return text
    return f"{text}{_TIMES}" * (text != "1") + "10" + str(int(power)).translate(_RAISED)


def _setting(key: str, value: Any, digits: int = 6) -> str:
    name = _WORDS.get(key, key.replace("_", " "))
    if (symbol := re.fullmatch(r"([a-zA-Z]+)_?(\d*)", key)) and (
        len(symbol[1]) == 1 or symbol[1] in GREEK
    ):
        name = GREEK.get(symbol[1], symbol[1]) + symbol[2].translate(_LOWERED)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"{name}{' =' if is_number else ':'} {_value(value, digits)}"


def _value(value: Any, digits: int) -> str:
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    if isinstance(value, float):
        return number(value, digits)
    if isinstance(value, list):
        shown = ", ".join(_value(item, digits) for item in value)
        return f"({shown})" if len(value) <= _LONGEST_LISTED else f"{len(value)} values"
    if isinstance(value, dict) and "name" in value:
        entry = registry.ENTRIES.get(value["name"])
        return f"{entry.title if entry else value['name']} ({in_words(value)})"
    if isinstance(value, dict):
        # The manifest holds no name for a schedule or an optimizer, only a description.
        return f"a custom {next(iter(value), 'value')}"
    # The manifest holds these as text: an infinity, a long array's digest, a nameless function.
    if "sha256:" in (text := str(value)):
        return "an array"
    if text.endswith("<lambda>"):
        return "a custom function"
    return re.sub(r"^(-?)inf$", r"\1∞", text).replace("_", " ")
