"""Flags that several commands share, and reading their values."""

import argparse
import ast
from collections.abc import Sequence
from typing import Any

import jaxopt_swarm.problems as problems
from jaxopt_swarm.base.loading import is_reference, load_object
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems import registry


def count(text: str) -> int:
    """A whole number, written as 100000, 100_000 or 1e5."""
    try:
        return int(text)
    except ValueError:
        pass
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=count, help="dimension of a scalable function (default 30)")
    parser.add_argument("--shift", type=count, metavar="SEED", help="move a built-in's optimum")
    parser.add_argument("--rotate", type=count, metavar="SEED", help="rotate a built-in problem")


def add_budget_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=count, help="steps in each trial")
    parser.add_argument("--max-evals", type=count, help="evaluations in each trial")


def add_dtype_flag(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "--dtype",
        choices=("float32", "float64"),
        default=default,
        help=f"precision (default {default or 'float32'})",
    )


def add_out_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="FOLDER", help="keep the trials here, and resume from them"
    )


def add_format_flag(parser: argparse.ArgumentParser, default: str | None = "terminal") -> None:
    styles = ("terminal", "markdown", "latex", "csv")
    parser.add_argument(
        "--format", choices=styles, default=default, help="print tables in this form"
    )


def names(words: Sequence[str] | None) -> list[str] | None:
    """Split names that are separated by spaces or by commas."""
    return words and [name for word in words for name in word.split(",") if name]  # type: ignore[return-value]


def settings(assignments: Sequence[str], several: bool = False) -> dict[str, Any]:
    """Read NAME=VALUE pairs. With `several`, read NAME=A,B into lists of values."""
    options = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"Write the option {assignment!r} as NAME=VALUE, such as g0=50.")
        value = list(map(_literal, text.split(","))) if several else _literal(text)
        options[name.lower().replace("-", "_")] = value
    return options


def _literal(text: str) -> Any:
    """Read a Python literal in any letter case. Anything else stays a string."""
    try:
        return ast.literal_eval(text.strip().capitalize())
    except (ValueError, SyntaxError):
        return text.strip()


def is_scalable(text: str) -> bool:
    return not is_reference(text) and registry.is_scalable(text)


def read_problem(text: str, options: argparse.Namespace) -> Problem:
    bounds = getattr(options, "bounds", None)
    if not is_reference(text):
        problem = problems.get(text, options.dim, options.shift, options.rotate)
        return problem.replace(lower=bounds[0], upper=bounds[1]) if bounds else problem
    if options.shift is not None or options.rotate is not None:
        raise ValueError("--shift and --rotate apply to built-in problems only.")
    found = load_object(text)
    if isinstance(found, Problem):
        if bounds or options.dim not in (None, found.dim):
            raise ValueError(f"{text} has its own bounds and dimension: drop --bounds and --dim.")
        return found.replace(name=found.name or text)
    if not callable(found):
        raise TypeError(f"{text} must be a Problem or a function, not a {type(found).__name__}.")
    if not bounds or options.dim is None:
        raise ValueError(f"{text} is a function, so it needs --bounds LOW HIGH and --dim N.")
    return Problem(found, *bounds, dim=options.dim, name=text)
