"""Score one design, and list the margin of each constraint."""

import argparse
import re
import warnings
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.cli import arguments, display
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, codec_of
from jaxopt_swarm.core.problem.violations import rounding_slack

# 1,5 and 1.234,5 and 1,234.5 could each be one number or two.
_ONE_OR_TWO = re.compile(
    r"[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+),\d+(e[+-]?\d+)?|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)", re.I
)
# A short number such as 40 or 0.8 is meant as it stands, and not as anything that rounds to it.
_MOST_ROUNDING = 1e-3


class _WrittenPoint(NamedTuple):
    x: np.ndarray
    rounding: np.ndarray  # half a unit of each number's last digit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 for a feasible design, 1 for another, 2 for bad input."
    parser.add_argument("problem", help="a name from `list`, or file.py:name")
    parser.add_argument("x", nargs="+", metavar="X", help="the value of each variable")
    parser.add_argument("--seed", type=arguments.count, help="draw a noisy problem's noise")
    arguments.add_problem_flags(parser)
    parser.add_argument(
        "--dtype",
        choices=("float32", "float64"),
        help="precision (default float64, but a design that is feasible in float32 passes)",
    )


def execute(options: argparse.Namespace) -> int:
    any_length = not options.dim and arguments.is_scalable(options.problem)
    point = _read_point(options.x, any_length)
    x, options.dim = point.x, len(point.x) if any_length else options.dim
    with precision(options.dtype or "float64"):
        problem = arguments.read_problem(options.problem, options)
        if len(x) != problem.dim:
            raise ValueError(
                f"{problem.name} has {problem.dim} variables, but {len(x)} were given."
            )
        f, g, h, _, feasible = _scored(problem, x, options.seed)
    console = display.console()
    optimum = "" if problem.f_opt is None else f" (best known {problem.f_opt:.10g})"
    console.print(f"{problem.name}: f = {f:.10g}{optimum}")
    if g.size + h.size:
        table = display.table("constraint", "value", "margin", "of its size", "")
        slack = rounding_slack(problem.ineq_scale, g)
        for i, value in enumerate(g):
            share = f"{-100 * value / problem.ineq_scale[i]:+.3g}%" if problem.ineq_scale else ""
            verdict = (
                "holds" if value < -slack[i] else "active" if value <= slack[i] else "VIOLATED"
            )
            table.add_row(f"g{i + 1} <= 0", f"{value:.6g}", f"{0 - value:.6g}", share, verdict)
        for i, value in enumerate(h):
            margin = problem.eq_tol - abs(value)
            verdict = "holds" if margin >= 0 else "VIOLATED"
            table.add_row(f"h{i + 1} == 0", f"{value:.6g}", f"{margin:.6g}", "", verdict)
        console.print(table)
    faults = _illegal_values(problem, x)
    for line in faults:
        console.print(line)
    if feasible and not faults:
        console.print("Feasible.")
        return 0
    if options.dtype is None and _is_feasible_in_float32(options, x):
        console.print("Feasible in float32. In float64 it misses, and only rounding is at fault.")
        return 0
    console.print("Not feasible.")
    if not _illegal_values(problem, np.clip(x, *_box(problem))):
        with precision(options.dtype or "float64"):
            value = _feasible_before_rounding(problem, point, options.seed)
        if value is not None:
            console.print(
                "Only rounding may be at fault: a design that rounds to these digits is feasible, "
                f"with f = {value:.10g}. Give more digits."
            )
    return 1


def _scored(problem: Problem, x: np.ndarray, seed: int | None) -> list[np.ndarray]:
    """Score the design as it is written, even if a discrete variable has an illegal value."""
    # Only then is the problem made continuous, since a host function expects integers and labels.
    if _illegal_values(problem, x) and not codec_of(problem).labels:
        problem = problem.replace(integer=None, choices=None)
    return list(map(np.asarray, problem.evaluate(bounds.unflatten(x, problem.lower), seed)))


def _is_feasible_in_float32(options: argparse.Namespace, x: np.ndarray) -> bool:
    """Whether a run in float32 could have printed this point, and would find it feasible."""
    with np.errstate(over="ignore"):
        single = x.astype(np.float32)
    printed = np.array([float(str(value)) for value in single])
    if not ((x == single) | (x == printed)).all():
        return False
    with precision("float32"):
        problem = arguments.read_problem(options.problem, options)
        return bool(_scored(problem, x, options.seed)[-1]) and not _illegal_values(problem, single)


def _box(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    return bounds.flatten_known(problem.lower), bounds.flatten_known(problem.upper)


def _illegal_values(problem: Problem, x: np.ndarray) -> list[str]:
    lower, upper = (bound.astype(x.dtype) for bound in _box(problem))
    faults = []
    for i, value in enumerate(x):
        name = f"Variable {i + 1} = {value:g}"
        allowed = np.array(
            problem.choices.get(i, [np.round(value) if problem.integer[i] else value])
        )
        nearest = allowed[np.abs(allowed - value).argmin()]
        if not lower[i] <= value <= upper[i]:
            faults.append(f"{name} is outside its bounds [{lower[i]:g}, {upper[i]:g}].")
        elif not np.isclose(value, nearest, rtol=1e-7, atol=0):
            faults.append(f"{name} is not an allowed value; the nearest is {nearest:g}.")
    return faults


def _read_point(words: list[str], any_length: bool) -> _WrittenPoint:
    """Read numbers as they are pasted from a paper or from Python: (0.8, 0.4) or [0.8 0.4]."""
    text = " ".join(words).replace("\N{MINUS SIGN}", "-")
    groups = list(filter(None, (part.strip(",") for part in re.findall(r"[^\s;()\[\]]+", text))))
    ambiguous = [group for group in groups if _ONE_OR_TWO.fullmatch(group)]
    if ambiguous and len(groups) > 1:
        raise ValueError(
            f"The comma in {ambiguous[0]!r} could be part of a number, or separate two numbers. "
            "Write decimals with a point, as in 1.5, and put spaces between the variables."
        )
    numbers = [number for group in groups for number in group.split(",") if number]
    try:
        x = np.array(list(map(float, numbers)))
    except ValueError:
        raise ValueError(f"X must be numbers, but it is {text!r}.") from None
    if ambiguous and any_length:
        warnings.warn(
            f"The commas in {text!r} are taken to separate {len(x)} variables.", stacklevel=1
        )
    places = [Decimal(number).as_tuple().exponent for number in numbers]
    halves = [float(f"0.5e{place}") if isinstance(place, int) else 0 for place in places]
    return _WrittenPoint(x, np.minimum(halves, _MOST_ROUNDING * np.abs(x)))


def _feasible_before_rounding(
    problem: Problem, written: _WrittenPoint, seed: int | None
) -> float | None:
    """The value of a feasible design that rounds to the one written, if one is found.

    The constraints are nearly linear over so small a box, so a linear program finds the point
    with the widest margins. That point is then scored like any other.
    """
    from scipy.optimize import linprog

    def scored(x: np.ndarray) -> tuple[float, np.ndarray, bool]:
        f, g, h, _, feasible = map(
            np.asarray, problem.evaluate(bounds.unflatten(x, problem.lower), seed)
        )
        excess = np.concatenate([g, h - problem.eq_tol, -h - problem.eq_tol])
        return float(f), excess.astype(float), bool(feasible)

    x, discrete = written.x, problem.integer | np.isin(range(problem.dim), list(problem.choices))
    # Even a number written in full has been rounded to its last bit.
    radius = np.where(discrete, 0, np.maximum(written.rounding, 4 * np.spacing(np.abs(x))))
    lower, upper = _box(problem)
    low, high = np.maximum(x - radius, lower), np.minimum(x + radius, upper)
    if not (low <= high).all():
        return None
    corners = np.array([scored(corner)[1] for corner in (low, *(low + np.diag(high - low)))])
    if not np.isfinite(corners).all():
        return None
    excess, jacobian = corners[0], (corners[1:] - corners[0]).T
    reach = np.abs(jacobian).sum(axis=1)
    moves = reach > 0
    widest = linprog(
        [0] * len(x) + [-1],
        np.column_stack([jacobian, reach])[moves] / reach[moves, None],
        -excess[moves] / reach[moves],
        bounds=(0, 1),
    )
    if not widest.success:
        return None
    f, _, feasible = scored(np.clip(low + widest.x[:-1] * (high - low), low, high))
    return f if feasible else None
