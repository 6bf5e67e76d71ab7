"""Spring Search, as printed and repaired."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.operators.loops import in_groups, sum_pulls
from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, divide, evaluate, static


class SpringSearch(Algorithm):
    """Spring Search: better agents pull worse ones. The defaults depart from the paper.

    With $b$ the population's lowest value, each agent $i$ pulls every worse agent $j$ with the
    stiffness $w_(i j)$. In each coordinate, let $R$ be the better agents that lie above $x_j$ and
    $L$ those that lie below it. With a fresh uniform number $U$ for each coordinate:

    $$
        q_i = abs(b) / (abs(b) + f_i - b),  quad  w_(i j) = q_i^2 (f_j - f_i)
        D_j = sum_(S in {R, L}) (sum_(i in S) w_(i j) (x_i - x_j)) / (sum_(i in S) w_(i j))
        y_j = x_j + s U D_j
    $$

    $q_i$ is 1 where $f_i = b$, and a side that has no weight adds nothing. The agent moves to
    $y_j$, clipped to the box. Evaluations per step: $N$.

    Dehghani, Montazeri, Dehghani and Seifi, "Spring Search Algorithm: a new meta-heuristic
    optimization algorithm inspired by Hooke's law" (2017).

    Departures and guesses:
        - As printed (`step_scale=1, greedy=False`, registered as `spring_search_literal`) the swarm
          cannot leave its own bounding box and stalls within a few steps. The defaults,
          `step_scale=3` and greedy selection, are our repair. No reading that we know of reproduces
          the paper's table.
        - $q_i$ is the paper's $b / f_i$ for positive values, extended to zero and negative ones.
        - The paper does not define the combined stiffness of several springs. We add those on each
          side, as for parallel springs. The paper's $K_max$ then cancels, so it is not an option
          here.
        - The paper does not say how often $U$ is drawn; we draw it per coordinate.
        - Clipping is our choice.

    Attributes:
        step_scale: $s$.
        greedy: whether a move to a worse point is refused.
    """

    step_scale: float = coefficient(default=3.0, low=0)
    greedy: bool = static(default=True)

    def advance(self, state: State, problem: Task) -> State:
        current = state.population
        stride = self.step_scale * state.random.uniform("stride", current.x.shape)
        displacement = _displacement(current.x, *state.fitness(current))
        state, moved = evaluate(state, problem, current.x + stride * displacement)
        if self.greedy:
            moved = current.where(state.better(current, moved), moved)
        return state.replace(population=moved)


def _stiffness(f: Array, pulled: Array) -> Array:
    """w[i, j] for the agents j whose values are `pulled`, with each column's maximum scaled to 1.

    The scale cancels in the weighted means, and prevents underflow.
    """
    best = f.min()
    quality = divide(jnp.abs(best), jnp.abs(best) + (f - best), otherwise=1.0)
    weights = quality[:, None] ** 2 * jnp.maximum(pulled - f[:, None], 0)
    return divide(weights, weights.max(axis=0))


def _displacement(x: Array, f: Array) -> Array:
    def pulls(weight: Array, offset: Array) -> list[Array]:
        force = weight * offset
        sides = ((force > 0, force), (offset > 0, weight), (force < 0, force), (offset < 0, weight))
        return [jnp.where(on_side, amount, 0) for on_side, amount in sides]

    def of_group(group: Array, values: Array) -> Array:
        sums = sum_pulls(pulls, _stiffness(f, values), x, group)
        right_force, right_total, left_force, left_total = sums
        return divide(right_force, right_total) + divide(left_force, left_total)

    return in_groups(of_group, x, f)
