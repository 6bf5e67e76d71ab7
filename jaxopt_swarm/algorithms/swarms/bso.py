"""Beetle swarm optimization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.kit import Algorithm, Members, State, Task, as_float, coefficient, evaluate


class Beetles(NamedTuple):
    personal_best: Members
    velocity: Array
    stride: Array


class BSO(Algorithm):
    """Beetle swarm optimization: a particle swarm whose members also probe along their velocity.

    Let $p$ be a beetle's personal best, $g$ the best of those, and $s$ the stride. At step $t$ of
    $T$, with $u = t / T$ and two uniform numbers $U_1$ and $U_2$ for each beetle:

    $$
        e = (s v) / (2 r),  quad  b = s v op("sign")(f(x + e) - f(x - e))
        w = w_0 + (w_1 - w_0) u,  quad  c = (1.2 cos(pi t)) / T
        v <- w v + (c_1 + c) U_1 (p - x) + (c_2 - c) U_2 (g - x)
        x <- x + lambda v + (1 - lambda) b
        k = 1 / (1 + 10 u),  quad  s <- s eta_0^k eta_1^(1 - k)
    $$

    The probes $x + e$ and $x - e$ are called antennae. Velocities start uniform on $[-1/2, 1/2)$.
    Evaluations per step: $3 N$, in two batches.

    Wang, Yang and Liu, "Beetle swarm optimization algorithm: theory and application" (2018),
    arXiv:1808.00206, later published in Filomat 34, 5121-5137. The rule and defaults are those of
    `BSOoptim` in the R package rBAS, which cites that preprint. They were not checked against the
    paper's text.

    Departures and guesses:
        - We keep three oddities of rBAS. $b$ points to the worse antenna. $c$ only alternates in
          sign, since $t$ is a whole number. And speeds are in the problem's own units, so scale
          `max_speed` with the box.
        - All beetles move at once; rBAS updates $g$ after each.
        - Antennae are clipped to the box. One can be the best point reported, but never becomes
          $g$.
        - rBAS starts $g$ at the worst beetle, and we at the best. Its default population is
          $10 + 2 sqrt(n)$ in $n$ dimensions.

    Attributes:
        inertia, final_inertia: $w_0$ and $w_1$.
        cognitive, social: $c_1$ and $c_2$.
        max_speed: the limit on each coordinate of $v$, applied before the move.
        velocity_share: $lambda$.
        stride: the first $s$.
        decay, late_decay: $eta_0$ and $eta_1$.
        antenna_ratio: $r$.
    """

    inertia: float = coefficient(default=0.9)
    final_inertia: float = coefficient(default=0.4)
    cognitive: float = coefficient(default=1.3, low=0)
    social: float = coefficient(default=2.0, low=0)
    max_speed: float = coefficient(default=5.12, low=0)
    velocity_share: float = coefficient(default=0.4, low=0, high=1)
    stride: float = coefficient(default=10.0, low=0)
    decay: float = coefficient(default=0.9, low=0, high=1)
    late_decay: float = coefficient(default=0.4, low=0, high=1)
    antenna_ratio: float = coefficient(default=8.0, low=0.01)

    def evals_per_step(self, dim: int) -> int:
        return 3 * self.pop_size

    def start(self, state: State, problem: Task) -> State:
        velocity = state.random.uniform("velocity", state.population.x.shape) - 0.5
        return state.replace(memory=Beetles(state.population, velocity, as_float(self.stride)))

    def advance(self, state: State, problem: Task) -> State:
        u, x, (personal_best, velocity, stride) = state.progress, state.population.x, state.memory
        antenna = stride / (2 * self.antenna_ratio) * velocity
        state, probes = evaluate(state, problem, jnp.concatenate([x + antenna, x - antenna]))
        ahead, behind = probes[: len(x)], probes[len(x) :]
        sign = as_float(state.better(behind, ahead)) - as_float(state.better(ahead, behind))
        sensed = stride * sign[:, None] * velocity

        horizon = jnp.maximum(state.horizon, 1)
        wobble = jnp.where(jnp.minimum(state.step, horizon) % 2, -1.2, 1.2) / as_float(horizon)
        own, shared = state.random.uniform("pull", (2, len(x), 1))
        velocity = (
            (self.inertia + (self.final_inertia - self.inertia) * u) * velocity
            + (self.cognitive + wobble) * own * (personal_best.x - x)
            + (self.social - wobble) * shared * (state.best_of(personal_best).x - x)
        )
        velocity = jnp.clip(velocity, -self.max_speed, self.max_speed)
        x = x + self.velocity_share * velocity + (1 - self.velocity_share) * sensed
        state, moved = evaluate(state, problem, x)

        personal_best = moved.where(state.better(moved, personal_best), personal_best)
        early = 1 / (1 + 10 * u)
        shrink = self.decay**early * self.late_decay ** (1 - early)
        stride *= jnp.where(state.step < horizon, shrink, 1)
        return state.replace(population=moved, memory=Beetles(personal_best, velocity, stride))
