"""Particle swarm optimization."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.kit import (
    Algorithm,
    Members,
    State,
    Task,
    coefficient,
    evaluate,
    named,
    scheduled,
)


class Swarm(NamedTuple):
    personal_best: Members
    velocity: Array


class PSO(Algorithm):
    """Global-best particle swarm optimization with a falling inertia.

    Let $p$ be a particle's personal best, and $g$ the best point. At step $t$ of $T$, with fresh
    uniform numbers $U_1$ and $U_2$ for each coordinate:

    $$
        w = w_0 + (w_1 - w_0) t / T
        v <- w v + c_1 U_1 (p - x) + c_2 U_2 (g - x),  quad  x <- x + v
    $$

    Velocities start at zero, and $g$ is updated once a step. Evaluations per step: $N$.

    Kennedy and Eberhart, "Particle swarm optimization" (1995), with Shi and Eberhart's inertia
    weight (1998). The defaults are those of the baseline in Dehghani et al. (2017).

    Departures and guesses:
        - Dehghani et al. print an inertia of 9.0 to 2.0, which we read as 0.9 to 0.2.
        - Their equation suggests one random number per particle, with which the search stalls; we
          draw one per coordinate.
        - They state no rule for bounds and no speed limit.

    Attributes:
        inertia: $w_0$, or an optax schedule for $w$.
        final_inertia: $w_1$.
        cognitive, social: $c_1$ and $c_2$.
        repair: what becomes of a coordinate that leaves the box: "redraw" it uniformly, as GSA
            does, or "clip" it. Clipping needs a speed limit, or `wall="stop"`, to work well.
        max_speed: a limit on each velocity, as a share of the box's width; None for no limit.
        speed_limit: the same in the variables' own units. If both are given, both hold.
        wall: what becomes of a velocity whose coordinate leaves the box: "keep" it, "stop" it, or
            "reverse" it.
    """

    inertia: Any = scheduled(default=0.9)
    final_inertia: float = coefficient(default=0.2)
    cognitive: float = coefficient(default=2.0, low=0)
    social: float = coefficient(default=2.0, low=0)
    repair: str = named(default="redraw", among=("redraw", "clip"))
    max_speed: float | None = coefficient(default=None, low=0)
    speed_limit: float | None = coefficient(default=None, low=0)
    wall: str = named(default="keep", among=("keep", "stop", "reverse"))

    def start(self, state: State, problem: Task) -> State:
        return state.replace(memory=Swarm(state.population, jnp.zeros_like(state.population.x)))

    def advance(self, state: State, problem: Task) -> State:
        x, (personal_best, velocity), box = state.population.x, state.memory, problem.box
        own, shared = state.random.uniform_pair("pull", x.shape)
        velocity = (
            self._inertia(state) * velocity
            + self.cognitive * own * (personal_best.x - x)
            + self.social * shared * (state.leader.x - x)
        )
        if self.max_speed is not None:
            velocity = jnp.clip(velocity, -self.max_speed * box.width, self.max_speed * box.width)
        if self.speed_limit is not None:
            velocity = jnp.clip(velocity, -self.speed_limit, self.speed_limit)
        x = x + velocity
        if self.wall != "keep":
            outside = (x < box.lower) | (x > box.upper)
            velocity = jnp.where(outside, 0 if self.wall == "stop" else -velocity, velocity)
        if self.repair == "redraw":
            x = box.redraw_outside(x, state.random.uniform("redraw", x.shape))
        state, moved = evaluate(state, problem, x)
        personal_best = moved.where(state.better(moved, personal_best), personal_best)
        return state.replace(population=moved, memory=Swarm(personal_best, velocity))

    def _inertia(self, state: State) -> Array:
        if callable(self.inertia):
            return state.scheduled(self.inertia)
        return self.inertia + (self.final_inertia - self.inertia) * state.progress
