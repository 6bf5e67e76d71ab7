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
    """Gravitational Search: heavier (better) agents attract the rest.

    At step t of T, with U a fresh uniform number and R the Euclidean distance:

        m_i = (worst - f_i) / (worst - best),  M = m / sum(m)
        G = g0 exp(-alpha t / T)
        K = N (p + (100 - p)(1 - t / T)) / 100, rounded half up
        a_id = G sum over the K heaviest j of U_ijd M_j (x_jd - x_id) / (R_ij + eps)
        v_id = U_id v_id + a_id,  x = x + v

    Velocities start at zero. A coordinate that leaves the box is redrawn uniformly. There is no
    selection. Evaluations per step: N.

    Rashedi, Nezamabadi-pour and Saryazdi, "GSA: a gravitational search algorithm", Information
    Sciences 179 (2009), 2232-2248.

    Departures and guesses:
        - The paper indexes U by agent. Its authors' code draws one per coordinate, and so do we:
          without that the search stalls.
        - K is at least 1, which matters below 25 agents.
        - The first population is scored before step 1, so T steps make T moves.

    Attributes:
        g0: the first gravitational constant, in the units of x; or an optax schedule for G.
        alpha: its rate of decay. The last G sets the final precision.
        final_percent: p, the percentage of agents that attract at the horizon.
        distance_power: the power of R. The paper chooses 1 over Newton's 2.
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
