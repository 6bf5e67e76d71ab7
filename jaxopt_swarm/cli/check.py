"""Score one design, and list the margin of each constraint."""

import argparse

import numpy as np

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.cli import arguments, display, written
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, codec_of
from jaxopt_swarm.core.problem.violations import rounding_slack


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 for a feasible design, 1 for another, 2 for bad input."
    parser.add_argument("problem", help="a name from `list`, or file.py:name")
    parser.add_argument("x", nargs="+", metavar="X", help="the value of each variable")
    parser.add_argument("--seed", type=arguments.count, help="draw a noisy problem's noise")
    arguments.add_problem_flags(parser)
    parser.add_argument(
        "--dtype",
        choices=("float32", "float64"),
        help="precision (default float64, but a design that is feasible in float32 passes)",
    )


def execute(options: argparse.Namespace) -> int:
    any_length = not options.dim and arguments.is_scalable(options.problem)
    point = written.read_point(options.x, any_length)
    x, options.dim = point.x, len(point.x) if any_length else options.dim
    with precision(options.dtype or "float64"):
        problem = arguments.read_problem(options.problem, options)
        if len(x) != problem.dim:
            raise ValueError(
                f"{problem.name} has {problem.dim} variables, but {len(x)} were given."
            )
        f, g, h, _, feasible = _scored(problem, x, options.seed)
    console = display.console()
    optimum = "" if problem.f_opt is None else f" (best known {problem.f_opt:.10g})"
    console.print(f"{problem.name}: f = {f:.10g}{optimum}")
    if g.size + h.size:
        table = display.table("constraint", "value", "margin", "of its size", "")
        slack = rounding_slack(problem.ineq_scale, g)
        for i, value in enumerate(g):
            share = f"{-100 * value / problem.ineq_scale[i]:+.3g}%" if problem.ineq_scale else ""
            verdict = (
                "holds" if value < -slack[i] else "active" if value <= slack[i] else "VIOLATED"
            )
            table.add_row(f"g{i + 1} <= 0", f"{value:.6g}", f"{0 - value:.6g}", share, verdict)
        for i, value in enumerate(h):
            margin = problem.eq_tol - abs(value)
            verdict = "holds" if margin >= 0 else "VIOLATED"
            table.add_row(f"h{i + 1} == 0", f"{value:.6g}", f"{margin:.6g}", "", verdict)
        console.print(table)
    faults = _illegal_values(problem, x)
    for line in faults:
        console.print(line)
    if feasible and not faults:
        console.print("Feasible.")
        return 0
    if options.dtype is None and _is_feasible_in_float32(options, x):
        console.print("Feasible in float32. In float64 it misses, and only rounding is at fault.")
        return 0
    console.print("Not feasible.")
    if not _illegal_values(problem, np.clip(x, *_box(problem))):
        with precision(options.dtype or "float64"):
            value = written.feasible_before_rounding(problem, point, options.seed)
        if value is not None:
            console.print(
                "Only rounding may be at fault: a design that rounds to these digits is feasible, "
                f"with f = {value:.10g}. Give more digits."
            )
    return 1


def _scored(problem: Problem, x: np.ndarray, seed: int | None) -> list[np.ndarray]:
    """The design is scored as it is written, whether or not its values are legal."""
    # Relaxed, a host function would get floats in place of its integers and labels.
    if _illegal_values(problem, x) and not codec_of(problem).labels:
        problem = problem.replace(integer=None, choices=None)
    return list(map(np.asarray, problem.evaluate(bounds.unflatten(x, problem.lower), seed)))


def _is_feasible_in_float32(options: argparse.Namespace, x: np.ndarray) -> bool:
    """Whether it could be what a run in float32 printed, and is feasible as that run saw it."""
    with np.errstate(over="ignore"):
        single = x.astype(np.float32)
    printed = np.array([float(str(value)) for value in single])
    if not ((x == single) | (x == printed)).all():
        return False
    with precision("float32"):
        problem = arguments.read_problem(options.problem, options)
        return bool(_scored(problem, x, options.seed)[-1]) and not _illegal_values(problem, single)


def _box(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    return bounds.flatten_known(problem.lower), bounds.flatten_known(problem.upper)


def _illegal_values(problem: Problem, x: np.ndarray) -> list[str]:
    lower, upper = (bound.astype(x.dtype) for bound in _box(problem))
    faults = []
    for i, value in enumerate(x):
        name = f"Variable {i + 1} = {value:g}"
        allowed = np.array(
            problem.choices.get(i, [np.round(value) if problem.integer[i] else value])
        )
        nearest = allowed[np.abs(allowed - value).argmin()]
        if not lower[i] <= value <= upper[i]:
            faults.append(f"{name} is outside its bounds [{lower[i]:g}, {upper[i]:g}].")
        elif not np.isclose(value, nearest, rtol=1e-7, atol=0):
            faults.append(f"{name} is not an allowed value; the nearest is {nearest:g}.")
    return faults
