"""Compiling a job's programs, and taking one chunk of trials through its steps."""

import contextlib
import functools
import threading
import time
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.cache import keeping, limit_in_bytes
from jaxopt_swarm.backend.compile import plain_jax
from jaxopt_swarm.backend.devices import tracing_for
from jaxopt_swarm.drivers.result import Result, Status, with_records
from jaxopt_swarm.drivers.run import programs
from jaxopt_swarm.drivers.run.job import Job
from jaxopt_swarm.drivers.run.plan import Plan, narrowed

# Ctrl-C is heard between segments, so each aims to last this long. The first is a single step,
# since nothing in a program says how long its `while` loops will take.
_SEGMENT_SECONDS, _MOST_GROWTH = 0.2, 32

# Asking JAX for a program that it has compiled before costs as much as a short run. An entry lasts
# as long as JAX keeps the trace that its plan came from.
_COMPILED = weakref.WeakKeyDictionary[Any, dict[Any, list[Any]]]()


class Runner:
    """A job's programs. They start compiling at once, on `pool`, beside whatever else runs."""

    def __init__(self, job: Job, plan: Plan, pool: ThreadPoolExecutor) -> None:
        # A bad setting is reported here, where it cannot be taken for a failure to compile.
        limit_in_bytes()
        self.job, self._pool = job, pool
        self._x64 = jax.enable_x64.value  # each thread has its own setting
        mesh = plan.layout.mesh
        where = plan.device if mesh is None else NamedSharding(mesh, PartitionSpec())
        self._placed = _placed_once(programs.as_launched(job, plan.layout), where)
        self.start_compiling(plan)

    def start_compiling(self, plan: Plan) -> None:
        self.plan, self._compiling = plan, list[Future[Any]]()
        self._first_segments: dict[int, int] = {}
        if plan.trace is None:
            eager = programs.begin_chunk, programs.advance_chunk, programs.measure_chunk
            self.programs: list[Any] = [functools.partial(f, layout=plan.layout) for f in eager]
            return
        self.programs = _COMPILED.get(plan.trace, {}).get((plan.layout, plan.device), [])
        if self.programs:
            return
        # An accelerator has no tuned plan, but keeps its own forms of our loops.
        is_fallback = not plan.is_tuned and machine.on_cpu(plan.device)
        forms = plain_jax() if is_fallback else contextlib.nullcontext()
        try:
            with tracing_for(plan.device), forms:
                for lowered in programs.lower(self._placed, plan.layout):
                    self._compiling.append(self._pool.submit(self._compile, lowered))
        except Exception as error:
            self._fall_back(error)

    def _compile(self, lowered: Any) -> Any:
        with jax.enable_x64(self._x64), keeping():
            return lowered.compile()

    def wait_for_programs(self) -> None:
        """After this, `plan` is final."""
        if self._compiling:
            try:
                self.programs = [future.result() for future in self._compiling]
            except Exception as error:
                return self._fall_back(error)
            known = _COMPILED.setdefault(self.plan.trace, {})
            known[self.plan.layout, self.plan.device], self._compiling = self.programs, []
        if narrower := narrowed(self.plan, self.programs):
            self.start_compiling(narrower)
            self.wait_for_programs()

    def _fall_back(self, error: Exception) -> None:
        """If plain JAX fails too, the fault is not in our rewrites, and its error is raised."""
        if not self.plan.is_tuned:
            raise error
        self.start_compiling(self.plan.plainly())
        self.wait_for_programs()
        warnings.warn(
            f"The tuned program did not compile ({type(error).__name__}), so the trials run by "
            "plain JAX, which is right but slower. Please report this function to jaxopt_swarm.",
            RuntimeWarning,
            stacklevel=2,
        )

    def chunk(
        self, problem: int, first: int, report: Callable[[float], None], cancelled: threading.Event
    ) -> Result:
        """Run a chunk to its end, as NumPy arrays. `report` hears the share that is done."""
        layout, (begin, advance, *measure) = self.plan.layout, self.programs
        job, index, steps = self._placed, np.int32(problem), int(self.job.steps)
        count = self._first_segments.get(problem, 1)
        # NaN and infinity have a meaning in our own arrays, so JAX must not stop at them.
        with jax.enable_x64(self._x64), jax.debug_nans(False), jax.debug_infs(False):
            chunk, taken, result = begin(job, index, np.int32(first)), 0, None
            while True:
                if cancelled.is_set():
                    raise CancelledError
                before, start = result, time.monotonic()
                count = count if layout.dynamic else programs.STATIC_SEGMENT
                count = min(count, steps - taken)
                chunk, result = advance(job, index, chunk, np.int32(count))
                # An accelerator should always have the next segment in its queue.
                ready = jax.block_until_ready(result if layout.dynamic else before)
                is_first, taken = not taken, taken + count
                if taken == steps or (share := self._share_done(ready, taken / steps)) == 1:
                    break
                report(share)
                # Where the segments end changes no bit of a result.
                growth = _SEGMENT_SECONDS / (time.monotonic() - start + 1e-6)
                count = max(int(count * min(growth, _MOST_GROWTH)), 1)
                if is_first:
                    self._first_segments[problem] = count
            if job.reserve is not None:
                result = measure[0](job, index, chunk)
        found = programs.by_trial(jax.tree.map(np.asarray, result), layout, np)
        return with_records(found, self.job.records, np, has_gaps=self.job.may_end_early)

    def _share_done(self, result: Result | None, share_of_steps: float) -> float:
        """How far the slowest trial has got, by its steps, its evaluations or its target."""
        if result is None or not self.job.may_end_early:
            return share_of_steps
        spent = np.asarray(result.evals) / (self.job.max_evals or np.inf)
        reached = np.asarray(result.status) == Status.TARGET_REACHED
        return max(share_of_steps, np.where(reached, 1, spent).min())


def _placed_once(job: Job, where: Any) -> Job:
    """The job on its devices. Data that several problems read is copied there once."""
    leaves, structure = jax.tree.flatten(job)
    distinct = {id(leaf): leaf for leaf in leaves}
    placed = dict(zip(distinct, jax.device_put(list(distinct.values()), where), strict=True))
    return jax.tree.unflatten(structure, [placed[id(leaf)] for leaf in leaves])
