"""CMA-ES with restarts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.algorithms.operators.gaussian import (
    HOPELESS,
    TOLERANCE,
    Gaussian,
    default_pop_size,
    fold,
    most_stale_steps,
)
from jaxopt_swarm.algorithms.operators.loops import Block, Score, evaluate_blocks
from jaxopt_swarm.kit import Algorithm, Members, State, Task, coefficient, static, whole_number

_DEFAULT_GROWTH = 16
_FLAT_STEPS = 10


class Descent(NamedTuple):
    """One run of the strategy, from a start to a restart."""

    gaussian: Gaussian
    size: Array  # lambda
    record: Members  # the best median of a generation
    stale_steps: Array  # since that record
    flat_steps: Array
    over: Array


class CMAES(Algorithm):
    """The covariance matrix adaptation evolution strategy, with the active update and restarts.

    Each step samples $lambda$ points $x_i = m + sigma y_i$, where $y_i$ is normal with covariance
    $C$. By rank, the better half get positive weights $w_i$ and the worse half negative ones:

    $$
        m <- m + sigma sum_(w_i > 0) w_i y_i
        C <- (1 - c_1 - c_mu sum_i w_i) C + c_1 p_c p_c^top + c_mu sum_i w'_i y_i y_i^top
        sigma <- sigma exp(c_sigma / d_sigma (norm(p_sigma) / chi_n - 1))
    $$

    In $n$ dimensions, $chi_n$ is the mean length of a standard normal vector. $w'_i$ is $w_i$,
    multiplied by $n / (y_i^top C^(-1) y_i)$ if it is negative. The evolution paths $p_c$ and
    $p_sigma$ are fading sums of the mean's steps. They and the constants are those of Hansen's
    tutorial, as is its small correction to $C$ while $p_sigma$ is long.

    The mean starts at the best of the first population. Every coordinate is measured in units of
    its range. When the search converges or stalls, it restarts at a random point with twice the
    population, up to `max_pop_size`. Evaluations per step: the current $lambda$.

    Hansen, "The CMA evolution strategy: a tutorial" (2016), arXiv:1604.00772. The restarts are
    those of Auger and Hansen's IPOP-CMA-ES (2005).

    Departures and guesses:
        - $C$ is kept as its Cholesky factor, which replaces the symmetric square root in sampling
          and in $p_sigma$ (Krause, Arbones and Igel, 2016). No eigendecomposition is needed.
        - Samples are mapped smoothly into the box by Hansen's boundary transformation. It bends
          over 5% of the range at each bound $b$, where pycma's bends over $max(1, abs(b)) / 20$.
        - No standard deviation exceeds a third of its range, and $sigma$ grows by at most a factor
          $e$ in a step.
        - The rules for a restart are simpler than the tutorial's. One is that all standard
          deviations are below $10^(-12)$ of the ranges, or below rounding error. Another is that
          for ten steps the values are nearly equal, or vary by under a thousandth of their gap to
          the best so far. The last is that their median has not improved for
          $3 (20 + 30 n / lambda)$ steps.
        - Integer variables get no special care, and can stop changing early.

    Attributes:
        pop_size: the first $lambda$; by default $4 + floor(3 ln n)$.
        max_pop_size: the last $lambda$. By default 16 times the first, or `pop_size` if that is
            set. On an accelerator, every step does the arithmetic for this many points.
        sigma0: the first standard deviation, as a share of each range.
        restarts: False turns restarts off.
    """

    pop_size: Any = static(default=None)
    max_pop_size: int | None = static(default=None)
    sigma0: float = coefficient(default=0.2, low=1e-12)
    restarts: bool = static(default=True)

    min_pop_size = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_pop_size is not None:
            self._set(
                max_pop_size=whole_number("max_pop_size", self.max_pop_size, self.pop_size or 4)
            )

    def population_size(self, dim: int) -> int:
        return self.pop_size or min(default_pop_size(dim), self.max_pop_size or 1000)

    def evals_per_step(self, dim: int) -> int:
        grows = self.restarts and self.pop_size is None
        return self.max_pop_size or self.population_size(dim) * (_DEFAULT_GROWTH if grows else 1)

    def _min_evals_per_step(self, dim: int) -> int:
        return self.population_size(dim)

    def start(self, state: State, problem: Task) -> State:
        size, index = len(state.population.x), jnp.arange(self.evals_per_step(problem.dim))
        state = state.replace(population=state.population[index % size].keep(index < size))
        return state.replace(memory=new_descent(state, state.leader.x, self.sigma0, size))

    def advance(self, state: State, problem: Task) -> State:
        descent, box, shape = state.memory, problem.box, state.population.x.shape
        live = descent.size if shape[0] > self.population_size(problem.dim) else None

        def sample(block: Block, score: Score) -> tuple[Members, Array]:
            z = state.random.from_row(block.start).normal("z", (block.size, shape[1]))
            return score(fold(box, descent.gaussian.sample(z, box.width))), z

        old = state.population.keep(jnp.zeros(shape[0], bool)), None
        state, (members, z) = evaluate_blocks(state, problem, live, sample, into=old)
        state, ranks = state.replace(population=members), state.ranks(members, live)
        gaussian = descent.gaussian.updated(z, ranks, live, box.width)
        sound = gaussian.is_sound()
        descent = descent._replace(gaussian=_where(sound, gaussian, descent.gaussian))
        descent = _with_stopping_rules(state, descent, ranks, box.width)
        descent = descent._replace(over=descent.over | ~sound)
        if self.restarts:
            mean = box.at(state.random.uniform("restart", shape[1:]))
            size = jnp.minimum(2 * descent.size, shape[0])
            descent = _where(descent.over, new_descent(state, mean, self.sigma0, size), descent)
        return state.replace(memory=descent)


def new_descent(state: State, mean: Array, sigma: Array | float, size: Array | int) -> Descent:
    zero, no = jnp.zeros((), np.int32), jnp.zeros((), bool)
    return Descent(Gaussian.fresh(mean, sigma), zero + size, state.leader.keep(no), zero, zero, no)


def _with_stopping_rules(state: State, descent: Descent, ranks: Array, width: Array) -> Descent:
    """Update the descent's counters, and decide whether it is over."""
    members, gaussian, n = state.population, descent.gaussian, len(width)
    eps = float(np.finfo(width.dtype).eps)
    middle = jnp.argmax(ranks == descent.size // 2)
    values, best = state.fitness(members, state.leader)
    lowest = values.min()
    spread = jnp.max(jnp.where(ranks < (3 * descent.size + 3) // 4, values, lowest)) - lowest
    flat = spread <= max(TOLERANCE, 2 * eps) * jnp.abs(lowest) + HOPELESS * (lowest - best)
    improved = state.better(members[middle], descent.record)
    stale_steps = jnp.where(improved, 0, descent.stale_steps + 1)
    flat_steps = jnp.where(flat, descent.flat_steps + 1, 0)
    resolution = jnp.maximum(TOLERANCE * width, eps / 4 * jnp.abs(gaussian.mean))
    return descent._replace(
        record=members[middle].where(improved, descent.record),
        stale_steps=stale_steps,
        flat_steps=flat_steps,
        over=jnp.all(gaussian.deviations * width <= resolution)
        | (flat_steps >= _FLAT_STEPS)
        | (stale_steps > most_stale_steps(n, descent.size)),
    )


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
