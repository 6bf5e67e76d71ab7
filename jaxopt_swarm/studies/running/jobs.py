"""Cutting a study's grid into jobs that each compile once, and jobs into blocks of trials."""

import contextlib
import itertools
import math
from collections.abc import Collection, Generator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.devices import Devices, as_mesh
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.core.task.task_list import TaskList, signature
from jaxopt_swarm.drivers.progress import TrialCounter
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.drivers.run.chunks import TrialRange, run_blocks
from jaxopt_swarm.drivers.run.job import Job, make_job, swept
from jaxopt_swarm.drivers.run.noisy import with_reserve
from jaxopt_swarm.drivers.run.plan import Plan, make_plan
from jaxopt_swarm.studies.protocols import PROTOCOLS
from jaxopt_swarm.studies.running import competition
from jaxopt_swarm.studies.running.process_group import ProcessGroup
from jaxopt_swarm.studies.storage import dataset

# A block is stored as soon as it ends. One that evaluates this many coordinates takes some seconds.
_COORDINATES_IN_A_BLOCK = 2e8
# An accelerator needs many trials at once and finishes them quickly, so its blocks are larger.
_ACCELERATOR_FACTOR = 256
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 65_536


class GridJob(NamedTuple):
    """One algorithm on all the problems of one shape. On an accelerator, its whole sweep."""

    algorithms: dict[str, Algorithm]
    problems: dict[str, Problem]
    job: Job
    mesh: Devices
    accelerated: bool

    @property
    def cells(self) -> list[tuple[str, str]]:
        """The labels of the algorithm and the problem, for each problem of `job`."""
        return [(algorithm, problem) for problem in self.problems for algorithm in self.algorithms]

    def to_run(self, plan: Plan, blocks: list[TrialRange]) -> Any:
        """What `run_blocks` takes for this job."""
        return self.job, plan, blocks, [self.problems[problem] for _, problem in self.cells]


class Assignment(NamedTuple):
    """The blocks of one job that this process must run."""

    grid_job: GridJob
    planned_trials: int  # the count that the job's plan is made for
    blocks: list[TrialRange]


# For each block: the labels of its algorithm and problem, its first trial, and its results.
FinishedBlocks = Generator[tuple[tuple[str, str], int, Result], None, None]


def make_jobs(
    algorithms: Mapping[str, Algorithm],
    problems: Mapping[str, Problem],
    tasks: Mapping[str, SingleTask],
    settings: Mapping[str, Any],
    mesh: Devices,
    accelerated: bool,
    measured: Collection[str] = (),
) -> list[GridJob]:
    """`measured` has the labels of the noisy problems whose trials end with a measurement."""
    groups: dict[tuple[str, bool, bool], dict[str, Problem]] = {}
    for label, task in tasks.items():
        # Host functions run one trial at a time and would slow the others down, so they go apart.
        shape = str(jax.tree.map(np.shape, task.lower))
        kind = shape, task.host is None, label in measured
        groups.setdefault(kind, {})[label] = problems[label]
    lists = {kind: TaskList.of([tasks[label] for label in group]) for kind, group in groups.items()}
    budget = {name: settings[name] for name in ("steps", "max_evals", "history")}

    sweeps: dict[Any, dict[str, Job]] = {}
    for (label, algorithm), (kind, group) in itertools.product(algorithms.items(), groups.items()):
        listed, (_, compiled, is_measured) = list(group.values()), kind
        if protocol := PROTOCOLS.get(settings.get("protocol", "")):
            job = competition.job_for(protocol, algorithm, listed, settings, lists[kind])
        else:
            job = make_job(algorithm, listed, settings["seed"], **budget, tasks=lists[kind])
        if is_measured:
            job = with_reserve(job, listed, settings["steps"], settings["max_evals"])
        job = job.replace(diversity="diversity" in settings)
        # A paper's 30 trials leave a GPU idle, so variants that share a program run together.
        together = (signature(job), job.budget) if accelerated and compiled else label
        sweeps.setdefault((kind, together), {})[label] = job
    return [
        GridJob(
            algorithms={label: algorithms[label] for label in jobs},
            problems=groups[kind],
            job=swept(list(jobs.values())) if len(jobs) > 1 else next(iter(jobs.values())),
            mesh=mesh if kind[1] else None,
            accelerated=accelerated,
        )
        for (kind, _), jobs in sweeps.items()
    ]


def uses_accelerator(mesh: Devices) -> bool:
    return not machine.on_cpu(None if mesh is None else as_mesh(mesh).devices[0])


def check_functions(jobs: list[GridJob]) -> None:
    """Trace each problem once, so that a faulty one stops the study before any work is done."""
    first_algorithm = next(iter(jobs[0].algorithms))
    for grid_job in jobs:
        if first_algorithm in grid_job.algorithms:
            make_plan(grid_job.job, 1, None, grid_job.mesh)


def assign(jobs: list[GridJob], table: dataset.Table, group: ProcessGroup) -> list[Assignment]:
    """This process's share of the missing blocks, which go to the processes in rotation."""
    ranks, assignments = itertools.cycle(range(group.size)), []
    for grid_job in jobs:
        size, missing = _block_size(grid_job, table.trials, group.size), []
        for index, cell in enumerate(grid_job.cells):
            edges = np.flatnonzero(np.diff(table.missing(*cell), prepend=0, append=0))
            missing += [TrialRange(index, *span) for span in edges.reshape(-1, 2).tolist()]
        units = work_units(grid_job, missing, size)
        if blocks := [block for unit in units if next(ranks) == group.rank for block in unit]:
            # The plan must not depend on what is missing, or resuming would change the rounding.
            trials = min(size, table.trials) if grid_job.accelerated else table.trials
            assignments.append(Assignment(grid_job, trials, blocks))
    return assignments


def count_trials(assignments: list[Assignment]) -> int:
    return sum(block.stop - block.start for each in assignments for block in each.blocks)


def work_units(grid_job: GridJob, ranges: list[TrialRange], size: int) -> list[list[TrialRange]]:
    """Cut the ranges into blocks at multiples of `size`, and group those that must run together.

    An accelerator runs the same trials of all the problems at once. On a CPU each block is a unit.
    """
    units: dict[Any, list[TrialRange]] = {}
    for problem, start, stop in ranges:
        for first in range(start - start % size, stop, size):
            block = TrialRange(problem, max(first, start), min(first + size, stop))
            units.setdefault(first if grid_job.accelerated else block, []).append(block)
    return list(units.values())


def _block_size(grid_job: GridJob, trials: int, processes: int) -> int:
    job, dim = grid_job.job, grid_job.job.problems.dim
    if job.problems.groups[0].task.host is not None:
        return 1
    evals = job.max_evals or (int(job.horizon) + 1) * job.algorithm.evals_per_step(dim)
    wanted = _COORDINATES_IN_A_BLOCK / (evals * dim)
    wanted *= _ACCELERATOR_FACTOR / len(job.problems) if grid_job.accelerated else 1
    wanted = min(wanted, trials / processes) if processes > 1 else wanted
    return 2 ** int(math.log2(np.clip(wanted, _SMALLEST_BLOCK, _LARGEST_BLOCK)))


def plan_for(grid_job: GridJob, trials: int) -> Plan:
    machine.release_programs_if_crowded()
    plan = make_plan(grid_job.job, trials, None, grid_job.mesh)
    if plan.inline:
        raise ValueError(
            "A study cannot run under jit, vmap or grad, or on a mesh that spans processes."
        )
    return plan


def run_here(assignments: list[Assignment], counter: TrialCounter) -> FinishedBlocks:
    """Run the blocks in this process, and yield each as it ends."""
    planned = (job.to_run(plan_for(job, trials), blocks) for job, trials, blocks in assignments)
    with contextlib.closing(run_blocks(planned, counter)) as finished:
        for number, block, result in finished:
            yield assignments[number].grid_job.cells[block.problem], block.start, result
