"""The rules of the CEC competitions, from the organisers' technical reports."""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.problems.real_world import build as real_world

# An error below this counts as 0, and ends the trial.
FLOOR = 1e-8


class Competition(NamedTuple):
    name: str
    suite: str
    runs: int
    budgets: dict[int, int]  # the number of evaluations for each dimension
    schedule: Callable[[int, int], list[int]]  # gives the checkpoints of a dimension and budget
    # Whether the problems have constraints and sizes of their own, and no proven optimum. Values
    # and violations are then recorded in place of errors, and every trial spends its budget.
    constrained: bool = False

    def checkpoints(self, dim: int) -> tuple[int, ...]:
        """The counts of evaluations at which results are recorded."""
        return tuple(self.schedule(dim, self.budgets[dim]))


def _percentages(dim: int, budget: int) -> list[int]:
    return [budget * percent // 100 for percent in (1, 2, 3, 5, *range(10, 101, 10))]


def _geometric(dim: int, budget: int) -> list[int]:
    # Rounding keeps a power that is a whole number from falling just short of it.
    return [math.floor(round(dim ** (k / 5 - 3) * budget, 6)) for k in range(16)]


def _even(dim: int, budget: int) -> list[int]:
    return list(range(10 * dim, budget + 1, 10 * dim))


def _tenths(dim: int, budget: int) -> list[int]:
    return [budget * tenth // 10 for tenth in range(1, 11)]


def size_class(dim: int) -> int:
    """From 0 to 4. It sets a real-world problem's budget, and its weight in the score."""
    return bisect.bisect_left((10, 30, 50, 150), dim)


_REAL_WORLD_BUDGETS = {
    dim: (100_000, 200_000, 400_000, 800_000, 1_000_000)[size_class(dim)] for dim in real_world.DIMS
}

PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Competition(
            "cec2017", "cec2017", 51, {d: 10_000 * d for d in (10, 30, 50, 100)}, _percentages
        ),
        Competition("cec2020rw", "cec2020rw", 25, _REAL_WORLD_BUDGETS, _tenths, constrained=True),
        Competition("cec2022", "cec2022", 30, {10: 200_000, 20: 1_000_000}, _geometric),
        *(
            Competition(f"cec{year}", "cec2017", 25, {30: 300_000}, _even)
            for year in (2024, 2025, 2026)
        ),
    )
}


def named(name: str) -> Competition:
    return PROTOCOLS[resolve("protocol", name, PROTOCOLS)]


def errors(values: Any, f_opt: Any) -> np.ndarray:
    return np.where(values - f_opt < FLOOR, 0.0, values - f_opt)


def target(f_opt: float) -> float:
    """The highest value whose error counts as 0."""
    value = f_opt + FLOOR
    return value if value - f_opt < FLOOR else math.nextafter(value, -math.inf)
