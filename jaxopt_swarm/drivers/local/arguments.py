"""Reading the arguments that `minimize` and `least_squares` have in common."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxopt_swarm.base.numerics import key_words
from jaxopt_swarm.core.host import conventions
from jaxopt_swarm.core.host.codec import PointCodec
from jaxopt_swarm.core.host.ioh import is_ioh
from jaxopt_swarm.core.problem.problem import Problem, codec_of, host_of


def default_budget(dim: int) -> int:
    return max(10_000, 3_000 * dim)


def read_problem(
    fun: Any,
    bounds: Any,
    args: tuple[Any, ...],
    variables: dict[str, Any],
    x0: Any,
    vectorized: bool,
    workers: Any,
) -> tuple[Problem, Any]:
    """The problem, and the objective. That is None if `fun` is a problem, which has its own."""
    variables = {name: value for name, value in variables.items() if value is not None}
    sides: tuple[Any, ...] = ()
    if isinstance(bounds, Mapping):
        sides = conventions.read_named_bounds(bounds)
    elif bounds is not None:
        sides = conventions.read_bounds(bounds, x0)
    if is_ioh(fun):
        fun, sides = Problem.from_host(fun, *sides), ()
    if isinstance(fun, Problem):
        if sides or args or variables or vectorized or workers != 1:
            raise ValueError(
                "A Problem brings its own bounds, args, integrality, log, choices, vectorized "
                "and workers: leave them out."
            )
        return fun, None
    if not callable(fun):
        raise TypeError(f"fun must be a function or a Problem, got {fun!r}.")
    if not sides and "choices" not in variables:
        raise ValueError("Give bounds: a (lower, upper) pair for each variable.")
    if not isinstance(bounds, Mapping) and np.size(variables.get("integer", ())) == 1:
        variables["integer"] = np.ravel(variables["integer"])[0]
    return Problem(None, *(sides or ({}, {})), **variables), fun


def read_seed(seed: Any) -> int:
    """An int that repeats the search. None draws a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4), "little")
    high, low = map(int, key_words(seed))
    return high * 2**32 + low


def read_codec(problem: Problem, fun: Any, workers: Any) -> PointCodec | None:
    """What turns flat values into Python's numbers and labels, if the functions take those."""
    if fun is None and host_of(problem) is None:
        return None
    codec = codec_of(problem, array_like=fun is None)
    is_array = isinstance(problem.lower, np.ndarray) and (problem.lower.ndim == 1 or workers == 1)
    return None if is_array and not codec.labels else codec
