"""The whale optimization algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.algorithms.operators.selection import take_coordinates
from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, computed_once, cos_2pi, evaluate


class WOA(Algorithm):
    """Whale optimization: encircle the best point, spiral around it, or search near other whales.

    At step $t$ of $T$, with $u = t / T$ and the best point $g$, each whale draws three uniform
    numbers:

    $$
        A = a_0 (1 - u) (2 U_1 - 1),  quad  C = 2 U_2,  quad  l = 1 - (2 + u) U_3
    $$

    With probability 1/2 it takes the spiral in the first line, and otherwise one of the other two:

    $$
        x <- g + abs(g - x) e^(b l) cos(2 pi l)
        x <- g - A abs(C g - x)  quad "if" abs(A) < 1
        x <- r - A abs(C r - x)  quad "if" abs(A) >= 1
    $$

    Each coordinate of $r$ comes from a random whale. Every move is kept. Evaluations per step: $N$.

    Mirjalili and Lewis, "The whale optimization algorithm", Advances in Engineering Software 95
    (2016), 51-67. Checked against the authors' MATLAB update as it appears in a third party's
    variant, not against the paper's text. The widening range of $l$, and the choice of a whale for
    each coordinate, come from that code.

    Steps scale with the distance from the origin, so the rule does unduly well on test functions
    whose optimum is there.

    Departures and guesses:
        - All whales move at once. In the authors' code, $r$ may come from a whale that has already
          moved and is not yet clipped.
        - $t$ counts from 1.

    Attributes:
        a0: $a_0$.
        spiral: $b$, which sets the spiral's shape.
    """

    a0: float = coefficient(default=2.0, low=0)
    spiral: float = coefficient(default=1.0)

    def advance(self, state: State, problem: Task) -> State:
        random, u, x, best = state.random, state.progress, state.population.x, state.leader.x
        stride, weight, turn, coin = random.uniform("whale", (4, len(x), 1))
        stride = self.a0 * (1 - u) * (2 * stride - 1)
        stranger = take_coordinates(x, random.integers("stranger", x.shape, len(x)))
        prey = jnp.where(jnp.abs(stride) < 1, best, stranger)
        encircling = prey - stride * jnp.abs(2 * weight * prey - x)
        turn = 1 - (2 + u) * turn
        coil = computed_once(jnp.exp(self.spiral * turn) * cos_2pi(turn))
        spiralling = best + coil * jnp.abs(best - x)
        state, moved = evaluate(state, problem, jnp.where(coin < 0.5, encircling, spiralling))
        return state.replace(population=moved)
