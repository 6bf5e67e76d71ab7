"""Cutting a study's grid into jobs that compile together, and those into blocks that are stored."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.devices import Devices, as_mesh
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.core.task.task_list import TaskList, signature
from jaxopt_swarm.drivers.progress import Progress, TrialCounter
from jaxopt_swarm.drivers.run.chunks import TrialRange, run_blocks
from jaxopt_swarm.drivers.run.job import Job, make_job, swept
from jaxopt_swarm.drivers.run.plan import Plan, make_plan
from jaxopt_swarm.studies.protocols import PROTOCOLS
from jaxopt_swarm.studies.running import competition
from jaxopt_swarm.studies.running.team import Team
from jaxopt_swarm.studies.storage import dataset

# A block is stored as soon as it ends. At this many coordinates evaluated it takes some seconds.
_COORDINATES_IN_A_BLOCK = 2e8
# An accelerator needs wide launches, and gets through them quickly.
_ACCELERATION = 256
_BLOCK_SIZES = (16, 65_536)

Piece = tuple[str, str, int, dataset.Arrays]  # algorithm, problem, first trial, trials


class Batch(NamedTuple):
    """One algorithm on the problems of one shape; on an accelerator, its whole sweep."""

    # The labels of the algorithm and the problem, for each of the job's problems.
    cells: list[tuple[str, str]]
    job: Job
    mesh: Devices
    accelerated: bool

    @property
    def is_hosted(self) -> bool:
        return self.job.problems.groups[0].task.host is not None


def make_batches(
    algorithms: Mapping[str, Algorithm],
    problems: Mapping[str, Problem],
    tasks: Mapping[str, SingleTask],
    settings: Mapping[str, Any],
    mesh: Devices,
) -> list[Batch]:
    groups: dict[Any, list[str]] = {}
    for label, task in tasks.items():
        # Host functions run one trial at a time, and would slow the others down.
        shape = str(jax.tree.map(np.shape, task.lower))
        groups.setdefault((shape, task.host is None), []).append(label)
    lists = {kind: TaskList.of([tasks[label] for label in group]) for kind, group in groups.items()}
    accelerated = not machine.on_cpu(None if mesh is None else as_mesh(mesh).devices[0])
    budget = {name: settings[name] for name in ("steps", "max_evals", "history")}

    sweeps: dict[Any, dict[str, Job]] = {}
    for (label, algorithm), (kind, group) in itertools.product(algorithms.items(), groups.items()):
        posed = [problems[name] for name in group]
        if protocol := PROTOCOLS.get(settings.get("protocol", "")):
            job = competition.job_for(protocol, algorithm, posed, settings, lists[kind])
        else:
            job = make_job(algorithm, posed, settings["seed"], **budget, tasks=lists[kind])
        # A paper's 30 trials leave a card idle, so variants that share a program run together.
        together = (signature(job), int(job.steps)) if accelerated and kind[1] else label
        sweeps.setdefault((kind, together), {})[label] = job
    return [
        Batch(
            cells=[(label, problem) for problem in groups[kind] for label in jobs],
            job=swept(list(jobs.values())) if len(jobs) > 1 else next(iter(jobs.values())),
            mesh=mesh if kind[1] else None,
            accelerated=accelerated,
        )
        for (kind, _), jobs in sweeps.items()
    ]


def check_functions(batches: list[Batch]) -> None:
    """Trace each problem once, so that a faulty one stops the study before any work is done."""
    for batch in batches:
        if batch.cells[0][0] == batches[0].cells[0][0]:
            make_plan(batch.job, 1, None, batch.mesh)


def run_missing(
    batches: list[Batch], progress: Progress | None, table: dataset.Table, team: Team
) -> Iterator[Piece]:
    """Run this process's share of the missing blocks. They are dealt out like cards."""
    turns, jobs = itertools.cycle(range(team.size)), []
    for batch in batches:
        size = _block_size(batch, table.trials, team.size)
        hands = [hand for hand in _missing(batch, table, size) if next(turns) == team.rank]
        if hands:
            # The plan must not depend on what is missing, or a resumed study would round otherwise.
            trials = min(size, table.trials) if batch.accelerated else table.trials
            jobs.append((batch, trials, [block for hand in hands for block in hand]))
    total = sum(block.stop - block.start for _, _, blocks in jobs for block in blocks)
    planned = ((batch.job, _plan(batch, trials), blocks) for batch, trials, blocks in jobs)
    with contextlib.closing(
        run_blocks(planned, TrialCounter(total, progress if total else None))
    ) as run:
        for number, block, result in run:
            algorithm, problem = jobs[number][0].cells[block.problem]
            yield algorithm, problem, block.start, dataset.arrays_of(result, table.f_opt(problem))


def _plan(batch: Batch, trials: int) -> Plan:
    machine.release_programs_if_crowded()
    plan = make_plan(batch.job, trials, None, batch.mesh)
    if plan.inline:
        raise ValueError("A study runs outside jit, on a mesh of this process's own devices.")
    return plan


def _block_size(batch: Batch, trials: int, processes: int) -> int:
    if batch.is_hosted:
        return 1
    job, dim = batch.job, batch.job.problems.dim
    evals = job.max_evals or (int(job.steps) + 1) * job.algorithm.evals_per_step(dim)
    wanted = _COORDINATES_IN_A_BLOCK / (evals * dim)
    wanted *= _ACCELERATION / len(batch.cells) if batch.accelerated else 1
    wanted = min(wanted, trials / processes) if processes > 1 else wanted
    return 2 ** int(math.log2(np.clip(wanted, *_BLOCK_SIZES)))


def _missing(batch: Batch, table: dataset.Table, size: int) -> list[list[TrialRange]]:
    """The blocks to run, in hands that go to one process: on an accelerator, those run batched."""
    hands: dict[Any, list[TrialRange]] = {}
    for index, cell in enumerate(batch.cells):
        edges = np.flatnonzero(np.diff(table.missing(*cell), prepend=0, append=0))
        for start, stop in edges.reshape(-1, 2).tolist():
            for first in range(start - start % size, stop, size):
                block = TrialRange(index, max(first, start), min(first + size, stop))
                hands.setdefault(first if batch.accelerated else block, []).append(block)
    return list(hands.values())
