"""The arguments and the result of `differential_evolution`."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.core.host.batches import FunctionStopped, raising_as_itself
from jaxopt_swarm.drivers.minimize.conventions import callback_parameters
from jaxopt_swarm.drivers.scipy_de import polishing
from jaxopt_swarm.drivers.scipy_de.breeding import read_strategy
from jaxopt_swarm.drivers.scipy_de.limits import Limits
from jaxopt_swarm.drivers.scipy_de.objective import Objective
from jaxopt_swarm.drivers.scipy_de.population import Population
from jaxopt_swarm.drivers.scipy_de.space import Space

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Programs compare these with SciPy's, so they are the same.
_RUNNING = "in progress"
_CONVERGED = "Optimization terminated successfully."
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED_BY_CALLBACK = "callback function requested stop early"

_STOPPED_BY_FUNCTION = "Stopped by StopIteration from a function."
_EPSILON = float(np.finfo(float).eps)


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
        polish: refine the best member by L-BFGS-B, or by SLSQP under constraints; or a function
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
    maxiter = 1000 if maxiter is None else whole_number("maxiter", maxiter, 0)
    deferred, vectorized = _read_updating(updating, workers, vectorized)
    wants_to_stop = None if callback is None else _read_callback(callback)
    generator, space = _read_generator(rng, seed), Space(bounds, integrality, x0)
    unit = space.first_population(init, popsize, x0, generator)
    x = space.values(unit)
    breeder = read_strategy(strategy, mutation, recombination, space, len(x), generator)
    objective = Objective(func, _read_args(args), vectorized, workers, (maxiter + 1) * len(x))
    limits = Limits(constraints, x[0], vectorized)
    members = raising_as_itself(Population, unit, x, objective, limits)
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
        if wants_to_stop is not None:
            so_far = _result(members, objective, limits, nit, _RUNNING)
            so_far.convergence = tol / (deviation / (mean + _EPSILON) + _EPSILON)
            if wants_to_stop(so_far):
                message = _STOPPED_BY_CALLBACK
            objective.notice_changes(at_end=False)

    slope = _polish(polish, members, objective, limits, space, disp) if polish else {}
    objective.notice_changes(at_end=True)
    result = _result(members, objective, limits, nit, message)
    result.update(slope)
    if result.get("maxcv", 0) > 0:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result


def _read_args(args: Any) -> tuple[Any, ...]:
    if args is None:
        return ()
    is_sequence = isinstance(args, Iterable) and getattr(args, "ndim", None) != 0
    return tuple(args) if is_sequence else (args,)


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


def _read_callback(callback: Callable[..., Any]) -> Callable[[Any], bool]:
    parameters = callback_parameters(callback)
    kinds = [parameter.kind.name for parameter in parameters.values()]

    def wants_to_stop(result: Any) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                return bool(callback(intermediate_result=result))
            if (
                "convergence" in parameters
                and parameters["convergence"].kind.name == "KEYWORD_ONLY"
            ):
                return bool(callback(result.x, convergence=result.convergence))
            if len(kinds) == 1 and kinds != ["VAR_POSITIONAL"]:
                return bool(callback(result.x))
            return bool(callback(result.x, result.convergence))
        except StopIteration:
            return True

    return wants_to_stop


def _polish(
    polish: Any, members: Population, objective: Objective, limits: Limits, space: Space, disp: bool
) -> dict[str, Any]:
    """Improve the first member in place, and return what that adds to the result."""
    start = polishing.Polished(members.x[0].copy(), members.energies[0])
    lower, upper = (np.where(space.integer, start.x, b) for b in (space.lower, space.upper))
    if not np.any(lower < upper):
        return {}
    if members.excess[0].any():
        warnings.warn(
            "differential evolution didn't find a feasible point, so polishing starts from the "
            "least violating one.",
            stacklevel=3,
        )
    if callable(polish):
        found = polishing.by_user(polish, objective, limits.given, start, lower, upper)
    else:
        if disp:
            print(f"Polishing solution with '{'SLSQP' if len(limits) else 'L-BFGS-B'}'")
        polisher = polishing.Polisher(objective, start, lower, upper)
        with contextlib.suppress(FunctionStopped):
            polisher.within(limits) if len(limits) else polisher.in_the_box()
        found = polisher.best
    if not found.energy < start.energy:
        return {}
    members.x[0], members.energies[0] = found.x, found.energy
    members.excess[0] = limits.excess(raising_as_itself(limits.table, found.x[None]))[0]
    return {"jac": found.jac}


def _result(
    members: Population, objective: Objective, limits: Limits, nit: int, message: str
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    excess = members.excess[0]
    result = OptimizeResult(
        x=members.x[0].copy(),
        fun=members.energies[0],
        nfev=objective.calls,
        nit=nit,
        message=message,
        success=message in (_RUNNING, _CONVERGED) and not excess.any(),
        population=members.x.copy(),
        population_energies=members.energies.copy(),
    )
    if len(limits):
        result.update(
            constr=limits.apart(excess), constr_violation=excess.max(), maxcv=excess.max()
        )
    return result
