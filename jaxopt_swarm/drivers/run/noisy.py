"""A job on noisy problems: it keeps back part of its budget, to choose a point and measure it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.base.numerics import as_float, float_dtype, standard_promotion
from jaxopt_swarm.core.problem.problem import Problem, sign_of
from jaxopt_swarm.core.search.algorithm import fewest_evals, may_repair
from jaxopt_swarm.core.search.noise import RESERVED_SHARE, measured, needs_measuring
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task
from jaxopt_swarm.drivers.budget import read_budget
from jaxopt_swarm.drivers.progress import Progress
from jaxopt_swarm.drivers.result import History, Result, Status, result_of
from jaxopt_swarm.drivers.run.job import Job


def with_reserve(
    job: Job, problems: list[Problem], steps: int | None, max_evals: int | None
) -> Job:
    """The job with a shorter search, given the budget that it was made for.

    It has no target either, since one lucky value must not end a search.
    """
    algorithm, dim, reserves = job.algorithm, job.problems.dim, []
    if steps is not None:
        saved = math.ceil(RESERVED_SHARE * steps)
        cost = (fewest_evals(algorithm, dim) + algorithm.evals_per_step(dim)) // 2
        steps, reserves = int(steps) - saved, [saved * cost]
    if max_evals is not None:
        saved = int(min(RESERVED_SHARE * max_evals, max_evals - algorithm.population_size(dim)))
        max_evals, reserves = int(max_evals) - saved, [*reserves, saved]
    repairs = any(may_repair(algorithm, problem) for problem in problems)
    budget = read_budget(algorithm, dim, steps, max_evals, repairs)
    return job.replace(budget=budget, reserve=min(reserves), target=None)


@standard_promotion()
def measured_result(job: Job, problem: Task, state: State, history: History | None) -> Result:
    """A finished search's result. The records that follow the search's last hold the estimate."""
    assert job.reserve is not None
    state, error = measured(state, problem, job.reserve)
    if history is not None:
        latest = jnp.argmax(history.step[: job.slots])
        final = jax.tree.map(lambda kept: kept[latest], history).replace(
            evals=state.evals, best_f=state.best_f, feasible=state.feasible
        )
        later = jnp.arange(job.slots + 1, dtype=np.int32) >= jnp.minimum(latest + 1, job.last_slot)
        history = jax.tree.map(
            lambda kept, new: jnp.where(later.reshape(-1, *[1] * new.ndim), new, kept),
            history,
            final,
        )
    return result_of(state, history).replace(best_f_error=error)


def with_targets(result: Result, problems: list[Problem], targets: Any) -> Result:
    """Under noise, a trial has reached its target if the estimate has."""
    signs = np.array([[sign_of(problem)] for problem in problems], float_dtype())
    reached = result.feasible & (signs * (result.best_f - as_float(targets)[:, None]) <= 0)
    return result.replace(status=jnp.where(reached, int(Status.TARGET_REACHED), result.status))


def run_apart(
    run: Callable[..., Result],
    problems: list[Problem],
    targets: Any,
    trials: int,
    progress: Progress | None,
) -> Result:
    """Run a list's noisy problems and then the others, which search with their whole budget."""
    is_noisy = np.array([*map(needs_measuring, problems)])

    def run_rows(rows: np.ndarray, before: int) -> Result:
        total = len(problems) * trials
        return run(
            problem=[problems[i] for i in rows],
            target=None if targets is None else targets[rows],
            progress=progress and (lambda done, _: progress(before * trials + done, total)),
        )

    first, second = np.flatnonzero(is_noisy), np.flatnonzero(~is_noisy)
    noisy, exact = run_rows(first, 0), run_rows(second, len(first))
    exact = exact.replace(best_f_error=jnp.full_like(exact.best_f, jnp.nan))
    order = np.concatenate([first, second]).argsort()
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], noisy, exact)
