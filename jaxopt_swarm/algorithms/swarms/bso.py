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
    """Beetle swarm: particle swarm in which each beetle also probes along its velocity.

    With u = t / T, personal bests p, the best of them g, a stride d and two U per beetle:

        e = d v / (2 antenna_ratio),  b = d v sign(f(x + e) - f(x - e))
        w = inertia + (final_inertia - inertia) u,  c = 1.2 cos(pi t) / T
        v = w v + (cognitive + c) U (p - x) + (social - c) U (g - x), within +- max_speed
        x = x + velocity_share v + (1 - velocity_share) b
        d = d late_decay (decay / late_decay)^(1 / (1 + 10 u))

    Velocities start uniform within +- 1/2. Evaluations per step: 3N, in two batches.

    Wang, Yang and Liu, "Beetle swarm optimization algorithm: theory and application", Filomat 34
    (2020), 5121-5137. The rule and defaults are those of `BSOoptim` in the R package rBAS, which
    cites the paper's preprint. They were not checked against the paper's text.

    Departures and guesses:
        - We keep three oddities of rBAS. b points to the worse antenna. c only alternates in sign,
          since t is a whole number. And speeds are in the problem's own units, so scale `max_speed`
          with the box.
        - All beetles move at once; the package updates g after each.
        - Antennae are clipped. They count towards the best point reported, but not towards g.
        - The package starts g at the worst beetle, and we at the best. Its default population is
          10 + 2 sqrt(dim).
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
