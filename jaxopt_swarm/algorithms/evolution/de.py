"""Differential evolution."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.operators.differential import binomial_mask, distinct_others
from jaxopt_swarm.kit import (
    Algorithm,
    Random,
    State,
    Task,
    coefficient,
    evaluate,
    halfway_to_bound,
    named,
    take,
    whole_number,
)

# How many random partners each mutation needs.
_PARTNERS = {"rand1": 3, "rand2": 5, "best1": 2, "best2": 4, "currenttobest1": 2, "randtobest1": 3}
_STRATEGIES = tuple(mutation + kind for mutation in _PARTNERS for kind in ("bin", "exp"))


class DE(Algorithm):
    """Differential evolution, with SciPy's names for the strategies.

    Each member $x$ draws distinct random partners $a$, $b$, $c$, $d$ and $e$. With the best member
    $g$, the first part of the strategy's name selects the mutant:

    - "rand1": $a + F (b - c)$
    - "rand2": $a + F (b - c) + F (d - e)$
    - "best1": $g + F (a - b)$
    - "best2": $g + F (a - b) + F (c - d)$
    - "currenttobest1": $x + F (g - x) + F (a - b)$
    - "randtobest1": $a + F (g - a) + F (b - c)$

    The second part selects which coordinates the trial takes from the mutant, and not from $x$:

    - "bin": a random one, and each other with probability `crossover_rate`.
    - "exp": a run of neighbouring ones, which starts at random and continues with that probability.

    The trial replaces $x$ when it is no worse. Evaluations per step: $N$.

    Storn and Price, "Differential evolution: a simple and efficient heuristic for global
    optimization over continuous spaces", Journal of Global Optimization 11 (1997), 341-359.

    Departures and guesses:
        - $F$ is drawn for each trial, uniformly between `mutation` and `mutation + dither`.
          `dither=0` gives the paper's fixed $F$.
        - The paper has no rule for bounds. A coordinate that leaves the box goes midway between its
          parent and the bound, as in JADE.
    """

    strategy: str = named(default="rand1bin", among=_STRATEGIES)
    mutation: float = coefficient(default=0.5, low=0, high=2)
    dither: float = coefficient(default=0.3, low=0, high=2)
    crossover_rate: float = coefficient(default=0.9, low=0, high=1)

    min_pop_size = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        needed = _PARTNERS[self.strategy[:-3]] + 1
        whole_number(f"pop_size for {self.strategy}", self.pop_size, needed)

    def advance(self, state: State, problem: Task) -> State:
        parents = state.population
        mutant = halfway_to_bound(problem.box, self._mutant(state), parents.x)
        mask = binomial_mask if self.strategy.endswith("bin") else _exponential_mask
        crossed = mask(state.random, mutant.shape, self.crossover_rate)
        state, trials = evaluate(state, problem, jnp.where(crossed, mutant, parents.x))
        return state.replace(population=parents.where(state.better(parents, trials), trials))

    def _mutant(self, state: State) -> Array:
        x, best, kind = state.population.x, state.leader.x, self.strategy[:-3]
        picks = distinct_others(state.random, len(x), [len(x)] * _PARTNERS[kind])
        partners = [take(x, pick) for pick in picks]
        F = self.mutation + self.dither * state.random.uniform("dither", (len(x), 1))
        base = (
            partners.pop(0) if kind.startswith("rand") else best if kind.startswith("best") else x
        )
        step = sum(a - b for a, b in zip(partners[::2], partners[1::2], strict=True))
        return base + F * (step + (best - base) if "tobest" in kind else step)


def _exponential_mask(random: Random, shape: tuple[int, ...], CR: Array | float) -> Array:
    size, dim = shape
    along = (jnp.arange(dim) - random.integers("forced", (size, 1), dim)) % dim
    # The run passes k further coordinates with probability CR^k.
    return (along == 0) | (random.uniform("run", (size, 1)) < jnp.asarray(CR) ** along)
