"""The published figures, and the experiment that stands behind each."""

import csv
from collections.abc import Callable, Iterator
from importlib import resources
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

import jaxopt_swarm.algorithms as algorithms
import jaxopt_swarm.problems as problems
from jaxopt_swarm.algorithms.sampling.aoa import AOA
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.search.random import trial_words
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task

CsvRow = dict[str, str]


class PublishedFigure(NamedTuple):
    """One published number, and the experiment that should give it."""

    source: str  # the algorithm's name in the paper's table
    algorithm: tuple[str, Algorithm]
    problem: tuple[str, Problem]
    budget: tuple[str, int]
    runs: int
    statistic: str
    printed: str
    note: str
    inferred: bool = False  # whether we worked the settings out from the figures


def published(paper: str) -> list[PublishedFigure]:
    """A paper's figures, apart from its standard deviations."""
    text = (resources.files(__package__) / "published.csv").read_text("utf-8")
    rows = csv.DictReader(text.splitlines())
    mine = [
        row for row in rows if row["paper"].lower().startswith(paper) and row["statistic"] != "std"
    ]
    return [figure for row in mine for figure in _READERS[paper](row)]


def _figure(
    row: CsvRow, name: str, problem: Problem | None = None, **options: object
) -> PublishedFigure:
    if row["pop"]:
        options["pop_size"] = int(row["pop"])
    problem = problem or problems.get(row["problem"], int(row["dim"]))
    budget = (
        ("steps", int(row["iterations"]))
        if row["iterations"]
        else ("max_evals", int(row["evaluations"]))
    )
    return PublishedFigure(
        source=row["algorithm"],
        algorithm=(name, algorithms.get(name, **options)),
        problem=(f"{problem.name} {problem.dim}-D", problem),
        budget=budget,
        runs=int(row["runs"] or 100),
        statistic=row["statistic"],
        printed=row["value"],
        note="; ".join(
            part for part in row["remark"].split("; ") if "MISPRINT" in part or "suspect" in part
        ),
    )


def _boxed(problem: Problem, half_width: float) -> Problem:
    name = f"{problem.name} in +-{half_width:g}"
    return problem.replace(lower=-half_width, upper=half_width, name=name, f_opt=problem.f_opt)


def _dehghani(row: CsvRow) -> Iterator[PublishedFigure]:
    # The table's heading says mean, and the text says median.
    statistic = {"best_so_far": "median", "population_mean": "population mean"}[row["statistic"]]
    readings = {"RGA": ["ga"], "PSO": ["pso"], "SSA": ["spring_search_literal", "spring_search"]}
    for name in readings[row["algorithm"]]:
        figure = _figure(row, name)._replace(statistic=statistic)
        repaired = name == "spring_search"
        yield (
            figure._replace(note="our repair, which departs from the paper") if repaired else figure
        )


def _paired_rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (x[::2] - 1) ** 2)


def _kleingeld(row: CsvRow) -> Iterator[PublishedFigure]:
    name, dim = row["algorithm"].split()[0].lower(), int(row["dim"])
    # The report omits one row's settings, so they are taken from the author's program.
    row = {**row, "pop": "50", "iterations": row["iterations"] or "50"}
    if row["problem"] == "sphere" and dim == 2:
        yield _figure(row, name, _boxed(problems.get("sphere", 2), 5))
        return
    misnamed = row["problem"] == "schwefel_2_22" and row["algorithm"] != "GSA (quoted)"
    if not (misnamed and dim == 2):
        yield _figure(row, name)
    if misnamed:
        actual = Problem(_paired_rosenbrock, 0, 1, dim=dim, name="paired_rosenbrock", f_opt=0.0)
        figure = _figure(row, name, _boxed(actual, 30 if name == "gsa" else 100))
        yield figure._replace(note="what the program ran under the name of Schwefel 2.22")


def _gandomi(row: CsvRow) -> Iterator[PublishedFigure]:
    problem = problems.get(row["problem"])
    if problem.name == "speed_reducer":
        problem = problem.replace(integer=None, f_opt=problem.f_opt)
    figure = _figure(
        {**row, "evaluations": row["evaluations"] or "10000"}, "krill_herd", problem, penalty=1e6
    )
    yield figure if row["evaluations"] else figure._replace(note="the budget is our guess")


def _zhang(row: CsvRow) -> Iterator[PublishedFigure]:
    name, problem = row["algorithm"].lower(), problems.get(row["problem"], int(row["dim"]))
    if half_width := {"schwefel_2_22": 100, "foxholes": 65, "branin": 5}.get(row["problem"]):
        problem = _boxed(problem, half_width)
    figure = _figure(row, name, problem, **({"final_inertia": 0.1} if name == "pso" else {}))
    misprinted = figure.printed == "-1.3016"
    yield figure._replace(printed="-1.0316", note="printed as -1.3016") if misprinted else figure
    if name in ("pso", "aoa") and row["dim"] == "50":
        yield _inferred_pso(figure) if name == "pso" else _inferred_aoa(figure, row["problem"])


def _inferred_pso(stated: PublishedFigure) -> PublishedFigure:
    pso = stated.algorithm[1].replace(final_inertia=0.2, repair="clip", speed_limit=6.0)
    return stated._replace(
        algorithm=("pso_inferred", pso),
        note="a speed limit of 6, clipping, inertia 0.9 to 0.2",
        inferred=True,
    )


class AOAInTurn(AOA):
    """AOA whose members move one after another, each from the best point so far."""

    def advance(self, state: State, problem: Task) -> State:
        def move(state_now: State, member: Array) -> tuple[State, None]:
            own = state_now.replace(key=trial_words(state.key, member))
            return AOA.advance(self, own, problem), None

        # AOA's moves depend only on the best point, so a population of one can make them all.
        alone = state.replace(population=state.population[:1])
        moved, _ = lax.scan(move, alone, jnp.arange(self.pop_size, dtype=jnp.int32))
        return moved.replace(key=state.key, population=state.population)


def _inferred_aoa(stated: PublishedFigure, name: str) -> PublishedFigure:
    return stated._replace(
        algorithm=("aoa_inferred", AOAInTurn(pop_size=30, moa=0.8, final_moa=0.0)),
        problem=(f"{name} 30-D", problems.get(name, 30)),
        note="30 dimensions, 30 members that move in turn, MOA 0.8 to 0, the usual box",
        inferred=True,
    )


_READERS: dict[str, Callable[[CsvRow], Iterator[PublishedFigure]]] = {
    "dehghani": _dehghani,
    "kleingeld": _kleingeld,
    "gandomi": _gandomi,
    "zhang": _zhang,
}
