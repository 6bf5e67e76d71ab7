"""A population that shrinks to four members, linearly in the evaluations."""

import bisect
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.kit import Algorithm, State, static

_FINAL_SIZE = 4


class Shrinking(Algorithm):
    """The base of the algorithms whose population shrinks.

    A size that is linear in the evaluations is geometric in the step. So it follows from the
    horizon alone, and is the same in all trials. The live members come first in the population,
    and the others rank last.
    """

    pop_size: Any = static(default=None)

    min_pop_size = _FINAL_SIZE

    def _min_evals_per_step(self, dim: int) -> int:
        return _FINAL_SIZE

    def _progress_at(self, share: Array, dim: int) -> Array:
        ratio = _FINAL_SIZE / self.population_size(dim)
        return share if ratio == 1 else jnp.log1p(share * (ratio - 1)) / float(np.log(ratio))

    def steps_for(self, max_evals: int, dim: int) -> int:
        first = self.population_size(dim)

        def cost(steps: int) -> int:
            return first + np.floor(_size(first, np.arange(steps) / max(steps, 1)) + 0.5).sum()

        # The mean size has a closed form if rounding is ignored. It bounds the bisection.
        mean = (
            first if first == _FINAL_SIZE else (first - _FINAL_SIZE) / np.log(first / _FINAL_SIZE)
        )
        return bisect.bisect_right(range(int(1.2 * max_evals / mean) + 2), max_evals, key=cost) - 1


def sizes(state: State) -> tuple[Array, Array]:
    """The number of live members in this step, and in the next."""
    first = len(state.population.x)
    now, then = (
        jnp.floor(_size(first, progress) + 0.5).astype(np.int32)
        for progress in (_progress_before(state), state.progress)
    )
    return now, then


def spent(state: State) -> Array:
    """The share of the evaluations that were spent before this step."""
    first, progress = len(state.population.x), _progress_before(state)
    if first == _FINAL_SIZE:
        return progress
    return (first - _size(first, progress)) / (first - _FINAL_SIZE)


def _progress_before(state: State) -> Array:
    return state.replace(step=state.step - 1).progress


def _size(first: int, progress: Any) -> Any:
    return first * (_FINAL_SIZE / first) ** progress
