"""Applying a competition's protocol to a study's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxopt_swarm.algorithms.polished import Polished
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.task_list import TaskList
from jaxopt_swarm.drivers.run.job import Job, make_job
from jaxopt_swarm.problems.cec import build
from jaxopt_swarm.problems.real_world import build as real_world
from jaxopt_swarm.studies.protocols import Competition, target
from jaxopt_swarm.studies.running import grid


def check_settings(protocol: Competition, steps: Any, max_evals: Any, dtype: Any) -> None:
    if steps is not None or max_evals is not None:
        raise ValueError(
            f"The {protocol.name} protocol sets the budget: leave steps and max_evals out. For "
            f"another budget, drop the protocol and name {protocol.suite} among the problems."
        )
    if dtype is not None and np.dtype(dtype) != np.float64:
        raise ValueError(f"The {protocol.name} protocol needs float64: leave dtype out.")


def dims(protocol: Competition, dim: int | None) -> Sequence[int | None]:
    """The dimension asked for, or else all of the competition's. None leaves it to the problem."""
    if protocol.constrained:
        if dim is not None:
            raise ValueError(f"Each problem of {protocol.name} has its own size: leave dim out.")
        return [None]
    if dim is not None and dim not in protocol.budgets:
        known = ", ".join(map(str, protocol.budgets))
        raise ValueError(f"The {protocol.name} protocol has dimensions {known}, and not {dim}.")
    return list(protocol.budgets) if dim is None else [dim]


def within_rules(protocol: Competition, algorithm: Algorithm) -> Algorithm:
    """The algorithm with no use of exact derivatives, if the problems have constraints."""
    if not protocol.constrained:
        return algorithm
    if isinstance(algorithm, Polished):
        raise ValueError(
            f"The functions of the {protocol.name} protocol are black boxes, and Polished follows "
            f"exact gradients. Drop the protocol, and name {protocol.suite} among the problems."
        )
    exact = algorithm.gradient_repair is True
    return algorithm.replace(gradient_repair="differences") if exact else algorithm


def read_problems(protocol: Competition, given: Any, dim: int | None) -> dict[str, Problem]:
    """A scalable function's label has its dimension, so that others can be added to a folder."""
    if isinstance(given, Mapping):
        raise ValueError("Under a protocol, problems keep their own names: give them in a list.")
    problems = {}
    for each in dims(protocol, dim):
        for problem in grid.read_problems(
            protocol.suite if given is None else given, each
        ).values():
            if protocol.constrained and real_world.is_intact(problem):
                problems[str(problem.name)] = problem
                continue
            if protocol.constrained or not build.is_intact(problem, protocol.suite):
                raise ValueError(
                    f"The {protocol.name} protocol runs the functions of {protocol.suite}, "
                    f"unchanged and under their own names, and {problem.name!r} is not one."
                )
            dims(protocol, problem.dim)
            problems[f"{problem.name}_{problem.dim}d"] = problem
    return problems


def job_for(
    protocol: Competition,
    algorithm: Algorithm,
    problems: list[Problem],
    settings: Mapping[str, Any],
    tasks: TaskList,
) -> Job:
    if type(algorithm).init is not Algorithm.init:
        raise TypeError(
            f"{type(algorithm).__name__} overrides init, so a protocol cannot record its first "
            "evaluations: move that code to start."
        )
    dim = problems[0].dim
    return make_job(
        algorithm,
        problems,
        settings["seed"],
        steps=None,
        max_evals=protocol.budgets[dim],
        target=None if protocol.constrained else [target(problem.f_opt) for problem in problems],
        history=settings["history"],
        tasks=tasks,
    ).replace(checkpoints=protocol.checkpoints(dim))
