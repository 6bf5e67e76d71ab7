"""L-SHADE."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.algorithms.operators.differential import binomial_mask, distinct_others
from jaxopt_swarm.algorithms.operators.loops import (
    Block,
    Score,
    evaluate_blocks,
    fold_blocks,
    overwritten,
)
from jaxopt_swarm.algorithms.operators.shrinking import Shrinking, sizes
from jaxopt_swarm.algorithms.operators.successes import draw_F_and_CR, gains, lehmer_mean, next_slot
from jaxopt_swarm.kit import (
    Members,
    Random,
    State,
    Task,
    as_float,
    coefficient,
    halfway_to_bound,
    round_half_up,
    static,
    take,
    whole_number,
)

# The paper's terminal value, stored when every successful CR was 0. Such a slot gives CR = 0.
TERMINAL = -1.0


class SHADEMemory(NamedTuple):
    weights: Array  # M_F, the remembered means of F
    rates: Array  # M_CR, the remembered means of CR
    cursor: Array  # the slot of both that is overwritten next
    archive: Array  # parents that their trials beat
    archived: Array  # how many rows of the archive are in use


class Controls(NamedTuple):
    """The control parameters of each member's trial."""

    F: Array
    CR: Array
    pbest: Array  # the row of p
    F_pbest: Array  # the factor of p - x


class LSHADE(Shrinking):
    """Success-history adaptive differential evolution, with a linearly shrinking population.

    It remembers `memory_size` pairs of means, for the weight $F$ and the crossover rate CR. Each
    member $x$ picks a pair at random. Around it, it draws CR from a normal and $F$ from a positive
    Cauchy distribution, both of scale 0.1 and capped at 1. Its mutant is

    $$
        v = x + F (p - x) + F (a - b)
    $$

    Here $p$ is one of the best members, and $a$ is another member. $b$ is a member, or comes from
    an archive of parents that their trials beat. A coordinate that leaves the box goes midway
    between $x$ and the bound. Crossover is binomial, and the trial replaces $x$ when it is no
    worse.

    One remembered pair then becomes the Lehmer means of the values that led to an improvement. With
    $Delta_i$ the improvement of trial $i$, and likewise for CR:

    $$
        M_F = (sum_i Delta_i F_i^2) / (sum_i Delta_i F_i)
    $$

    Finally the worst members leave, so that the size falls from `pop_size` to 4, linearly in the
    evaluations. Evaluations per step: the current size.

    Tanabe and Fukunaga, "Improving the search performance of SHADE using linear population size
    reduction", IEEE Congress on Evolutionary Computation (2014).

    Departures and guesses:
        - The defaults are the paper's, and the archive takes beaten parents, as the paper says. The
          authors' release 1.0.0 has these defaults but archives the winners by mistake. Their 1.0.1
          archives parents, and has `memory_size=5, archive_rate=1.4`.
        - The size falls by a constant factor each step. Apart from rounding, this is the paper's
          linear fall in the evaluations, and it also works when only a number of steps is given.
        - Once all the successful CR of a step are 0, that remembered pair gives a CR of 0 for good,
          as the paper says. The authors' C++ code lets it recover, and so solves some functions
          more often, such as F11 of CEC 2017.
        - We round the archive's size, where that code truncates it.
        - Three details follow the authors' code. A beaten parent overwrites a random entry of a
          full archive. A shrinking archive drops its last entries. And $p$ is drawn from at least
          two members.

    Attributes:
        pop_size: the first size; by default 18 times the dimension.
        best_share: the share of the population from which $p$ is drawn.
        archive_rate: the archive's size, as a multiple of the population's.
    """

    best_share: float = coefficient(default=0.11, low=0, high=1)
    archive_rate: float = coefficient(default=2.6, low=0, fixed=True)
    memory_size: int = static(default=6)

    _first_means: ClassVar[tuple[float, float]] = (0.5, 0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("memory_size", self.memory_size, 1)

    def population_size(self, dim: int) -> int:
        return self.pop_size or 18 * dim

    def start(self, state: State, problem: Task) -> State:
        size, zero = len(state.population.x), jnp.zeros((), np.int32)
        M_F, M_CR = (jnp.full(self.memory_size, as_float(mean)) for mean in self._first_means)
        archive = jnp.zeros((max(round_half_up(self.archive_rate * size), 1), problem.dim))
        return state.replace(
            population=state.population[state.order(state.population)],
            memory=SHADEMemory(M_F, M_CR, zero, archive, zero),
        )

    def advance(self, state: State, problem: Task) -> State:
        # The population is kept in rank order.
        parents, memory, (size, next_size) = state.population, state.memory, sizes(state)
        x, index = parents.x, jnp.arange(len(parents.x))

        def make_trials(block: Block, score: Score) -> tuple[Members, Members, Array, Array]:
            random, own = state.random.from_row(block.start), block.of(parents)
            F, CR, pbest, F_pbest = self._controls(state, random, block.rows, size)
            a, b = distinct_others(random, len(x), [size, size + memory.archived], block)
            loser = take(memory.archive, jnp.clip(b - size, 0, len(memory.archive) - 1))
            second = jnp.where((b < size)[:, None], take(x, jnp.minimum(b, size - 1)), loser)
            mutant = own.x + F_pbest[:, None] * (take(x, pbest) - own.x)
            mutant = halfway_to_bound(
                problem.box, mutant + F[:, None] * (take(x, a) - second), own.x
            )
            crossed = binomial_mask(random, mutant.shape, CR[:, None])
            trials = score(jnp.where(crossed, mutant, own.x))
            return own.where(state.better(own, trials), trials), trials.replace(x=None), F, CR

        state, (survivors, trials, F, CR) = evaluate_blocks(state, problem, size, make_trials)
        trials = trials.keep(index < size)
        gain = gains(state, parents, trials)
        slot_mask, cursor = next_slot(memory.cursor, self.memory_size, gain.max() > 0)
        M_F, M_CR = self._new_means(
            memory, lehmer_mean(gain, F, 0.5), lehmer_mean(gain, CR, TERMINAL)
        )
        memory = memory._replace(
            weights=jnp.where(slot_mask, M_F, memory.weights),
            rates=jnp.where(slot_mask, M_CR, memory.rates),
            cursor=cursor,
        )
        beaten, order = state.better(trials, parents), state.order(survivors, size)

        def select(block: Block, kept: tuple[Members, SHADEMemory]) -> tuple[Members, SHADEMemory]:
            members, old = block.swap(kept[0], survivors[block.of(order)])
            return members, self._add_to_archive(state, kept[1], block, old.x, beaten, size)

        ranked, memory = fold_blocks(select, (parents, memory), size, len(x))
        memory = memory._replace(archived=jnp.minimum(memory.archived, self._capacity(next_size)))
        return state.replace(population=ranked.keep(index < next_size), memory=memory)

    def _controls(self, state: State, random: Random, rows: Array, size: Array) -> Controls:
        slot = random.integers("slot", rows.shape, self.memory_size)
        F, CR = draw_F_and_CR(
            random, take(state.memory.weights, slot), take(state.memory.rates, slot)
        )
        pbest = random.integers("elite", rows.shape, elite_size(self.best_share, size))
        return Controls(F, CR, pbest, F)

    def _new_means(self, memory: SHADEMemory, F: Array, CR: Array) -> tuple[Array, Array]:
        """What each remembered pair would become, given the means of this step's successes."""
        return F, jnp.where(memory.rates == TERMINAL, TERMINAL, CR)

    def _capacity(self, size: Array) -> Array:
        return jnp.floor(self.archive_rate * size + 0.5).astype(np.int32)

    def _add_to_archive(
        self, state: State, memory: SHADEMemory, block: Block, x: Array, beaten: Array, size: Array
    ) -> SHADEMemory:
        beaten, capacity = block.live & block.of(beaten), self._capacity(size)
        random = state.random.from_row(block.start)
        free = memory.archived + jnp.cumsum(beaten, dtype=np.int32) - 1
        evicted = random.integers("evict", beaten.shape, jnp.maximum(capacity, 1))
        archive = overwritten(memory.archive, jnp.where(free < capacity, free, evicted), x, beaten)
        archived = memory.archived + jnp.sum(beaten, dtype=np.int32)
        return memory._replace(archive=archive, archived=archived)


def elite_size(share: Array | float, size: Array) -> Array:
    return jnp.maximum(jnp.floor(share * size + 0.5), 2).astype(np.int32)
