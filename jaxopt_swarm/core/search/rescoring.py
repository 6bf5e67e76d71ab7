"""`rescore`, for a hand-written loop whose problem changes between steps."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.base.numerics import as_float, standard_promotion
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import _raising_host_errors, check_problem
from jaxopt_swarm.core.search.evaluation import score_points
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task
from jaxopt_swarm.core.task.single import as_task


def rescore(state: State, problem: Problem | Task) -> State:
    """The state, with all that it holds scored on the problem as it is now.

    Call it before `step` whenever the function or its `args` have changed, as with a new minibatch
    or a moving target. Otherwise new points compete with old scores, and `best_f` is out of date.

    It scores the population, every `Members` in the algorithm's memory, the leader and the best
    point, and adds them to `evals`. The best of them becomes `best_x`. Members keep their places.
    One that had no finite score is skipped and still ranks last, because that is also how a
    shrinking population marks its unused rows.

    Args:
        state: a state from `init`, `step` or `load_state`.
        problem: a problem with the same variables and the same number of constraints.
    """
    if not isinstance(state, State):
        raise TypeError(f"Call rescore(state, problem); got {type(state).__name__} as the state.")
    check_problem(problem)
    task = as_task(problem)
    if task.dim != state.leader.x.shape[-1]:
        raise ValueError(
            f"The state has {state.leader.x.shape[-1]} variables and the problem has {task.dim}."
        )
    return _raising_host_errors(_rescore, task, state, task)


@jax.jit
@standard_promotion()
def _rescore(state: State, problem: Task) -> State:
    leaves, structure = jax.tree.flatten(
        (state.population, state.memory), is_leaf=lambda leaf: isinstance(leaf, Members)
    )
    groups = [leaf for leaf in leaves if isinstance(leaf, Members)]
    # The best point and the leader always count, so they outlive a batch on which all is NaN.
    best = jnp.stack([problem.encode(bounds.flatten(state.best_x)), state.leader.x])
    points = jnp.concatenate([best, *(group.x.reshape(-1, problem.dim) for group in groups)])
    live = jnp.concatenate([jnp.ones(2, bool), *(group.cost.ravel() < jnp.inf for group in groups)])

    blank = state.replace(
        leader=state.leader.keep(jnp.zeros((), bool)),
        best_f=as_float(jnp.nan),
        feasible=jnp.zeros((), bool),
    )
    state, scored, scores = score_points(blank, problem, points, live)
    if (state.steering is None) != (scores.excess.shape[1] == 0):
        raise ValueError(
            "The problem has gained or lost its constraints since `init`. Begin again with "
            "init(..., x0=state.best_x)."
        )

    def renewed(group: Members, start: int) -> Members:
        rows = scored[start : start + group.cost.size]
        return jax.tree.map(lambda old, new: new.reshape(old.shape), group, rows)

    starts = np.cumsum([len(best), *(group.cost.size for group in groups)]).tolist()
    fresh = map(renewed, groups, starts)
    population, memory = jax.tree.unflatten(
        structure, [next(fresh) if isinstance(leaf, Members) else leaf for leaf in leaves]
    )
    return state.replace(population=population, memory=memory)
