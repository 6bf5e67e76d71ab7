"""The grey wolf optimizer."""

import jax.numpy as jnp

from jaxopt_swarm.algorithms.operators.selection import update_leaders
from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, evaluate


class GWO(Algorithm):
    """The grey wolf optimizer: each wolf moves to the mean of three points near three leaders.

    At step $t$ of $T$, with fresh uniform numbers $U_1$ and $U_2$ for each coordinate and each
    leader $p_k$:

    $$
        A_k = a_0 (1 - t / T) (2 U_1 - 1),  quad  C_k = 2 U_2
        x <- 1 / 3 sum_(k=1)^3 (p_k - A_k abs(C_k p_k - x))
    $$

    Every move is kept. The leaders are remembered from step to step. In turn, each wolf replaces
    the first leader that it beats, unless it ties with a leader of higher rank. A replaced leader
    is dropped and does not move down a place, so the three need not be the best three ever seen.
    Evaluations per step: $N$.

    Mirjalili, Mirjalili and Lewis, "Grey wolf optimizer", Advances in Engineering Software 69
    (2014), 46-61. The moves and the leaders' rule were checked against third-party copies of the
    authors' MATLAB code, not against the paper's text.

    Steps scale with the distance from the origin, so the rule does unduly well on test functions
    whose optimum is there.

    Departures and guesses:
        - The first leaders are the best three of the first population. The authors' code fills the
          three places by the rule above, which can leave a leader at the origin.
        - $t$ counts from 1; that code counts from 0 and never scores its last move.

    Attributes:
        a0: $a_0$.
    """

    a0: float = coefficient(default=2.0, low=0)

    min_pop_size = 3

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=state.population[state.order(state.population)[:3]])

    def advance(self, state: State, problem: Task) -> State:
        x, leaders = state.population.x, state.memory
        a = self.a0 * (1 - state.progress)
        total = jnp.zeros_like(x)
        for place, name in enumerate(("alpha", "beta", "delta")):
            stride, weight = state.random.uniform_pair(name, x.shape)
            leader = leaders.x[place]
            total += leader - a * (2 * stride - 1) * jnp.abs(2 * weight * leader - x)
        state, moved = evaluate(state, problem, total / 3)
        return state.replace(population=moved, memory=update_leaders(state, leaders, moved))
