"""`evaluate`, through which every algorithm scores its points, with all the bookkeeping."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.base.numerics import as_float, take
from jaxopt_swarm.core.problem import bounds, violations
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search import newton, repair, sorting
from jaxopt_swarm.core.search.constraints import ConstraintHandler
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.milestones import Milestones
from jaxopt_swarm.core.search.random import Random
from jaxopt_swarm.core.search.replay_buffer import ReplayBuffer
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Scores, Task
from jaxopt_swarm.core.task.selected import SelectedTask
from jaxopt_swarm.core.task.single import SingleTask, as_task


def evaluate(
    state: State, problem: Problem | Task, points: Array, *, live: Array | None = None
) -> tuple[State, Members]:
    """Score a batch of points, and update the count, the leader and the best so far.

    Points are clipped to the box, and a NaN coordinate takes the leader's value. A point that
    violates an equality may be repaired, which moves it and spends more evaluations. The members
    that come back hold the points as they were last scored.

    Args:
        state: the trial's state.
        problem: the problem that the step was given.
        points: an array of shape (count, dim) in the coordinates of `problem.box`.
        live: a boolean for each point. The others are not counted and rank last.
    """
    problem, points = as_task(problem), as_float(points)
    if points.ndim != 2 or points.shape[1] != problem.dim:
        raise ValueError(
            f"evaluate takes points of shape (count, {problem.dim}), got {points.shape}."
        )
    state, members, scores = score_points(state, problem, points, live)
    if state.repair is None:
        return state, members
    return repair.repaired(scorer(problem), state, problem, members, scores)


def scorer(problem: Task) -> newton.Scorer:
    return lambda state, points, live: score_points(state, problem, points, live)


def score_points(
    state: State, problem: Task, points: Array, live: Array | None = None
) -> tuple[State, Members, Scores]:
    """`evaluate` without the repair. It also returns the raw scores."""
    # Other tasks may watch each call, as the one that inspects a user's algorithm does.
    if not isinstance(problem, SingleTask | SelectedTask) or problem.host is not None:
        return _score_points(state, problem, points, live)
    # Without these fields the call is the same in every algorithm, so a study traces it once.
    own = {name: getattr(state, name) for name in ("population", "memory", "repair")}
    slim = state.replace(**dict.fromkeys(own))
    state, members, scores = jax.jit(_score_points)(slim, problem, points, live)
    return state.replace(**own), members, scores


def _score_points(
    state: State, problem: Task, points: Array, live: Array | None
) -> tuple[State, Members, Scores]:
    points = _clipped(problem, points, state.leader.x)
    wanted, sparse = live, live is not None
    if state.max_evals is not None:
        live = _affordable(live, len(points), state.max_evals - state.evals)
    scores, buffer = _scores(
        problem, points, Random(state.key, state.evals), state.tape, live, sparse
    )
    members = _members(problem, points, scores, state.steering, live)

    challenger, best = state.best_of(members), _best(problem, scores, members, live)
    improved = sorting.precedes(_keys(problem, **best), _keys(problem, **vars(state)))
    best = jax.tree.map(
        lambda new, old: jnp.where(improved, new, old),
        best,
        {name: getattr(state, name) for name in best},
    )
    state = state.replace(
        leader=challenger.where(state.better(challenger, state.leader), state.leader),
        evals=state.evals + (len(points) if live is None else jnp.sum(live, dtype=np.int32)),
        tape=buffer,
        milestones=state.milestones
        and state.milestones.after(state.evals, members.cost, scores, wanted),
        **best,
    )
    return state, members, scores


def first_state(
    problem: Task,
    points: Array,
    key: Array,
    horizon: Array,
    fit_handler: Callable[[Scores, Array | bool], ConstraintHandler | None],
    buffer: ReplayBuffer | None,
    milestones: Milestones | None = None,
) -> State:
    """Score the first population and build a state around it."""
    points = _clipped(problem, points, problem.box.at(as_float(0.5)))
    zero = jnp.zeros((), np.int32)
    scores, buffer = _scores(problem, points, Random(key, zero), buffer)
    handler = fit_handler(scores, problem.has_equalities)
    population = _members(problem, points, scores, handler, None)
    state = State(
        evals=zero + len(points),
        step=zero,
        horizon=horizon,
        key=key,
        population=population,
        leader=population[0],
        steering=handler,
        tape=buffer,
        milestones=milestones and milestones.after(zero, population.cost, scores),
        repair=None,
        **_best(problem, scores, population, None),
    )
    return state.replace(leader=state.best_of(population))


def _scores(
    problem: Task,
    points: Array,
    noise: Random,
    buffer: ReplayBuffer | None,
    live: Array | None = None,
    sparse: bool = False,
) -> tuple[Scores, ReplayBuffer | None]:
    """A batch's noise is keyed by the trial's count of evaluations, which `noise.step` holds."""
    if buffer is None:
        return problem.score(points, noise, live, sparse), None
    return buffer.serve(problem.decode(points), noise.step, live)


def _clipped(problem: Task, points: Array, fallback: Array) -> Array:
    return computed_once(problem.box.clip(jnp.where(jnp.isnan(points), fallback, points)))


def _affordable(live: Array | None, count: int, remaining: Array) -> Array:
    """The first `remaining` of the live rows."""
    if live is None:
        return jnp.arange(count, dtype=np.int32) < remaining
    return newton.affordable(live, remaining)


def _cost(problem: Task, f: Array) -> Array:
    return violations.cost_of(jnp, problem.sign * f)


def _members(
    problem: Task,
    points: Array,
    scores: Scores,
    handler: ConstraintHandler | None,
    live: Array | None,
) -> Members:
    cost = _cost(problem, scores.f)
    if live is not None:
        cost = jnp.where(live, cost, jnp.inf)
    members = Members(x=points, cost=cost, violation=None)
    return members if handler is None else handler.judged(members, scores)


def _keys(
    problem: Task, best_f: Array, violation: Array, feasible: Array, **_: object
) -> tuple[Array, Array]:
    return violations.sort_keys(jnp, problem.sign * best_f, violation, feasible)


def _best(problem: Task, scores: Scores, members: Members, live: Array | None) -> dict[str, Array]:
    """The batch's best point, as the fields of a state."""
    f = scores.f if live is None else jnp.where(live, scores.f, jnp.nan)
    if scores.excess.shape[1] == 0:
        # The leader is found by the same expression, so XLA computes it only once.
        index = sorting.argmin((members.cost,))
        violation, feasible = as_float(0.0), jnp.isfinite(take(f, index))
    else:
        largest = violations.largest_violation(jnp, scores.residuals)
        holds = jnp.all(scores.excess == 0, axis=1) & jnp.isfinite(f)
        index = sorting.argmin(_keys(problem, f, largest, holds))
        violation, feasible = take(largest, index), take(holds, index)
    return {
        "best_x": bounds.unflatten(take(scores.x, index), problem.lower),
        "best_f": take(f, index),
        "violation": violation,
        "feasible": feasible,
    }
