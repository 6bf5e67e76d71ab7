"""The Special Forces Algorithm."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.kit import (
    Algorithm,
    State,
    Task,
    coefficient,
    cos_2pi,
    divide,
    evaluate,
    norm,
    static,
    take,
)


class SFA(Algorithm):
    """The Special Forces Algorithm: members search widely, then raid, then surround the best point.

    Let $g$ be the best point, $x_min$ the lower bounds and $R$ the box's widths. At step $t$ of
    $T$, with $u = t / T$, each member first probes at $x + k (x_min + (1 - u) R) e$, where $e$ is a
    random unit vector. Probes only update $g$.

    The step then draws a uniform $U$ for its "instruction" $I = (1 - 0.15 U) (1 - u)$. Each member
    draws a uniform $r$ and a sign $s$:

    - If $I >= tau_1$, it raids when $r < 1/2$, and otherwise moves to $r (g - x) + s (1 - r) R$.
    - If $tau_2 < I < tau_1$, it raids when $r >= 1/2$, and otherwise moves to $I (g - x) + 0.1 x$.
    - If $I <= tau_2$, it moves to $g + delta abs(g - m)$, where $m$ is the mean position and
      $delta$ is uniform on $[-1, 1)$ for each coordinate.

    In a raid, a member loses contact with each other member with probability $p_0 cos(pi u / 2)$.
    It moves towards $a$, the best one still in contact, which may be itself:

    $$
        w = 0.75 - 0.55 arctan(u^(2 pi))
        x <- x + w abs(f(x)) / (abs(f(x)) + abs(f(a))) (a - x)
    $$

    Every move is kept. Evaluations per step: $2 N$.

    Zhang, Pan, Li and Wang, "Special Forces Algorithm: a novel meta-heuristic method for global
    optimization", Mathematics and Computers in Simulation 213 (2023), 394-417.

    The rule draws members to the origin and to the diagonal where all coordinates are equal, so it
    does unduly well on test functions whose optimum is there.

    Departures and guesses:
        - The paper says only that $0 < k < 0.5$; 0.25 is our choice.
        - The paper has no formula for what a loss of contact does. The rule above is our reading of
          its description in words.
        - We add the absolute values in the raid. Without them it divides by zero when
          $f(x) = -f(a)$.
        - Clipping to the box is our choice.

    Attributes:
        tv1, tv2: the thresholds $tau_1$ and $tau_2$.
        p0: $p_0$, the first probability of losing contact.
        k: $k$, which scales the probes' distance.
        repaired_radius: probe at $x + k (1 - u) R e$. The paper's distance depends on where the box
            lies, and on a symmetric box it vanishes at mid-run and grows again. Not in the paper.
    """

    tv1: float = coefficient(default=0.5, low=0, high=1)
    tv2: float = coefficient(default=0.3, low=0, high=1)
    p0: float = coefficient(default=0.25, low=0, high=1)
    k: float = coefficient(default=0.25, low=0)
    repaired_radius: bool = static(default=False)

    def evals_per_step(self, dim: int) -> int:
        return 2 * self.pop_size

    def advance(self, state: State, problem: Task) -> State:
        random, u, x, box = state.random, state.progress, state.population.x, problem.box
        radius = self.k * ((1 - u) * box.width + (0 if self.repaired_radius else box.lower))
        heading = random.normal("heading", x.shape)
        state, _ = evaluate(
            state, problem, x + radius * heading * divide(1, norm(heading))[:, None]
        )

        best = state.leader.x
        instruction = (1 - 0.15 * random.uniform("instruction")) * (1 - u)
        r, coin = random.uniform("r, sign", (2, len(x), 1))
        raid = self._raid(state)
        search = r * (best - x) + jnp.where(coin < 0.5, -1, 1) * (1 - r) * box.width
        exploring = jnp.where(r >= 0.5, search, raid)
        closing = jnp.where(r >= 0.5, raid, instruction * (best - x) + 0.1 * x)
        scatter = 2 * random.uniform("arrest", x.shape) - 1
        arresting = best + scatter * jnp.abs(best - x.mean(axis=0))
        moves = jnp.where(
            instruction >= self.tv1,
            exploring,
            jnp.where(instruction > self.tv2, closing, arresting),
        )
        state, moved = evaluate(state, problem, moves)
        return state.replace(population=moved)

    def _raid(self, state: State) -> Array:
        members, u = state.population, state.progress
        # Going down the ranking, the number of members out of contact before the first one in
        # contact has a geometric distribution. So each member needs one draw and not N.
        p_lost = jnp.clip(self.p0 * cos_2pi(u / 4), 1e-30, 1 - 1e-7)
        skipped = jnp.log(1 - state.random.uniform("contact", (len(members.x),))) / jnp.log(p_lost)
        place = jnp.minimum(lax.stop_gradient(skipped), state.ranks(members)).astype(np.int32)
        aim = take(state.order(members), place)
        size = jnp.abs(*state.fitness(members))
        share = divide(size, size + take(size, aim), otherwise=0.5)
        weight = 0.75 - 0.55 * jnp.arctan(u ** (2 * math.pi))
        return members.x + (weight * share)[:, None] * (take(members.x, aim) - members.x)
