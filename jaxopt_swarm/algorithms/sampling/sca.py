"""The sine cosine algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, cos_2pi, evaluate


class SCA(Algorithm):
    """The sine cosine algorithm: a random walk whose steps shrink near the best point.

    At step $t$ of $T$, with the best point $g$ and fresh uniform numbers $U_1$ and $U_2$ for each
    coordinate:

    $$
        x <- x + a_0 (1 - t / T) cos(2 pi U_1) abs(2 U_2 g - x)
    $$

    Every move is kept. Evaluations per step: $N$.

    Mirjalili, "SCA: a sine cosine algorithm for solving optimization problems", Knowledge-Based
    Systems 96 (2016), 120-133. Checked against a third-party copy of the author's MATLAB code, not
    against the paper's text.

    Before the last step, the moves vanish only at the origin, so the rule does unduly well on test
    functions whose optimum is there.

    Departures and guesses:
        - The author's code picks the sine or the cosine at random. We always take the cosine, since
          the sine and the cosine of a uniform angle have the same distribution.
        - $t$ counts from 1; the code's first move has $t = 2$.

    Attributes:
        a0: $a_0$, the first amplitude.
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
