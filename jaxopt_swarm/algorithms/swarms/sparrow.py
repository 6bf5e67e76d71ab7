"""Sparrow Search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.algorithms.operators.loops import sorting
from jaxopt_swarm.kit import (
    Algorithm,
    Members,
    State,
    Task,
    coefficient,
    divide,
    evaluate,
    round_half_up,
    static,
    take,
)


class Flock(NamedTuple):
    latest: Members  # each sparrow's last trial; the population holds its best
    trend: Any = None  # for CLSSA: the mean value of the best memories in the last step


class Sparrow(Algorithm):
    """Sparrow Search: producers lead, followers join them, and guards flee from danger.

    Each sparrow remembers its personal best $p$, and has the rank $r$ by it, from 1 to $N$. $g$ is
    the best of these points, $f_w$ the worst of their values, and $x_w$ the worst sparrow's latest
    trial. Each of the $T$ steps draws one uniform alarm $R_2$, and makes trials $x$ in three
    groups.

    The producers are the best fifth:

    $$
        x = p exp(-r / (alpha T))  quad "if" R_2 < S
        x = p + Z  quad "otherwise"
    $$

    The followers are the rest. With $x_b$ the best of all sparrows' latest trials, and a random
    sign $A_j$ for each of the $n$ coordinates:

    $$
        x = Z exp((x_w - p) / r^2)  quad "if" r > N / 2
        x = x_b + 1 / n sum_(j=1)^n A_j abs(p_j - x_(b, j))  quad "otherwise"
    $$

    The guards are a random fifth, whose trials replace those above:

    $$
        x = g + beta abs(p - g)  quad "if" f(p) > f(g)
        x = p + K abs(p - x_w) / (f(p) - f_w + epsilon)  quad "otherwise"
    $$

    Each sparrow draws one $alpha$ uniform on $(0, 1]$, one normal $Z$ and one $K$ uniform on
    $[-1, 1)$. $beta$ is normal, and drawn for each coordinate. A trial replaces $p$ when it is
    strictly better. Evaluations per step: $N$ plus the number of guards, in three batches.

    Xue and Shen, "A novel swarm intelligence optimization approach: sparrow search algorithm",
    Systems Science & Control Engineering 8 (2020), 22-34, as restated by Tang et al. (2021).

    The rule draws sparrows to the origin and to the diagonal where all coordinates are equal, so it
    does unduly well on test functions whose optimum is there.

    Departures and guesses:
        - The published equations have no personal bests. The authors' code keeps them, and so do
          we.
        - Their code always has 20 guards. We take a share of $N$, and keep at least one sparrow in
          each group.
        - $epsilon$ is the smallest normal floating-point number, and the followers' exponent is
          limited so that it cannot overflow.

    Attributes:
        safety_threshold: $S$.
        producer_share, guard_share: the sizes of those groups, as shares of $N$.
        single_batch: follow $g$ in place of $x_b$, so that a step is one batch of $N$ evaluations.
            Not in the paper.
    """

    safety_threshold: float = coefficient(default=0.8, low=0, high=1)
    producer_share: float = coefficient(default=0.2, low=0, high=1, fixed=True)
    guard_share: float = coefficient(default=0.2, low=0, high=1, fixed=True)
    single_batch: bool = static(default=False)

    def _count(self, share: float) -> int:
        return max(round_half_up(share * self.pop_size), 1)

    def evals_per_step(self, dim: int) -> int:
        return self.pop_size + (0 if self.single_batch else self._count(self.guard_share))

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=Flock(state.population))

    def advance(self, state: State, problem: Task) -> State:
        order = state.order(state.population)
        memories, latest = state.population[order], state.memory.latest[order]
        p, worst = memories.x, latest.x[-1]
        (values,) = state.fitness(memories)
        split = min(self._count(self.producer_share), self.pop_size - 1)

        guard_count = self._count(self.guard_share)
        lottery = (state.random.uniform("guards", values.shape),)
        guards, ticket = sorting.order(lottery)[:guard_count], sorting.ranks(lottery)
        on_guard, post = ticket < guard_count, jnp.minimum(ticket, guard_count - 1)
        beta, stride, trend = self._guard_factors(state, values, (guard_count, problem.dim))
        fleeing = _flee(p, values, worst, guards, beta, stride)
        producing = self._produce(state, p[:split], p[0])

        if self.single_batch:
            moves = jnp.concatenate([producing, _follow(state, p, split, p[0], worst)])
            moves = jnp.where(on_guard[:, None], take(fleeing, post), moves)
            state, trials = evaluate(state, problem, moves)
        else:
            state, producers = evaluate(state, problem, producing)
            guide = state.best_of(producers.join(latest[split:])).x
            state, followers = evaluate(state, problem, _follow(state, p, split, guide, worst))
            state, watchers = evaluate(state, problem, fleeing)
            trials = watchers[post].where(on_guard, producers.join(followers))
        memories = trials.where(state.better(trials, memories), memories)
        return state.replace(population=memories, memory=Flock(trials, trend))

    def _alarm(self, state: State) -> Array:
        return state.random.uniform("alarm")

    def _forage(self, state: State, p: Array, best: Array) -> Array:
        """The producers' move when there is no alarm."""
        alpha = 1 - state.random.uniform("shrink", (len(p), 1))
        return p * jnp.exp(-_ranks(0, len(p)) / (alpha * jnp.maximum(state.horizon, 1)))

    def _produce(self, state: State, p: Array, best: Array) -> Array:
        startled = p + state.random.normal("startle", (len(p), 1))
        safe = self._alarm(state) < self.safety_threshold
        return jnp.where(safe, self._forage(state, p, best), startled)

    def _guard_factors(
        self, state: State, values: Array, shape: tuple[int, int]
    ) -> tuple[Array, Array, Any]:
        """beta, K, and what to remember for the next step."""
        stride = 2 * state.random.uniform("stride", (shape[0], 1)) - 1
        return state.random.normal("beta", shape), stride, None


def _ranks(start: int, stop: int) -> Array:
    return jnp.arange(start + 1, stop + 1, dtype=float)[:, None]


def _follow(state: State, p: Array, split: int, guide: Array, worst: Array) -> Array:
    middle = max(len(p) // 2, split)
    near, far = p[split:middle], p[middle:]
    signs = jnp.where(state.random.uniform("signs", near.shape) < 0.5, -1, 1)
    joining = guide + jnp.mean(signs * jnp.abs(near - guide), axis=1, keepdims=True)
    cap = 700 if p.dtype == np.float64 else 80
    exponent = jnp.minimum((worst - far) / _ranks(middle, len(p)) ** 2, cap)
    starving = state.random.normal("starve", (len(far), 1)) * jnp.exp(exponent)
    return jnp.concatenate([joining, starving])


def _flee(
    p: Array, values: Array, worst: Array, guards: Array, beta: Array, stride: Array
) -> Array:
    own, value = take(p, guards), take(values, guards)[:, None]
    gap, reach = value - values[-1], stride * jnp.abs(own - worst)
    # Where the gap is 0 the divisor is eps alone. The move is then clipped to a bound, so its
    # derivative is 0, and computing it would overflow.
    leap = lax.stop_gradient(reach) / jnp.finfo(p.dtype).tiny
    away = own + divide(reach, gap, otherwise=leap)
    return jnp.where(value > values[0], p[0] + beta * jnp.abs(own - p[0]), away)
