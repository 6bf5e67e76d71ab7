"""Building the `Problem` of a CEC function from its entry in the tables and its data files."""

import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.cec import files
from jaxopt_swarm.problems.cec.basic import (
    Basic,
    levy_off_centre,
    lunacek_funnels,
    lunacek_ripples,
    schaffer_f7,
)
from jaxopt_swarm.problems.cec.objective import FunctionSpec, Objective, Part, Term
from jaxopt_swarm.problems.cec.tables import SUITES, Component, Hybrid

# No table has more terms or parts than this, or gives a part a larger share of the variables.
_LONGEST, _LARGEST_SHARE = 6, 0.4

NAMES = {name: [f"{name}_f{n}" for n in suite.functions] for name, suite in SUITES.items()}


def parse(name: str) -> tuple[str, int] | None:
    """The suite and the number in a name such as cec2017_f5, however it is typed."""
    match = re.fullmatch(r"cec[-_ ]?(?:20)?(17|22)(?:[-_ ]?f|[-_ ])(\d+)", name.strip().lower())
    return (f"cec20{match[1]}", int(match[2])) if match else None


def get(suite: str, number: int, dim: int | None, data: PathLike | None) -> Problem:
    name, table = f"{suite}_f{number}", SUITES[suite]
    if number not in table.functions:
        gap = "" if 2 in table.functions else ", without F2, which the organisers withdrew"
        raise ValueError(f"There is no {name}: {suite} has F1 to F{max(table.functions)}{gap}.")
    dim = table.default_dim if dim is None else whole_number(f"dim for {suite}", dim, 1)
    if dim not in table.dims:
        *most, last = map(str, table.dims)
        raise ValueError(f"{suite} has {', '.join(most)} or {last} dimensions, not {dim}.")
    components = table.functions[number]
    terms = _terms(_objective(suite), components, files.find_folder(suite, data), number, dim)
    minimum = float(table.minima[number])
    spec = FunctionSpec(_stacked(terms), len(terms), len(components) > 1, minimum)
    optimum = terms[0].centre
    if components[0].form is levy_off_centre:
        optimum = optimum + np.linalg.solve(terms[0].matrix.T, np.ones(dim))
    args = (jax.tree.map(_as_array, spec),)
    return Problem(
        _objective(suite), -100, 100, dim=dim, args=args, name=name, f_opt=minimum, x_opt=optimum
    )


def is_intact(problem: Problem, suite: str) -> bool:
    """Whether it is one of the suite's functions, unchanged. A changed problem has no `f_opt`."""
    named = problem.name in NAMES[suite] and problem.fun == _objective(suite)
    return named and problem.f_opt is not None and not (problem.ineq or problem.eq)


@functools.cache
def _objective(suite: str) -> Objective:
    forms = [c.form for components in SUITES[suite].functions.values() for c in components]
    whole = [form for form in forms if not isinstance(form, dict)]
    partial = [basic for form in forms if isinstance(form, dict) for basic in form]
    return Objective(_distinct(whole), _distinct(partial))


def _distinct(basics: list[Basic]) -> tuple[Basic, ...]:
    return tuple(dict.fromkeys(basics + [lunacek_ripples] * (lunacek_funnels in basics)))


def _terms(
    objective: Objective, components: list[Component], folder: Path, number: int, dim: int
) -> list[Term]:
    source = (folder, number, dim, len(components))
    centres, rotations = files.shifts(*source), files.rotations(*source)
    orders = files.shuffles(*source) if isinstance(components[0].form, dict) else None
    terms = []
    for index, (form, sigma, scale, bias, rotated) in enumerate(components):
        centre, matrix = centres[index], rotations[index] if rotated else np.eye(dim)
        # Lunacek's second funnel lies on the side of the centre that is further from the bounds.
        signs = np.where(centre < 0, -1.0, 1.0)
        parts: list[Part] = []
        if isinstance(form, dict):
            assert orders is not None
            parts, matrix = _hybrid(objective, form, matrix[orders[index]], signs)
            kinds = [(0, matrix)]
        elif form is lunacek_funnels:
            funnels, ripples = map(objective.whole.index, (form, lunacek_ripples))
            kinds = [(funnels, np.diag(signs)), (ripples, matrix * signs)]
        else:
            kinds = [(objective.whole.index(form), matrix)]
        stacked = _stacked(parts or [Part(0, _rows(0, 1, dim), 1.0)]), len(parts)
        numbers = float(sigma), float(scale), float(bias)
        terms += [Term(kind, centre, rotation.T, *numbers, *stacked) for kind, rotation in kinds]
    return terms


def _hybrid(
    objective: Objective, hybrid: Hybrid, matrix: np.ndarray, signs: np.ndarray
) -> tuple[list[Part], np.ndarray]:
    """A hybrid's parts, and `matrix` with the rows of a Lunacek part multiplied by `signs`."""
    dim, start, parts, matrix = len(matrix), 0, [], matrix.copy()
    for basic, share in hybrid.items():
        size = min(math.ceil(share * dim), dim - start)
        # The C code's Schaffer F7 reads the first shuffled variables, not those of its own part.
        rows = _rows(0 if basic is schaffer_f7 else start, size, dim)
        parts.append(Part(objective.partial.index(basic), rows, float(size)))
        if basic is lunacek_funnels:
            matrix[start : start + size] *= signs[:size, None]
            parts.append(parts[-1]._replace(kind=objective.partial.index(lunacek_ripples)))
        start += size
    return parts, matrix


def _rows(start: int, size: int, dim: int) -> np.ndarray:
    return start + np.arange(math.ceil(_LARGEST_SHARE * dim)) % size


def _stacked(rows: Sequence[Any]) -> Any:
    padded = [*rows, *[rows[0]] * (_LONGEST - len(rows))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def _as_array(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.int32) if array.dtype.kind == "i" else array
