"""Moth-flame optimization."""

import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, cos_2pi, evaluate, take


class MFO(Algorithm):
    """Moths spiral around flames, the best points so far, of which fewer and fewer stay lit.

    With u = t / T, the flames F sorted from best to worst, and K = round(N - (N - 1) u), moth i
    draws l = 1 - (2 + u) U for each coordinate:

        x = F_min(i, K) + |F_i - x| exp(spiral l) cos(2 pi l)

    The flames then become the best N among themselves and the moths as they were before this
    move. Evaluations per step: N.

    Mirjalili, "Moth-flame optimization algorithm: a novel nature-inspired heuristic paradigm",
    Knowledge-Based Systems 89 (2015), 228-249. Checked against the author's MATLAB code as it
    appears in a third party's variant, not against the paper's text.

    Departures and guesses:
        - We keep two oddities of the author's code. A moth with i > K measures its distance to
          flame i, although it circles flame K. And the flames are updated from the moths' previous
          positions, so the first population enters them twice.
        - The best point reported includes the latest moths, which the code's does not.
    """

    spiral: float = coefficient(default=1.0)

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=state.population[state.order(state.population)])

    def advance(self, state: State, problem: Task) -> State:
        u, moths, flames, size = state.progress, state.population, state.memory, self.pop_size
        last_lit = jnp.floor((size - 1) * (1 - u) + 0.5).astype(np.int32)
        centres = take(flames.x, jnp.minimum(jnp.arange(size, dtype=np.int32), last_lit))
        turn = 1 - (2 + u) * state.random.uniform("turn", moths.x.shape)
        coil = jnp.exp(self.spiral * turn) * cos_2pi(turn)
        state, moved = evaluate(state, problem, centres + coil * jnp.abs(flames.x - moths.x))
        both = moths.join(flames)
        return state.replace(population=moved, memory=both[state.order(both)[:size]])
