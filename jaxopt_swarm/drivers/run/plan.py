"""Deciding, before anything compiles, how trials run together and whether a job fits.

Every choice follows from the traced program and the call's arguments, never from a timing, so the
same call gives the same bits.
"""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.compile import is_eager, is_plain, is_staged
from jaxopt_swarm.backend.devices import Devices, as_mesh, tracing_for
from jaxopt_swarm.backend.jaxpr.costs import Cost, cost_of
from jaxopt_swarm.backend.jaxpr.reading import calls_python, size_in_bytes
from jaxopt_swarm.backend.loops.rows import CACHED_BYTES
from jaxopt_swarm.base.pytree import is_traced
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.drivers.run import trial
from jaxopt_swarm.drivers.run.job import Job

# Trials that run side by side fill one 512-bit register of float32, or two of float64. LLVM unrolls
# a loop over fewer lanes and leaves it scalar, and more of them only spill out of the cache.
_LANES = 16
# So many trials would leave about a fifth or more of two chunks empty, and also vectorise as one.
_UNPADDED = range(_LANES + 1, 27)
_LONG_LIST = 8
# Once a chunk's arrays are this many times the cache, memory may not hold a chunk for every core.
_HUGE = 64
# Lanes speed up the algorithm but may slow a user's function. So they are used only if the function
# takes at most the "light" share of a step's work. Padding a few trials to 16 lanes multiplies the
# function's cost, so that is done only if its share is "trivial".
_LIGHT_SHARE, _TRIVIAL_SHARE, _FEW_TRIALS = 1 / 3, 1 / 32, 4
_WIDTHS, _MOST_PADDING, _CHUNKS_PER_CORE = (16, 8, 4, 2), 1 / 8, 4
# Working memory as a multiple of a trial's largest array: states, their copies and temporaries.
_ARRAYS_ALIVE = 8
_USABLE_SHARE = 0.7  # of a device's memory


class Layout(NamedTuple):
    """How the trials of a chunk are arranged. Each layout has programs of its own."""

    width: int  # how many trials of one problem each device runs
    mesh: Mesh | None  # the devices that share a chunk
    profile: str  # the name of a set of XLA options
    lanes: bool = False  # whether trials lie along the last axis
    sequential: bool = False  # whether they run one after another, which keeps each in the cache
    batched: bool = False  # whether a chunk holds every problem of the list
    dynamic: bool = True  # whether it may branch and loop on values, which stalls an accelerator

    @property
    def span(self) -> int:
        """A problem's trials in one chunk."""
        return self.width * (1 if self.mesh is None else self.mesh.size)


class Plan(NamedTuple):
    layout: Layout
    for_accelerators: Layout  # in case the caller's program is lowered for one
    device: Any  # the first of those that run it
    workers: int  # threads that each keep a chunk running
    calls_python: bool
    inline: bool  # whether the call must be one JAX computation
    closes_over_tracers: bool  # whether the algorithm does, which hides them from custom rules
    # One trial's jaxpr, the same object for as long as nothing has changed. None if jit is off.
    trace: Any

    @property
    def is_tuned(self) -> bool:
        return self.layout.profile != "plain"

    def plainly(self) -> "Plan":
        """The same trials by `jax.vmap`, under XLA's own options."""
        return self._replace(layout=self.layout._replace(lanes=False, profile="plain"))


@jax.jit
def _preview(job: Job, index: Array, number: Array) -> Result:
    """A trial of one step. It is only traced, to learn what a trial costs."""
    spec = trial.TrialSpec.of(job, index)
    return trial.finish(
        spec, trial.step(job, spec, trial.init(job, spec, number), trial.LoopConfig())
    )


def make_plan(
    job: Job, trials: int | None, chunk_size: int | None, devices: Devices = None
) -> Plan:
    """Trace one trial, which also checks the algorithm, and size the chunks from it."""
    if is_eager():
        # One trial at a time, on the caller's thread, so that `print` and breakpoints work.
        layout, inline = Layout(1, None, "plain"), is_traced(job)
        return Plan(layout, layout, machine.default_device(), 1, True, inline, False, None)
    index = jax.ShapeDtypeStruct((), np.int32)
    chosen = job.population_mesh if devices is None else as_mesh(devices)
    device = machine.default_device() if chosen is None else chosen.local_devices[0]
    transformed = is_traced(job) or is_staged()
    # The programs are traced in the same context, so JAX's caches give them this trace of the step.
    is_inline = transformed or job.population_mesh is not None
    with contextlib.nullcontext() if is_inline else tracing_for(device):
        preview = _preview.trace(job, index, index)
    jaxpr, shapes = preview.jaxpr, preview.out_info
    # Traced values that the algorithm closes over become constants or further inputs.
    inputs = len(jax.tree.leaves((job, index, index)))
    closes_over = len(jaxpr.in_avals) > inputs or is_traced(jaxpr.consts)
    traced = closes_over or transformed
    # A function that calls Python runs one trial at a time. It would see the trials that pad a
    # chunk, and may not be safe to call from two threads.
    has_callback = calls_python(jaxpr)
    if has_callback and (devices is not None or job.population_mesh is not None):
        raise ValueError("A function that calls Python runs on one device: drop mesh and shard.")
    # Under a transformation, the caller has placed the computation already.
    spread = devices is not None or not (
        traced or has_callback or trials is None or job.population_mesh
    )
    mesh = as_mesh(devices) if spread else None
    on_cpu, memory = machine.on_cpu(device), machine.device_memory(device)

    cost = cost_of(jaxpr.jaxpr, (False,) * (len(jaxpr.in_avals) - 1) + (True,), on_cpu)
    count, problems = trials or 1, len(job.problems)
    share = math.ceil(count / (1 if mesh is None else mesh.size))
    history = _bytes(shapes.history) // (job.slots + 1) * job.records
    each = _bytes(shapes.replace(history=None)) + history
    working = _ARRAYS_ALIVE * cost.largest_bytes
    # Data, and what is computed from it alone, is there once however many trials there are.
    shared = _bytes(jaxpr.in_avals) + 2 * cost.shared_bytes
    fitting = int((_USABLE_SHARE * memory - shared) // (working + each))

    forced = 1 if has_callback or trials is None or job.population_mesh is not None else chunk_size
    forced = forced and min(forced, share)
    batched = 1 < problems <= fitting // (forced or 1) and not (has_callback or job.population_mesh)
    wide = forced or int(np.clip(fitting // (problems if batched else 1), 1, share))
    # Chunks of one size leave the least padding.
    wide = forced or math.ceil(share / math.ceil(share / wide))
    for_accelerators = Layout(wide, mesh, "plain", batched=batched, dynamic=has_callback)
    layout = _for_a_cpu(job, cost, count, forced, mesh) if on_cpu else for_accelerators

    # Results exist twice while chunks are gathered.
    results = 2 * count * problems * each
    together = 1 if layout.sequential else layout.width
    room, running = machine.host_memory() - results, together * working + shared
    if running > (min(room, memory) if on_cpu else memory) or room < 0:
        raise MemoryError(_too_large(count, results, running, min(memory, room + results)))
    if mesh is not None and devices is None:
        needed = math.ceil(count / layout.width)
        mesh = as_mesh(list(mesh.devices[:needed])) if min(needed, mesh.size) > 1 else None
        layout, for_accelerators = layout._replace(mesh=mesh), for_accelerators._replace(mesh=mesh)
    workers = 1
    if on_cpu and not has_callback:
        cores = machine.cores() // (1 if mesh is None else mesh.size)
        workers = int(np.clip((room - shared) / 2 // (together * working), 1, max(cores, 1)))
    inline = (
        traced or job.population_mesh is not None or (mesh is not None and mesh.is_multi_process)
    )
    plan = Plan(
        layout, for_accelerators, device, workers, has_callback, inline, closes_over, jaxpr.jaxpr
    )
    return plan.plainly() if is_plain() else plan


def _bytes(tree: Any) -> int:
    return sum(map(size_in_bytes, jax.tree.leaves(tree)))


def _for_a_cpu(job: Job, cost: Cost, trials: int, forced: int | None, mesh: Mesh | None) -> Layout:
    users = [_work(group.task.cost) for group in job.problems.groups if group.task.programs]
    dim = job.problems.dim
    points = job.algorithm.population_size(dim) + job.algorithm.evals_per_step(dim)
    share = points * max(users, default=0) / _work(cost)
    light, may_pad = share <= _LIGHT_SHARE, trials > _FEW_TRIALS or share <= _TRIVIAL_SHARE
    if forced:
        width = forced
    elif light and cost.largest_bytes <= CACHED_BYTES and may_pad:
        # The usual width does not depend on the number of trials, so a trial's bits do not either.
        # One wider chunk saves the padding of a second, but only a long list then has work for
        # several cores. The cores are not counted, since the bits must not depend on them.
        is_suite = len(job.problems) >= _LONG_LIST and (not mesh or mesh.size == 1)
        width = trials if trials in _UNPADDED and is_suite else _LANES
    else:
        most = 1 if light else CACHED_BYTES // cost.largest_bytes
        width = _widest(most, trials)
    lanes = light and (width % _LANES == 0 or width in _UNPADDED)
    # Sharing a kernel among cores pays only if it is long, and the chunks leave some of them idle.
    idle = len(job.problems) * math.ceil(trials / width) < machine.cores()
    worth = CACHED_BYTES * (1 if idle else _HUGE)
    splits_kernels = not lanes and width * cost.largest_bytes > worth
    profile = "throughput" if splits_kernels else "throughput on one core"
    if width == 1 and not (forced or splits_kernels):
        # A launch costs a millisecond or two, so many short trials share one.
        most = trials // (_CHUNKS_PER_CORE * machine.cores())
        width = _widest(most, trials)
        return Layout(width, mesh, profile, sequential=width > 1)
    return Layout(width, mesh, profile, lanes=lanes)


def _widest(most: int, trials: int) -> int:
    """The widest chunk up to `most` that needs little padding."""
    fitting = (w for w in _WIDTHS if w <= most and -trials % w <= _MOST_PADDING * trials)
    return next(fitting, 1)


def _work(cost: Cost) -> float:
    # Matrix products vectorise in any layout, so their operations count for less.
    return cost.work + cost.library_work / 2


def narrowed(plan: Plan, programs: list[Any]) -> Plan | None:
    """A narrower plan if a compiled chunk would not fit on an accelerator; else None."""
    if machine.on_cpu(plan.device):
        return None
    analyses = [program.memory_analysis() for program in programs]
    if None in analyses:
        return None
    # The first program's arguments are the shared data, whose size does not depend on the width.
    layout, fixed = plan.layout, analyses[0].argument_size_in_bytes
    needed = -fixed + max(
        a.argument_size_in_bytes
        + a.temp_size_in_bytes
        + a.output_size_in_bytes
        - a.alias_size_in_bytes
        for a in analyses
    )
    memory = machine.device_memory(plan.device)
    room = _USABLE_SHARE * memory - fixed
    if needed <= room:
        return None
    if layout.width > 1:
        layout = layout._replace(width=max(int(layout.width * room / needed), 1))
    elif layout.batched:
        layout = layout._replace(batched=False)
    else:
        raise MemoryError(_too_large(1, 0, fixed + needed, memory))
    return plan._replace(layout=layout)


def _too_large(trials: int, results: float, working: float, memory: float) -> str:
    needed, held = map(machine.readable_bytes, (results + working, memory))
    if results > working:
        fix = f"The results of {trials:,} trials take most of it: lower trials or history"
        fix += ", or leave positions off."
    else:
        fix = "The running trials take most of it: lower pop_size, dim or chunk_size."
    return f"This job needs about {needed} of memory, and the device has {held}. {fix}"
