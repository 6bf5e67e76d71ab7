"""Finding and counting the `jit` calls of a program whose names begin with a given mark."""

import collections
import math
from typing import Any, NamedTuple

from jax.extend.core import jaxprs_in_params

from jaxopt_swarm.backend import compat


class CallCount(NamedTuple):
    """Bounds on how many elements the marked calls return in one run of a program."""

    most: float = 0  # infinite if a call lies in a loop of unknown length
    least: int = 0  # counting only the calls that always run


def count_calls(jaxpr: Any, mark: str, sure: str) -> CallCount:
    """Count the marked calls. Only those whose names end in `sure` add to the lower bound."""
    most, least = 0.0, 0
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name == "jit" and eqn.params["name"].startswith(mark):
            size = eqn.outvars[0].aval.size
            most, least = most + size, least + size * eqn.params["name"].endswith(sure)
            continue
        inner = [count_calls(sub, mark, sure) for sub in jaxprs_in_params(eqn.params)]
        if not any(part.most for part in inner):
            continue
        if name == "while":
            most = math.inf
        elif name == "cond":
            most, least = most + max(p.most for p in inner), least + min(p.least for p in inner)
        elif times := eqn.params["length"] if name == "scan" else 1:
            most += times * sum(part.most for part in inner)
            least += times * sum(part.least for part in inner)
    return CallCount(most, least)


def unused_calls(jaxpr: Any, mark: str, output: int) -> list[str]:
    """The names of the marked calls on which an output does not depend."""
    wanted = [index == output for index in range(len(jaxpr.outvars))]
    pruned = compat.prune(jaxpr, wanted)
    return list(_names(jaxpr, mark) - _names(pruned, mark))


def _names(jaxpr: Any, mark: str) -> collections.Counter[str]:
    found = collections.Counter[str]()
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit" and eqn.params["name"].startswith(mark):
            found[eqn.params["name"]] += 1
        for sub in jaxprs_in_params(eqn.params):
            found += _names(sub, mark)
    return found
