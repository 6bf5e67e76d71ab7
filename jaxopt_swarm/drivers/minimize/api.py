"""The arguments and the result of `minimize`."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopt_swarm.algorithms.operators.gaussian import default_pop_size
from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.host import conventions
from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.conventions import Constraint, Constraints
from jaxopt_swarm.core.problem import bounds as box
from jaxopt_swarm.core.problem import calling
from jaxopt_swarm.core.problem.problem import (
    Problem,
    codec_of,
    host_of,
    read_points,
    sign_of,
    without_functions,
)
from jaxopt_swarm.core.search.algorithm import Algorithm, check_pair, read_starts
from jaxopt_swarm.drivers.arguments import as_algorithm
from jaxopt_swarm.drivers.budget import read_budget
from jaxopt_swarm.drivers.local.arguments import default_budget, read_codec, read_problem, read_seed
from jaxopt_swarm.drivers.local.evaluator import Evaluator
from jaxopt_swarm.drivers.local.scoring import Scorer
from jaxopt_swarm.drivers.local.space import SearchSpace
from jaxopt_swarm.drivers.local.stops import Stops
from jaxopt_swarm.drivers.minimize import noise
from jaxopt_swarm.drivers.minimize.named_method import run_algorithm
from jaxopt_swarm.drivers.minimize.outcome import Reporter
from jaxopt_swarm.drivers.minimize.strategies import Strategy
from jaxopt_swarm.drivers.progress import progress_bar
from jaxopt_swarm.drivers.saving.recording import Checkpoint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize(
    fun: Any,
    bounds: Any = None,
    *,
    args: Any = (),
    method: Algorithm | str | None = None,
    constraints: Any = (),
    integrality: Any = None,
    x0: Any = None,
    seed: Any = None,
    max_evals: int | None = None,
    dtype: Any = "float64",
    callback: Callable[..., Any] | None = None,
    polish: bool = True,
    eq_tol: float | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    log: Any = None,
    choices: Mapping[Any, Any] | None = None,
    keep_feasible: bool = False,
    noisy: bool | None = None,
    tol: float | None = None,
    target: float | None = None,
    max_time: float | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> "OptimizeResult":
    """Search for the global minimum within a budget, in SciPy's conventions.

    Ctrl-C, or StopIteration from a function, ends the search and returns the best point so far.

    Args:
        fun: `fun(x, *args)`, in JAX, NumPy or plain Python; or a `Problem`, or an `ioh` problem.
        bounds: a (lower, upper) pair for each variable, or a `scipy.optimize.Bounds`. With a dict
            of pairs, the functions get a dict of Python floats, ints and choices.
        args: further arguments of `fun`.
        method: an algorithm or its name. By default, a strategy chosen to suit the problem.
        constraints: `NonlinearConstraint`, `LinearConstraint`, `Bounds` or dicts. In a dict,
            "ineq" means `fun(x) >= 0`.
        integrality: the variables that take whole numbers, as a boolean mask or by name.
        x0: one starting point or several.
        seed: an int, a NumPy generator or a JAX key. By default a fresh one.
        max_evals: the budget, polishing included; by default 3,000 a variable and at least 10,000.
        dtype: "float64" or "float32", whatever JAX's global setting is.
        callback: called after each iteration as `callback(intermediate_result)`, `callback(x)` or
            `callback(x, convergence)`, where the last is the share of the budget spent. Return
            True or raise StopIteration to stop.
        polish: also use local methods: on exact gradients if JAX compiles the functions, and
            otherwise on finite differences.
        eq_tol: how near zero an equality must come: by default 1e-8, or 1e-4 in float32, or a
            `Problem`'s own.
        vectorized: the functions take an array of shape (dim, count), as in SciPy.
        workers: a number of processes (-1 for all cores), a pool, or any `map` function.
        log: the variables to search on a logarithmic scale, given like `integrality`.
        choices: `{index or name: allowed values}`. The values may be strings.
        keep_feasible: never call `fun` where an inequality is broken. SciPy's constraints can
            also ask for this one by one.
        noisy: `fun` gives different values at one point. By default, a `Problem`'s own setting.
        tol: stop once the search has converged, with values that agree within `tol * (1 + |f|)`.
        target: stop at the first feasible value that is at least this good.
        max_time: stop after this many seconds.
        progress: show a progress bar on standard error.
        checkpoint: a file that keeps every finished call. The same call goes on from it.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `success`, `status`, `message` and
        `maxcv`; `njev`, the exact gradients among `nfev`; and `method` (the stages used),
        `backend` ("jax" or "python") and `seed`. `violations` maps each constraint that `x` breaks,
        such as `constraints[1][0]`, to the amount. If noisy, `fun` is a mean of fresh values at
        `x`, and `fun_error` its standard error.
        Success means that the search ended with a feasible point, not that it is the optimum.
    """
    with precision(dtype):
        args = args if isinstance(args, tuple) else (args,)
        variables = {"integer": integrality, "log": log, "choices": choices}
        problem, fun = read_problem(fun, bounds, args, variables, x0, vectorized, workers)
        parts = conventions.read_constraints(constraints, problem.dim)
        saved = Checkpoint(checkpoint)
        seed, stops = read_seed(saved.seed(seed)), Stops(tol, target, max_time, sign_of(problem))
        noisy = bool(problem.noisy if noisy is None else noisy)
        _check_options(problem, parts, polish, noisy and (tol, target) != (None, None))
        codec, host = read_codec(problem, fun, workers), host_of(problem)
        spreading = {"codec": codec, "batch_axis": -1 if vectorized else None, "workers": workers}
        scorer = Scorer(
            *_functions(problem, fun, args, parts, seed, spreading, saved),
            host=saved.host(host.functions) if host else None,
            sign=sign_of(problem),
            dtype=float_dtype(),
            eq_tol=problem.eq_tol if eq_tol is None and fun is None else eq_tol,
            keep_feasible=bool(keep_feasible),
        )
        # From here on the problem only tells an algorithm its variables, and if it has equalities.
        has_equalities = problem.eq is not None or scorer.constraints.has_equalities
        problem = without_functions(problem).replace(
            eq=calling.missing if has_equalities else None, eq_tol=scorer.eq_tol
        )
        if max_evals is None:
            max_evals = default_budget(problem.dim)
        max_evals = whole_number("max_evals", max_evals, 1)

        algorithm = None if method is None else as_algorithm(method)
        first = algorithm or _first_population(problem, x0)
        check_pair(first, problem)
        read_budget(first, problem.dim, None, max_evals)
        starts = read_starts(first, problem, x0)

        space = SearchSpace(problem, scorer.dtype)
        remember = not noisy and (space.discrete.any() or not space.dim)
        if space.size == max_evals:
            scorer.objective.forbid_compiling("trying every point takes the whole budget")
        evaluator = Evaluator(space, scorer, max_evals, stops, remember=bool(remember))
        strategy = Strategy(evaluator, np.random.default_rng(seed), bool(polish) and not noisy)
        as_given = functools.partial(box.unflatten, like=problem.lower)
        reporter = Reporter(evaluator, codec_of(problem).point if codec else as_given, seed, noisy)
        if callback is not None:
            reporter.report_to(conventions.read_callback(callback, prefers_two=False))
        recording = saved.recording(
            problem,
            noisy,
            seed=seed,
            max_evals=max_evals,
            method=algorithm,
            x0=starts,
            dtype=float_dtype().name,
            polish=bool(polish),
            constraints=[(part.lower, part.upper) for part in parts],
        )
        with recording, progress_bar() if progress else contextlib.nullcontext() as update:
            if update is not None:
                reporter.show_progress(update)
            reporter.follow(lambda: _search(strategy, problem, algorithm, seed, starts, noisy))
        return reporter.final()


def _search(
    strategy: Strategy,
    problem: Problem,
    algorithm: Algorithm | None,
    seed: int,
    starts: np.ndarray | None,
    noisy: bool,
) -> noise.Estimate | None:
    evaluator, budget = strategy.evaluator, strategy.evaluator.max_evals
    budget = (
        int(noise.SEARCH_SHARE * budget) if noisy else budget - strategy.polish_allowance(budget)
    )
    if algorithm is not None:
        budget = max(budget, algorithm.population_size(problem.dim))
        run = functools.partial(run_algorithm, evaluator, algorithm, problem, budget, seed, starts)
        if noisy:
            return noise.estimated(strategy, run)
        converged = run()
        strategy.refine(evaluator.best, evaluator.remaining)
        if converged:
            strategy.stop_if_converged(evaluator.best.cost)
    elif noisy:
        return noise.estimated(strategy, lambda: noise.search_noisy(strategy, starts, budget))
    else:
        strategy.run(starts)
    return None


def _functions(
    problem: Problem,
    fun: Any,
    args: tuple[Any, ...],
    parts: list[Constraint],
    seed: int,
    spreading: dict[str, Any],
    saved: Checkpoint,
) -> tuple[CompilableFunction, Constraints]:
    """Wrap the objective and the constraints: a JAX problem's own, and then those of the call."""
    wrap = functools.partial(saved.function, like=problem.lower)
    own = []
    if fun is not None:
        objective = wrap("The objective", fun, args, booleans=True, **spreading)
    elif host_of(problem) is not None:
        objective = wrap("The objective", calling.missing, plain_because="it is a host problem")
    else:
        key = jax.random.key(seed % 2**31) if problem.noisy else None
        objective = wrap(
            "The objective", problem.fun, problem.args, booleans=True, takes_jax=True, noise_key=key
        )
        kinds = (("ineq", problem.ineq, -np.inf), ("eq", problem.eq, 0.0))
        own = [
            Constraint(one, problem.args, low, 0.0, name=name) for name, one, low in kinds if one
        ]
    functions = [wrap("A constraint", part.function, part.args, takes_jax=True) for part in own]
    for part in parts:
        # A product with a matrix is too quick to be worth sending to workers.
        options = spreading if part.matrix is None else {**spreading, "workers": 1}
        functions.append(wrap("A constraint", part.function, part.args, **options))
    return objective, Constraints(own + parts, functions)


def _check_options(
    problem: Problem, parts: list[Constraint], polish: Any, stops_on_noise: bool
) -> None:
    if callable(polish):
        raise TypeError(
            "polish must be True or False. To refine with a function of your own, call it on "
            "the result's x, or use differential_evolution."
        )
    if stops_on_noise:
        raise ValueError(
            "tol and target cannot be judged from noisy values: "
            "limit the search with max_evals or max_time."
        )
    if not isinstance(problem.lower, np.ndarray) and any(c.matrix is not None for c in parts):
        raise ValueError(
            "A LinearConstraint or a Bounds needs variables in a fixed order. With named "
            "variables, write the constraint as a function."
        )


def _first_population(problem: Problem, x0: Any) -> Algorithm:
    """A stand-in for the default strategy, against which the budget and `x0` are checked."""
    given = 0 if x0 is None else len(read_points("x0", x0, problem)[0])
    return Algorithm(pop_size=max(default_pop_size(problem.dim), given))
