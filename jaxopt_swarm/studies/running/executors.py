"""Running a study's blocks of trials on a `concurrent.futures` executor.

The caller plans each job as if it were to run the job itself, and sends the layout along with the
algorithm and the problems. So the bits of a result depend neither on a worker's cores nor on which
worker gets which block. A worker traces and compiles a job once, and keeps it for later blocks.
"""

import contextlib
import dataclasses
import functools
import io
import marshal
import math
import os
import pickle
import queue
import re
import threading
import types
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle
import jax

from jaxopt_swarm.backend.compile import is_plain, plain_jax
from jaxopt_swarm.core.fingerprint.digests import Digests, differing
from jaxopt_swarm.core.host.callback import failures_raised
from jaxopt_swarm.core.problem.problem import Problem, hosts_of
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.progress import TrialCounter
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.drivers.run.chunks import TrialRange, run_blocks
from jaxopt_swarm.drivers.run.plan import Layout, Plan
from jaxopt_swarm.studies.running import jobs
from jaxopt_swarm.studies.running.jobs import Assignment, FinishedBlocks, GridJob
from jaxopt_swarm.studies.storage import dataset, identity
from jaxopt_swarm.studies.storage.folder import Manifest

# An executor does not say how many workers it has, so a small study is cut into this many blocks.
_FEWEST_BLOCKS = 64
# Every submitted block carries its pickled job, so only so many wait in the executor at once.
_MOST_PENDING, _MOST_PENDING_BYTES = 4096, 2**30
_JOBS_KEPT_BY_A_WORKER = 4

# A worker takes these settings of JAX from the caller. Each is a context manager in `jax`.
_COPIED_SETTINGS = (
    *("enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"),
    *("numpy_dtype_promotion", "numpy_rank_promotion", "disable_jit", "debug_nans", "debug_infs"),
)
# These settings cannot change a result. A difference in any other one is reported.
_HARMLESS_SETTINGS = re.compile(
    "cache|log|dump|traceback|platform|device|collectives|recoverability|preemption"
)
_SEND_BY_VALUE = (
    "Install the same code on the workers and restart them, or send your module along with "
    "cloudpickle.register_pickle_by_value(module)."
)


class _Prepared(NamedTuple):
    """A job that is ready to run in this process."""

    grid_job: GridJob
    plan: Plan
    # What the host functions reached when the job arrived, and what could not be compared then.
    digests: Sequence[tuple[Problem, Digests]] = ()
    doubts: Sequence[str] = ()

    def run(self, blocks: list[TrialRange]) -> list[tuple[TrialRange, Result]]:
        finished = run_blocks([self.grid_job.to_run(self.plan, blocks)], TrialCounter(0, None))
        with failures_raised(hosts_of(self.grid_job.problems.values())):
            return [(block, result) for _, block, result in finished]


# The jobs that this process has submitted, and those that it has received as a worker. A worker
# thread in the caller's process must use the former: unpickling a class where it was pickled
# would replace the methods of the user's own class by copies.
_SUBMITTED: dict[str, _Prepared] = {}
_RECEIVED: dict[str, _Prepared] = {}
_PREPARING = threading.Lock()
# The values that host functions have changed in this worker, such as a module's count of calls.
_VARYING: set[str] = set()


@dataclasses.dataclass(frozen=True)
class _Request:
    """All that a worker needs to run the blocks of one job."""

    key: str  # new in each call of `study`, so that no worker or cache can reuse older work
    pickled: bytes  # the algorithms and the problems
    manifest: Manifest
    accelerated: bool
    planned_trials: int
    layout: Layout
    settings: dict[str, Any]


class _Pickler(cloudpickle.Pickler):
    """It keeps the file names of code, by which a library's closures are told from the user's."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)

    @classmethod
    def dumps(cls, value: Any) -> bytes:
        cls(file := io.BytesIO()).dump(value)
        return file.getvalue()


def as_executor(given: Any) -> Executor:
    """Check the `executor` argument. A Dask client stands for its executor."""
    executor = given.get_executor() if hasattr(given, "get_executor") else given
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask client, got {given!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "This executor forks its workers, and JAX deadlocks in a forked process. Create it "
            "with mp_context=multiprocessing.get_context('spawn')."
        )
    return executor


def run_on(
    executor: Executor, manifest: Manifest, assignments: list[Assignment], counter: TrialCounter
) -> FinishedBlocks:
    """Submit the blocks, and yield each as it arrives. Closing this cancels those that wait."""
    pending: dict[Future[Any], GridJob] = {}
    arrived, keys, reported = queue.SimpleQueue[Future[Any]](), [], set[str]()

    def collect(future: Future[Any]) -> FinishedBlocks:
        grid_job = pending.pop(future)
        results, differences = future.result()
        if differences and differences not in reported:
            reported.add(differences)
            warnings.warn(
                f"A worker's trials may differ from those of this process: {differences}.",
                stacklevel=2,
            )
        for block, result in results:
            yield grid_job.cells[block.problem], block.start, result
            counter.add(block.stop - block.start)

    try:
        share = jobs.count_trials(assignments) / _FEWEST_BLOCKS
        for grid_job, planned_trials, blocks in assignments:
            request = _request(executor, manifest, grid_job, planned_trials)
            keys.append(request.key)
            # Blocks hold whole chunks, or two workers would each compute the chunk that they share.
            size = request.layout.span * math.ceil(share / request.layout.span)
            most = min(_MOST_PENDING, _MOST_PENDING_BYTES / (len(request.pickled) + 1))
            for unit in jobs.work_units(grid_job, blocks, size):
                while len(pending) >= max(most, _FEWEST_BLOCKS) or not arrived.empty():
                    yield from collect(arrived.get())
                # Dask would search plain arguments for tasks of its own, but not inside a partial.
                future = executor.submit(functools.partial(_run_in_worker, request, unit))
                pending[future] = grid_job
                future.add_done_callback(arrived.put)
        while pending:
            yield from collect(arrived.get())
    except (Exception, KeyboardInterrupt):
        # Blocks that have ended but were not collected yet are kept too.
        for future in [future for future in pending if not future.cancel() and future.done()]:
            if future.exception() is None:
                yield from collect(future)
        raise
    finally:
        for future in pending:
            future.cancel()
        for key in keys:
            del _SUBMITTED[key]


def _request(executor: Executor, manifest: Manifest, grid_job: GridJob, trials: int) -> _Request:
    plan, pickled = jobs.plan_for(grid_job, trials), b""
    if not isinstance(executor, ThreadPoolExecutor):
        try:
            pickled = _Pickler.dumps((grid_job.algorithms, grid_job.problems))
        except Exception as error:
            labels = ", ".join([*grid_job.algorithms, *grid_job.problems])
            raise TypeError(
                f"One of {labels} cannot be sent to the workers: {error}. Create that object "
                "inside the function, or use a ThreadPoolExecutor."
            ) from error
    # Each worker uses one device. The layout's width is that of one device already.
    key, layout = uuid.uuid4().hex, plan.layout._replace(mesh=None)
    _SUBMITTED[key] = _Prepared(grid_job, plan._replace(layout=layout))
    own = {
        "algorithms": _describe(grid_job.algorithms, grid_job.problems),
        "problems": {label: manifest["problems"][label] for label in grid_job.problems},
    }
    return _Request(key, pickled, manifest | own, grid_job.accelerated, trials, layout, _settings())


def _describe(algorithms: dict[str, Algorithm], problems: dict[str, Problem]) -> dict[str, Any]:
    return {label: identity.of_algorithm(each, problems) for label, each in algorithms.items()}


def _settings() -> dict[str, Any]:
    """All that could change the bits of a result, apart from the job itself."""
    values = jax.config.values.items()
    return {
        **identity.environment(),
        **{name: value for name, value in values if not _HARMLESS_SETTINGS.search(name)},
        "XLA_FLAGS": os.getenv("XLA_FLAGS", "").split(),
        "JAXOPT_SWARM_PLAIN": bool(is_plain()),
    }


def _run_in_worker(
    request: _Request, blocks: list[TrialRange]
) -> tuple[list[tuple[TrialRange, Result]], str]:
    """Return the blocks' results, and a description of how this worker differs from the caller."""
    wanted = request.settings
    with contextlib.ExitStack() as stack:
        for name in _COPIED_SETTINGS:
            stack.enter_context(getattr(jax, name)(wanted[f"jax_{name}"]))
        if wanted["JAXOPT_SWARM_PLAIN"]:
            stack.enter_context(plain_jax())
        differences = {
            name: f"{name} is {value!r} there and {wanted[name]!r} here"
            for name, value in _settings().items()
            if value != wanted.get(name, value)
        }
        for name in differences.keys() & {"jaxopt_swarm", "jax"}:
            raise RuntimeError(f"A worker needs the same versions as you, but {differences[name]}.")
        with _PREPARING:
            if request.key not in _SUBMITTED and request.key not in _RECEIVED:
                _RECEIVED[request.key] = _prepare(request)
                for key in list(_RECEIVED)[:-_JOBS_KEPT_BY_A_WORKER]:
                    del _RECEIVED[key]
            prepared = _SUBMITTED.get(request.key) or _RECEIVED[request.key]
            # With no blocks this only compiles, which the worker's other threads then need not do.
            prepared.run([])
        return prepared.run(blocks), "; ".join([*differences.values(), *prepared.doubts])


def _prepare(request: _Request) -> _Prepared:
    """Rebuild the caller's job, and check that this process's copy of its code is the same."""
    try:
        algorithms, problems = pickle.loads(request.pickled)
    except (ImportError, AttributeError) as error:
        raise ImportError(f"A worker cannot load your code: {error}. {_SEND_BY_VALUE}") from error
    manifest, settings = request.manifest, request.manifest["settings"]
    found = {"algorithms": _describe(algorithms, problems)}
    tasks = {label: SingleTask.of(problem) for label, problem in problems.items()}
    found["problems"] = identity.of_problems(problems, tasks, stored=True)
    for earlier in _RECEIVED.values():
        for problem, before in earlier.digests:
            _VARYING.update(differing(before, identity.digests_of(problem) or before))
    doubts = []
    for axis, entries in found.items():
        for label, entry in entries.items():
            change, open_points = identity.compare(
                manifest[axis][label], entry, settings["dtype"], _VARYING
            )
            doubts += [f"for {label!r}, {point}" for point in open_points]
            if change:
                raise RuntimeError(
                    f"A worker's copy of {label!r} differs from yours: {change}. Workers import "
                    f"modules for themselves, and do not see later changes. {_SEND_BY_VALUE}"
                )
    (grid_job,) = jobs.make_jobs(
        algorithms, problems, tasks, settings, None, request.accelerated, dataset.measured(manifest)
    )
    plan = jobs.plan_for(grid_job, request.planned_trials)
    digests = [
        (problems[label], entry["code"]["digests"])
        for label, entry in found["problems"].items()
        if tasks[label].host is not None
    ]
    return _Prepared(grid_job, plan._replace(layout=request.layout), digests, doubts)
