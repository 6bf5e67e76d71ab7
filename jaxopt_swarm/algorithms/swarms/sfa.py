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
    """Special Forces: probes, then a search, a raid or an arrest as an instruction decays.

    With u = t / T, the best point g and the box's widths R, each member first probes at
    x + c n, where n is a random unit vector and c = k (lower + (1 - u) R). Probes only update g.
    Then, with one I = (1 - 0.15 U)(1 - u) for the step, and one r = U and sign s per member:

        I >= tv1         r >= 1/2: x = r (g - x) + s (1 - r) R;  otherwise raid
        tv2 < I < tv1    r >= 1/2: raid;  otherwise x = I (g - x) + 0.1 x
        I <= tv2         x = g + uniform(-1, 1) |g - mean(x)|, per coordinate

        raid: each other member is out of contact with probability p0 cos(pi u / 2), and the aim
              is the best one in contact, oneself included
              w = 0.75 - 0.55 arctan(u^(2 pi))
              x = x + w |f| / (|f| + |f_aim|) (x_aim - x)

    There is no selection. Evaluations per step: 2N.

    Zhang, Pan, Li and Wang, "Special Forces Algorithm: a novel meta-heuristic method for global
    optimization", Mathematics and Computers in Simulation 213 (2023), 394-417.

    The rule draws members to the origin and to the diagonal where all coordinates are equal, so
    centred test functions flatter it.

    Departures and guesses:
        - The paper gives only 0 < k < 0.5; 0.25 is ours.
        - The paper describes the loss of contact only in words. Our rule for it is a reading of
          that description.
        - We add the absolute values in the raid. Without them it divides by zero when f = -f_aim.
        - Clipping is our choice.

    Attributes:
        repaired_radius: use c = k (1 - u) R. The printed radius depends on where the box lies,
            and on a symmetric box it vanishes at mid-run and grows again. Not in the paper.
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
