"""`run`: its arguments, and the choice between threads and one JAX computation."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.devices import Devices, as_mesh
from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.host.callback import failures_raised
from jaxopt_swarm.core.problem.problem import Problem, hosts_of
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.search.noise import needs_measuring
from jaxopt_swarm.drivers.arguments import as_problem
from jaxopt_swarm.drivers.progress import Progress, TrialCounter
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.drivers.run import noisy
from jaxopt_swarm.drivers.run.chunks import TrialRange, run_blocks
from jaxopt_swarm.drivers.run.inline import run_inline
from jaxopt_swarm.drivers.run.job import DEFAULT_HISTORY, Job, make_job
from jaxopt_swarm.drivers.run.plan import Plan, make_plan


def run(
    algorithm: Algorithm | str,
    problem: Problem | Sequence[Problem],
    key: Any,
    *,
    steps: int | None = None,
    max_evals: int | None = None,
    trials: int | None = None,
    x0: PyTree = None,
    target: Any = None,
    history: int = DEFAULT_HISTORY,
    positions: bool = False,
    diversity: bool = False,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    mesh: Devices = None,
    shard: str = "trials",
) -> Result:
    """Run an algorithm on a problem. Composes with `jit`, `vmap` and `grad`.

    On a noisy problem the search gets 85% of the budget. The rest chooses a point from fresh values
    and measures it, so that `best_f` is an unbiased mean, with the standard error `best_f_error`.

    Args:
        algorithm: an algorithm, or its name.
        problem: a problem, or a list of problems of one dimension, which adds a leading axis.
        key: a JAX key of either style, or an int seed.
        steps: the number of steps after the first population.
        max_evals: a budget, which is spent exactly. With `steps` too, the tighter one holds.
        trials: the number of independent trials; adds an axis after that of the problems.
            Trial k's random numbers depend on `key` and k alone.
        x0: one point or several, placed in every trial's first population.
        target: a trial stops after the step that finds a feasible value this good. With a list of
            problems, one value or one for each. On a noisy problem no trial stops early.
        history: the most records to keep of each trial; 0 for none.
        positions: record the population's positions in the history too.
        diversity: record the population's diversity in the history too.
        chunk_size: how many trials of a problem run together. By default it follows from the
            functions' cost and the device's memory.
        progress: called as `progress(finished, total)` as trials end, and about twice a second in
            between, when trials under way count by their steps. Not under a transformation.
        mesh: a `jax.sharding.Mesh`, or a list of devices. By default the local devices; but under
            a transformation, trials are spread only over a mesh that you give.
        shard: "trials" gives each device trials of its own. "population" splits every batch of
            evaluations instead, for a costly objective.
    """
    several = isinstance(problem, list | tuple)
    problems = [
        as_problem(p) for p in (problem if isinstance(problem, list | tuple) else [problem])
    ]
    settings: dict[str, Any] = {"x0": x0, "history": history, "positions": positions}
    settings |= {"steps": steps, "max_evals": max_evals}
    job = make_job(algorithm, problems, key, target=target, **settings)
    if diversity and not job.slots:
        raise ValueError("Diversity is recorded in the history, so history must be at least 2.")
    if trials is not None:
        trials = whole_number("trials", trials, 1)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1)

    is_noisy, targets = [*map(needs_measuring, problems)], job.target
    if any(is_noisy) and not all(is_noisy):
        settings |= {"trials": trials, "chunk_size": chunk_size, "mesh": mesh, "shard": shard}
        again = functools.partial(run, algorithm, key=key, diversity=diversity, **settings)
        return noisy.run_apart(again, problems, targets, trials or 1, progress)
    job = job.replace(diversity=bool(diversity))
    if all(is_noisy):
        job = noisy.with_reserve(job, problems, steps, max_evals)

    if resolve("shard", shard, ("trials", "population")) == "population":
        job, mesh = job.replace(population_mesh=as_mesh(mesh)), None
    plan = make_plan(job, trials, chunk_size, mesh)
    if plan.inline:
        result = run_inline(job, trials or 1, plan)
    else:
        with failures_raised(hosts_of(problems)):
            result = _run_threaded(job, problems, trials or 1, plan, progress)
    if all(is_noisy) and targets is not None:
        result = noisy.with_targets(result, problems, targets)
    axes = (slice(None) if several else 0, slice(None) if trials else 0)
    result = jax.tree.map(lambda leaf: leaf[axes], result)
    # Results too large for an accelerator stay on the host, as NumPy arrays.
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(result))
    return result if plan.inline or size > machine.device_memory() / 2 else jax.device_put(result)


def _run_threaded(
    job: Job, problems: list[Problem], trials: int, plan: Plan, progress: Progress | None
) -> Result:
    """The leaves are NumPy arrays of (problem, trial, ...)."""
    blocks = [TrialRange(problem, 0, trials) for problem in range(len(job.problems))]
    finished = run_blocks(
        [(job, plan, blocks, problems)], TrialCounter(trials * len(blocks), progress)
    )
    with contextlib.closing(finished):
        results = {block: result for _, block, result in finished}
    return jax.tree.map(
        lambda *parts: np.stack(parts) if parts[1:] else parts[0][None], *map(results.get, blocks)
    )
