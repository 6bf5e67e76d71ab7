"""Biogeography-based optimization."""

import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.algorithms.operators.selection import take_coordinates
from jaxopt_swarm.kit import (
    Algorithm,
    State,
    Task,
    as_float,
    coefficient,
    evaluate,
    static,
    whole_number,
)


class BBO(Algorithm):
    """Biogeography-based optimization: poor members take coordinates from good ones.

    Members are called habitats. The one of rank $r$, from 1 for the best to $N$, has these rates of
    immigration and emigration:

    $$
        lambda_r = r / (N + 1),  quad  mu_r = 1 - lambda_r
    $$

    1. With probability $lambda_r$, each coordinate is copied from a habitat drawn in proportion to
       $mu$.
    2. With probability `mutation_rate`, each coordinate is redrawn uniformly.
    3. The best `elites` of the old habitats replace the worst new ones.

    Evaluations per step: $N$.

    Simon, "Biogeography-based optimization", IEEE Transactions on Evolutionary Computation 12
    (2008), 702-713. Compared with a third-party copy of the author's MATLAB code, not with the
    paper's text.

    Departures and guesses:
        - The author's code is for integer variables. The rule and defaults here are those of a
          widely copied MATLAB program for continuous ones, whose authorship is unconfirmed.
        - That program mutates every habitat at one rate. Simon's code can mutate just the worse
          half, at rates of up to 0.005 that depend on how probable each habitat's number of species
          is. It also rescales the immigration rates to span 0 to 1, and redraws duplicates.
    """

    mutation_rate: float = coefficient(default=0.04, low=0, high=1)
    elites: int = static(default=2)

    min_pop_size = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(f"pop_size for {self.elites} elites", self.pop_size, self.elites + 1)

    def advance(self, state: State, problem: Task) -> State:
        random, size = state.random, self.pop_size
        ranked = state.population[state.order(state.population)]
        x = ranked.x
        chance, wheel = random.uniform_pair("migration", x.shape)
        # From the worst habitat up, the weights are 1, 2, 3... Their running sums are the
        # triangular numbers, so a square root gives the habitat that the roulette wheel picks.
        from_worst = ((jnp.sqrt(1 + 4.0 * size * (size + 1) * wheel) - 1) / 2).astype(np.int32)
        source, own = jnp.maximum(size - 1 - from_worst, 0), np.arange(size, dtype=np.int32)
        immigration = as_float(np.arange(1, size + 1)[:, None] / (size + 1))
        x = take_coordinates(x, jnp.where(chance < immigration, source, own[:, None]))

        chance, site = random.uniform_pair("mutation", x.shape)
        x = jnp.where(chance < self.mutation_rate, problem.box.at(site), x)
        state, settled = evaluate(state, problem, x)
        worse = size - 1 - state.ranks(settled)
        return state.replace(population=ranked[worse].where(worse < self.elites, settled))
