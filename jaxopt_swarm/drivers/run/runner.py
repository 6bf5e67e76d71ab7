"""Compiling a chunk's programs, and taking one chunk through its steps."""

import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxopt_swarm.drivers.result import Result, with_records
from jaxopt_swarm.drivers.run import programs, recheck
from jaxopt_swarm.drivers.run.job import Job
from jaxopt_swarm.drivers.run.plan import Plan, narrowed

# A segment aims to last this long. The first goes by a count of operations, of 0.02 to 1 ns each.
_SEGMENT_SECONDS, _FIRST_SEGMENT_WORK = 0.2, 2e9
_MOST_GROWTH = 8

# Asking JAX for a program that it has compiled before costs as much as a short run. An entry lasts
# as long as JAX keeps the trace that its plan came from.
_COMPILED = weakref.WeakKeyDictionary[Any, dict[Any, list[Any]]]()


class Cancelled(Exception):
    """Nobody waits for this chunk any more."""


class Runner:
    """A job's programs. They start compiling at once, on `pool`, beside whatever else runs."""

    def __init__(self, job: Job, plan: Plan, pool: ThreadPoolExecutor) -> None:
        self.job, self._pool = job, pool
        self._x64 = jax.enable_x64.value  # a setting of each thread
        mesh = plan.layout.mesh
        where = plan.device if mesh is None else NamedSharding(mesh, PartitionSpec())
        self._placed = _placed_once(programs.as_launched(job, plan.layout), where)
        self.start_compiling(plan)

    def start_compiling(self, plan: Plan) -> None:
        self.plan, self._compiling = plan, list[Future[Any]]()
        self._segment = max(int(_FIRST_SEGMENT_WORK / (1 + plan.work * plan.layout.width)), 1)
        self.programs = _COMPILED.get(plan.trace, {}).get((plan.layout, plan.device), [])
        if not self.programs:
            with jax.default_device(plan.device):
                lowered = programs.lower(self._placed, plan.layout)
                self._compiling = [self._pool.submit(self._compile, one) for one in lowered]

    def _compile(self, lowered: Any) -> Any:
        with jax.enable_x64(self._x64):
            return lowered.compile()

    def wait_for_programs(self) -> None:
        """After this, `plan` is final."""
        if self._compiling:
            self.programs = [future.result() for future in self._compiling]
            known = _COMPILED.setdefault(self.plan.trace, {})
            known[self.plan.layout, self.plan.device] = self.programs
        if narrower := narrowed(self.plan, self.programs):
            self.start_compiling(narrower)
            self.wait_for_programs()

    def chunk(
        self, problem: int, first: int, report: Callable[[float], None], cancelled: threading.Event
    ) -> Result:
        """Run a chunk to its end, as NumPy arrays. `report` hears the share of the steps taken."""
        plan, (begin, advance) = self.plan, self.programs
        job, index, steps = self._placed, np.int32(problem), int(self.job.steps)
        with jax.enable_x64(self._x64):
            chunk, taken, result = begin(job, index, np.int32(first)), 0, None
            while result is None or taken < steps:
                if cancelled.is_set():
                    raise Cancelled
                if taken:
                    report(taken / steps)
                before, start = result, time.monotonic()
                count = self._segment if plan.layout.waits else programs.STEPS_WITHOUT_WAITING
                count = min(count, steps - taken)
                chunk, result = advance(job, index, chunk, np.int32(count))
                taken += count
                # A card always has the next segment in its queue.
                jax.block_until_ready(result if plan.layout.waits else before)
                if taken < steps:
                    # Where the segments end changes no bit of a result.
                    growth = _SEGMENT_SECONDS / (time.monotonic() - start + 1e-6)
                    self._segment = max(int(count * min(growth, _MOST_GROWTH)), 1)
            found = programs.by_trial(jax.tree.map(np.asarray, result), plan.layout, np)
            found = with_records(found, self.job.records, axis=1 + plan.layout.batched)
            self._recheck(problem, found)
        return found

    def _recheck(self, problem: int, found: Result) -> None:
        if self.plan.layout.profile == "plain" or self.plan.calls_python:
            return
        number, row = self.job.problems.places[problem]
        group = self._placed.problems.groups[number]
        if recheck.is_checked(group):
            recheck.recheck(group, row, found)


def _placed_once(job: Job, where: Any) -> Job:
    """The job on its devices. Data that several problems read goes there once."""
    leaves, structure = jax.tree.flatten(job)
    distinct = {id(leaf): leaf for leaf in leaves}
    placed = dict(zip(distinct, jax.device_put(list(distinct.values()), where), strict=True))
    return jax.tree.unflatten(structure, [placed[id(leaf)] for leaf in leaves])
