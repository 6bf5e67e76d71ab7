"""L-SRTDE."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.algorithms.operators.differential import other_than
from jaxopt_swarm.algorithms.operators.draws import (
    crossover_and_spares,
    index_from,
    normal_from,
    uniform_columns,
)
from jaxopt_swarm.algorithms.operators.loops import (
    Block,
    Score,
    evaluate_blocks,
    fold_blocks,
    if_needed,
)
from jaxopt_swarm.algorithms.operators.shrinking import Shrinking, sizes
from jaxopt_swarm.algorithms.operators.successes import draw_CR, gains, lehmer_mean, next_slot
from jaxopt_swarm.kit import (
    Box,
    Members,
    Random,
    State,
    Task,
    as_float,
    coefficient,
    computed_once,
    static,
    take,
    whole_number,
)

_RANK_PRESSURE = 3


class LSRTDEMemory(NamedTuple):
    top: Members  # the best members ever, in rank order
    queue: Array  # each newest member's place, oldest first; members that left may leave gaps
    success_rate: Array
    rates: Array  # M_CR, the remembered means of CR
    cursor: Array  # the slot of M_CR that is overwritten next
    pool: Array  # a scratch buffer of points, which is cheaper to keep than to allocate each step
    extra: Any = None  # the further memory of a subclass, such as RDEx


class Draws(NamedTuple):
    """The uniform numbers of each trial, named for what they choose."""

    parent: Array
    slot: Array
    pbest: Array
    first: Array
    second: Array
    forced: Array
    radius: Array
    angle: Array
    jittered: Array  # used only by RDEx

    def normals(self) -> tuple[Array, Array]:
        """Two independent normal numbers: the cosine and sine parts of one Box-Muller draw."""
        return normal_from(self.radius, self.angle), normal_from(self.radius, self.angle + 0.25)


class Variation(NamedTuple):
    """The mutation and crossover of each trial."""

    F: Array
    CR: Array
    pbest: Array  # the row of p in the top
    first: Array  # the row of a among the newest
    second: Array  # the row of b in the top
    ordered: Array | None = None  # for RDEx: whether p, a and b are first sorted by fitness
    subtracted: Array | None = None  # for RDEx: 0, 1 or 2 for which of them is subtracted


class LSRTDE(Shrinking):
    """Differential evolution whose weight F follows the success rate; first at CEC 2024.

    It keeps two populations of the same size $N$. "The newest" are the latest successful trials,
    and "the top" are the best members ever. With $r$ the share of the last step's trials that
    succeeded, each trial starts from a random $x$ among the newest:

    $$
        v = x + F (p - x) + F (a - b)
    $$

    - $F$ is normal, with the mean $0.4 + 0.25 tanh(5 r)$ and the standard deviation 0.02.
    - $p$ is drawn from the best share $q e^(-7 r)$ of the top, and $b$ is any other of the top.
    - $a$ is one of the newest. The one of rank $k$ is drawn in proportion to $e^(-3 k / N)$.
    - Crossover is binomial. Its rate is normal around one of `memory_size` remembered means, with
      the standard deviation 0.05. A coordinate that leaves the box is redrawn uniformly.

    A trial succeeds if it is no worse than $x$. It then replaces the oldest of the newest, and
    joins the top if it is good enough. Each success took some share of its coordinates from $v$.
    One remembered mean moves halfway to the Lehmer mean of those shares, weighted as in `LSHADE`.

    Finally the worst leave both populations, so that the size falls from `pop_size` to 4, linearly
    in the evaluations. Evaluations per step: the current size.

    Stanovov and Semenkin, "Success rate-based adaptive differential evolution L-SRTDE for CEC 2024
    competition", IEEE Congress on Evolutionary Computation (2024). The defaults are their code's.

    Departures and guesses:
        - A step's trials are made together. The authors' code puts each success among the newest
          before it makes the next trial, and so gets further along a curved valley.
        - That code requires a position among the newest to differ from a position in the top,
          although the two hold unrelated members. It also loses a success whenever the size falls.
          We do neither.
        - The size falls by a constant factor each step, as in `LSHADE`. We round it, where the
          authors' code truncates.
        - A uniform number has 24 random bits, in float64 too.

    Attributes:
        pop_size: the first size; by default 20 times the dimension.
        best_share: $q$.
    """

    best_share: float = coefficient(default=0.7, low=0, high=1)
    memory_size: int = static(default=5)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("memory_size", self.memory_size, 1)

    def population_size(self, dim: int) -> int:
        return self.pop_size or 20 * dim

    def start(self, state: State, problem: Task) -> State:
        ranked = state.population[state.order(state.population)]
        queue, rates = jnp.arange(len(ranked.x), dtype=np.int32), jnp.ones(self.memory_size)
        pool = jnp.tile(ranked.x, (3, 1))
        memory = LSRTDEMemory(ranked, queue, as_float(0.5), rates, jnp.zeros((), np.int32), pool)
        return state.replace(population=ranked, memory=memory)

    def advance(self, state: State, problem: Task) -> State:
        # The population holds the newest members, in rank order.
        newest, memory, (size, _) = state.population, state.memory, sizes(state)
        live = jnp.arange(len(newest.x)) < size

        def make_trials(block: Block, score: Score) -> tuple[Array, Members, Members, Variation]:
            random = state.random.from_row(block.start)
            draws = Draws(*uniform_columns(random, "choices", block.size, len(Draws._fields)))
            parents = newest[index_from(draws.parent, size)]
            variation = self._variation(state, random, draws, size)
            pbest, first, second = self._partners(state, variation)
            mutant = parents.x + variation.F[:, None] * (pbest - parents.x + first - second)
            forced = index_from(draws.forced, problem.dim)
            # One spare number is enough: it redraws a crossed coordinate that leaves the box, or
            # jitters one that is not crossed.
            crossed, spare = crossover_and_spares(random, problem.dim, variation.CR, forced)
            kept = self._uncrossed(problem.box, parents.x, draws, spare)
            trials = score(jnp.where(crossed, problem.box.redraw_outside(mutant, spare), kept))
            used = variation._replace(CR=as_float(crossed).mean(axis=1))
            return trials.x, trials.replace(x=None), parents.replace(x=None), used

        state, (pool, trials, parents, used) = evaluate_blocks(
            state, problem, size, make_trials, into=(memory.pool, None, None, None)
        )
        memory = memory._replace(pool=pool)
        parents, trials = parents.keep(live), trials.keep(live)
        succeeded = live & ~state.better(parents, trials)
        count = jnp.sum(succeeded, dtype=np.int32)
        slot_mask, cursor = next_slot(memory.cursor, self.memory_size, count > 0)
        memory = self._update_history(memory, slot_mask, gains(state, parents, trials), used)

        memory = memory._replace(success_rate=as_float(count) / as_float(size), cursor=cursor)
        return _update_populations(state.replace(memory=memory), trials, succeeded, count)

    def _variation(self, state: State, random: Random, draws: Draws, size: Array) -> Variation:
        success_rate, (CR_noise, F_noise) = state.memory.success_rate, draws.normals()
        F = 0.4 + 0.25 * jnp.tanh(5 * success_rate) + 0.02 * F_noise
        mean_CR = take(state.memory.rates, index_from(draws.slot, self.memory_size))
        elite = jnp.maximum(jnp.floor(size * self.best_share * jnp.exp(-7 * success_rate)), 2)
        pbest = index_from(draws.pbest, elite)
        # Ranks are drawn by inverting their exponential distribution function.
        share = -jnp.log(1 + math.expm1(-_RANK_PRESSURE) * draws.first) / _RANK_PRESSURE
        first, second = index_from(share, size), other_than(draws.second, size, pbest)
        return Variation(F, draw_CR(mean_CR, 0.05, CR_noise), pbest, first, second)

    def _partners(self, state: State, variation: Variation) -> tuple[Array, Array, Array]:
        top, newest = state.memory.top.x, state.population.x
        pbest, first, second = variation.pbest, variation.first, variation.second
        return take(top, pbest), take(newest, first), take(top, second)

    def _uncrossed(self, box: Box, x: Array, draws: Draws, spare: Array) -> Array:
        """The coordinates that trials take where they do not take the mutant's."""
        return x

    def _update_history(
        self, memory: LSRTDEMemory, slot_mask: Array, gain: Array, used: Variation
    ) -> LSRTDEMemory:
        rates = (memory.rates + lehmer_mean(gain, used.CR, 1.0)) / 2
        return memory._replace(rates=jnp.where(slot_mask, rates, memory.rates))


def _update_populations(state: State, trials: Members, succeeded: Array, count: Array) -> State:
    """Put the `count` successful trials into both populations, and remove the worst members."""
    newest, memory, (size, next_size) = state.population, state.memory, sizes(state)
    length = len(succeeded)
    index = jnp.arange(length, dtype=np.int32)
    # The pool's rows are the trials, then the newest, then the top.
    scores = trials.join(newest.replace(x=None), memory.top.replace(x=None))
    winners, queue = _indices_of(succeeded, size), _without_gaps(memory.queue, size)
    replaced = queue < count
    newcomers = computed_once(jnp.where(replaced, take(winners, queue), length + index))
    queue = jnp.where(index < size, queue - count + jnp.where(replaced, size, 0), index)
    order = state.order(scores[newcomers], size)

    # The candidates for the top are its own members, followed by the successful trials.
    candidates = lax.dynamic_update_slice(jnp.tile(2 * length + index, 2), winners, (size,))
    best = take(candidates, state.order(scores[candidates], size + count)[:length])
    # Rows beyond the current size keep their contents.
    rows = take(newcomers, order), computed_once(jnp.where(index < size, best, 2 * length + index))

    def save(block: Block, pool: Array) -> Array:
        pool = block.fill(pool, block.of(newest.x), length)
        return block.fill(pool, block.of(memory.top.x), 2 * length)

    def refill(block: Block, both: list[Array]) -> list[Array]:
        return [block.fill(x, take(pool, block.of(own))) for x, own in zip(both, rows, strict=True)]

    # Copying the old members first lets both populations be refilled in place.
    pool = fold_blocks(save, memory.pool, size, length)
    points = fold_blocks(refill, [newest.x, memory.top.x], size, length)
    stays = index < next_size
    newest, top = (
        scores[own].replace(x=x).keep(stays) for own, x in zip(rows, points, strict=True)
    )
    memory = memory._replace(top=top, queue=take(queue, order), pool=pool)
    return state.replace(population=newest, memory=memory)


def _indices_of(mask: Array, size: Array) -> Array:
    """The indices below `size` where the mask holds, in rising order and padded with zeros."""

    def append(block: Block, found: tuple[Array, Array]) -> tuple[Array, Array]:
        indices, count = found
        chosen = block._replace(live=block.live & block.of(mask))
        counts = count + jnp.cumsum(chosen.live, dtype=np.int32)
        return chosen.scatter(indices, counts - 1, block.rows), counts[-1]

    none = jnp.zeros(len(mask), np.int32), jnp.zeros((), np.int32)
    return fold_blocks(append, none, size, len(mask))[0]


def _without_gaps(queue: Array, size: Array) -> Array:
    """The places in the queue, renumbered from 0 among the first `size` members."""
    index = jnp.arange(len(queue), dtype=np.int32)
    live = index < size

    def renumbered() -> Array:
        taken = jnp.zeros_like(queue).at[queue].set(live.astype(np.int32), unique_indices=True)
        return jnp.where(live, take(jnp.cumsum(taken, dtype=np.int32), queue) - 1, index)

    # Gaps open only when members leave, which in a long run is seldom.
    return if_needed(jnp.any(live & (queue >= size)), renumbered, lambda: queue)
