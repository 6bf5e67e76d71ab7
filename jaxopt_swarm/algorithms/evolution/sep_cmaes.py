"""sep-CMA-ES."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.algorithms.operators.gaussian import (
    WIDEST,
    damping,
    default_pop_size,
    expected_length,
    fold,
    longest_steady_path,
    unfold,
)
from jaxopt_swarm.kit import (
    Algorithm,
    State,
    Task,
    as_float,
    coefficient,
    evaluate,
    norm,
    static,
    take,
)


class Diagonal(NamedTuple):
    mean: Array
    deviations: Array  # sigma sqrt(C), as shares of the ranges
    sigma_path: Array
    covariance_path: Array  # p_c, divided by sqrt(C)


class SepCMAES(Algorithm):
    """Separable CMA-ES: the covariance is diagonal, so time and memory are linear in the dimension.

    Each step samples $lambda$ points $m + sigma sqrt(C) z_i$, where $z_i$ is standard normal. The
    better half get weights $w_i$ by rank. Then, coordinate by coordinate for $m$ and $C$:

    $$
        m <- m + sigma sqrt(C) sum_i w_i z_i
        C <- (1 - c) C + c / mu_"eff" p_c^2 + c (1 - 1 / mu_"eff") C sum_i w_i z_i^2
        sigma <- sigma exp(c_sigma / d_sigma (norm(p_sigma) / chi_n - 1))
    $$

    Here $mu_"eff" = 1 / (sum_i w_i^2)$, and the other symbols are as in `CMAES`. In $n$ dimensions,
    the rate $c$ is $(n + 2) / 3$ times that for a full matrix. The mean starts at `x0`, or at its
    first point if it has several, or else at a random point. Evaluations per step: $lambda$.

    Ros and Hansen, "A simple modification in CMA-ES achieving linear time and space complexity",
    Parallel Problem Solving from Nature X (2008).

    Departures and guesses:
        - Like every algorithm here, it scores a first population. Those scores count only towards
          the best point reported.
        - Samples are mapped into the box as in `CMAES`. No standard deviation exceeds a third of
          its range, and $sigma$ grows by at most a factor $e$ in a step.
        - $c$ is at most 1. There are no restarts.

    Attributes:
        pop_size: $lambda$; by default $4 + floor(3 ln n)$.
        sigma0: the first standard deviation, as a share of each range: 0.01 on $[-5, 5]$ is a step
            of 0.1.
    """

    pop_size: Any = static(default=None)
    sigma0: float = coefficient(default=0.2, low=1e-12)

    min_pop_size = 4

    def population_size(self, dim: int) -> int:
        return self.pop_size or default_pop_size(dim)

    def start(self, state: State, problem: Task) -> State:
        mean = unfold(problem.box, state.population.x[0])
        zeros = jnp.zeros_like(mean)
        return state.replace(memory=Diagonal(mean, zeros + self.sigma0, zeros, zeros))

    def advance(self, state: State, problem: Task) -> State:
        (mean, deviations, sigma_path, path), (size, n) = state.memory, state.population.x.shape
        z, step = state.random.normal("z", (size, n)), deviations * problem.box.width
        state, members = evaluate(state, problem, fold(problem.box, mean + step * z))

        # These weights and rates are Ros and Hansen's, which differ from those of `CMAES`.
        by_rank = np.maximum(np.log((size // 2 + 1) / np.arange(1, size + 1)), 0)
        mu_eff = float(by_rank.sum() ** 2 / np.sum(by_rank**2))
        c_sigma, c_c = (mu_eff + 2) / (n + mu_eff + 3), 4 / (n + 4)
        d_sigma = float(damping(np, mu_eff, c_sigma, n))
        c_1, c_mu = (
            2 / (n + math.sqrt(2)) ** 2,
            min((2 * mu_eff - 1) / ((n + 2) ** 2 + mu_eff), 1),
        )
        c_cov = min((n + 2) / 3 * (c_1 / mu_eff + (1 - 1 / mu_eff) * c_mu), 1)

        def cumulate(path: Array, rate: float, shift: Array) -> Array:
            return (1 - rate) * path + math.sqrt(rate * (2 - rate) * mu_eff) * shift

        weights = take(as_float(by_rank / by_rank.sum()), state.ranks(members))[:, None]
        shift, spread = jnp.sum(weights * z, axis=0), jnp.sum(weights * z**2, axis=0)
        sigma_path = cumulate(sigma_path, c_sigma, shift)
        length = norm(sigma_path) / expected_length(n)
        warm = jnp.sqrt(-jnp.expm1(2 * math.log1p(-c_sigma) * as_float(state.step)))
        path = cumulate(path, c_c, jnp.where(length / warm < longest_steady_path(n), shift, 0))
        limits = np.finfo(z.dtype)
        change = c_cov * (path**2 / mu_eff + (1 - 1 / mu_eff) * spread - 1)
        stretch = jnp.sqrt(jnp.maximum(1 + change, limits.eps))
        growth = jnp.exp(jnp.minimum(c_sigma / d_sigma * (length - 1), 1))
        deviations = jnp.clip(deviations * stretch * growth, math.sqrt(limits.tiny), WIDEST)
        memory = Diagonal(mean + step * shift, deviations, sigma_path, path / stretch)
        return state.replace(population=members, memory=memory)
