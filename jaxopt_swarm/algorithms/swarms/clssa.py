"""Chaotic Sparrow Search with a logarithmic spiral and adaptive steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.operators.draws import MAPS, orbit
from jaxopt_swarm.algorithms.swarms.sparrow import Flock, Sparrow
from jaxopt_swarm.kit import State, Task, as_float, chaotic, coefficient, cos_2pi, named, static

_ELITE_SHARE = 0.35


class CLSSA(Sparrow):
    """Chaotic Sparrow Search with a spiral and adaptive steps. A partial reconstruction.

    It changes `Sparrow` in three places, each of which can be switched off. At step $t$ of $T$,
    with $u = t / T$, a uniform $U$, and the other symbols as there:

    - `chaos`: the alarm $R_2$ is the $t$-th value of a chaotic map.
    - `spiral`: when there is no alarm, a producer moves with probability 1/2 to
      $g + abs(p - g) e^(b (1 - 2 u)) cos(2 pi U)$.
    - `adaptive_step`: the guards' $beta$ is Cauchy if the mean value of the best 35% of the
      personal bests fell in the last step, and normal otherwise. Their $K$ is
      $(2 U - 1) sqrt(1 - u)$.

    Evaluations per step: as for `Sparrow`.

    Tang, Zhou, Han and Xie, "A chaos sparrow search algorithm with logarithmic spiral and adaptive
    step for engineering problems", Computer Modeling in Engineering & Sciences (2021),
    doi:10.32604/cmes.2021.017310. It is reconstructed from the paper's prose, without equations 4,
    5 and 8, the pseudo-code, the tables or any other implementation.

    Departures and guesses:
        - We assume one step of the map for each step of the search. Maps that can be negative are
          rescaled to $[0, 1]$. The sequence repeats after 20,000 steps.
        - The maps are the customary ones, not checked against the paper's table.
        - The spiral's centre $g$, and its one angle for each producer, are guesses.
        - Cauchy steps need the mean value to fall strictly, which is a guess. Personal bests never
          get worse, so otherwise the steps would always be Cauchy.
        - The decay of $K$ is a guess; the paper says only that steps shrink.

    Attributes:
        chaos: "chebyshev", "circle", "gauss", "iterative", "logistic", "piecewise", "sine",
            "singer", "sinusoidal" or "tent"; None for a uniform alarm.
        chaos_start: the map's first value. By default 0.7, or 0.37 for "gauss" and "tent".
        spiral_shape: $b$.
    """

    chaos: str | None = named(default="iterative", among=(*MAPS, None))
    chaos_start: float | None = coefficient(default=None, low=-1, high=1, fixed=True)
    spiral: bool = static(default=True)
    spiral_shape: float = coefficient(default=1.0)
    adaptive_step: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chaos is not None:
            orbit(self.chaos, self.chaos_start, "chaos_start")

    def start(self, state: State, problem: Task) -> State:
        trend = as_float(jnp.inf) if self.adaptive_step else None
        return state.replace(memory=Flock(state.population, trend))

    def _alarm(self, state: State) -> Array:
        if self.chaos is None:
            return super()._alarm(state)
        return chaotic(self.chaos, state.step - 1, self.chaos_start)

    def _forage(self, state: State, p: Array, best: Array) -> Array:
        shrunk = super()._forage(state, p, best)
        if not self.spiral:
            return shrunk
        coin, angle = state.random.uniform("spiral", (2, len(p), 1))
        turn = jnp.exp(self.spiral_shape * (1 - 2 * state.progress)) * cos_2pi(angle)
        return jnp.where(coin < 0.5, shrunk, best + jnp.abs(p - best) * turn)

    def _guard_factors(
        self, state: State, values: Array, shape: tuple[int, int]
    ) -> tuple[Array, Array, Any]:
        beta, stride, _ = super()._guard_factors(state, values, shape)
        if not self.adaptive_step:
            return beta, stride, None
        elite = self._count(_ELITE_SHARE)
        trend = jnp.sum(values[:elite] / elite)
        beta = jnp.where(trend < state.memory.trend, state.random.cauchy("leap", shape), beta)
        return beta, stride * jnp.sqrt(1 - state.progress), trend
