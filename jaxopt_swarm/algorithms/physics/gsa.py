"""Gravitational Search."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.algorithms.operators.loops import sum_first
from jaxopt_swarm.kit import (
    Algorithm,
    State,
    Task,
    as_float,
    coefficient,
    divide,
    evaluate,
    norm,
    scheduled,
    static,
    take,
)

# MATLAB's eps is used in both precisions, because float32's would change where the swarm stops.
_EPS = 2.0**-52


class GSA(Algorithm):
    """Gravitational Search Algorithm: heavier (better) agents attract the rest.

    At step $t$ of $T$, agent $i$ has the value $f_i$, and only the $K$ heaviest agents attract.
    With a fresh uniform number $U$ for each coordinate and term:

    $$
        m_i = (f_"worst" - f_i) / (f_"worst" - f_"best"),  quad  M_i = m_i / (sum_j m_j)
        G = G_0 exp(-alpha t / T),  quad  K = N (p + (100 - p) (1 - t / T)) / 100
        a_i = G sum_(j "among the" K "heaviest") U M_j (x_j - x_i) / (norm(x_j - x_i)^q + epsilon)
        v_i <- U v_i + a_i,  quad  x_i <- x_i + v_i
    $$

    $K$ is rounded half up. Velocities start at zero. A coordinate that leaves the box is redrawn
    uniformly. Every move is kept. Evaluations per step: $N$.

    Rashedi, Nezamabadi-pour and Saryazdi, "GSA: a gravitational search algorithm", Information
    Sciences 179 (2009), 2232-2248.

    Departures and guesses:
        - The paper has one $U$ per agent. Its authors' code draws one per coordinate, and so do we:
          without that the search stalls.
        - $K$ is at least 1, which matters below 25 agents.
        - The first population is scored before step 1, so $T$ steps make $T$ moves.

    Attributes:
        g0: $G_0$, the first gravitational constant, in the units of $x$; or an optax schedule for
            $G$.
        alpha: $alpha$, its rate of decay. The last $G$ sets the final precision.
        final_percent: $p$, the percentage of agents that attract in the last step.
        distance_power: $q$. The paper chooses 1 over Newton's 2.
    """

    g0: Any = scheduled(default=100.0, low=0)
    alpha: float = coefficient(default=20.0)
    final_percent: float = coefficient(default=2.0, low=0, high=100)
    distance_power: int = static(default=1)

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=jnp.zeros_like(state.population.x))

    def advance(self, state: State, problem: Task) -> State:
        random, x = state.random, state.population.x
        inertia, redraw = random.uniform_pair("inertia, redraw", x.shape)
        velocity = inertia * state.memory + self._acceleration(state)
        state, moved = evaluate(state, problem, problem.box.redraw_outside(x + velocity, redraw))
        return state.replace(population=moved, memory=velocity)

    def _acceleration(self, state: State) -> Array:
        x = state.population.x
        (f,) = state.fitness(state.population)
        mass = divide(f.max() - f, f.max() - f.min(), otherwise=1.0)
        decay = jnp.exp(-self.alpha * state.progress)
        gravity = state.scheduled(self.g0) if callable(self.g0) else self.g0 * decay

        count = self._attractor_count(state)
        # The attractors are taken two at a time, because `uniform_pair` is cheaper than two draws.
        pairs = (self.pop_size + 1) // 2
        heaviest = jnp.pad(state.order(state.population), (0, self.pop_size % 2))
        attractors = take(x, heaviest)
        pull = take(gravity * mass / mass.sum(), heaviest)
        pull = jnp.where(jnp.arange(2 * pairs) < count, pull, 0)

        def force(j: Array, uniform: Array) -> Array:
            offset = take(attractors, j) - x
            distance = norm(offset)
            strength = take(pull, j) / (distance**self.distance_power + _EPS)
            return uniform * jnp.where(distance > 0, strength, 0)[:, None] * offset

        def force_of_pair(pair: Array) -> Array:
            first, second = state.random.substream(pair).uniform_pair("pull", x.shape)
            return force(2 * pair, first) + force(2 * pair + 1, second)

        return sum_first(force_of_pair, (count + 1) // 2, pairs)

    def _attractor_count(self, state: State) -> Array:
        # K comes from a single division of whole numbers, so that an exact half rounds up in both
        # precisions.
        horizon = as_float(jnp.maximum(state.horizon, 1))
        remaining = jnp.maximum(horizon - state.step, 0)
        percent_steps = self.final_percent * horizon + (100 - self.final_percent) * remaining
        count = jnp.floor(self.pop_size * percent_steps / (100 * horizon) + 0.5)
        return jnp.clip(count, 1, self.pop_size).astype(np.int32)
