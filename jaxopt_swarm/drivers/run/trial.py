"""One trial: its first population, a step with its record, and its result."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.lanes import in_any_lane
from jaxopt_swarm.backend.loops.control import once_if, repeat, repeat_in_pairs
from jaxopt_swarm.base.numerics import as_float, divide, standard_promotion
from jaxopt_swarm.base.pytree import Record
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.search.algorithm import Algorithm, initial_state
from jaxopt_swarm.core.search.milestones import Milestones
from jaxopt_swarm.core.search.random import trial_words
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task
from jaxopt_swarm.core.task.selected import select_task
from jaxopt_swarm.core.task.sharded import Sharded
from jaxopt_swarm.drivers.result import History, Result, result_of
from jaxopt_swarm.drivers.run.job import UNLIMITED, Job


class LoopConfig(NamedTuple):
    """How a loop takes its steps."""

    skips: bool = True  # whether a branch skips the steps after the trials have ended
    overruns: bool = False  # whether it may go past the last step; those steps change no result
    reversible: bool = True  # whether reverse-mode derivatives may pass through it


class TrialSpec(Record):
    """The algorithm and the problem that a trial belongs to."""

    algorithm: Algorithm
    problem: Task
    target: Array | None

    @classmethod
    def of(cls, job: Job, index: Array, batched: bool = False) -> "TrialSpec":
        tasks, algorithm = job.problems, job.algorithm
        if job.population_mesh is None:
            problem = select_task(tasks, index, batched)
        else:
            problem = Sharded.of(tasks, index, job.population_mesh)
        if job.sweep is not None:
            algorithm = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], job.sweep)
        target = None if job.target is None else as_float(job.target)[index]
        return cls(algorithm=algorithm, problem=problem, target=target)

    def is_reached(self, state: State) -> Array:
        if self.target is None:
            return jnp.zeros((), bool)
        return state.feasible & (self.problem.sign * (state.best_f - self.target) <= 0)


class Carry(NamedTuple):
    """A trial under way."""

    state: State
    record: History | None  # the latest, which a trial that has ended early repeats
    history: History | None


@jax.jit
@standard_promotion()
def begin(job: Job, spec: TrialSpec, trial: Array) -> Carry:
    key = trial_words(job.key, trial)
    if job.checkpoints and spec.target is not None:
        blank = Milestones.blank(job.checkpoints, spec.target)
        state = initial_state(spec.algorithm, key, spec.problem, job.steps, None, None, blank)
    else:
        state = spec.algorithm.init(key, spec.problem, steps=job.steps, x0=job.x0)
    if job.max_evals is not None or job.target is not None:
        limit = UNLIMITED if job.max_evals is None else job.max_evals
        state = state.replace(max_evals=jnp.asarray(limit, np.int32))
    record = _record(job, spec.problem, state)
    # The extra slot takes the records of steps past the last.
    history = jax.tree.map(lambda a: jnp.broadcast_to(a, (job.slots + 1, *a.shape)), record)
    return Carry(state, record if job.may_end_early else None, history)


@functools.partial(jax.jit, static_argnames="loop")
@standard_promotion()
def turn(job: Job, spec: TrialSpec, carry: Carry, loop: LoopConfig) -> Carry:
    state, latest, history = carry
    over = state.step >= job.steps
    slot = jnp.where(over, job.slots, lax.div(state.step, job.stride) + 1)
    if loop.overruns:
        state = _spent_if(over, state)
    if job.may_end_early:
        state, latest = _step_unless_done(job, spec, state, latest, loop)
        record = latest
    else:
        state = spec.algorithm.step(state, spec.problem)
        record = _record(job, spec.problem, state)
    # Each slot is overwritten until its stride ends, so the last step is always kept.
    history = jax.tree.map(
        lambda kept, new: lax.dynamic_update_index_in_dim(
            kept, new, slot, 0, allow_negative_indices=False
        ),
        history,
        record,
    )
    return Carry(state, latest, history)


def advance(
    job: Job,
    spec: TrialSpec,
    carry: Carry,
    count: int | Array,
    loop: LoopConfig,
    remat: bool = False,
) -> Carry:
    """Take so many steps. Reverse-mode derivatives need a count that is a Python int."""
    step = functools.partial(turn, job, spec, loop=loop._replace(reversible=isinstance(count, int)))
    if loop.overruns:
        return repeat_in_pairs(step, carry, count)
    if isinstance(count, int):
        return repeat(step, carry, count, remat)
    return lax.fori_loop(np.int32(0), count, lambda _, carry: step(carry), carry)


@standard_promotion()
def finish(spec: TrialSpec, carry: Carry) -> Result:
    """The result so far. Its history has every slot, filled or not."""
    return result_of(carry.state, carry.history, spec.is_reached(carry.state))


def _spent_if(ended: Array, state: State) -> State:
    """With nothing left to spend, a trial's count and best stay as they are."""
    assert state.max_evals is not None
    return state.replace(max_evals=jnp.where(ended, 0, state.max_evals))


def _step_unless_done(
    job: Job, spec: TrialSpec, state: State, record: History | None, loop: LoopConfig
) -> tuple[State, History | None]:
    done = spec.is_reached(state) | (state.evals >= state.max_evals)  # type: ignore[operator]
    spent = _spent_if(done, state)

    def step(state: State) -> State:
        return spec.algorithm.step(state, spec.problem)

    if not loop.skips:
        stepped = step(spent)
    elif loop.reversible:
        stepped = lax.cond(in_any_lane(~done), step, lambda state: state, spent)
    else:
        stepped = once_if(~done, step, spent)
    stepped = stepped.replace(step=state.step + 1, horizon=state.horizon)
    fresh = _record(job, spec.problem, stepped)
    return stepped, jax.tree.map(lambda old, new: jnp.where(done, old, new), record, fresh)


def _record(job: Job, problem: Task, state: State) -> History | None:
    if job.slots == 0:
        return None
    members = state.population
    finite = jnp.isfinite(members.cost)
    count = as_float(jnp.sum(finite))
    # Dividing first keeps the sum of huge values finite.
    mean = jnp.sum(jnp.where(finite, members.cost, 0) * divide(1.0, count))
    return History(
        step=state.step,
        evals=state.evals,
        best_f=state.best_f,
        feasible=state.feasible,
        mean_f=jnp.where(count > 0, problem.sign * mean, jnp.nan),
        positions=bounds.unflatten(problem.decode(members.x), problem.lower)
        if job.positions
        else None,
    )
