"""The arguments and the result of `differential_evolution`."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.core.host import conventions
from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.conventions import Constraints
from jaxopt_swarm.core.host.functions import FunctionStopped, raising_as_itself
from jaxopt_swarm.core.problem.problem import Problem, coordinates_of
from jaxopt_swarm.drivers.scipy_de import polishing
from jaxopt_swarm.drivers.scipy_de.breeding import read_strategy
from jaxopt_swarm.drivers.scipy_de.population import Population, first_population

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Programs compare these with SciPy's, so they are the same.
_RUNNING = "in progress"
_CONVERGED = "Optimization terminated successfully."
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED_BY_CALLBACK = "callback function requested stop early"

_STOPPED_BY_FUNCTION = "Stopped by StopIteration from a function."
_EPSILON = float(np.finfo(float).eps)
# A search of fewer calls would not win back the time of compiling the function.
_FEWEST_TO_COMPILE = 1000


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> "OptimizeResult":
    """`scipy.optimize.differential_evolution`, with its arguments, defaults and result.

    The method is that of Storn and Price (J. Global Optim. 11, 1997), with Lampinen's rule for
    constraints (CEC 2002). `func` is never called at an infeasible point. The random stream is
    not SciPy's; docs/scipy.md lists all that differs.

    Args:
        func: `func(x, *args)`, in NumPy, JAX or plain Python.
        bounds: a (min, max) pair for each variable, or a `scipy.optimize.Bounds`.
        args: a tuple or list of further arguments.
        strategy: "best1", "best2", "rand1", "rand2", "randtobest1" or "currenttobest1", followed
            by "bin" or "exp"; or `strategy(candidate, population, rng=)`, which returns a trial.
        maxiter: the most generations.
        popsize: the members for each variable that can vary; there are at least five in all.
        tol, atol: stop when `std(energies) <= atol + tol * abs(mean(energies))`.
        mutation: the weight of a difference, in [0, 2); or a range, drawn from each generation.
        recombination: the chance that a coordinate comes from the mutant.
        rng, seed: an int or a NumPy generator. By default `np.random.seed` decides.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`, after each
            generation. Return True or raise StopIteration to stop; polishing still follows.
        disp: print the best value of each generation.
        polish: refine the best member by BFGS, or by SLSQP under constraints; or a function
            like `scipy.optimize.minimize`, called as `polish(func, x, bounds=, constraints=)`.
        init: "latinhypercube", "sobol", "halton", "random", or an array with a member in each row.
        updating: "immediate", where each trial sees those before it, or "deferred".
        workers: a number of processes (-1 for all cores), a pool, or any `map` function.
        constraints: `NonlinearConstraint`, `LinearConstraint` or `Bounds`; one or several.
        x0: a point to take the first member's place.
        integrality: a mask of the variables that take whole numbers.
        vectorized: the functions take an array of shape (dim, count). Each call adds one to `nfev`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `success`, `message`, `population` and
        `population_energies`; `jac` if polishing improved the best; and under constraints
        `constr`, `constr_violation` and `maxcv`.
    """
    maxiter = 1000 if maxiter is None else max(whole_number("maxiter", maxiter, -sys.maxsize), 0)
    deferred, vectorized = _read_updating(updating, workers, vectorized)
    if callback is not None:
        wants_to_stop = conventions.read_callback(callback, prefers_two=True)
    generator, integer = _read_generator(rng, seed), conventions.read_integrality(integrality)
    box = Problem(None, *conventions.read_bounds(bounds, x0), integer=integer)
    space = coordinates_of(box)
    unit = first_population(space, init, popsize, x0, generator)
    breeder = read_strategy(strategy, mutation, recombination, space, len(unit), generator)
    objective = _read_objective(func, args, vectorized, workers, (maxiter + 1) * len(unit))
    given = conventions.as_list(constraints)
    limits = _read_constraints(given, box.dim, vectorized)
    members = raising_as_itself(Population, unit, space.from_unit(unit), objective, limits)
    evolve = members.evolve_together if deferred else members.evolve_in_turn

    nit, message = 0, _OUT_OF_ITERATIONS
    while nit < maxiter and message == _OUT_OF_ITERATIONS:
        nit += 1
        try:
            evolve(breeder)
        except FunctionStopped:
            message, polish = _STOPPED_BY_FUNCTION, False
            break
        deviation, mean = members.spread()
        if deviation < math.inf and deviation <= atol + tol * mean:
            message = _CONVERGED
        if disp:
            print(f"differential_evolution step {nit}: f(x)= {members.energies[0]}")
        if callback is not None:
            so_far = _result(members, objective, limits, nit, _RUNNING)
            so_far.convergence = tol / (deviation / (mean + _EPSILON) + _EPSILON)
            if wants_to_stop(so_far, so_far.convergence):
                message = _STOPPED_BY_CALLBACK
            objective.notice_changes()

    extras = _polish(polish, members, objective, limits, given, box, disp) if polish else {}
    if objective.was_compiled and members.energies[0] < math.inf:
        _recheck(members, objective)
    result = _result(members, objective, limits, nit, message)
    result.update(extras)
    if not members.best_is_feasible:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result


def _read_objective(
    func: Any, args: Any, vectorized: bool, workers: Any, most_calls: int
) -> CompilableFunction:
    if not callable(func):
        raise TypeError(f"func must be a function, got {func!r}.")
    is_sequence = isinstance(args, Iterable) and getattr(args, "ndim", None) != 0
    pays = most_calls >= _FEWEST_TO_COMPILE and not isinstance(func, jax.stages.Wrapped)
    return CompilableFunction(
        "func(x, *args)",
        func,
        () if args is None else tuple(args) if is_sequence else (args,),
        # A plain call does NumPy's share of the work in float64, so a compiled one must too.
        in_float64=True,
        plain_because=None if pays else "compiling would not pay",
        batch_axis=-1 if vectorized else None,
        workers=workers,
        booleans=True,
    )


def _read_constraints(given: list[Any], dim: int, vectorized: bool) -> Constraints:
    """As in SciPy, they are called in this process, and `keep_feasible` is ignored."""
    parts = [one._replace(keep_feasible=False) for one in conventions.read_constraints(given, dim)]
    options: dict[str, Any] = {"batch_axis": -1 if vectorized else None, "booleans": True}
    functions = [
        CompilableFunction(
            "A constraint", part.function, part.args, plain_because="as in SciPy", **options
        )
        for part in parts
    ]
    return Constraints(parts, functions)


def _read_updating(updating: str, workers: Any, vectorized: bool) -> tuple[bool, bool]:
    """Whether updating is deferred, and whether calls are vectorized."""
    deferred = resolve("updating", updating, ("immediate", "deferred")) == "deferred"

    def overrides(winner: str, what: str) -> None:
        # Users' filters match on how SciPy's warnings begin.
        warnings.warn(f"differential_evolution: the {winner!r} keyword {what}", stacklevel=4)

    if workers != 1 and vectorized:
        overrides("workers", "overrides vectorized=True, so func gets one point at a time.")
    if (workers != 1 or vectorized) and not deferred:
        winner = "workers" if workers != 1 else "vectorized"
        overrides(winner, "has overridden updating='immediate': pass updating='deferred'.")
    return deferred or workers != 1 or bool(vectorized), bool(vectorized) and workers == 1


class _Generator(np.random.Generator):
    """Also has `RandomState`'s methods, since SciPy gives a strategy either kind."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np.random.RandomState(self.bit_generator), name)


def _read_generator(rng: Any, seed: Any) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument: pass only one.")
    source = seed if rng is None else rng
    if isinstance(source, np.random.Generator):
        return source
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        source = int.from_bytes((source or np.random).bytes(16), "little")
    return _Generator(np.random.default_rng(source).bit_generator)


def _polish(
    polish: Any,
    members: Population,
    objective: CompilableFunction,
    limits: Constraints,
    given: list[Any],
    box: Problem,
    disp: bool,
) -> dict[str, Any]:
    """Improve the first member in place, and return what that adds to the result."""
    start = members.x[0].copy()
    lower, upper = (np.where(box.integer, start, bound) for bound in (box.lower, box.upper))
    if not np.any(lower < upper):
        return {}
    if members.excess[0].any():
        warnings.warn(
            "differential evolution didn't find a feasible point, so polishing starts from the "
            "least violating one.",
            stacklevel=3,
        )
    if callable(polish):
        found = polishing.by_user(polish, objective, given, start, lower, upper)
    else:
        if disp:
            print(f"Polishing solution with '{'SLSQP' if limits else 'BFGS'}'")
        found = polishing.by_local_solver(objective, limits, start, lower, upper)
    if found is None or not found.energy < members.energies[0]:
        return {}
    members.x[0], members.energies[0] = found.x, found.energy
    members.excess[0] = limits.excess(raising_as_itself(limits.table, found.x[None]))[0]
    # The local solver scores only points that meet the equalities to within rounding.
    members.on_equalities = not callable(polish)
    return {"jac": found.jac}


def _recheck(members: Population, objective: CompilableFunction) -> None:
    """Take the best energy from the user's own function, and not from its compiled copy."""
    (energy,) = raising_as_itself(objective.recheck, members.x[0])
    members.energies[0] = math.inf if math.isnan(energy) else energy
    if objective.has_changed:
        warnings.warn(
            "func changed after it had been compiled, so x may have been chosen by its first "
            "form. Return a plain float from it to have it called every time.",
            RuntimeWarning,
            stacklevel=3,
        )


def _result(
    members: Population, objective: CompilableFunction, limits: Constraints, nit: int, message: str
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    excess = members.excess[0]
    result = OptimizeResult(
        x=members.x[0].copy(),
        fun=members.energies[0],
        nfev=objective.calls,
        nit=nit,
        message=message,
        success=message in (_RUNNING, _CONVERGED) and members.best_is_feasible,
        population=members.x.copy(),
        population_energies=members.energies.copy(),
    )
    if limits:
        worst = excess.max(initial=0)
        result.update(constr=limits.apart(excess), constr_violation=worst, maxcv=worst)
    return result
