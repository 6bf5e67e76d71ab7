"""The equilibrium optimizer."""

import jax.numpy as jnp

from jaxopt_swarm.algorithms.operators.selection import update_leaders
from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, evaluate, take


class EO(Algorithm):
    """The equilibrium optimizer: each particle moves towards one of five candidates.

    The candidates are four leaders, updated as in `GWO`, and their mean. Each particle picks a
    random candidate $c$, and a rate $G$ that is either 0 or uniform on $[0, 1/2)$. At step $t$ of
    $T$, with $u = t / T$, and a uniform number $k$ and a random sign $s$ for each coordinate:

    $$
        F = a_1 s (exp(-k (1 - u)^(a_2 u)) - 1)
        x <- c + F (x - c) + G F (1 - F) (c - k x) / k
    $$

    A move to a worse point is refused. Evaluations per step: $N$.

    Faramarzi, Heidarinejad, Stephens and Mirjalili, "Equilibrium optimizer: a novel optimization
    algorithm", Knowledge-Based Systems 191 (2020), 105190. Checked against the authors' MATLAB
    code as it appears in a third party's variant, not against the paper's text.

    The last term scales with the distance from the origin, so the rule does unduly well on test
    functions whose optimum is there.

    Departures and guesses:
        - The first leaders are the best four of the first population. The authors' code fills the
          four places one particle at a time, which can leave a leader at the origin.
        - $t$ counts from 1, and the paper's volume $V$ is fixed at 1, as in the code.
        - This rule does better than the EO in Zhang et al. (2023), Table 3: 5e-41 against 1e-21 on
          the sphere, and 0 against 8 on Rastrigin. That column does not fit the authors' code.

    Attributes:
        a1, a2: $a_1$ and $a_2$.
        generation_probability: the probability that $G$ is 0.
    """

    a1: float = coefficient(default=2.0, low=0)
    a2: float = coefficient(default=1.0, low=0)
    generation_probability: float = coefficient(default=0.5, low=0, high=1)

    min_pop_size = 4

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=state.population[state.order(state.population)[:4]])

    def advance(self, state: State, problem: Task) -> State:
        random, u, particles, leaders = state.random, state.progress, state.population, state.memory
        x = particles.x
        pool = jnp.concatenate([leaders.x, leaders.x.mean(axis=0, keepdims=True)])
        candidate = take(pool, random.integers("candidate", (len(x),), len(pool)))
        size, chance = random.uniform("generation", (2, len(x), 1))
        rate = jnp.where(chance >= self.generation_probability, size / 2, 0)

        turnover, coin = random.uniform_pair("turnover, sign", x.shape)
        turnover = 1 - turnover  # in (0, 1], because it is a divisor below
        decay = jnp.expm1(-turnover * (1 - u) ** (self.a2 * u))
        factor = self.a1 * jnp.where(coin < 0.5, -decay, decay)
        generated = rate * (candidate - turnover * x) * (1 - factor) / turnover
        state, trials = evaluate(state, problem, candidate + factor * (x - candidate + generated))
        return state.replace(
            population=particles.where(state.better(particles, trials), trials),
            memory=update_leaders(state, leaders, trials),
        )
