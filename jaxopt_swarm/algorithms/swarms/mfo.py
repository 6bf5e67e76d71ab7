"""Moth-flame optimization."""

import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, cos_2pi, evaluate, take


class MFO(Algorithm):
    """Moth-flame optimization: moths spiral around the best points so far, which are called flames.

    The flames $F_1$ to $F_N$ are sorted from best to worst, and only the first $K$ are circled. At
    step $t$ of $T$, with $u = t / T$ and a fresh uniform $U$ for each coordinate of moth $i$:

    $$
        K = op("round")(N - (N - 1) u),  quad  l = 1 - (2 + u) U
        x_i <- F_min(i, K) + abs(F_i - x_i) e^(b l) cos(2 pi l)
    $$

    The new flames are the best $N$ among the old flames and the moths as they were before this
    move. Evaluations per step: $N$.

    Mirjalili, "Moth-flame optimization algorithm: a novel nature-inspired heuristic paradigm",
    Knowledge-Based Systems 89 (2015), 228-249. Checked against the author's MATLAB code as it
    appears in a third party's variant, not against the paper's text.

    Departures and guesses:
        - We keep two oddities of the author's code. A moth with $i > K$ measures its distance to
          flame $i$, although it circles flame $K$. And the flames are updated from the moths'
          previous positions, so the first population enters them twice.
        - The best point reported can come from the moths' last move, which that code ignores.

    Attributes:
        spiral: $b$, which sets the spiral's shape.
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
