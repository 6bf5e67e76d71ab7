"""The rules of the CEC competitions, from the organisers' technical reports."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_swarm.base.checks import resolve

# An error below this counts as 0, and ends the trial.
FLOOR = 1e-8


class Competition(NamedTuple):
    name: str
    suite: str
    runs: int
    budgets: dict[int, int]  # the number of evaluations for each dimension
    schedule: Callable[[int, int], list[int]]  # gives the checkpoints of a dimension and budget

    def checkpoints(self, dim: int) -> tuple[int, ...]:
        """The counts of evaluations at which errors are recorded."""
        return tuple(self.schedule(dim, self.budgets[dim]))


def _percentages(dim: int, budget: int) -> list[int]:
    return [budget * percent // 100 for percent in (1, 2, 3, 5, *range(10, 101, 10))]


def _geometric(dim: int, budget: int) -> list[int]:
    # Rounding keeps a power that is a whole number from falling just short of it.
    return [math.floor(round(dim ** (k / 5 - 3) * budget, 6)) for k in range(16)]


def _even(dim: int, budget: int) -> list[int]:
    return list(range(10 * dim, budget + 1, 10 * dim))


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Competition(
            "cec2017", "cec2017", 51, {d: 10_000 * d for d in (10, 30, 50, 100)}, _percentages
        ),
        Competition("cec2022", "cec2022", 30, {10: 200_000, 20: 1_000_000}, _geometric),
        *(
            Competition(f"cec{year}", "cec2017", 25, {30: 300_000}, _even)
            for year in (2024, 2025, 2026)
        ),
    )
}


def named(name: str) -> Competition:
    return PROTOCOLS[resolve("protocol", name, PROTOCOLS)]


def errors(values: Any, f_opt: float) -> np.ndarray:
    return np.where(values - f_opt < FLOOR, 0.0, values - f_opt)


def target(f_opt: float) -> float:
    """The highest value whose error counts as 0."""
    value = f_opt + FLOOR
    return value if value - f_opt < FLOOR else math.nextafter(value, -math.inf)
