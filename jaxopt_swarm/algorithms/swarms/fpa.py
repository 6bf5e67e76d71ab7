"""The flower pollination algorithm."""

import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, evaluate, levy, take


class FPA(Algorithm):
    """Flower pollination: a step along the difference of two flowers, or a Levy flight.

    Let $g$ be the best point, and $a$ and $b$ two distinct random flowers. Each flower $x$
    remembers its last trial $y$, and makes a new one:

    $$
        y <- y + U (a - b)    quad "with probability" p
        y <- x + s L (x - g)  quad "otherwise"
    $$

    $U$ is one uniform number for each flower, and $L$ is a Levy step for each coordinate. The trial
    replaces $x$ when it is no worse. Evaluations per step: $N$.

    Yang, "Flower pollination algorithm for global optimization", Unconventional Computation and
    Natural Computation, LNCS 7445 (2012), 240-249. Checked against third-party copies of the
    author's MATLAB code, not against the paper's text.

    Departures and guesses:
        - All flowers move at once. The author's code updates the flowers and $g$ one flower at a
          time, and also replaces $g$ by an equally good point.
        - As in that code, the first kind of step starts from the last trial, even a rejected one.

    Attributes:
        local_rate: $p$, the code's switch probability. Some accounts take $p = 0.8$ as the chance
            of a Levy flight; for those, pass 0.2.
        levy_index: the index of the Levy distribution. A lower one gives more long steps.
        levy_scale: $s$.
    """

    local_rate: float = coefficient(default=0.8, low=0, high=1)
    levy_index: float = coefficient(default=1.5, low=0.3, high=1.99)
    levy_scale: float = coefficient(default=0.01, low=0)

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=state.population.x)

    def advance(self, state: State, problem: Task) -> State:
        random, flowers, size = state.random, state.population, self.pop_size
        x = flowers.x
        switch, reach = random.uniform("flower", (2, size, 1))
        first, second = random.integers("pair", (2, size), np.array([[size], [size - 1]]))
        local = state.memory + reach * (take(x, first) - take(x, second + (second >= first)))
        flight = self.levy_scale * levy(random, "levy", x.shape, self.levy_index)
        moves = jnp.where(switch < self.local_rate, local, x + flight * (x - state.leader.x))
        state, trials = evaluate(state, problem, moves)
        flowers = flowers.where(state.better(flowers, trials), trials)
        return state.replace(population=flowers, memory=trials.x)
