"""The table of algorithm complexity that a competition's organisers ask for."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.run.api import run
from jaxopt_swarm.kit import Algorithm, State, Task, evaluate
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.running import competition, grid


class Timing(NamedTuple):
    """What a competition times."""

    evals: int
    problem: str | None = None  # None for the mean over the whole suite
    dims: tuple[int | None, ...] = (None,)
    repeats: int = 1
    loops: int = 0  # of the arithmetic that T0 times, if there is a T0


TIMINGS = {
    "cec2017": Timing(200_000, "cec2017_f18", (10, 30, 50), 5, 1_000_000),
    "cec2020rw": Timing(100_000),
    "cec2022": Timing(200_000, "cec2022_f1", (10, 20), 5, 200_000),
    **{f"cec{year}": Timing(10_000, dims=(30,)) for year in (2024, 2025, 2026)},
}


class _EvaluateOnly(Algorithm):
    """Scores its first population again and again."""

    min_pop_size = 1

    def advance(self, state: State, problem: Task) -> State:
        state, members = evaluate(state, problem, state.population.x)
        return state.replace(population=members)


def complexity(algorithms: Any, protocol: str, dim: int | None = None) -> pd.DataFrame:
    """Time algorithms as a competition's report prescribes, on this machine.

    Args:
        algorithms: as for `study`.
        protocol: the competition, which sets the functions, evaluations and repeats.
        dim: one dimension, in place of the report's.

    Returns:
        A row for each algorithm and dimension, in seconds without compilation. T2 is one trial of
        the algorithm. T1 is as many evaluations alone, in batches the size of its first population.
        Under "cec2017" and "cec2022", T0 is the report's loop of arithmetic and `ratio` is
        (T2 - T1) / T0. Under the others it is (T2 - T1) / T1.
    """
    rules = protocols.named(protocol)
    timing, rows = TIMINGS[rules.name], []
    with precision("float64"):
        given = grid.read_algorithms(algorithms, None)
        given = {label: competition.within_rules(rules, each) for label, each in given.items()}
        dims = timing.dims if dim is None else (dim,)
        suites = [competition.read_problems(rules, timing.problem, each).values() for each in dims]
        fixed = {"T0": _seconds(lambda: _arithmetic(0.55, timing.loops), 1)} if timing.loops else {}
        for each, problems in zip(dims, suites, strict=True):
            for label, algorithm in given.items():
                t1, t2 = np.mean([_times(algorithm, problem, timing) for problem in problems], 0)
                row = {"algorithm": label, "dim": each, **fixed, "T1": t1, "T2": t2}
                rows.append({**row, "ratio": (t2 - t1) / fixed.get("T0", t1)})
    table = pd.DataFrame(rows).dropna(axis=1)
    return table.set_index([name for name in ("algorithm", "dim") if name in table])


def _times(algorithm: Algorithm, problem: Problem, timing: Timing) -> list[float]:
    """T1 and T2 on one problem."""
    alone = _EvaluateOnly(pop_size=algorithm.population_size(problem.dim), gradient_repair=False)
    trial = functools.partial(run, problem=problem, key=0, max_evals=timing.evals, history=0)
    return [_seconds(functools.partial(trial, each), timing.repeats) for each in (alone, algorithm)]


def _seconds(call: Callable[[], Any], repeats: int) -> float:
    """The mean time of a call, after one that compiles."""
    jax.block_until_ready(call())
    start = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats


@jax.jit
def _arithmetic(x: Any, loops: int) -> Array:
    steps = (lambda x: x + x, lambda x: x / 2, lambda x: x * x, lax.sqrt, lax.log, lax.exp)

    def once(_: Array, x: Array) -> Array:
        for step in steps:
            # Otherwise XLA could cancel the operations in pairs.
            x = computed_once(step(x))
        return x / (x + 2)

    return lax.fori_loop(0, loops, once, x)
