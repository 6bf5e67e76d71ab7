"""Run seeded trials of one algorithm on one problem, and print a summary."""

import argparse
import json
import time
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.algorithms.registry import title_of
from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.cli import arguments, display
from jaxopt_swarm.core.problem.problem import Problem, sign_of
from jaxopt_swarm.drivers.progress import progress_bar
from jaxopt_swarm.drivers.result import Result, Status
from jaxopt_swarm.drivers.run.api import run
from jaxopt_swarm.studies.origins import warn_of_moved_designs
from jaxopt_swarm.studies.running.definition import named_algorithm

_DEFAULT_STEPS = 1000
_STATISTICS = ("best", "median", "mean", "worst", "std")
_ENDINGS = {
    Status.FINISHED: "finished",
    Status.TARGET_REACHED: "reached the target",
    Status.INFEASIBLE: "found no feasible point",
    Status.NO_FINITE_VALUE: "saw no finite value",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        f"With no budget a trial takes {_DEFAULT_STEPS} steps. The exit status is 1 when no trial "
        "finds a feasible point with a finite value, and 2 for bad input."
    )
    parser.add_argument("algorithm", help="a name from `list`, or file.py:name")
    parser.add_argument("problem", help="a name from `list`, or file.py:name")
    parser.add_argument("--trials", type=arguments.count, default=30, help="default 30")
    arguments.add_budget_flags(parser)
    parser.add_argument("--target", type=float, help="stop a trial at a value this good")
    parser.add_argument("--seed", type=arguments.count, default=0, help="default 0")
    parser.add_argument("--pop-size", type=arguments.count, help="members in the population")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="an algorithm's option"
    )
    arguments.add_problem_flags(parser)
    parser.add_argument(
        "--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bounds of every variable"
    )
    arguments.add_dtype_flag(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def execute(options: argparse.Namespace) -> int:
    settings = arguments.settings(options.set)
    if options.pop_size is not None:
        settings["pop_size"] = options.pop_size
    unbudgeted = options.steps is None and options.max_evals is None
    started = time.perf_counter()
    with precision(options.dtype), progress_bar() as progress:
        algorithm = named_algorithm(options.algorithm, settings)
        problem = arguments.read_problem(options.problem, options)
        warn_of_moved_designs([problem.name or ""], stacklevel=1)
        result = run(
            algorithm,
            problem,
            options.seed,
            steps=_DEFAULT_STEPS if unbudgeted else options.steps,
            max_evals=options.max_evals,
            trials=options.trials,
            target=options.target,
            history=0,
            progress=progress,
        )
    summary = {
        "algorithm": title_of(algorithm),
        "problem": problem.name,
        "dim": problem.dim,
        "pop_size": algorithm.population_size(problem.dim),
        "trials": options.trials,
        "seed": options.seed,
        "seconds": time.perf_counter() - started,
        **_summarise(jax.device_get(result), problem),
    }
    if options.json:
        print(json.dumps(summary, indent=2))
    else:
        _show(summary)
    return 0 if summary["best"] is not None else 1


def _summarise(result: Result, problem: Problem) -> dict[str, Any]:
    """Statistics are over the trials that ended feasible."""
    sign, feasible = sign_of(problem), np.asarray(result.feasible)
    f = np.asarray(result.best_f, float)
    costs = sign * f[feasible]
    statistics = dict.fromkeys(_STATISTICS)
    if costs.size:
        spread = float(costs.std(ddof=1)) if costs.size > 1 else 0.0
        places = sign * np.array([costs.min(), np.median(costs), costs.mean(), costs.max()])
        statistics = dict(zip(_STATISTICS, [*places.tolist(), spread], strict=True))
    shortfall = np.where(feasible, 0, result.violation)
    winner = np.lexsort((sign * f, shortfall, ~np.isfinite(f)))[0]
    return {
        "dtype": result.best_f.dtype.name,
        "evals": int(np.sum(result.evals, dtype=np.int64)),
        "status": {status.name.lower(): int(np.sum(result.status == status)) for status in Status},
        **statistics,
        "f_opt": None if problem.f_opt is None else float(problem.f_opt),
        "best_x": jax.tree.map(lambda leaf: leaf[winner].tolist(), result.best_x),
    }


def _show(summary: dict[str, Any]) -> None:
    console = display.console()
    console.print(
        "{algorithm} on {problem}: {dim} dimensions, {pop_size} members, {dtype}, seed {seed}\n"
        "{trials:,} trials and {evals:,} evaluations in {seconds:.1f} s\n".format(**summary)
    )
    if summary["best"] is not None:
        shown = [name for name in (*_STATISTICS, "f_opt") if summary[name] is not None]
        table = display.table(*(name.replace("f_opt", "optimum") for name in shown))
        table.add_row(*(f"{summary[name]:.7g}" for name in shown))
        console.print(table)
        console.print()
    counts = {ending: summary["status"][status.name.lower()] for status, ending in _ENDINGS.items()}
    console.print("Trials: " + ", ".join(f"{n:,} {ending}" for ending, n in counts.items() if n))
    if summary["best"] is not None and counts[_ENDINGS[Status.INFEASIBLE]]:
        console.print("The statistics cover feasible trials only.")
    if summary["status"]["no_finite_value"] < summary["trials"]:
        label = "Least violating point" if summary["best"] is None else "Best point"
        # Print enough digits to read the same point back, since rounding may break a constraint.
        exact = np.dtype(summary["dtype"]).type
        point = jax.tree.map(lambda value: float(str(exact(value))), summary["best_x"])
        console.print(f"{label}: {point}")
