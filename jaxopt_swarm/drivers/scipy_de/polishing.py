"""Refining the best member, by the local solver or by a function of the user's."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.conventions import Constraints
from jaxopt_swarm.core.host.functions import FunctionStopped, unmasked
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.local.evaluator import Evaluator
from jaxopt_swarm.drivers.local.projection import Projection
from jaxopt_swarm.drivers.local.scoring import Scorer
from jaxopt_swarm.drivers.local.solver import LocalSolver
from jaxopt_swarm.drivers.local.space import SearchSpace

# SLSQP may stop on a poor Hessian, so it is started again for as long as that helps.
_ROUNDS = 3
_GRADIENTS = 500  # A descent may spend as many evaluations as this many gradients take.


class Refined(NamedTuple):
    x: np.ndarray
    energy: float
    jac: Any


def by_user(
    polish: Callable[..., Any],
    objective: CompilableFunction,
    constraints: Any,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Refined | None:
    """Call a function like `scipy.optimize.minimize`, and trust it if it reports success."""
    from scipy.optimize import Bounds, OptimizeResult

    box = Bounds(lower.copy(), upper.copy())
    function = _WithArguments(objective.function, objective.args)
    found = polish(function, start.copy(), bounds=box, constraints=constraints)
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, "
            f"but it is a {type(found).__name__}."
        )
    objective.calls += found.get("nfev", 0)
    x = np.array(found.x, float)
    if not found.success or not np.all((x >= lower) & (x <= upper)):
        return None
    return Refined(x, np.asarray(unmasked(found.fun), float).item(), found.get("jac"))


class _WithArguments(NamedTuple):
    """`function(x, *args)`, which the user's method may pickle, or give its own `args`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        return unmasked(self.function(x, *(args or self.args)))


def by_local_solver(
    objective: CompilableFunction,
    constraints: Constraints,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Refined | None:
    """Descend from `start`, and call the objective at feasible points only."""
    space = SearchSpace(Problem(None, lower, upper), np.dtype(float))
    allowance = _GRADIENTS * (space.dim + 1)
    projection = Projection(space, constraints) if constraints.has_equalities else None
    # The projection decides whether an equality holds, relative to the size of its terms.
    scorer = Scorer(objective, constraints, eq_tol=np.inf, keep_feasible=True)
    evaluator = Evaluator(space, scorer, _ROUNDS * allowance, projection=projection)
    solver, jac = LocalSolver(evaluator), np.zeros(len(start))
    with contextlib.suppress(FunctionStopped):
        if constraints and not constraints.hold(constraints.at(start)):
            start = _least_violating(space, constraints, start, allowance)
        for _ in range(_ROUNDS):
            solver.descend(start, allowance, finely=True)
            jac[lower < upper] = solver.gradient
            if not (constraints and evaluator.spent):
                break
            before = evaluator.best
            solver.descend(before.x, allowance)
            if not evaluator.best.clearly_beats(before):
                break
            start = evaluator.best.x
    if not (evaluator.spent and evaluator.best.feasible):
        return None
    return Refined(evaluator.best.x, evaluator.best.f, jac)


def _least_violating(
    space: SearchSpace, constraints: Constraints, start: np.ndarray, allowance: int
) -> np.ndarray:
    """Where a descent on the constraints alone ends."""
    constant = CompilableFunction("A constant", lambda x: 0.0)
    evaluator = Evaluator(space, Scorer(constant, constraints), allowance)
    LocalSolver(evaluator).descend(start, allowance)
    return evaluator.best.x
