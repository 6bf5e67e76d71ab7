"""Krill Herd."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.operators.loops import in_groups, sum_pulls
from jaxopt_swarm.kit import (
    Algorithm,
    Members,
    State,
    Task,
    as_float,
    coefficient,
    distances,
    divide,
    evaluate,
    named,
    norm,
    static,
    take,
)

_EPS = 1e-6
# The limit on h. When the herd's values are nearly equal and the food's is far worse, h overflows.
_LARGEST_H = 1e15


class Herd(NamedTuple):
    personal_best: Members
    induced: Array
    foraging: Array


class KrillHerd(Algorithm):
    """Krill Herd: motion induced by neighbours, foraging and diffusion, with genetic operators.

    Krill $i$ has the value $K_i$ and the personal best $p_i$. Its neighbours are those nearer than
    a fifth of its mean distance to the herd. $g$ is the best point, and the food $z$ is the mean of
    the positions, weighted by $1 / K_i$. It is pulled towards a point $y$ by

    $$
        P_i (y) = h_i (y) (y - x_i) / (norm(y - x_i) + 10^(-6))
        h_i (y) = (K_i - f(y)) / (K_max - f(g))
    $$

    At step $t$ of $T$, with $u = t / T$, the inertia $w = 0.1 + 0.8 (1 - u)$, a uniform $U$ for
    each krill, and $delta$ uniform on $[-1, 1)$ for each coordinate:

    $$
        M_i <- w M_i + N_max (2 (U + u) P_i (g) + sum_("neighbours" j) P_i (x_j))
        F_i <- w F_i + V_f (2 (1 - u) P_i (z) + P_i (p_i))
        x_i <- x'_i + C_t R (M_i + F_i + D_max (1 - u) delta)
    $$

    $R$ is the sum of the box's widths, and $x'_i$ is $x_i$ after the variant's operators:

    - Crossover (variants II and IV) copies each coordinate from one random krill, with probability
      $0.2 h_i (g)$.
    - Mutation (III and IV) then replaces each coordinate, with probability $0.05 / h_i (g)$, by
      that of $g + U' (a - b)$. Here $a$ and $b$ are random krill, and $U'$ is uniform.

    Evaluations per step: $N + 1$.

    Gandomi and Alavi, "An introduction of Krill Herd algorithm for engineering optimization",
    Journal of Civil Engineering and Management (2013), after their paper of 2012.

    Departures and guesses:
        - The authors' code differs from their paper in many places. We follow the paper, and take
          from the code only what the paper omits: the inertia, $f(g)$ in $h$, and crossover before
          the move.
        - $h$ is 0 when $K_max = f(g)$, and at most $10^15$ in size.
        - The weights $1 / K_i$ need positive values. When $K_min <= 0$, the weights are
          $1 / (0.1 + (K_i - K_min) / (K_max - K_min))$.
        - The food never becomes $g$, though it can be the best point reported.
        - The mutation operator and the variants' numbers are attributed to the 2012 paper, and were
          not checked against it.
        - All krill move at once, and clipping to the box is our choice.

    Attributes:
        variant: "I", "II", "III" or "IV"; 1 to 4 mean the same.
        induced_speed, foraging_speed, diffusion_speed: $N_max$, $V_f$ and $D_max$.
        time_scale: $C_t$.
        time_step: whether $R$ is the "sum" of the widths, as in the paper, or their "mean", as in
            the code. The sum grows with the dimension, and makes the steps too long in 30.
        scale_box: search as if every range were $[0, 1]$. Not in the paper.
    """

    pop_size: int = static(default=25)
    variant: str | int = named(
        default="II",
        among=("I", "II", "III", "IV"),
        aliases={"1": "I", "2": "II", "3": "III", "4": "IV"},
    )
    induced_speed: float = coefficient(default=0.01, low=0)
    foraging_speed: float = coefficient(default=0.02, low=0)
    diffusion_speed: float = coefficient(default=0.005, low=0)
    time_scale: float = coefficient(default=0.5, low=0)
    time_step: str = named(default="sum", among=("sum", "mean"))
    scale_box: bool = static(default=False)

    def evals_per_step(self, dim: int) -> int:
        return self.pop_size + 1

    def start(self, state: State, problem: Task) -> State:
        rest = jnp.zeros_like(state.population.x)
        return state.replace(memory=Herd(state.population, rest, rest))

    def advance(self, state: State, problem: Task) -> State:
        krill, best, herd = state.population, state.leader, state.memory
        random, u, width = state.random, state.progress, problem.box.width
        state, food = evaluate(state, problem, _food(krill.x, *state.fitness(krill))[None])
        state = state.replace(leader=best)
        value, best_value, food_value, own_value = state.fitness(
            krill, best, food, herd.personal_best
        )
        spread = jnp.maximum(value.max() - best_value, 0)
        unit = jnp.where(width > 0, width, 1) if self.scale_box else as_float(1.0)
        x = krill.x / unit

        def h(other: Array, own: Array = value) -> Array:
            return jnp.clip(divide(own - other, spread), -_LARGEST_H, _LARGEST_H)

        def towards(target: Array, strength: Array) -> Array:
            offset = target / unit - x
            return (strength / (norm(offset) + _EPS))[:, None] * offset

        def from_neighbours(group: Array, values: Array) -> Array:
            distance = distances(x, group)
            near = distance < distance.sum(axis=0) / (5 * self.pop_size)
            attraction = h(value[:, None], values) / (distance + _EPS)
            return sum_pulls(jnp.multiply, jnp.where(near, attraction, 0), x, group)

        local = in_groups(from_neighbours, x, value)
        h_i = h(best_value)
        target = towards(best.x, 2 * (random.uniform("target", h_i.shape) + u) * h_i)
        to_food = towards(food.x, 2 * (1 - u) * h(food_value))
        to_own_best = towards(herd.personal_best.x, h(own_value))

        inertia = 0.1 + 0.8 * (1 - u)
        induced = inertia * herd.induced + self.induced_speed * (local + target)
        foraging = inertia * herd.foraging + self.foraging_speed * (to_food + to_own_best)
        jitter, crossover = random.uniform_pair("diffusion, crossover", x.shape)
        diffusion = self.diffusion_speed * (1 - u) * (2 * jitter - 1)
        span = jnp.sum(width / unit) if self.time_step == "sum" else jnp.mean(width / unit)
        move = self.time_scale * span * unit * (induced + foraging + diffusion)

        state, moved = evaluate(state, problem, self._breed(state, h_i, crossover) + move)
        personal_best = moved.where(state.better(moved, herd.personal_best), herd.personal_best)
        return state.replace(population=moved, memory=Herd(personal_best, induced, foraging))

    def _breed(self, state: State, h_i: Array, crossover: Array) -> Array:
        random, x, h_i = state.random, state.population.x, h_i[:, None]

        def anyone(name: str) -> Array:
            return take(x, random.integers(name, (len(x),), len(x)))

        y = x
        if self.variant in ("II", "IV"):
            y = jnp.where(crossover < 0.2 * h_i, anyone("donor"), y)
        if self.variant in ("III", "IV"):
            mutant = state.leader.x + random.uniform("reach", h_i.shape) * (
                anyone("p") - anyone("q")
            )
            y = jnp.where(random.uniform("mutation", x.shape) < divide(0.05, h_i), mutant, y)
        return y


def _food(x: Array, value: Array) -> Array:
    least = value.min()
    relative = divide(value - least, value.max() - least)
    # least / value is 1 / value up to a factor, and cannot overflow.
    weights = jnp.where(least > 0, divide(least, value), 1 / (0.1 + relative))
    return jnp.sum((weights / weights.sum())[:, None] * x, axis=0)
