"""A design as people write it: its numbers, and what their rounding may hide."""

import re
import warnings
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem

# 1,5 and 1.234,5 and 1,234.5 could each be one number or two.
_ONE_OR_TWO = re.compile(
    r"[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+),\d+(e[+-]?\d+)?|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)", re.I
)
# A short number such as 40 or 0.8 is meant as it stands, and not as anything that rounds to it.
_MOST_ROUNDING = 1e-3


class Written(NamedTuple):
    x: np.ndarray
    rounding: np.ndarray  # half a unit of each number's last digit


def read_point(words: list[str], any_length: bool) -> Written:
    """Numbers as they are pasted from a paper or from Python: (0.8, 0.4) or [0.8 0.4]."""
    text = " ".join(words).replace("\N{MINUS SIGN}", "-")
    groups = list(filter(None, (part.strip(",") for part in re.findall(r"[^\s;()\[\]]+", text))))
    doubtful = [group for group in groups if _ONE_OR_TWO.fullmatch(group)]
    if doubtful and len(groups) > 1:
        raise ValueError(
            f"The comma in {doubtful[0]!r} could be part of a number, or part two numbers. Write "
            "decimals with a point, as in 1.5, and put spaces between the variables."
        )
    numbers = [number for group in groups for number in group.split(",") if number]
    try:
        x = np.array(list(map(float, numbers)))
    except ValueError:
        raise ValueError(f"X must be numbers, but it is {text!r}.") from None
    if doubtful and any_length:
        warnings.warn(f"The commas in {text!r} are taken to part {len(x)} variables.", stacklevel=1)
    places = [Decimal(number).as_tuple().exponent for number in numbers]
    halves = [float(f"0.5e{place}") if isinstance(place, int) else 0 for place in places]
    return Written(x, np.minimum(halves, _MOST_ROUNDING * np.abs(x)))


def feasible_before_rounding(problem: Problem, written: Written, seed: int | None) -> float | None:
    """The value of a feasible design that rounds to the one written, if one is found.

    The constraints are as good as linear over so small a box, so a linear program finds the point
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
    lower, upper = map(bounds.flatten_known, (problem.lower, problem.upper))
    low, high = np.maximum(x - radius, lower), np.minimum(x + radius, upper)
    if not (low <= high).all():
        return None
    corners = np.array([scored(corner)[1] for corner in (low, *(low + np.diag(high - low)))])
    if not np.isfinite(corners).all():
        return None
    excess, slopes = corners[0], (corners[1:] - corners[0]).T
    reach = np.abs(slopes).sum(axis=1)
    moves = reach > 0
    widest = linprog(
        [0] * len(x) + [-1],
        np.column_stack([slopes, reach])[moves] / reach[moves, None],
        -excess[moves] / reach[moves],
        bounds=(0, 1),
    )
    if not widest.success:
        return None
    f, _, feasible = scored(np.clip(low + widest.x[:-1] * (high - low), low, high))
    return f if feasible else None
