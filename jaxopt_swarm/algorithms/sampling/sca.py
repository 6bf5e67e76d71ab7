"""The sine cosine algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, cos_2pi, evaluate


class SCA(Algorithm):
    """The sine cosine algorithm: a random walk whose steps shrink near the best point.

    With the best point g and fresh uniform numbers per coordinate:

        x = x + a0 (1 - t / T) cos(2 pi U) |2U g - x|

    There is no selection. Evaluations per step: N.

    Mirjalili, "SCA: a sine cosine algorithm for solving optimization problems", Knowledge-Based
    Systems 96 (2016), 120-133. Checked against a third-party copy of the author's MATLAB code, not
    against the paper's text.

    Steps vanish only at the origin, so centred test functions flatter the rule.

    Departures and guesses:
        - The authors' code picks the sine or the cosine at random. Of a uniform angle the two have
          the same distribution, so we always take the cosine.
        - t counts from 1; the code's first move has t = 2.
    """

    a0: float = coefficient(default=2.0, low=0)

    def advance(self, state: State, problem: Task) -> State:
        x = state.population.x
        angle, weight = state.random.uniform_pair("angle, weight", x.shape)
        swing = self.a0 * (1 - state.progress) * cos_2pi(angle)
        state, moved = evaluate(
            state, problem, x + swing * jnp.abs(2 * weight * state.leader.x - x)
        )
        return state.replace(population=moved)
