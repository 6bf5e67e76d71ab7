"""Refining a result with an optax optimizer."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.algorithms.polished import Polished
from jaxopt_swarm.algorithms.sampling.random_search import RandomSearch
from jaxopt_swarm.base.numerics import as_float, key_words, standard_promotion
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, read_points
from jaxopt_swarm.core.search.algorithm import check_pair, read_starts
from jaxopt_swarm.core.search.random import trial_words
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.result import Result, Status, result_of


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


def polish(
    start: Result | PyTree,
    problem: Problem,
    optimizer: Any = None,
    *,
    steps: int = 100,
    key: Any = 0,
) -> Result:
    """Follow gradients from a result's best points, or from given points, as `Polished` does.

    The best never gets worse, unless the problem is noisy. `evals` includes those of `start`, and
    its history is kept as it was.

    Args:
        start: a result of `run` on this one problem, with or without trials; or points.
        optimizer: any optax optimizer; by default L-BFGS.
        steps: the optimizer's steps.
        key: for a noisy problem.
    """
    polisher = Polished(RandomSearch(pop_size=1), optimizer or _lbfgs(), steps=steps)
    check_pair(polisher, problem)
    x = start.best_x if isinstance(start, Result) else start
    points, several = read_points("start", x, problem)
    read_starts(RandomSearch(pop_size=len(points)), problem, x)
    result = _polish(polisher, SingleTask.of(problem), points, key_words(key))
    result = result if several else jax.tree.map(lambda leaf: leaf[0], result)
    if not isinstance(start, Result):
        return result
    return result.replace(
        evals=result.evals + start.evals,
        status=jnp.where(start.status == int(Status.TARGET_REACHED), start.status, result.status),
        history=start.history,
    )


@jax.jit
@standard_promotion()
def _polish(polisher: Polished, problem: SingleTask, points: Array, key: Array) -> Result:
    # The start is scored on a linear scale. Going through its logarithm could round it to the
    # wrong side of a constraint.
    linear = problem.replace(variables=problem.variables._replace(logs=()))

    def one(point: Array, index: Array) -> Result:
        x0 = bounds.unflatten(point, problem.lower)
        state = polisher.init(trial_words(key, index), linear, steps=0, x0=x0)
        if problem.variables.logs:
            start = state.population.replace(x=problem.encode(as_float(point[None])))
            state = state.replace(population=start, leader=start[0])
        return result_of(polisher.refine(state, problem), None)

    return jax.vmap(one)(points, jnp.arange(len(points), dtype=np.int32))
