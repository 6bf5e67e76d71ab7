"""The table of problems and suites."""

import numpy as np

from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems import bbob
from jaxopt_swarm.problems.cec import build as cec
from jaxopt_swarm.problems.designs import DESIGNS
from jaxopt_swarm.problems.fixed import FIXED
from jaxopt_swarm.problems.moved import moved
from jaxopt_swarm.problems.real_world import build as real_world
from jaxopt_swarm.problems.scalable import SCALABLE

DEFAULT_DIM = 30

_CLASSICAL = [*list(SCALABLE)[:13], *list(FIXED)[:10]]
ALIASES = {f"f{number}": name for number, name in enumerate(_CLASSICAL, 1)}
SUITES = {
    "classical": _CLASSICAL,
    "scalable": _CLASSICAL[:13],
    "unimodal": _CLASSICAL[:7],
    "multimodal": _CLASSICAL[7:13],
    "fixed": _CLASSICAL[13:],
    "engineering": list(DESIGNS),
    "bbob": [f"bbob_f{number}" for number in range(1, 25)],
    **cec.NAMES,
    real_world.SUITE: real_world.NAMES,
}


def names() -> list[str]:
    """The problems that need no extra. `get` also accepts aliases, and BBOB's and CEC's names."""
    return [*SCALABLE, *FIXED, *DESIGNS]


def get(
    name: str,
    dim: int | None = None,
    shift: int | None = None,
    rotate: int | None = None,
    *,
    data: PathLike | None = None,
) -> Problem:
    """A built-in problem.

    Args:
        name: one of `names()`, or f1 to f23, in any letter case. With the `bbob` extra, also
            bbob_f1 to bbob_f24, for which `shift` picks the instance. With the `cec` extra or
            `data`, also cec2017_f1, cec2017_f3 to cec2017_f30, and cec2022_f1 to cec2022_f12.
            The real-world problems are cec2020_rc01 to cec2020_rc57, of which RC34 to RC43 and
            RC51 to RC57 need `data`. Their `f_opt` is the best value known.
        dim: the dimension of a scalable function; 30 by default, 10 for BBOB and 20 for CEC 2022.
        shift: a seed. Each coordinate of the optimum moves to a place of its own within the
            central 80% of its range. The box and `f_opt` stay as they are.
        rotate: a seed for a rotation about the optimum.
        data: the folder of a CEC suite's files, as the organisers ship them. By default, the one
            that JAXOPT_SWARM_CEC_DATA names, or else the `cec` extra's.
    """
    if isinstance(name, str) and (function := cec.parse(name)):
        if shift is not None or rotate is not None:
            raise ValueError("CEC functions are shifted and rotated already: leave both out.")
        return cec.get(*function, dim, data)
    if isinstance(name, str) and (number := real_world.number_in(name)) is not None:
        if shift is not None or rotate is not None:
            raise ValueError(
                "The real-world problems cannot be shifted or rotated: leave both out."
            )
        return _of_size(real_world.get(number, data), dim)
    if data is not None:
        raise ValueError(f"data is the folder of a CEC suite's files, and {name!r} has none.")
    if isinstance(name, str) and (number := bbob.number_in(name)) is not None:
        return bbob.get(number, dim, shift, rotate)
    name = resolve("problem", name, names(), ALIASES)
    if name in SCALABLE:
        problem = _scalable(name, DEFAULT_DIM if dim is None else dim)
    else:
        problem = _of_size({**FIXED, **DESIGNS}[name].replace(name=name), dim)
    if shift is None and rotate is None:
        return problem
    return moved(problem, shift, rotate, is_fenced(name))


def suite(
    name: str,
    dim: int | None = None,
    shift: int | None = None,
    rotate: int | None = None,
    *,
    data: PathLike | None = None,
) -> list[Problem]:
    """A named list of problems. `dim` applies to its scalable functions.

    The suites are "classical" (F1-F23), "scalable" (F1-F13), "unimodal" (F1-F7), "multimodal"
    (F8-F13), "fixed" (F14-F23), "engineering", "bbob", "cec2017", "cec2022" and "cec2020rw".
    """
    members = SUITES[resolve("suite", name, SUITES, {"designs": "engineering"})]
    return [get(m, dim if is_scalable(m) else None, shift, rotate, data=data) for m in members]


def is_fenced(name: str) -> bool:
    """Whether the problem has lower values, or no meaning, outside its box."""
    return name == "schwefel_2_26" or name in DESIGNS


def is_scalable(name: str) -> bool:
    if bbob.number_in(name) is not None or cec.parse(name):
        return True
    if real_world.number_in(name) is not None:
        return False
    return resolve("problem", name, names(), ALIASES) in SCALABLE


def _of_size(problem: Problem, dim: int | None) -> Problem:
    if dim is not None and dim != problem.dim:
        raise ValueError(f"{problem.name} has {problem.dim} dimensions, not {dim}: leave dim out.")
    return problem


def _scalable(name: str, dim: int) -> Problem:
    entry = SCALABLE[name]
    dim = whole_number(f"dim for {name}", dim, entry.min_dim)
    return Problem(
        entry.fun,
        -entry.half_width,
        entry.half_width,
        dim=dim,
        noisy=name == "quartic",
        name=name,
        f_opt=entry.minimum_per_coordinate * dim,
        x_opt=np.broadcast_to(entry.optimal_coordinate, dim),
    )
