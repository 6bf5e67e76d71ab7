"""The whale optimization algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.algorithms.operators.selection import take_coordinates
from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, computed_once, cos_2pi, evaluate


class WOA(Algorithm):
    """Whales: encircle the best point, spiral around it, or search around other whales.

    With u = t / T, a = a0 (1 - u) and the best point g, each whale draws one A = a (2U - 1),
    one C = 2U and one l = 1 - (2 + u) U, and tosses a coin:

        heads, |A| < 1     x = g - A |C g - x|
        heads, |A| >= 1    x = r - A |C r - x|, each coordinate of r from a random whale
        tails              x = g + |g - x| exp(spiral l) cos(2 pi l)

    There is no selection. Evaluations per step: N.

    Mirjalili and Lewis, "The whale optimization algorithm", Advances in Engineering Software 95
    (2016), 51-67. Checked against the authors' MATLAB update as it appears in a third party's
    variant, not against the paper's text. The widening range of l, and the choice of a whale for
    each coordinate, come from that code.

    Steps scale with the distance from the origin, so centred test functions flatter the rule.

    Departures and guesses:
        - All whales move at once. In the code, r may come from a whale that has already moved and
          is not yet clipped.
        - t counts from 1.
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
