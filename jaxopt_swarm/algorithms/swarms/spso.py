"""Standard PSO 2007."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.kit import Algorithm, Members, State, Task, coefficient, evaluate, static, take


class LinkedSwarm(NamedTuple):
    personal_best: Members
    velocity: Array
    listeners: Array  # for each particle, the indices of those that it informs


class SPSO(Algorithm):
    """Standard PSO 2007: each particle follows the best of a few random informants.

    Let $p$ be a particle's personal best, and $l$ the best personal best among the particles that
    inform it. With fresh uniform numbers $U_1$ and $U_2$ for each coordinate:

    $$
        v <- w v + c U_1 (p - x) + c U_2 (l - x),  quad  x <- x + v
    $$

    The term with $l$ is left out when $l$ is the particle's own $p$. A coordinate that leaves the
    box stops on the bound, and its velocity becomes zero. Each particle informs itself and a few
    others. They are drawn with replacement, and drawn again after each step that does not improve
    the best point. A first velocity is half the way to a random point. Evaluations per step: $N$.

    Clerc, "Standard particle swarm optimisation" (2012), HAL hal-00764996.

    Departures and guesses:
        - All particles move at once. In the standard each sees the moves of those before it.
        - Each particle makes a fixed number of draws for those that it informs. Clerc's code
          decides each possible link with a draw of its own, so there the number can be larger.

    Attributes:
        pop_size: by default $10 + floor(2 sqrt(n))$ in $n$ dimensions.
        inertia, acceleration: $w$ and $c$.
        informants: how many others each particle informs.
    """

    pop_size: Any = static(default=None)
    inertia: float = coefficient(default=1 / (2 * math.log(2)))
    acceleration: float = coefficient(default=0.5 + math.log(2), low=0)
    informants: int = static(default=3)

    def population_size(self, dim: int) -> int:
        return self.pop_size or 10 + int(2 * math.sqrt(dim))

    def start(self, state: State, problem: Task) -> State:
        x = state.population.x
        velocity = (problem.box.at(state.random.uniform("velocity", x.shape)) - x) / 2
        return state.replace(memory=LinkedSwarm(state.population, velocity, self._links(state)))

    def advance(self, state: State, problem: Task) -> State:
        x, (personal_best, velocity, listeners) = state.population.x, state.memory
        ranks = state.ranks(personal_best)
        heard = ranks.at[listeners].min(jnp.broadcast_to(ranks[:, None], listeners.shape))
        order = jnp.zeros_like(ranks).at[ranks].set(jnp.arange(len(x), dtype=np.int32))
        local = take(personal_best.x, take(order, heard))
        own, shared = state.random.uniform_pair("pull", x.shape)
        velocity = self.inertia * velocity + self.acceleration * (
            own * (personal_best.x - x)
            + jnp.where((heard < ranks)[:, None], shared * (local - x), 0)
        )
        x, record = x + velocity, state.leader
        state, moved = evaluate(state, problem, x)
        memory = LinkedSwarm(
            moved.where(state.better(moved, personal_best), personal_best),
            jnp.where((x < problem.box.lower) | (x > problem.box.upper), 0, velocity),
            jnp.where(state.better(state.leader, record), listeners, self._links(state)),
        )
        return state.replace(population=moved, memory=memory)

    def _links(self, state: State) -> Array:
        size = len(state.population.x)
        return state.random.integers("listeners", (size, self.informants), size)
