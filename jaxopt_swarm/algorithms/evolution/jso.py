"""jSO."""

import math

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.evolution.lshade import LSHADE, Controls, SHADEMemory, elite_size
from jaxopt_swarm.algorithms.operators.differential import other_than
from jaxopt_swarm.algorithms.operators.shrinking import spent
from jaxopt_swarm.algorithms.operators.successes import draw_F_and_CR
from jaxopt_swarm.kit import Random, State, coefficient, round_half_up, static, take

_LAST_SLOT = 0.9


class JSO(LSHADE):
    """L-SHADE with early limits on F and CR, and a growing pull to the best; second at CEC 2017.

    With $s$ the share of the evaluations spent, the mutant is

    $$
        v = x + k F (p - x) + F (a - b)
    $$

    - $k$ is 0.7 while $s < 0.2$, then 0.8 while $s < 0.4$, and then 1.2.
    - $F$ is at most 0.7 while $s < 0.6$.
    - CR is at least 0.7 while $s < 0.25$, and at least 0.6 while $s < 0.5$.
    - $p$ is drawn from the best share $q (1 - s / 2)$ of the members, and is not $x$ while
      $s < 0.5$.
    - The remembered means of $F$ and CR start at 0.3 and 0.8, and move halfway to each new Lehmer
      mean. The last pair is fixed at 0.9.

    All else is as in `LSHADE`. Evaluations per step: the current size.

    Brest, Maucec and Boskovic, "Single objective real-parameter optimization: algorithm jSO", IEEE
    Congress on Evolutionary Computation (2017). The rules and defaults are those of their code.

    Departures and guesses:
        - The size falls by a constant factor each step, as in `LSHADE`, and $s$ is computed from
          it.
        - The authors' code updates the share from which $p$ is drawn only when the size falls. We
          update it at every step.
        - In one dimension, where the formula for the first size gives 0, we use the size for two.

    Attributes:
        pop_size: the first size; by default $25 sqrt(n) ln n$ in $n$ dimensions.
        best_share: $q$.
        archive_rate: the archive's size, as a multiple of the population's.
    """

    best_share: float = coefficient(default=0.25, low=0, high=1)
    archive_rate: float = coefficient(default=1.0, low=0, fixed=True)
    memory_size: int = static(default=5)

    _first_means = (0.3, 0.8)

    def population_size(self, dim: int) -> int:
        dim = max(dim, 2)
        return self.pop_size or round_half_up(25 * math.sqrt(dim) * math.log(dim))

    def _controls(self, state: State, random: Random, rows: Array, size: Array) -> Controls:
        slot, s = random.integers("slot", rows.shape, self.memory_size), spent(state)
        M_F, M_CR = (
            jnp.where(slot == self.memory_size - 1, _LAST_SLOT, take(means, slot))
            for means in (state.memory.weights, state.memory.rates)
        )
        F, CR = draw_F_and_CR(random, M_F, M_CR)
        F = jnp.minimum(F, jnp.where(s < 0.6, 0.7, 1))
        CR = jnp.maximum(CR, jnp.where(s < 0.25, 0.7, jnp.where(s < 0.5, 0.6, 0)))
        elite = elite_size(self.best_share * (1 - s / 2), size)
        pbest = other_than(
            random.uniform("elite", rows.shape), elite, jnp.where(s < 0.5, rows, elite)
        )
        F_pbest = F * jnp.where(s < 0.2, 0.7, jnp.where(s < 0.4, 0.8, 1.2))
        return Controls(F, CR, pbest, F_pbest)

    def _new_means(self, memory: SHADEMemory, F: Array, CR: Array) -> tuple[Array, Array]:
        return (memory.weights + F) / 2, (memory.rates + CR) / 2
