"""Cutting blocks of trials into chunks, and keeping the cores busy with them."""

import collections
import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax
import numpy as np

from jaxopt_swarm.backend import machine
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.budget import idle_limit
from jaxopt_swarm.drivers.progress import TrialCounter
from jaxopt_swarm.drivers.result import Result, Status
from jaxopt_swarm.drivers.run.job import Job
from jaxopt_swarm.drivers.run.plan import Plan
from jaxopt_swarm.drivers.run.recheck import Disagreement, Recheck
from jaxopt_swarm.drivers.run.runner import Runner

# One thread traces all the programs, and it cannot feed more compiling threads than this.
_MOST_COMPILATIONS = 4
_SECONDS_BETWEEN_REPORTS = 0.5


class TrialRange(NamedTuple):
    """A range of one problem's trials."""

    problem: int
    start: int
    stop: int


class _Launch(NamedTuple):
    problem: int  # 0 when the problems run batched
    first: int


def run_blocks(
    jobs: Iterable[tuple[Job, Plan, Sequence[TrialRange], Sequence[Problem]]],
    counter: TrialCounter,
) -> Generator[tuple[int, TrialRange, Result], None, None]:
    """Yield each block of trials as it ends: its job's number, its range, and NumPy arrays.

    Each job comes with the user's own problems, against which the winners are checked. The next
    few jobs compile while one runs.
    """
    ahead = min(machine.cores(), _MOST_COMPILATIONS)
    pool = ThreadPoolExecutor(ahead)
    waiting = collections.deque[tuple[int, Runner, Sequence[TrialRange], Sequence[Problem]]]()

    def oldest() -> Iterator[tuple[int, TrialRange, Result]]:
        number, runner, blocks, problems = waiting.popleft()
        with contextlib.closing(_checked(runner, blocks, problems, counter)) as finished:
            yield from ((number, block, result) for block, result in finished)

    try:
        for number, (job, plan, blocks, problems) in enumerate(jobs):
            waiting.append((number, Runner(job, plan, pool), blocks, problems))
            if len(waiting) > ahead:
                yield from oldest()
        while waiting:
            yield from oldest()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _checked(
    runner: Runner, blocks: Sequence[TrialRange], problems: Sequence[Problem], counter: TrialCounter
) -> Generator[tuple[TrialRange, Result], None, None]:
    """If a winner fails its check, the blocks that have not ended run again by plain JAX."""
    remaining, before, job = dict.fromkeys(blocks), counter.finished, runner.job
    # The plain path is what the tuned one is checked against, and a callback would see the check.
    is_checked = runner.plan.is_tuned and not runner.plan.calls_python

    @functools.lru_cache(maxsize=1)
    def check_of(index: int) -> Recheck | None:
        # Built-in functions are tested in advance, and a noisy one has no value to compare with.
        task = job.problems.groups[job.problems.places[index][0]].task
        if not is_checked or task.noisy or not task.programs:
            return None
        with jax.default_device(runner.plan.device):
            return Recheck(problems[index], runner.plan.layout.span)

    def check(index: int, chunk: Result) -> None:
        try:
            if (recheck := check_of(index)) is not None:
                recheck(chunk)
        except Disagreement as disagreement:
            if runner.plan.is_tuned:
                raise
            _warn(f"At a trial's best point, {disagreement}. Has the function changed meanwhile?")

    if blocks:
        # This thread would only wait while the others compile.
        check_of(blocks[0].problem)
    try:
        with contextlib.closing(_gathered(runner, blocks, counter, check)) as finished:
            for block, result in finished:
                del remaining[block]
                before += block.stop - block.start
                yield block, result
    except Disagreement as disagreement:
        _warn(
            f"At a trial's best point, {disagreement}. The trials are run again by plain JAX, "
            "which is right but slower. Please report this function to jaxopt_swarm."
        )
        counter.finished = before
        runner.start_compiling(runner.plan.plainly())
        yield from _gathered(runner, list(remaining), counter, check)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _report_trouble(job: Job, result: Result) -> None:
    """Tell the user what a block's numbers alone would hide."""
    if jax.debug_nans.value and np.isnan(result.best_f).any():
        x = jax.tree.map(lambda leaf: leaf[np.isnan(result.best_f).argmax()], result.best_x)
        raise FloatingPointError(
            f"jax_debug_nans is on, and the objective was NaN at every point of a trial, such as "
            f"x = {x}. Call it there to see which operation gives the NaN."
        )
    unspent = (result.evals < (job.max_evals or 0)) & (result.status != Status.TARGET_REACHED)
    if unspent.any() and (steps := int(job.steps)) >= idle_limit(job.max_evals):
        _warn(
            f"A trial was stopped after {steps:,} steps with only {result.evals[unspent].min():,} "
            f"of {job.max_evals:,} evaluations spent: the algorithm masks nearly all its points."
        )


def _gathered(
    runner: Runner,
    blocks: Sequence[TrialRange],
    counter: TrialCounter,
    check: Callable[[int, Result], None],
) -> Generator[tuple[TrialRange, Result], None, None]:
    """Run the chunks that cover the blocks, and copy their trials into each block's result.

    Chunks start at multiples of their width, so a trial keeps its lane whatever is asked for.
    """
    runner.wait_for_programs()
    span, batched = runner.plan.layout.span, runner.plan.layout.batched
    served: dict[_Launch, list[TrialRange]] = {}
    for block in blocks:
        for first in range(block.start - block.start % span, block.stop, span):
            served.setdefault(_Launch(0 if batched else block.problem, first), []).append(block)
    launches = sorted(served)

    def overlap(launch: _Launch, block: TrialRange) -> tuple[int, int]:
        return max(launch.first, block.start), min(launch.first + span, block.stop)

    def show(shares: dict[_Launch, float]) -> None:
        spans = ((overlap(at, b), share) for at, share in shares.items() for b in served[at])
        counter.under_way(sum((high - low) * share for (low, high), share in spans))

    filling: dict[TrialRange, Result] = {}
    with contextlib.closing(_chunks(runner, launches, show)) as chunks:
        for launch, chunk in zip(launches, chunks, strict=True):
            check(launch.problem, chunk)
            for block in served[launch]:
                own = jax.tree.map(lambda a, b=block: a[b.problem], chunk) if batched else chunk
                if block not in filling:
                    filling[block] = _room_for(block.stop - block.start, own)
                low, high = overlap(launch, block)
                for whole, part in zip(*map(jax.tree.leaves, (filling[block], own)), strict=True):
                    part = part[low - launch.first : high - launch.first]
                    whole[low - block.start : high - block.start] = part
                counter.add(high - low)
                if high == block.stop:
                    _report_trouble(runner.job, filling[block])
                    yield block, filling.pop(block)


def _room_for(trials: int, like: Result) -> Result:
    return jax.tree.map(lambda leaf: np.empty((trials, *leaf.shape[1:]), leaf.dtype), like)


def _chunks(
    runner: Runner, launches: list[_Launch], show: Callable[[dict[_Launch, float]], None]
) -> Generator[Result, None, None]:
    """Each launch's result, in order. `show` is told on this thread how far the others are."""
    cancelled, shares = threading.Event(), dict[_Launch, float]()
    if runner.plan.calls_python:
        # On this thread, Ctrl-C reaches the function that is running.
        for launch in launches:
            yield runner.chunk(*launch, lambda share, at=launch: show({at: share}), cancelled)  # type: ignore[misc]
        return
    workers = runner.plan.workers
    pool, running = ThreadPoolExecutor(workers), collections.deque[tuple[_Launch, Future[Result]]]()

    def oldest() -> Result:
        launch, future = running.popleft()
        while not wait([future], _SECONDS_BETWEEN_REPORTS).done:
            if shares:
                show(dict(shares))
        shares.pop(launch, None)
        return future.result()

    try:
        for launch in launches:
            report = functools.partial(shares.__setitem__, launch)
            running.append((launch, pool.submit(runner.chunk, *launch, report, cancelled)))
            if len(running) > 4 * workers:
                yield oldest()
        while running:
            yield oldest()
    finally:
        # After Ctrl-C or an error, return at once: the chunks under way end with their segment.
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
