"""One trial: its first population, a step with its record, and its result."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.lanes import in_any_trial
from jaxopt_swarm.backend.loops.control import repeat, repeat_in_pairs, while_needed
from jaxopt_swarm.base.numerics import as_float, divide, standard_promotion
from jaxopt_swarm.base.pytree import Record
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.search import milestones
from jaxopt_swarm.core.search.algorithm import Algorithm, initial_state
from jaxopt_swarm.core.search.diversity import diversity_of
from jaxopt_swarm.core.search.random import trial_words
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task
from jaxopt_swarm.core.task.selected import select_task
from jaxopt_swarm.core.task.sharded import Sharded
from jaxopt_swarm.drivers.budget import UNLIMITED
from jaxopt_swarm.drivers.result import History, Result, result_of
from jaxopt_swarm.drivers.run.job import Job


class LoopConfig(NamedTuple):
    """How a loop takes its steps."""

    skips: bool = False  # a branch skips the algorithm once all the trials have ended
    overruns: bool = False  # the loop may go past the last step; such steps change no result


class TrialSpec(Record):
    """The algorithm, the problem and the target of one trial."""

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

    def has_ended(self, state: State) -> Array:
        return self.is_reached(state) | (state.evals >= state.max_evals)  # type: ignore[operator]


class Carry(NamedTuple):
    """What the loop over a trial's steps carries."""

    state: State
    record: History | None  # the latest one, which a trial that has ended early repeats
    history: History | None


@jax.jit
@standard_promotion()
def init(job: Job, spec: TrialSpec, trial: Array) -> Carry:
    key, horizon = trial_words(job.key, trial), job.budget.horizon
    if job.checkpoints:
        blank = milestones.blank(job.checkpoints, spec.target)
        state = initial_state(spec.algorithm, key, spec.problem, horizon, None, None, blank)
    else:
        state = spec.algorithm.init(key, spec.problem, steps=horizon, x0=job.x0)
    if job.max_evals is not None or job.target is not None:
        limit = UNLIMITED if job.max_evals is None else job.max_evals
        state = state.replace(max_evals=jnp.asarray(limit, np.int32))
    record = _record(job, spec.problem, state)
    # The extra slot takes the records of steps past the last.
    history = jax.tree.map(lambda a: jnp.broadcast_to(a, (job.slots + 1, *a.shape)), record)
    return Carry(state, record if job.may_end_early else None, history)


@functools.partial(jax.jit, static_argnames="loop")
@standard_promotion()
def step(job: Job, spec: TrialSpec, carry: Carry, loop: LoopConfig) -> Carry:
    state, latest, history = carry
    is_past_the_end = state.step >= job.steps
    if loop.overruns:
        state = _frozen_if(is_past_the_end, state)
    if job.may_end_early:
        state, latest = _step_unless_ended(job, spec, state, latest, loop)
        record = latest
    else:
        state = spec.algorithm.step(state, spec.problem)
        record = _record(job, spec.problem, state)
    if job.reserve is not None:
        # Under noise the answer is chosen among the last members, which an idle step would move.
        idle = is_past_the_end | (job.may_end_early and spec.has_ended(carry.state))
        state = state.replace(population=carry.state.population.where(idle, state.population))
    # A slot is overwritten until the next one's turn comes, so the last step is always kept.
    slot = jnp.where(is_past_the_end, job.slots, _slot(job, spec, state))

    def written(kept: Array, new: Array) -> Array:
        if job.budget.follows_evals:
            # Each trial has a slot of its own, and only this form writes them all in place.
            return kept.at[slot[None]].set(new[None], mode="drop", wrap_negative_indices=False)
        return lax.dynamic_update_index_in_dim(kept, new, slot, 0, allow_negative_indices=False)

    return Carry(state, latest, jax.tree.map(written, history, record))


def advance(job: Job, spec: TrialSpec, carry: Carry, count: Array | int, loop: LoopConfig) -> Carry:
    """Take up to `count` steps, and stop once all the trials have ended. It has no reverse mode."""
    body = functools.partial(step, job, spec, loop=loop)
    if loop.overruns:
        return repeat_in_pairs(body, carry, count)
    if not job.may_end_early:
        return lax.fori_loop(np.int32(0), count, lambda _, carry: body(carry), carry)
    stop = carry.state.step + count
    return while_needed(lambda c: (c.state.step < stop) & ~spec.has_ended(c.state), body, carry)


def advance_reversibly(
    job: Job, spec: TrialSpec, carry: Carry, count: int, loop: LoopConfig, remat: bool
) -> Carry:
    """Take exactly `count` steps, in a loop that reverse-mode derivatives can pass through."""
    return repeat(functools.partial(step, job, spec, loop=loop), carry, count, remat)


@standard_promotion()
def finish(spec: TrialSpec, carry: Carry) -> Result:
    """The result so far. Its history has every slot, filled or not."""
    return result_of(carry.state, carry.history, spec.is_reached(carry.state))


def _slot(job: Job, spec: TrialSpec, state: State) -> Array:
    """Where the history keeps the record of the step that led to `state`."""
    slot = lax.div(state.step - 1, job.stride) + 1
    if job.budget.follows_evals:
        # The number of steps is unknown, so the records are spaced by evaluations.
        first = spec.algorithm.population_size(spec.problem.dim)
        stride = jnp.maximum(job.max_evals - first - 1, 0) // jnp.maximum(job.last_slot, 1) + 1
        slot = jnp.maximum(slot, (state.evals - first - 1) // stride + 1).astype(np.int32)
    return jnp.minimum(slot, job.last_slot)


def _frozen_if(ended: Array, state: State) -> State:
    """With nothing left to spend, a step changes neither a trial's count nor its best point."""
    assert state.max_evals is not None
    return state.replace(max_evals=jnp.where(ended, 0, state.max_evals))


def _step_unless_ended(
    job: Job, spec: TrialSpec, state: State, record: History | None, loop: LoopConfig
) -> tuple[State, History | None]:
    ended = spec.has_ended(state)
    before = job.budget.with_horizon(
        spec.algorithm, _frozen_if(ended, state), spec.problem.dim, spec.problem.has_equalities
    )

    def take_step(state: State) -> State:
        return spec.algorithm.step(state, spec.problem)

    if loop.skips:
        after = lax.cond(in_any_trial(~ended), take_step, lambda state: state, before)
        # Under `vmap` the branch would make these differ by trial, and they are best shared.
        after = after.replace(step=before.step + 1, horizon=before.horizon)
    else:
        after = take_step(before)
    fresh = _record(job, spec.problem, after)
    return after, jax.tree.map(lambda old, new: jnp.where(ended, old, new), record, fresh)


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
        diversity=diversity_of(members, problem.box) if job.diversity else None,
    )
