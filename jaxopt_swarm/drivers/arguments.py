"""Reading the arguments that every driver takes: an algorithm and a problem."""

from typing import Any

from jaxopt_swarm.algorithms import get
from jaxopt_swarm.core.host.ioh import is_ioh
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm


def as_problem(problem: Any) -> Problem:
    return Problem.from_host(problem) if is_ioh(problem) else problem


def as_algorithm(algorithm: Algorithm | str) -> Algorithm:
    if isinstance(algorithm, str):
        return get(algorithm)
    if isinstance(algorithm, Algorithm):
        return algorithm
    hint = f"call it, as in {algorithm.__name__}()" if isinstance(algorithm, type) else "see GSA"
    raise TypeError(f"algorithm must be an Algorithm or a name, got {algorithm!r}: {hint}.")
