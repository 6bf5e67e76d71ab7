"""The reasons for which a search ends before its budget is spent."""

import math
import numbers
import time
from typing import Any

CONVERGED = "Converged within tol."


class SearchEnded(Exception):
    """Ends the whole search. Its message is the result's first sentence."""


class OutOfTime(SearchEnded):
    """`max_time` has passed."""


class Stops:
    """The user's `tol`, `target` and `max_time`.

    Attributes:
        cost: the target as a cost to minimise.
    """

    def __init__(
        self, tol: Any = None, target: Any = None, max_time: Any = None, sign: float = 1.0
    ) -> None:
        self.tol = _read("tol", tol, 0)
        target, max_time = _read("target", target, -math.inf), _read("max_time", max_time, 0)
        self.cost = -math.inf if target is None else sign * target
        self.deadline = math.inf if max_time is None else time.monotonic() + max_time
        self.can_cut_a_batch = target is not None or max_time is not None

    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def check(self, best_feasible_cost: float) -> None:
        if best_feasible_cost <= self.cost:
            raise SearchEnded("Reached the target.")
        if self.is_late():
            raise OutOfTime("Used up max_time.")

    def agree(self, cost: float, other: float) -> bool:
        """Whether two costs are equal within `tol`. Without a `tol` they never are."""
        if self.tol is None or not math.isfinite(cost + other):
            return False
        return abs(cost - other) <= self.tol * (1 + abs(cost))


def _read(name: str, value: Any, at_least: float) -> float | None:
    if value is None:
        return None
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not float(number) >= at_least:
        rule = "a number" if math.isnan(number) else f"at least {at_least}"
        raise ValueError(f"{name} must be {rule}, got {number}.")
    return float(number)
