"""Scoring batches for `minimize`: the objective and its constraints together."""

import math
import pickle
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.problem.problem import Problem, host_of, sign_of
from jaxopt_swarm.core.problem.violations import judge
from jaxopt_swarm.drivers.minimize.conventions import Constraint
from jaxopt_swarm.drivers.minimize.function import UserFunction
from jaxopt_swarm.drivers.minimize.stops import Stops


class Batch:
    """The outcomes at a batch's points, which may stop arriving at any moment."""

    def __init__(self) -> None:
        self.f: list[float] = []
        self.g = self.h = self.barred = np.zeros(0)  # for all points, if there are constraints
        self.host_g: list[np.ndarray] = []  # those that arrive with f
        self.host_h: list[np.ndarray] = []

    @property
    def has_constraints(self) -> bool:
        return len(self.barred) > 0

    def columns(self) -> tuple[np.ndarray, ...]:
        count = len(self.f)
        f = np.array(self.f, float)
        if not self.has_constraints:
            return f, (none := np.zeros((count, 0))), none, np.zeros(count, bool)
        g, h = self.g[:count], self.h[:count]
        if self.host_g:
            g, h = np.hstack([self.host_g[:count], g]), np.hstack([self.host_h[:count], h])
        return f, g, h, self.barred[:count]


class Scorer:
    """Scores with a problem's own functions, or with `fun` in place of them, and `constraints`.

    Args:
        eq_tol: None suits the working precision.
        keep_feasible: whether every inequality must hold before the objective is called.
        calling: how a `UserFunction` is called.
    """

    def __init__(
        self,
        problem: Problem,
        fun: Any,
        args: tuple[Any, ...],
        constraints: list[Constraint],
        *,
        seed: int,
        eq_tol: float | None,
        keep_feasible: bool,
        **calling: Any,
    ) -> None:
        self._host, self._eq_tol, self._keep_all = host_of(problem), eq_tol, keep_feasible
        self._dtype, self.sign = float_dtype(), sign_of(problem)
        self.constrained = bool(constraints or problem.ineq or problem.eq)
        own = []
        objective: dict[str, Any] = {}
        if fun is None and self._host is None:
            fun, args = problem.fun, problem.args
            noise_key = jax.random.key(seed % 2**31) if problem.noisy else None
            objective = {"takes_jax": True, "noise_key": noise_key}
            limits = ((problem.ineq, -np.inf), (problem.eq, 0.0))
            own = [Constraint(function, args, low, 0.0) for function, low in limits if function]
        like = problem.lower
        self.objective = UserFunction("The objective", fun, args, like, **objective, **calling)
        self._constraints = [
            (c, UserFunction("A constraint", c.function, c.args, like, **settings))
            for group, settings in ((own, {"takes_jax": True}), (constraints, calling))
            for c in group
        ]
        for constraint, function in self._constraints:
            if constraint.matrix is not None:
                function.stay_here()
        self._in_turn = self.objective.sequential
        if self._host is not None:
            self.objective.plain_because = "it is a host problem"
            self._in_turn = self._host.functions.sequential

    @property
    def functions(self) -> list[UserFunction]:
        return [self.objective, *(function for _, function in self._constraints)]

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

    def has_slopes(self) -> bool:
        """Whether `slopes` can be called."""
        wanted = [function for c, function in self._constraints if c.matrix is None]
        return all(function.is_differentiable() for function in [self.objective, *wanted])

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian of f, g and h at one point."""
        parts = [
            c.split_slopes(function.slopes(x) if c.matrix is None else c.matrix)
            for c, function in self._constraints
        ]
        return np.vstack([self.objective.slopes(x), *(g for g, _ in parts), *(h for _, h in parts)])

    def fill(self, batch: Batch, x: np.ndarray, stops: Stops) -> None:
        """Constraints come first, so that each objective value is whole the moment it arrives."""
        values = self._with_constraints(batch, x) if self.constrained else self._values(batch, x)
        if not (stops.can_cut_a_batch and self._in_turn):
            batch.f.extend(values)
            return
        for value in values:
            batch.f.append(value)
            reached = -math.inf < self.sign * value <= stops.cost and self._last_is_feasible(batch)
            # A compiled function has already scored the points that follow.
            if (reached or stops.is_late()) and self.objective.plain_because:
                return

    def _last_is_feasible(self, batch: Batch) -> bool:
        _, g, h, _ = batch.columns()
        return not judge(np, g[-1], h[-1], self.eq_tol)[1].any()

    def _values(self, batch: Batch, x: np.ndarray) -> Iterator[float]:
        if self._host is None:
            return self.objective.scalars(x)
        return self._host_values(batch, self._host.functions.rows(x))

    def _host_values(self, batch: Batch, rows: Iterator[Any]) -> Iterator[float]:
        for f, g, h in rows:
            batch.host_g.append(g)
            batch.host_h.append(h)
            yield f

    def _with_constraints(self, batch: Batch, x: np.ndarray) -> Iterator[float]:
        g, h, barred = [np.zeros((len(x), 0))], [np.zeros((len(x), 0))], np.zeros(len(x), bool)
        for constraint, function in self._constraints:
            values = _values_of(function, x)
            more_g, more_h = constraint.split(values)
            g.append(more_g)
            h.append(more_h)
            barred |= constraint.bars(values, self._keep_all)
        if self._host is not None and self._keep_all:
            host = self._host.functions
            own_g = host.batch(host.functions[1], x)
            barred |= ~(own_g <= 0).all(axis=1)
        batch.g, batch.h, batch.barred = np.hstack(g), np.hstack(h), barred
        allowed = self._values(batch, x[~barred]) if not barred.all() else iter(())
        for index in range(len(x)):
            if not barred[index]:
                yield next(allowed)
                continue
            if self._host is not None:
                host = self._host.functions
                batch.host_g.append(host.batch(host.functions[1], x[index : index + 1])[0])
                batch.host_h.append(host.batch(host.functions[2], x[index : index + 1])[0])
            yield math.nan


def _values_of(constraint: UserFunction, x: np.ndarray) -> np.ndarray:
    try:
        rows = list(constraint.rows(x))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        # A standard pool cannot send a lambda, which is how most constraints are written.
        if constraint.sequential or "pickle" not in f"{type(error)} {error}".lower():
            raise
        constraint.stay_here()
        rows = list(constraint.rows(x))
    if len({len(row) for row in rows}) > 1:
        raise ValueError("The number of constraints must be the same at every point.")
    return np.array(rows)
