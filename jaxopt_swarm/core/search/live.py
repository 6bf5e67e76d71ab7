"""Scoring a population that shrinks or grows, at the cost of its live members only."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxopt_swarm.backend.loops.rows import ROWS, Block, fold_groups, scan_blocks
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.search.evaluation import evaluate
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.random import Random
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Noise, Scores, Task

Score = Callable[[Array], Members]


def evaluate_blocks(
    state: State,
    problem: Task,
    count: Array | None,
    body: Callable[[Block, Score], PyTree],
    into: PyTree = None,
) -> tuple[State, PyTree]:
    """Score one point for each of the population's first `count` rows, a block of rows at a time.

    `body(block, score)` makes the block's points, passes them to `score` once, and returns arrays
    with a row for each point. These come back at the population's length, with zeros or the rows of
    `into` from `count` on. A `count` of None stands for all the rows. To a function in plain
    Python, and to ask/tell, all the points still go as one batch.
    """
    length, noise = len(state.population.x), Random(state.key, state.evals)

    def scored(block: Block, counted: State) -> tuple[State, PyTree]:
        task: Any = problem
        if block.size < length:
            task = _PartOfBatch(problem, noise.from_row(block.start))

        def score(points: Array) -> Members:
            nonlocal counted
            live = None if count is None else block.live
            counted, members = evaluate(counted, task, points, live=live)
            return members

        rows = body(block, score)
        return counted, rows

    # The loop would copy the population and the memory, which `evaluate` does not need.
    slim = state.replace(population=None, memory=None)
    size = ROWS if state.tape is None else length
    slim, rows = scan_blocks(scored, slim, count, length, into, size)
    return slim.replace(population=state.population, memory=state.memory), rows


def evaluate_groups(
    state: State,
    problem: Task,
    count: Array,
    size: int,
    body: Callable[[Block, Score, PyTree], PyTree],
    carry: PyTree,
) -> tuple[State, PyTree]:
    """Like `evaluate_blocks`, where the points of a group depend on the scores of earlier groups.

    `body(block, score, carry)` returns the next carry. Each group of `size` rows is a batch of its
    own, also for a function in plain Python and for ask/tell.
    """

    def scored(block: Block, loop: tuple[State, PyTree]) -> tuple[State, PyTree]:
        counted, last = loop

        def score(points: Array) -> Members:
            nonlocal counted
            counted, members = evaluate(counted, problem, points, live=block.live)
            return members

        last = body(block, score, last)
        return counted, last

    slim = state.replace(population=None, memory=None)
    slim, carry = fold_groups(scored, (slim, carry), count, len(state.population.x), size)
    return slim.replace(population=state.population, memory=state.memory), carry


class _PartOfBatch:
    """A problem that gives a block's rows the noise that they would have in the whole batch."""

    def __init__(self, problem: Task, noise: Noise) -> None:
        self._problem, self._noise = problem, noise

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def score(self, points: Array, noise: Noise, live: Array | None, sparse: bool) -> Scores:
        return self._problem.score(points, self._noise, live, False)
