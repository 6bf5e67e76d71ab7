"""The end of a search under noise: choose a point from fresh values, and then measure it.

The best value that a search has seen is mostly the luckiest, so it is not reported. Instead the
last members race by successive halving (Karnin, Koren and Somekh, 2013). All of them get the same
keys, so that much of the noise cancels from their differences (common random numbers). The winner's
value is the mean of further draws, which played no part in choosing it and so have no bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import as_float, divide, take
from jaxopt_swarm.core.problem import bounds, violations
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.search.random import Random
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Scores, Task

# The share of a budget that is kept back from the search. Half is for the race.
RESERVED_SHARE = 0.15
# How many candidates take part in each round of the race. A small reserve skips the first rounds.
_ROUNDS = (32, 8, 2)


class _CommonNoise(NamedTuple):
    """The noise of a batch in which each run of `candidates` rows shares one key."""

    random: Random
    candidates: Array

    @property
    def step(self) -> Array:
        return self.random.step

    def keys(self, name: str, count: int) -> Array:
        words = jax.random.key_data(self.random.keys(name, count))
        rows = jnp.arange(count, dtype=np.int32) // self.candidates
        return jax.random.wrap_key_data(take(words, rows), impl="threefry2x32")


def needs_measuring(problem: Problem) -> bool:
    """The built-in quartic keeps its papers' convention, which is to report the best draw."""
    return problem.noisy and not getattr(problem.fun, "noise_is_optional", False)


def measured(state: State, problem: Task, reserve: int) -> tuple[State, Array]:
    """Spend `reserve` evaluations. Return the state with its new best, and that value's error."""
    if reserve == 0:
        return state, as_float(jnp.nan)
    point, racing = problem.encode(bounds.flatten(state.best_x)), 0
    for rounds in (_ROUNDS[first:] for first in range(len(_ROUNDS))):
        if batches := reserve // (2 * len(rounds) * rounds[0]):
            point = _race(state, problem, _candidates(state, problem, point), rounds, batches)
            racing = batches * len(rounds) * rounds[0]
            break
    scores = _repeated(problem, point, state.key, state.evals + racing, reserve - racing)
    mean, error = _mean_and_error(scores.f, jnp.isfinite(scores.f))
    state = state.replace(
        best_x=bounds.unflatten(scores.x[0], problem.lower),
        best_f=mean,
        violation=violations.largest_violation(jnp, scores.residuals[0]),
        feasible=jnp.all(scores.excess[0] == 0) & jnp.isfinite(mean),
        evals=state.evals + reserve,
    )
    return state, error


def _candidates(state: State, problem: Task, best: Array) -> Array:
    """The centre of the better half of the members, the two best points, and the best members."""
    ranked = state.population[state.order(state.population)]
    # A population that shrinks or grows keeps its unused rows last, with no score.
    count = jnp.maximum(jnp.sum(ranked.cost < jnp.inf, dtype=np.int32), 1)
    better = jnp.arange(len(ranked.x), dtype=np.int32) < (count + 1) // 2
    centre = problem.box.clip(jnp.mean(ranked.x, axis=0, where=better[:, None]))
    members = take(ranked.x, jnp.arange(_ROUNDS[0] - 3, dtype=np.int32) % count)
    return jnp.concatenate([jnp.stack([centre, best, state.leader.x]), members])


def _race(
    state: State, problem: Task, candidates: Array, rounds: tuple[int, ...], batches: int
) -> Array:
    """The winner after `batches` batches in each round. Those still alive fill every batch.

    Averaging removes noise from positions too, so the centre is the favourite: it stays to the
    last round, and loses that only by more than the standard error of the difference.
    """
    size = rounds[0]
    rows = jnp.arange(size, dtype=np.int32)

    def one_round(points: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        alive, spent = inputs

        def one_batch(number: Array) -> tuple[Array, Array]:
            noise = _CommonNoise(Random(state.key, spent + number * size), alive)
            scores = problem.score(take(points, rows % alive), noise, None, False)
            largest = violations.largest_violation(jnp, scores.residuals)
            return problem.sign * scores.f, jnp.where((scores.excess == 0).all(axis=1), 0, largest)

        draws = lax.map(one_batch, jnp.arange(batches, dtype=np.int32))
        cost, violation = lax.stop_gradient(draws)
        finite, own = jnp.isfinite(cost), rows[:, None] == rows % alive
        sums = jnp.sum(jnp.where(finite, cost / (batches * size), 0), axis=0)
        # A candidate is better if it is feasible, then if fewer of its draws fail, then by cost.
        failures = as_float(jnp.sum(jnp.where(own, jnp.sum(~finite, axis=0)[None], 0), axis=1))
        keys = violation[0], failures, jnp.sum(jnp.where(own, sums[None], 0), axis=1)
        place = jnp.where(rows == 0, -1, jnp.where(rows < alive, 0, 1))
        order = sorting.order((as_float(place), *keys))
        return take(points, order), (cost, *keys[:2])

    spent = state.evals + np.arange(len(rounds), dtype=np.int32) * np.int32(batches * size)
    points, outcomes = lax.scan(one_round, candidates[:size], (jnp.array(rounds, np.int32), spent))
    cost, violation, failures = (column[-1] for column in outcomes)
    excess = (cost[:, 0::2] - cost[:, 1::2]).ravel()
    mean, error = _mean_and_error(excess, jnp.isfinite(excess))
    loses = sorting.precedes((violation[1], failures[1], error), (violation[0], failures[0], mean))
    return jnp.where(loses, points[1], points[0])


def _repeated(problem: Task, point: Array, key: Array, spent: Array, count: int) -> Scores:
    """`count` values at one point. The other scores have no noise, and come from one batch."""
    size = min(count, _ROUNDS[0])
    points, rows = jnp.tile(point, (size, 1)), jnp.arange(size, dtype=np.int32)

    def one_batch(scores: Scores | None, first: Array) -> tuple[Scores, Array]:
        latest = problem.score(points, Random(key, spent + first), first + rows < count, False)
        return latest, latest.f

    firsts = jnp.arange(0, count, size, dtype=np.int32)
    shapes, _ = jax.eval_shape(one_batch, None, firsts[0])
    scores, f = lax.scan(one_batch, jax.tree.map(jnp.zeros_like, shapes), firsts)
    return scores._replace(f=f.ravel()[:count])


def _mean_and_error(values: Array, usable: Array) -> tuple[Array, Array]:
    """The mean of the usable values and its standard error; NaN where there are too few."""
    count = as_float(jnp.sum(usable))
    # Dividing first keeps the sums of huge values finite.
    mean = jnp.sum(jnp.where(usable, values, 0) * divide(1.0, count))
    deviations = lax.stop_gradient(jnp.where(usable, values - mean, 0))
    largest = jnp.max(jnp.abs(deviations))
    error = largest * jnp.sqrt(jnp.sum(divide(deviations, largest) ** 2) / (count * (count - 1)))
    return jnp.where(count > 0, mean, jnp.nan), jnp.where(count > 1, error, jnp.nan)
