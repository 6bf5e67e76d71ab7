"""The grey wolf optimizer."""

import jax.numpy as jnp

from jaxopt_swarm.algorithms.operators.selection import update_leaders
from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, evaluate


class GWO(Algorithm):
    """Grey wolves: each coordinate moves to the mean of three points around three leaders.

    With a = a0 (1 - t / T), and fresh uniform numbers per coordinate and leader p:

        A = a (2U - 1),  C = 2U
        x = mean over the leaders of p - A |C p - x|

    There is no selection. The leaders are remembered. In turn, each wolf replaces the first leader
    that it beats, unless it ties with a leader of higher rank. A replaced leader is dropped, not
    demoted, so the three need not be the best three ever seen. Evaluations per step: N.

    Mirjalili, Mirjalili and Lewis, "Grey wolf optimizer", Advances in Engineering Software 69
    (2014), 46-61. The moves and the leaders' rule were checked against third-party copies of the
    authors' MATLAB code, not against the paper's text.

    Steps scale with the distance from the origin, so centred test functions flatter the rule.

    Departures and guesses:
        - The first leaders are the best three of the first population. The code fills the places
          by the rule above, which can leave one at the origin.
        - t counts from 1; the code counts from 0 and never scores its last move.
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
