"""RDEx."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.algorithms.evolution.lsrtde import LSRTDE, Draws, LSRTDEMemory, Trials, Variation
from jaxopt_swarm.algorithms.operators.draws import cauchy_from, index_from
from jaxopt_swarm.algorithms.operators.loops import if_needed
from jaxopt_swarm.algorithms.operators.shrinking import spent
from jaxopt_swarm.algorithms.operators.successes import draw_CR, draw_F, lehmer_mean
from jaxopt_swarm.kit import Box, Members, Random, State, Task, as_float, coefficient, divide, take

_ORDERED_FROM = 0.7
_EXTRA_SLOT = 0.9


class RDExMemory(NamedTuple):
    weights: Array  # M_F, the remembered means of F
    share: Array  # the probability that a trial uses the ordered mutation


class RDEx(LSRTDE):
    """L-SRTDE with Cauchy noise, and a greedier mutation near the end; first at CEC 2025.

    With probability `jitter_rate`, a trial gets Cauchy noise on the coordinates that it does not
    take from the mutant.

    Let $s$ be the share of the evaluations spent. Once $s >= 0.7$, some trials sort their partners
    $p$, $a$ and $b$ by value, and use this "ordered" mutation:

    $$
        v = x + F (x_"best" - x) + F (x_"middle" - x_"worst")
    $$

    - For each of the three partners, the member of rank $k$, counted from 0, is drawn in proportion
      to $N - k$. $p$ comes from the best share $0.17 (1 - s / 2)$ of the top.
    - $F$ and CR are drawn as in `LSHADE`, around a remembered pair or around an extra pair fixed at
      0.9. A remembered $F$ is the Lehmer mean over the successes of both mutations.
    - The probability of the ordered mutation is its share of the last step's improvements. If
      either mutation improved nothing, it is `ordered_share`.

    All else is as in `LSRTDE`. Evaluations per step: the current size $N$.

    Tao, Yang, Zhao, Wang, Liu and Gao, "RDEx-SOP: exploitation-biased reconstructed differential
    evolution for fixed-budget bound-constrained single-objective optimization", arXiv:2603.27089.
    The rules and defaults are those of their code.

    Departures and guesses:
        - Those of `LSRTDE`.
        - The noise in the authors' code has the scale 0.1 on a range of 200, and may leave the box.
          Ours has the same ratio to each range, and is clipped.
        - That code stores improvements by parent, so some are lost or out of date when it sums
          them. We store them by trial.
        - That code divides the probability of the ordered mutation by $1 - s$. It computes $s$ in
          integers there, so the divisor is 1, and we follow it. minionpy uses real numbers, so
          nearly all its late trials are ordered.

    Attributes:
        pop_size: the first size; by default 18 times the dimension.
        jitter: the noise's scale, as a share of each range.
    """

    ordered_share: float = coefficient(default=0.7, low=0, high=1)
    jitter_rate: float = coefficient(default=0.4, low=0, high=1)
    jitter: float = coefficient(default=5e-4, low=0)

    def population_size(self, dim: int) -> int:
        return self.pop_size or 18 * dim

    def start(self, state: State, problem: Task) -> State:
        state = super().start(state, problem)
        extra = RDExMemory(jnp.ones(self.memory_size), as_float(self.ordered_share))
        return state.replace(memory=state.memory._replace(extra=extra))

    def _variation(self, state: State, random: Random, draws: Draws, size: Array) -> Variation:
        usual = super()._variation(state, random, draws, size)
        late = spent(state) >= _ORDERED_FROM

        def mixed() -> Variation:
            chance = random.uniform("ordered", draws.slot.shape)
            ordered = late & (chance < state.memory.extra.share)
            # A trial uses only one of the two mutations, so they can share their draws.
            greedy = self._ordered_variation(state, random, draws, size)
            return jax.tree.map(lambda a, b: jnp.where(ordered, a, b), greedy, usual)

        return if_needed(late, mixed, lambda: usual)

    def _ordered_variation(
        self, state: State, random: Random, draws: Draws, size: Array
    ) -> Variation:
        slot = index_from(draws.slot, self.memory_size + 1)
        M_F, M_CR = (
            take(jnp.append(means, _EXTRA_SLOT), slot)
            for means in (state.memory.extra.weights, state.memory.rates)
        )
        elite = jnp.maximum(jnp.floor(size * 0.17 * (1 - spent(state) / 2)), 2).astype(np.int32)
        pbest = _by_rank(draws.pbest, size, elite)
        first, second = _by_rank(draws.first, size, size), _by_rank(draws.second, size, size, pbest)
        F, CR = draw_F(random, M_F), draw_CR(M_CR, 0.1, draws.normals()[0])
        return Variation(F, CR, pbest, first, second, ordered=jnp.ones_like(pbest, bool))

    def _partners(
        self, state: State, pool: Members, ordered: Array, p: Array, a: Array, b: Array
    ) -> tuple[Array, Array, Array]:
        def worst_last() -> tuple[Array, Array, Array]:
            # The best and the middle one are both added, so it only matters which is the worst.
            worse = jnp.where(state.better(pool[a], pool[p]), p, a)
            worst = jnp.where(ordered & state.better(pool[b], pool[worse]), worse, b)
            return jnp.where(worst == p, b, p), jnp.where(worst == a, b, a), worst

        return if_needed(ordered.any(), worst_last, lambda: (p, a, b))

    def _uncrossed(self, box: Box, x: Array, draws: Draws, spare: Array) -> Array:
        # The spare numbers are multiples of 2^-24. Adding half of that keeps them away from 0,
        # where the Cauchy quantile is infinite, and makes the noise symmetric.
        noise = self.jitter * box.width * cauchy_from(spare + 2.0**-25)
        return jnp.where((draws.jittered < self.jitter_rate)[:, None], x + noise, x)

    def _update_history(
        self, memory: LSRTDEMemory, slot_mask: Array, gain: Array, made: Trials
    ) -> LSRTDEMemory:
        greedy, usual = (
            jnp.sum(jnp.where(kind, gain, 0)) for kind in (made.ordered, ~made.ordered)
        )
        extra = RDExMemory(
            jnp.where(slot_mask, lehmer_mean(gain, made.F, 1.0), memory.extra.weights),
            jnp.where(
                (greedy > 0) & (usual > 0), divide(greedy, greedy + usual), self.ordered_share
            ),
        )
        return super()._update_history(memory, slot_mask, gain, made)._replace(extra=extra)


def _by_rank(uniform: Array, size: Array, below: Array, excluded: Array | None = None) -> Array:
    """Ranks under `below`, each in proportion to size - rank, and none equal to `excluded`."""
    odd = as_float(2 * size + 1)

    def mass_under(rank: Array) -> Array:
        return rank * (odd - rank) / 2

    def rank_at(mass: Array) -> Array:
        return ((odd - jnp.sqrt(jnp.maximum(odd**2 - 8 * mass, 0))) / 2).astype(np.int32)

    if excluded is None:
        return jnp.clip(rank_at(uniform * mass_under(below)), 0, below - 1)
    mass = uniform * (mass_under(below) - (size - excluded))
    mass += jnp.where(mass >= mass_under(excluded), size - excluded, 0)
    return jnp.clip(rank_at(mass), 0, below - 1)
