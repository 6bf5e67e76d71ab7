"""All that the trials of one call share, checked and gathered."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.numerics import key_words
from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import (
    Algorithm,
    check_pair,
    check_problem,
    may_repair,
    read_starts,
)
from jaxopt_swarm.core.search.mistakes import check_layout
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.core.task.task_list import TaskList, stack
from jaxopt_swarm.drivers.arguments import as_algorithm
from jaxopt_swarm.drivers.budget import Budget, read_budget

DEFAULT_HISTORY = 101
# A history gets room for this many numbers or records even if the steps need fewer, as far as
# `history` allows, so that a longer run can use the same program.
_SPARE_NUMBERS, _SPARE_RECORDS = 2**17, 1024


class Job(Record):
    """A call of `run`, as a pytree that compiled programs take as their argument."""

    algorithm: Algorithm
    problems: TaskList
    key: Any
    x0: PyTree
    budget: Budget
    stride: Any  # steps between the records of the history
    last_slot: Any  # the index of the last record
    target: Any
    sweep: Algorithm | None = None  # in place of `algorithm`, leaves with a row for each problem
    slots: int = static()  # the records that there is room for
    positions: bool = static()
    diversity: bool = static(default=False)
    population_mesh: Any = static(default=None)
    checkpoints: tuple[int, ...] = static(default=())  # for `Milestones`
    reserve: int | None = static(default=None)  # under noise, the evaluations after the search

    @property
    def steps(self) -> Any:
        return self.budget.steps

    @property
    def horizon(self) -> Any:
        return self.budget.horizon

    @property
    def max_evals(self) -> Any:
        return self.budget.max_evals

    @property
    def may_end_early(self) -> bool:
        """Whether a trial may end before it has taken `steps` steps."""
        return self.target is not None or self.budget.cost_varies

    @property
    def records(self) -> int:
        """How many of the slots get filled."""
        return self.slots and int(self.last_slot) + 1


def make_job(
    algorithm: Algorithm | str,
    problems: Sequence[Problem],
    key: Any,
    *,
    steps: int | None,
    max_evals: int | None,
    x0: PyTree = None,
    target: Any = None,
    history: int = DEFAULT_HISTORY,
    positions: bool = False,
    tasks: TaskList | None = None,
) -> Job:
    """Check a call's arguments. `tasks` may hold the problems, if they are traced already."""
    algorithm = as_algorithm(algorithm)
    if not problems:
        raise ValueError("The list of problems is empty: give at least one.")
    for problem in problems[1:]:
        check_problem(problem)
    if findings := check_pair(algorithm, problems[0]):
        check_layout(algorithm.advance, findings.before, findings.after)
    tasks = tasks or TaskList.of([SingleTask.of(problem) for problem in problems])
    starts = [read_starts(algorithm, problem, x0) for problem in problems][0]  # noqa: RUF015
    history, dim = whole_number("history", history, 0), problems[0].dim
    if history == 1 or (positions and history == 0):
        raise ValueError("history must be at least 2, or 0 for no history and no positions.")
    repairs = any(may_repair(algorithm, problem) for problem in problems)
    budget = read_budget(algorithm, dim, steps, max_evals, repairs)
    # The few steps that spend what is left after the horizon share the last record.
    steps = int(budget.steps if budget.follows_evals else min(budget.steps, budget.horizon + 1))
    stride = max(math.ceil(steps / max(history - 1, 1)), 1)
    record_size = algorithm.population_size(dim) * dim if positions else 1
    spare = min(_SPARE_NUMBERS // record_size, _SPARE_RECORDS)
    return Job(
        algorithm=algorithm,
        problems=tasks,
        key=key_words(key),
        x0=None if starts is None else bounds.unflatten(starts, problems[0].lower),
        budget=budget,
        stride=np.int32(stride),
        last_slot=np.int32(math.ceil(steps / stride)),
        target=_read_target(target, len(problems)),
        slots=min(history, max(2 ** steps.bit_length(), spare)),
        positions=bool(positions),
    )


def swept(jobs: Sequence[Job]) -> Job:
    """One job for several that differ only in their algorithm's leaves.

    Problem p of job j is its problem p * len(jobs) + j, so that a function's rows lie together.
    """
    first, count = jobs[0], len(jobs[0].problems)
    algorithms = [job.algorithm for job in jobs] * count
    return first.replace(
        problems=first.problems.repeated(len(jobs)),
        target=None if first.target is None else np.repeat(first.target, len(jobs)),
        sweep=jax.tree.map(stack, *algorithms),
    )


def _read_target(target: Any, problems: int) -> Any:
    if target is None:
        return None
    target = bounds.as_arrays("target", target)
    if getattr(target, "shape", None) not in ((), (problems,)):
        raise ValueError("target must be one number, or one for each problem.")
    if not is_traced(target) and np.isnan(target).any():
        raise ValueError("target is NaN: give a number, or leave it out.")
    return target + np.zeros(problems)
