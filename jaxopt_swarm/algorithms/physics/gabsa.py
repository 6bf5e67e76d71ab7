"""Gravitational Search with simulated annealing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.physics.gsa import GSA
from jaxopt_swarm.kit import State, Task, as_float, coefficient, named, scheduled


class GABSA(GSA):
    """Gravitational Search whose moves must pass the test of simulated annealing.

    Each agent proposes $y = x + v$ as in `GSA`. It moves if $y$ is no worse, or if a uniform number
    $U$ passes this test at the temperature $theta$:

    $$
        U < exp(-(f(y) - f(x)) / theta)
    $$

    It takes the new velocity either way. At step $t$ of $T$, the temperature depends on `cooling`:

    - "linear": $theta = theta_0 (T - t + 1) / T$
    - "geometric": $theta = theta_0 r^(t - 1)$
    - "inverse": $theta = theta_0 / t$
    - "logarithmic": $theta = theta_0 ln(2) / ln(t + 1)$

    Evaluations per step: $N$.

    As described by Kleingeld, "Comparing Gravitational Search with and without Annealing" (2021).
    It has not been checked against the paper that introduced the method.

    Departures and guesses:
        - Linear cooling is Kleingeld's choice. The other schedules are textbook ones, added here.
        - His acceptance equation has its comparisons reversed and would accept every move.
        - After a refused move, his equations restore only the position, while his program also
          restores the velocity. We follow the equations: restoring the velocity stalls the search
          on Schwefel 2.22.
        - A move to a point with no finite score is refused, unless the agent has none either.

    Attributes:
        t0: $theta_0$, the first temperature, in the units of the objective; or an optax schedule
            for $theta$.
        cooling: the schedule's name.
        cooling_rate: $r$, the ratio of geometric cooling.
    """

    t0: Any = scheduled(default=20.0, low=0)
    cooling: str = named(default="linear", among=("linear", "geometric", "inverse", "logarithmic"))
    cooling_rate: float = coefficient(default=0.95, low=0, high=1)

    def advance(self, state: State, problem: Task) -> State:
        current = state.population
        state = super().advance(state, problem)
        proposed = state.population
        before, after = state.fitness(current, proposed)
        # U < exp(-delta / temperature), in a form that survives a temperature of zero.
        tolerance = -self._temperature(state) * jnp.log(state.random.uniform("anneal", after.shape))
        lucky = (after - before < tolerance) & jnp.isfinite(proposed.cost)
        accepted = lucky | ~state.better(current, proposed)
        return state.replace(population=proposed.where(accepted, current))

    def _temperature(self, state: State) -> Array:
        if callable(self.t0):
            return state.scheduled(self.t0)
        horizon = as_float(jnp.maximum(state.horizon, 1))
        t = jnp.minimum(as_float(state.step), horizon)
        if self.cooling == "linear":
            return self.t0 * (horizon - t + 1) / horizon
        if self.cooling == "geometric":
            return self.t0 * self.cooling_rate ** (t - 1)
        if self.cooling == "inverse":
            return self.t0 / t
        return self.t0 * jnp.log(2.0) / jnp.log(t + 1)
