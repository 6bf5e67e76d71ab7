"""L-SRTDE."""

import math
from typing import Any, NamedTuple

import jax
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
    evaluate_groups,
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
    pbest: Array  # the rank of p in the top
    first: Array  # the rank of a among the newest
    second: Array  # the rank of b in the top
    ordered: Array  # for RDEx: whether p, a and b are first sorted by fitness


class Trials(NamedTuple):
    """The trials that a step has made so far, a row for each."""

    pool: Members  # the trials, followed by the newest and the top as they were before the step
    parents: Members  # their scores only
    F: Array
    CR: Array  # the share of the coordinates that came from the mutant
    ordered: Array
    winners: Array  # the rows of the successful trials, in order
    successes: Array  # how many there are

    def newest_rows(self, queue: Array, ranks: Array) -> Array:
        """The pool's rows for these of the newest, now that the oldest have been replaced."""
        place = take(queue, ranks)
        rows = jnp.where(place < self.successes, take(self.winners, place), len(queue) + ranks)
        return computed_once(rows)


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

    A trial succeeds if it is no worse than $x$. Trials are made in groups of `group_size`. After
    each group, its successes replace the oldest of the newest, and keep those members' ranks until
    the step ends. Then they join the top, if they are good enough. Each success took some share of
    its coordinates from $v$. One remembered mean moves halfway to the Lehmer mean of those shares,
    weighted as in `LSHADE`.

    Finally the worst leave both populations, so that the size falls from `pop_size` to 4, linearly
    in the evaluations. Evaluations per step: the current size.

    Stanovov and Semenkin, "Success rate-based adaptive differential evolution L-SRTDE for CEC 2024
    competition", IEEE Congress on Evolutionary Computation (2024). The defaults are their code's.

    Departures and guesses:
        - The authors' code has groups of one. Groups of 16 do as well, and can be vectorised.
        - That code requires a position among the newest to differ from a position in the top,
          although the two hold unrelated members. It also loses a success whenever the size falls.
          We do neither.
        - The size falls by a constant factor each step, as in `LSHADE`. We round it, where the
          authors' code truncates.
        - A uniform number has 24 random bits, in float64 too.

    Attributes:
        pop_size: the first size; by default 20 times the dimension.
        best_share: $q$.
        group_size: how many trials are made and scored together. With None, all of a step's are.
            That suits a GPU or many workers, but gets less far along a curved valley.
    """

    best_share: float = coefficient(default=0.7, low=0, high=1)
    memory_size: int = static(default=5)
    group_size: int | None = static(default=16)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("memory_size", self.memory_size, 1)
        if self.group_size is not None:
            whole_number("group_size", self.group_size, 1)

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
        length, queue = len(newest.x), _without_gaps(memory.queue, size)

        def make_group(block: Block, score: Score, made: Trials) -> Trials:
            random = state.random.from_row(block.start)
            draws = Draws(*uniform_columns(random, "choices", block.size, len(Draws._fields)))
            variation = self._variation(state, random, draws, size)
            parents = made.pool[made.newest_rows(queue, index_from(draws.parent, size))]
            rows = self._partners(
                state,
                made.pool.replace(x=None),
                variation.ordered,
                2 * length + variation.pbest,
                made.newest_rows(queue, variation.first),
                2 * length + variation.second,
            )
            pbest, first, second = (take(made.pool.x, own) for own in rows)
            mutant = parents.x + variation.F[:, None] * (pbest - parents.x + first - second)
            forced = index_from(draws.forced, problem.dim)
            # One spare number is enough: it redraws a crossed coordinate that leaves the box, or
            # jitters one that is not crossed.
            crossed, spare = crossover_and_spares(random, problem.dim, variation.CR, forced)
            kept = self._uncrossed(problem.box, parents.x, draws, spare)
            trials = score(jnp.where(crossed, problem.box.redraw_outside(mutant, spare), kept))

            # If the parents' scores were read after the pool is written, XLA would copy the pool.
            parents = jax.tree.map(computed_once, parents.replace(x=None))
            won = block._replace(live=block.live & ~state.better(parents, trials))
            counts = made.successes + jnp.cumsum(won.live, dtype=np.int32)
            used = variation.F, as_float(crossed).mean(axis=1), variation.ordered
            winners = won.scatter(made.winners, counts - 1, block.rows)
            so_far = made.pool, made.parents, made.F, made.CR, made.ordered
            pool, parents, F, CR, ordered = block.put(so_far, (trials, parents, *used))
            return Trials(pool, parents, F, CR, ordered, winners, counts[-1])

        group, none = self.group_size or length, _no_trials(state, size)
        state, made = evaluate_groups(state, problem, size, group, make_group, none)
        live = jnp.arange(length) < size
        trials = made.pool.replace(x=None)[:length].keep(live)
        gain = gains(state, made.parents.keep(live), trials)
        slot_mask, cursor = next_slot(memory.cursor, self.memory_size, made.successes > 0)
        memory = self._update_history(memory, slot_mask, gain, made)._replace(
            queue=queue, success_rate=as_float(made.successes) / as_float(size), cursor=cursor
        )
        return _update_populations(state.replace(memory=memory), made)

    def _variation(self, state: State, random: Random, draws: Draws, size: Array) -> Variation:
        success_rate, (CR_noise, F_noise) = state.memory.success_rate, draws.normals()
        F = 0.4 + 0.25 * jnp.tanh(5 * success_rate) + 0.02 * F_noise
        mean_CR = take(state.memory.rates, index_from(draws.slot, self.memory_size))
        elite = jnp.maximum(jnp.floor(size * self.best_share * jnp.exp(-7 * success_rate)), 2)
        pbest = index_from(draws.pbest, elite)
        # Ranks are drawn by inverting their exponential distribution function.
        share = -jnp.log(1 + math.expm1(-_RANK_PRESSURE) * draws.first) / _RANK_PRESSURE
        first, second = index_from(share, size), other_than(draws.second, size, pbest)
        CR = draw_CR(mean_CR, 0.05, CR_noise)
        return Variation(F, CR, pbest, first, second, ordered=jnp.zeros_like(pbest, bool))

    def _partners(
        self, state: State, pool: Members, ordered: Array, p: Array, a: Array, b: Array
    ) -> tuple[Array, Array, Array]:
        """The pool's rows of the two partners that are added, and of the one that is subtracted."""
        return p, a, b

    def _uncrossed(self, box: Box, x: Array, draws: Draws, spare: Array) -> Array:
        """The coordinates that trials take where they do not take the mutant's."""
        return x

    def _update_history(
        self, memory: LSRTDEMemory, slot_mask: Array, gain: Array, made: Trials
    ) -> LSRTDEMemory:
        rates = (memory.rates + lehmer_mean(gain, made.CR, 1.0)) / 2
        return memory._replace(rates=jnp.where(slot_mask, rates, memory.rates))


def _no_trials(state: State, size: Array) -> Trials:
    """The start of a step. Copying both populations to the pool lets them be refilled in place."""
    newest, top, length = state.population, state.memory.top, len(state.population.x)

    def save(block: Block, points: Array) -> Array:
        points = block.fill(points, block.of(newest.x), length)
        return block.fill(points, block.of(top.x), 2 * length)

    scores = newest.replace(x=None)
    points = fold_blocks(save, state.memory.pool, size, length)
    pool = scores.join(scores, top.replace(x=None)).replace(x=points)
    zeros, rows = jnp.zeros_like(scores.cost), jnp.zeros(length, np.int32)
    return Trials(pool, scores, zeros, zeros, rows > 0, rows, jnp.zeros((), np.int32))


def _update_populations(state: State, made: Trials) -> State:
    """Put the successful trials into both populations, and remove the worst members."""
    newest, memory, (size, next_size) = state.population, state.memory, sizes(state)
    length, scores, count = len(newest.x), made.pool.replace(x=None), made.successes
    index = jnp.arange(length, dtype=np.int32)
    newcomers = made.newest_rows(memory.queue, index)
    queue = memory.queue - count + jnp.where(memory.queue < count, size, 0)
    queue, order = jnp.where(index < size, queue, index), state.order(scores[newcomers], size)

    # The candidates for the top are its own members, followed by the successful trials.
    candidates = lax.dynamic_update_slice(jnp.tile(2 * length + index, 2), made.winners, (size,))
    best = take(candidates, state.order(scores[candidates], size + count)[:length])
    # Rows beyond the current size keep their contents.
    rows = take(newcomers, order), computed_once(jnp.where(index < size, best, 2 * length + index))

    def refill(block: Block, both: list[Array]) -> list[Array]:
        fresh = [take(made.pool.x, block.of(own)) for own in rows]
        return list(map(block.fill, both, fresh))

    points = fold_blocks(refill, [newest.x, memory.top.x], size, length)
    stays = index < next_size
    newest, top = (
        scores[own].replace(x=x).keep(stays) for own, x in zip(rows, points, strict=True)
    )
    memory = memory._replace(top=top, queue=take(queue, order), pool=made.pool.x)
    return state.replace(population=newest, memory=memory)


def _without_gaps(queue: Array, size: Array) -> Array:
    """The places in the queue, renumbered from 0 among the first `size` members."""
    index = jnp.arange(len(queue), dtype=np.int32)
    live = index < size

    def renumbered() -> Array:
        taken = jnp.zeros_like(queue).at[queue].set(live.astype(np.int32), unique_indices=True)
        return jnp.where(live, take(jnp.cumsum(taken, dtype=np.int32), queue) - 1, index)

    # Gaps open only when members leave, which in a long run is seldom.
    return if_needed(jnp.any(live & (queue >= size)), renumbered, lambda: queue)
