"""The programs that run a chunk of trials: one begins them, and one takes a segment of steps.

Between segments the host can report progress and hear Ctrl-C, and no program knows the budget.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxopt_swarm.backend.compile import traced_for
from jaxopt_swarm.backend.devices import AXIS
from jaxopt_swarm.backend.jaxpr.convolutions import CONVOLUTIONS, with_library_convolutions
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.jaxpr.long_sums import with_short_sums
from jaxopt_swarm.backend.jaxpr.reading import LONGEST_PLAIN_SUM, summarize
from jaxopt_swarm.backend.lanes import carry_axes, map_lanes
from jaxopt_swarm.base.pytree import PyTree, Record, static
from jaxopt_swarm.core.task.selected import PROBLEM_AXIS
from jaxopt_swarm.drivers.budget import UNLIMITED
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.drivers.run import trial
from jaxopt_swarm.drivers.run.job import Job
from jaxopt_swarm.drivers.run.noisy import measured_result
from jaxopt_swarm.drivers.run.plan import Layout
from jaxopt_swarm.drivers.run.trial import Carry, LoopConfig, TrialSpec

# An accelerator's segment has this many steps. If the length of a loop is not compiled in, the
# host must wait for the device in every iteration.
STATIC_SEGMENT = 20

# A function of (job, spec, what the trials share, one trial's own), giving (shared, own).
PerTrial = Callable[[Job, TrialSpec, PyTree, PyTree], tuple[PyTree, PyTree]]


class Chunk(Record):
    """The leaves of the trials' carries. One that all share, such as the step, is held once.

    A `cond` on such a value stays a real branch, where one on a batched value runs both sides.
    """

    shared: list[Array]
    own: list[Array]
    is_own: tuple[bool, ...] = static()
    structure: Any = static()

    def joined(self, shared: list[Array], own: list[Array]) -> Carry:
        sources = iter(shared), iter(own)
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.is_own])

    def parted(self, carry: Carry) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(jax.tree.leaves(carry), self.is_own, strict=True))
        return [leaf for leaf, own in pairs if not own], [leaf for leaf, own in pairs if own]


def _over_chunk(
    function: PerTrial, job: Job, index: Array, shared: PyTree, own: PyTree, layout: Layout
) -> tuple[PyTree, PyTree]:
    """Map over trials, then over problems if they run batched, then over devices.

    In lanes, each trial's own arrays have the axes (device, ..., lane). See `by_trial`.
    """

    def over_trials(job: Job, index: Array, shared: PyTree, own: PyTree) -> PyTree:
        one = functools.partial(function, job, TrialSpec.of(job, index, layout.batched), shared)
        if layout.sequential:
            return lax.map(one, own)
        if layout.width > 1 and not layout.lanes:
            return jax.vmap(one, out_axes=(None, 0))(own)
        if layout.lanes:
            one = functools.partial(map_lanes, one, out_axes=(None, 0), lanes_last=True)
        shared, own = one(jax.tree.map(lambda leaf: leaf[0], own))
        return shared, jax.tree.map(lambda leaf: leaf[None], own)

    def on_one_device(job: Job, index: Array, shared: PyTree, own: PyTree) -> PyTree:
        if not layout.batched:
            return over_trials(job, index, shared, own)
        every = jax.vmap(over_trials, (None, 0, None, 0), (None, 0), axis_name=PROBLEM_AXIS)
        return every(job, jnp.arange(len(job.problems), dtype=np.int32), shared, own)

    mapped = one_matrix_at_a_time(on_one_device)
    users = [
        summarize(f.program.jaxpr) for group in job.problems.groups for f in group.task.programs
    ]
    if layout.profile != "plain":
        if any(user.operations & CONVOLUTIONS for user in users):
            mapped = with_library_convolutions(mapped)
        if not layout.lanes and any(user.longest_sum > LONGEST_PLAIN_SUM for user in users):
            mapped = with_short_sums(mapped)
    if layout.mesh is None:
        return mapped(job, index, shared, own)
    # Trials are independent, so the devices never communicate.
    whole, split = PartitionSpec(), _split(layout)
    specs: dict[str, Any] = {"in_specs": (whole, whole, whole, split), "out_specs": (whole, split)}
    return jax.shard_map(mapped, mesh=layout.mesh, check_vma=False, **specs)(
        job, index, shared, own
    )


def by_trial(result: Result, layout: Layout, xp: Any) -> Result:
    """A chunk's result with its trials along one leading axis, by NumPy or jax.numpy."""
    if not layout.lanes:
        return result
    return jax.tree.map(
        lambda leaf: xp.moveaxis(leaf, -1, 1).reshape(layout.span, *leaf.shape[1:-1]), result
    )


def _split(layout: Layout) -> PartitionSpec:
    return PartitionSpec(*[None] * layout.batched, AXIS)


def _numbers(job: Job, first: Array, layout: Layout) -> Array:
    numbers = first + jnp.arange(layout.span, dtype=np.int32)
    if layout.lanes:
        return numbers.reshape(-1, layout.width)
    return jnp.tile(numbers, (len(job.problems), 1)) if layout.batched else numbers


def _loop_config(layout: Layout) -> LoopConfig:
    return LoopConfig(overruns=not layout.dynamic)


def _which_differ(job: Job, index: Array, layout: Layout) -> list[bool] | None:
    """For each leaf of a carry, whether it comes to differ between the trials of a chunk.

    None stands for all of them, where the trials do not run side by side.
    """
    loop, spec = _loop_config(layout), TrialSpec.of(job, index)
    if layout.lanes:
        number = jax.ShapeDtypeStruct((), np.int32)
        init = functools.partial(trial.init, job, spec)
        axes = carry_axes(init, functools.partial(trial.step, job, spec, loop=loop), number)
        structure: Any = jax.tree.structure(jax.eval_shape(init, number))
        return [axis is not None for axis in structure.flatten_up_to(axes)]
    if (layout.width == 1 or layout.sequential) and not layout.batched:
        return None
    # `vmap` tells a custom batching rule which of its operands are batched.
    found: list[bool] = []
    watched = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @watched.def_vmap
    def note(size: int, is_batched: list[list[bool]], leaves: list[Array]) -> Any:
        found[:] = is_batched[0]
        return leaves, is_batched[0]

    def looped(number: Array) -> list[Array]:
        spec = TrialSpec.of(job, number if layout.batched else index)
        carry = trial.advance(job, spec, trial.init(job, spec, number), 2, loop)
        return watched(jax.tree.leaves(carry))

    jax.eval_shape(jax.vmap(looped), jax.ShapeDtypeStruct((2,), np.int32))
    return found


def begin_chunk(job: Job, index: Array, first: Array, *, layout: Layout) -> Chunk:
    """The first populations of the trials from `first` on."""
    differ = _which_differ(job, index, layout)

    def one(job: Job, spec: TrialSpec, _: None, number: Array) -> tuple[Chunk, list[Array]]:
        carry = trial.init(job, spec, number)
        structure: Any = jax.tree.structure(carry)
        is_own = tuple(differ or [True] * structure.num_leaves)
        chunk = Chunk(shared=[], own=[], is_own=is_own, structure=structure)
        shared, own = chunk.parted(carry)
        return chunk.replace(shared=shared), own

    def into_lanes(job: Job, spec: TrialSpec, _: None, numbers: Array) -> tuple[Chunk, list[Array]]:
        """Beginning the trials one by one saves tracing their first populations again in lanes."""
        chunks, own = lax.map(functools.partial(one, job, spec, None), numbers)
        lanes = [jnp.moveaxis(leaf, 0, -1) for leaf in own]
        return jax.tree.map(lambda leaf: leaf[0], chunks), lanes

    numbers = _numbers(job, first, layout)
    if layout.lanes:
        one_row = layout._replace(lanes=False, width=1)
        chunk, own = _over_chunk(into_lanes, job, index, None, numbers, one_row)
    else:
        chunk, own = _over_chunk(one, job, index, None, numbers, layout)
    return chunk.replace(own=own)


def advance_chunk(
    job: Job, index: Array, chunk: Chunk, count: Array, *, layout: Layout
) -> tuple[Chunk, Result]:
    """Take `count` steps. A static layout always takes STATIC_SEGMENT, idling past the last."""

    def one(job: Job, spec: TrialSpec, shared: PyTree, own: PyTree) -> tuple[PyTree, PyTree]:
        steps = shared[1] if layout.dynamic else STATIC_SEGMENT
        carry = trial.advance(job, spec, chunk.joined(shared[0], own), steps, _loop_config(layout))
        shared, own = chunk.parted(carry)
        return shared, (own, trial.finish(spec, carry))

    shared, (own, result) = _over_chunk(one, job, index, (chunk.shared, count), chunk.own, layout)
    return chunk.replace(shared=shared, own=own), result


def measure_chunk(job: Job, index: Array, chunk: Chunk, *, layout: Layout) -> Result:
    """The results of a noisy problem's trials, once they have taken all their steps."""

    def one(job: Job, spec: TrialSpec, shared: PyTree, own: PyTree) -> tuple[None, Result]:
        state, _, history = chunk.joined(shared, own)
        return None, measured_result(job, spec.problem, state, history)

    return _over_chunk(one, job, index, chunk.shared, chunk.own, layout)[1]


def whole_chunk(
    job: Job, index: Array, first: Array, layout: Layout, steps: int | None, remat: bool
) -> Result:
    """Trials from start to end in one computation. Without `steps` it has no reverse mode."""

    def one(job: Job, spec: TrialSpec, _: None, number: Array) -> tuple[None, Result]:
        carry = trial.init(job, spec, number)
        if steps is None:
            carry = trial.advance(job, spec, carry, job.steps, LoopConfig())
        else:
            loop = LoopConfig(skips=layout.dynamic or job.budget.cost_varies)
            carry = trial.advance_reversibly(job, spec, carry, steps, loop, remat)
        if job.reserve is not None:
            return None, measured_result(job, spec.problem, carry.state, carry.history)
        return None, trial.finish(spec, carry)

    _, result = _over_chunk(one, job, index, None, _numbers(job, first, layout), layout)
    return by_trial(result, layout, jnp)


def as_launched(job: Job, layout: Layout) -> Job:
    """The job as the two programs take it: steps past the last are stopped by a zero budget."""
    idles = _loop_config(layout).overruns and job.max_evals is None
    return job.replace(budget=job.budget.replace(max_evals=UNLIMITED)) if idles else job


def lower(job: Job, layout: Layout) -> Iterator[Any]:
    """`begin_chunk` and then `advance_chunk`, lowered, so that one compiles while the next traces.

    The job's leaves may be arrays or their shapes, and say which device the programs are for.
    """
    zero = np.int32(0)
    # In lanes the function is light, so even unoptimized code begins in the time of a few steps.
    profile = "once" if layout.lanes else layout.profile
    begun = traced_for(profile, begin_chunk, job, zero, zero, layout=layout)
    yield begun.lower()
    chunk = begun.out_info
    if (mesh := layout.mesh) is not None:

        def placed(leaves: list[Any], spec: PartitionSpec) -> list[Any]:
            sharding = NamedSharding(mesh, spec)
            return [leaf.update(sharding=sharding) for leaf in leaves]

        chunk = chunk.replace(
            shared=placed(chunk.shared, PartitionSpec()), own=placed(chunk.own, _split(layout))
        )
    # An accelerator's memory is tight, so there the new states take the place of the old.
    arguments, donate = (job, zero, chunk, zero), () if layout.dynamic else (2,)
    yield traced_for(
        layout.profile, advance_chunk, *arguments, donate=donate, layout=layout
    ).lower()
    if job.reserve is not None:
        yield traced_for(layout.profile, measure_chunk, job, zero, chunk, layout=layout).lower()
