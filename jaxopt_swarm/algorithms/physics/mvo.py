"""The multi-verse optimizer."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.algorithms.operators.loops import count_up_to, if_needed
from jaxopt_swarm.algorithms.operators.selection import take_coordinates
from jaxopt_swarm.kit import Algorithm, Random, State, Task, coefficient, divide, evaluate, norm


class MVO(Algorithm):
    """The multi-verse optimizer: coordinates are copied from good members, or jump near the best.

    Members are called universes. Let $f$ be the vector of their values, sorted from best to worst,
    and $g$ the best point so far. The first universe becomes a copy of the best current one. Each
    coordinate of each other universe $i$ then has two chances to change:

    1. With probability $f_i / norm(f)$, it is copied from a universe drawn by a roulette wheel with
       the weights $-f$.
    2. With probability $W$, it jumps to $g plus.minus D (x_min + U (x_max - x_min))$, where $U$ is
       uniform and $x_min$ and $x_max$ are the bounds.

    At step $t$ of $T$, with $u = t / T$:

    $$
        W = W_0 + (W_1 - W_0) u,  quad  D = 1 - u^(1 / p)
    $$

    Every move is kept. Evaluations per step: $N$.

    Mirjalili, Mirjalili and Hatamlou, "Multi-verse optimizer: a nature-inspired algorithm for
    global optimization", Neural Computing and Applications 27 (2016), 495-513. Checked against
    the authors' MATLAB code as it appears in third parties' variants, not against the paper's text.

    Departures and guesses:
        - We keep three oddities of the authors' code. It sorts the values but not the universes, so
          $f_i$ is the $i$-th best value and not universe $i$'s own. Its roulette always picks the
          best universe unless the values sum to less than zero. And a negative $f_i$ means no
          copying, so adding a constant to the objective changes the search.
        - Where all values are zero, nothing is copied.

    Attributes:
        wormhole_rate, final_wormhole_rate: $W_0$ and $W_1$. The authors call $W$ the wormhole
            existence probability, WEP.
        accuracy: $p$. The authors call $D$ the travelling distance rate, TDR.
    """

    wormhole_rate: float = coefficient(default=0.2, low=0, high=1)
    final_wormhole_rate: float = coefficient(default=1.0, low=0, high=1)
    accuracy: float = coefficient(default=6.0, low=0.01)

    def advance(self, state: State, problem: Task) -> State:
        random, u, x = state.random, state.progress, state.population.x
        ranked = state.population[state.order(state.population)]
        f = lax.stop_gradient(*state.fitness(ranked))
        f = divide(f, jnp.abs(f).max())  # so that the squares neither overflow nor vanish
        exchange, coin = random.uniform_pair("exchange, sign", x.shape)
        copied = exchange < divide(f, norm(f))[:, None]
        moves = jnp.where(copied, _white_holes(random, ranked.x, f), x)

        chance, site = random.uniform_pair("wormhole", x.shape)
        rate = self.wormhole_rate + (self.final_wormhole_rate - self.wormhole_rate) * u
        distance = (1 - u ** (1 / self.accuracy)) * problem.box.at(site)
        jumped = state.leader.x + jnp.where(coin < 0.5, distance, -distance)
        moves = jnp.where(chance < rate, jumped, moves)
        first = jnp.arange(len(x))[:, None] == 0
        state, moved = evaluate(state, problem, jnp.where(first, ranked.x[0], moves))
        return state.replace(population=moved)


def _white_holes(random: Random, x: Array, f: Array) -> Array:
    """The coordinates that the roulette offers, from universes `x` sorted by their values `f`.

    The wheel stops at the first running sum of -f above a uniform share of the total, and at the
    best universe if there is none. Only the negative values, which come first, raise that sum.
    """
    total = -f.sum()

    def spin() -> Array:
        edges = jnp.cumsum(jnp.maximum(-f, 0))[:-1]
        stops = random.uniform("wheel", x.shape) * total
        rows = count_up_to(edges, stops)
        return take_coordinates(x, jnp.where(total > 0, rows, 0))

    # The wheel matters only while the values have both signs, which is rare.
    return if_needed((total > 0) & (f[-1] > 0), spin, lambda: jnp.broadcast_to(x[0], x.shape))
