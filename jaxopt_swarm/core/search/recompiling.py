"""Noticing that a caller's `jax.jit` compiles a step again for each copy of one function."""

import sys
import warnings
import weakref
from typing import Any

import jax

from jaxopt_swarm.backend.compile import is_staged
from jaxopt_swarm.base.pytree import is_traced
from jaxopt_swarm.core.fingerprint.libraries import library_at
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.task.single import SingleTask

_COPIES_TO_WARN = 4
# For a traced program and the rest of a call, the hashes of the functions that have traced to it.
_COPIES = weakref.WeakKeyDictionary[Any, dict[Any, set[int]]]()


def warn_if_recompiling(algorithm: Any, problem: Problem, task: SingleTask) -> None:
    """JAX looks a `Problem` up by its function's identity before any code of ours can run."""
    if not (task.programs and is_traced(problem.lower) and is_staged()):
        return
    programs = [function.program for function in task.programs]
    call = jax.tree.structure(algorithm), *map(id, programs)
    copies = _COPIES.setdefault(programs[0], {}).setdefault(call, set())
    copies.add(hash((problem.fun, problem.ineq, problem.eq)))
    if len(copies) >= _COPIES_TO_WARN:
        copies.clear()
        warnings.warn(
            "Your jax.jit compiles this step again for each new lambda or closure, although they "
            "have the same body. Define the function once and pass what changes as "
            "Problem(..., args=(data,)), or call algorithm.step without jax.jit.",
            RuntimeWarning,
            stacklevel=_frames_to_caller(),
        )


def _frames_to_caller() -> int:
    """The `stacklevel` of the user's own line, which lies beyond JAX's frames."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and library_at(frame.f_code.co_filename):
        level, frame = level + 1, frame.f_back
    return level
