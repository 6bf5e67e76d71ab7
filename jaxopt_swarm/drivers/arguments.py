"""Reading the arguments that every driver takes: an algorithm, a problem and a budget."""

import math
from typing import Any

import numpy as np

from jaxopt_swarm.algorithms import get
from jaxopt_swarm.algorithms.polished import Polished
from jaxopt_swarm.algorithms.registry import name_of
from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.limits import LONGEST_SIDE, MOST_ELEMENTS, at_most
from jaxopt_swarm.core.host.ioh import is_ioh
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm

_LARGEST_COUNT = np.iinfo(np.int32).max


def as_problem(problem: Any) -> Problem:
    return Problem.from_host(problem) if is_ioh(problem) else problem


def as_algorithm(algorithm: Algorithm | str) -> Algorithm:
    if isinstance(algorithm, str):
        return get(algorithm)
    if isinstance(algorithm, Algorithm):
        return algorithm
    hint = f"call it, as in {algorithm.__name__}()" if isinstance(algorithm, type) else "see GSA"
    raise TypeError(f"algorithm must be an Algorithm or a name, got {algorithm!r}: {hint}.")


def read_budget(
    algorithm: Algorithm, dim: int, steps: int | None, max_evals: int | None
) -> tuple[int, int | None]:
    """The number of steps to take, and the checked budget."""
    check_size(algorithm, dim)
    first, each = algorithm.population_size(dim), algorithm.evals_per_step(dim)
    limits = [] if steps is None else [whole_number("steps", steps, 0)]
    if max_evals is not None:
        max_evals = whole_number("max_evals", max_evals, 0)
        if max_evals < first:
            raise ValueError(
                f"max_evals={max_evals} does not cover the first population of {first}: "
                "raise the budget or lower pop_size."
            )
        limits.append(algorithm.steps_for(max_evals, dim))
    if not limits:
        raise ValueError("Say how long to run: pass steps= or max_evals=.")
    if min(first + min(limits) * each, max_evals or math.inf) > _LARGEST_COUNT:
        raise ValueError(
            f"A trial can count up to {_LARGEST_COUNT:,} evaluations: lower steps or max_evals."
        )
    return min(limits), max_evals and min(max_evals, _LARGEST_COUNT)


_PAIRWISE = ("gsa", "gabsa", "krill_herd", "spring_search", "spring_search_literal")


def check_size(algorithm: Algorithm, dim: int) -> None:
    if isinstance(algorithm, Polished):
        algorithm = algorithm.algorithm
    name, members = name_of(algorithm), algorithm.population_size(dim)
    if name in _PAIRWISE:
        at_most(
            LONGEST_SIDE, f"{name}'s pop_size", members, "it visits every pair, so lower pop_size"
        )
    if name == "cmaes":
        at_most(LONGEST_SIDE, "dim for cmaes", dim, "it keeps a matrix of dim x dim")
    at_most(MOST_ELEMENTS, "pop_size x dim", members * dim, "lower pop_size")
