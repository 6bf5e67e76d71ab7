"""Scoring a batch with the objective and its constraints together."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.conventions import Constraints
from jaxopt_swarm.core.host.functions import HostFunctions
from jaxopt_swarm.drivers.local.stops import Stops


class PendingBatch:
    """The values that have arrived for a batch. Ctrl-C may end it after any point."""

    def __init__(self) -> None:
        self.f: list[float] = []
        # These are filled for all the points before the objective is called.
        self.g = self.h = np.zeros(0)
        self.barred = np.zeros(0, bool)
        # A host problem's own constraints arrive point by point, with the objective's values.
        self.host_g: list[np.ndarray] = []
        self.host_h: list[np.ndarray] = []

    @property
    def has_constraints(self) -> bool:
        return len(self.barred) > 0

    def columns(self) -> tuple[np.ndarray, ...]:
        """f, g, h and `barred`, for the points whose objective value has arrived."""
        count = len(self.f)
        f = np.array(self.f, float)
        if not self.has_constraints:
            return f, (none := np.zeros((count, 0))), none, np.zeros(count, bool)
        g, h = self.g[:count], self.h[:count]
        if self.host_g:
            g, h = np.hstack([self.host_g[:count], g]), np.hstack([self.host_h[:count], h])
        return f, g, h, self.barred[:count]


class Scorer:
    """Calls the constraints, and then the objective at each point that they do not bar.

    A point is barred if it breaks a constraint that must hold before the objective is called.

    Args:
        host: the functions of a host problem, which are called in place of `objective`.
        sign: what turns the objective into a cost to minimise.
        dtype: the precision of the search, unless a function needs float32.
        eq_tol: None suits that precision.
        keep_feasible: whether every inequality bars the points that break it.
    """

    def __init__(
        self,
        objective: CompilableFunction,
        constraints: Constraints,
        *,
        host: HostFunctions | None = None,
        sign: float = 1.0,
        dtype: np.dtype | type = np.float64,
        eq_tol: float | None = None,
        keep_feasible: bool = False,
    ) -> None:
        self.objective, self.constraints, self.sign = objective, constraints, sign
        self._host, self._dtype, self._eq_tol = host, np.dtype(dtype), eq_tol
        self._keep_all = keep_feasible
        self.functions = [objective, *constraints.functions]
        self.constrained = bool(constraints) or bool(host and any(host.functions[1:]))

    @property
    def dtype(self) -> np.dtype:
        """The working precision, which a function may have had to lower."""
        single = any(function.needs_float32 for function in self.functions)
        return np.dtype(np.float32) if single else self._dtype

    @property
    def eq_tol(self) -> float:
        if self._eq_tol is not None:
            return self._eq_tol
        return 1e-8 if self.dtype == np.float64 else 1e-4

    def is_differentiable(self) -> bool:
        """Whether `jacobian` can be called."""
        return self.objective.is_differentiable() and self.constraints.is_differentiable()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian of f, g and h at one point."""
        return np.vstack([self.objective.jacobian(x), *self.constraints.jacobians(x)])

    def fill(self, batch: PendingBatch, x: np.ndarray, stops: Stops) -> None:
        """Score the rows of `x`, or fewer if the target or the time limit is reached."""
        values = self._with_constraints(batch, x) if self.constrained else self._values(batch, x)
        if not (stops.can_cut_a_batch and (self._host or self.objective).sequential):
            batch.f.extend(values)
            return
        sign, target, is_timed = self.sign, stops.cost, stops.deadline < math.inf
        feasible = self._are_feasible(batch.g, batch.h) if batch.has_constraints else None
        for index, value in enumerate(values):
            batch.f.append(value)
            reached = -math.inf < sign * value <= target and (feasible is None or feasible[index])
            if reached and batch.host_g:
                reached = self._are_feasible(batch.host_g[-1], batch.host_h[-1])
            # A compiled function has already scored the points that follow.
            if (reached or (is_timed and stops.is_late())) and self.objective.plain_because:
                return

    def _are_feasible(self, g: np.ndarray, h: np.ndarray) -> Any:
        return (g <= 0).all(axis=-1) & (np.abs(h) <= self.eq_tol).all(axis=-1)

    def _values(self, batch: PendingBatch, x: np.ndarray) -> Iterator[float]:
        if self._host is None:
            return self.objective.scalars(x)

        def kept(f: float, g: np.ndarray, h: np.ndarray) -> float:
            batch.host_g.append(g)
            batch.host_h.append(h)
            return f

        return (kept(*row) for row in self._host.rows(x))

    def _with_constraints(self, batch: PendingBatch, x: np.ndarray) -> Iterator[float]:
        host, values = self._host, self.constraints.table(x)
        barred = self.constraints.bars(values, self._keep_all)
        if host and self._keep_all:
            barred |= ~(host.batch(host.functions[1], x) <= 0).all(axis=1)
        (batch.g, batch.h), batch.barred = self.constraints.split(values), barred
        return self._unless_barred(batch, x) if np.count_nonzero(barred) else self._values(batch, x)

    def _unless_barred(self, batch: PendingBatch, x: np.ndarray) -> Iterator[float]:
        host, barred = self._host, batch.barred
        allowed = self._values(batch, x[~barred]) if not barred.all() else iter(())
        for index in range(len(x)):
            if host and barred[index]:
                batch.host_g.append(host.batch(host.functions[1], x[index : index + 1])[0])
                batch.host_h.append(host.batch(host.functions[2], x[index : index + 1])[0])
            yield math.nan if barred[index] else next(allowed)
