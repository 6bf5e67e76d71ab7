"""Self-adaptive spherical search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.algorithms.operators import marquardt
from jaxopt_swarm.algorithms.operators.differential import binomial_mask, distinct_others
from jaxopt_swarm.algorithms.operators.loops import sorting
from jaxopt_swarm.algorithms.operators.marquardt import MeanViolation
from jaxopt_swarm.algorithms.operators.successes import draw_F, gains, lehmer_mean, next_slot
from jaxopt_swarm.kit import (
    Algorithm,
    Members,
    State,
    Task,
    as_float,
    coefficient,
    divide,
    evaluate,
    halfway_to_bound,
    round_half_up,
    static,
    take,
    whole_number,
)

# Stored when every successful rate was 0. Such a slot gives a rate of 0 for good.
_TERMINAL = -1.0
# The population has collapsed when a standard deviation of its scores is below this.
_COLLAPSED = 1e-8
# A trial whose mean violation is this large is not repaired.
_BEYOND_REPAIR = 100
# From this dimension on, repairs are long if there are equalities.
_LARGE_DIM = 20
# The most steps of a short repair, of a long one, and of one of the best point.
_SHORT, _LONG, _OF_THE_BEST = 4, 3000, 5000
# Short repairs are made this many at a time.
_REPAIRS_AT_ONCE = 16


class SASSMemory(NamedTuple):
    weights: Array  # the remembered means of c
    rates: Array  # the remembered means of the rate
    cursor: Array  # the slot of both that is overwritten next
    archive: Array  # parents whose trials had a lower objective
    archived: Array  # how many rows of the archive are in use
    relaxation: Array  # E_0
    relaxed_steps: Array  # T_c
    collapsed: Array  # whether the next step is a restart


class SASS(Algorithm):
    """Self-adaptive spherical search, the winner of CEC 2020's real-world constrained competition.

    Each member $x$ picks one of `memory_size` remembered pairs of means. Around the first it draws
    $c$, from a positive Cauchy distribution of scale 0.1, capped at 1. From the second, $m$, and
    two uniform numbers it gets a rate $r$, which is clipped to $[0, 1]$:

    $$
        r = m + 0.1 sqrt(pi) (arcsin U_1 - arcsin U_2)
        v = x + c (p - x + a - b)
    $$

    The trial takes one random coordinate from $v$, and each other with probability $r$. Here $p$ is
    one of the best members, by their mean violation without scaling or tolerance. $a$ is another
    member, and $b$ is a member or comes from the archive. A coordinate that leaves the box goes
    midway between $x$ and the bound. Trials with a lower objective, feasible or not, send their
    parents to the archive and set one remembered pair, as in `LSHADE`.

    The trial replaces $x$ when it is no worse: first by the sum of the violations beyond a
    tolerance $E$, and then by the objective. $E_0$ is the mean violation of the best 90% of the
    first population. After $t$ steps, until it reaches 0:

    $$
        E = E_0 (1 - t / T_c)^k,  quad  k = max(3, (5 + ln E_0) / (ln 20))
    $$

    In $n$ dimensions, every $n$-th step makes repairs, in place of those that other algorithms get.
    Each trial whose mean violation is above 0 and below 100 is repaired with probability
    `repair_rate`, by up to 4 Levenberg-Marquardt steps on all the constraints. With equalities and
    at least 20 variables, it is up to 3,000 steps, and then 5,000 for the best point if that is
    infeasible.

    A new population is drawn when the standard deviation of the objective falls below $10^(-8)$, or
    when that of the violation does and no member is feasible.

    Evaluations per step: $N$. A repair takes one more than its steps, and with
    `gradient_repair="differences"` also $n$ for each Jacobian.

    Kumar, Das and Zelinka, "A self-adaptive spherical search algorithm for real-world constrained
    optimization problems", Genetic and Evolutionary Computation Conference Companion (2020).

    Departures and guesses:
        - The rule is that of the authors' code. Its orthogonal matrix only swaps pairs of
          coordinates, so its projection has the same distribution as the crossover above.
        - Their repair scores points outside the box. Here the nearest point inside is scored, and
          the constraints are continued linearly from it.
        - Their Jacobians are written out for each problem, and treat rounded variables as
          continuous. Here they come from JAX, so a repair does not move integers or choices.
        - $T_c$ is at most a third of the steps, so that a short run also ends with no tolerance. At
          the competition's budgets that changes nothing.
        - A restart takes a step of its own, which $t$ counts. The best point is the best ever
          scored.
        - The mean violation leaves out of its divisor any constraint that is 0 in the whole first
          population.
        - Long repairs have no reverse-mode derivative.

    Attributes:
        best_share: the share of the population from which $p$ is drawn.
        archive_rate: the archive's size, as a multiple of the population's. A random choice of its
            distinct points is kept.
        relaxed_steps: $T_c$.
    """

    pop_size: int = static(default=60)
    best_share: float = coefficient(default=0.1, low=0, high=1)
    archive_rate: float = coefficient(default=2.6, low=0, fixed=True)
    memory_size: int = static(default=6)
    relaxed_steps: float = coefficient(default=500.0, low=0)
    repair_rate: float = coefficient(default=0.2, low=0, high=1)

    min_pop_size = 3
    _has_own_repair = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("memory_size", self.memory_size, 1)

    def _fit_handler(self, scores: Any, has_equalities: Array | bool) -> Any:
        return MeanViolation.fitted(scores, has_equalities, self.penalty)

    def start(self, state: State, problem: Task) -> State:
        zero, means = jnp.zeros((), np.int32), jnp.full(self.memory_size, as_float(0.5))
        archive = jnp.zeros((max(round_half_up(self.archive_rate * self.pop_size), 1), problem.dim))
        relaxation, members = as_float(0), state.population
        if members.excess is not None:
            assert members.violation is not None
            counted = state.ranks(members) < -(-9 * self.pop_size // 10)
            counted &= members.violation < jnp.finfo(relaxation.dtype).max
            shares = divide(as_float(counted), as_float(counted.sum()))
            relaxation = lax.stop_gradient(shares @ jnp.where(counted, members.violation, 0))
        span = jnp.minimum(self.relaxed_steps, as_float(state.horizon) / 3)
        memory = SASSMemory(means, means, zero, archive, zero, relaxation, span, jnp.bool_(False))
        return state.replace(memory=memory)

    def advance(self, state: State, problem: Task) -> State:
        # The population is kept in rank order, but as in the authors' code a new one is not sorted.
        parents, memory, restart = state.population, state.memory, state.memory.collapsed
        points, c, rate = self._trials(state, problem)
        fresh = problem.box.at(state.random.uniform("restart", points.shape))
        state, trials = evaluate(state, problem, jnp.where(restart, fresh, points))
        if trials.excess is not None and self.gradient_repair:
            state, trials = self._repaired(state, problem, trials, ~restart)

        gain = jnp.where(restart, 0, gains(state.replace(steering=None), parents, trials))
        slot, cursor = next_slot(memory.cursor, self.memory_size, gain.max() > 0)
        is_open = slot & (memory.rates != _TERMINAL)
        improved = ~restart & (trials.cost < parents.cost)
        archive, archived = _archive_with(state, parents.x, improved)

        members = parents.where(~restart & self._beats(state, parents, trials), trials)
        members = members[jnp.where(restart, jnp.arange(self.pop_size), state.order(members))]
        memory = memory._replace(
            weights=jnp.where(slot, lehmer_mean(gain, c, 0.5), memory.weights),
            rates=jnp.where(is_open, lehmer_mean(gain, rate, _TERMINAL), memory.rates),
            cursor=cursor,
            archive=archive,
            archived=archived,
            collapsed=~restart & _has_collapsed(members),
        )
        return state.replace(population=members, memory=memory)

    def _trials(self, state: State, problem: Task) -> tuple[Array, Array, Array]:
        """The points, and each one's c and rate."""
        x, memory, random, size = state.population.x, state.memory, state.random, self.pop_size
        slot = random.integers("slot", (size,), self.memory_size)
        c, mean = draw_F(random, take(memory.weights, slot)), take(memory.rates, slot)
        sine = random.uniform("rate", (2, size))
        # This is the arcsine, in operations that XLA compiles for the widest vectors.
        up, down = jnp.arctan(sine / jnp.sqrt((1 - sine) * (1 + sine)))
        rate = jnp.clip(mean + 0.1 * np.pi**0.5 * (up - down), 0, 1)
        rate = jnp.where(mean == _TERMINAL, 0, rate)
        elite = jnp.maximum(jnp.floor(self.best_share * size + 0.5), 2).astype(np.int32)
        p = take(x, random.integers("elite", (size,), elite))
        a, b = distinct_others(random, size, [size, size + memory.archived])
        direction = p - x + take(x, a) - take(jnp.concatenate([x, memory.archive]), b)
        mutant = halfway_to_bound(problem.box, x + c[:, None] * direction, x)
        return jnp.where(binomial_mask(random, x.shape, rate[:, None]), mutant, x), c, rate

    def _beats(self, state: State, first: Members, second: Members) -> Array:
        """Where `first` is strictly better, when each constraint may be violated by E."""
        if first.excess is None:
            return state.better(first, second)
        start, t = state.memory.relaxation, as_float(jnp.where(state.step > 2, state.step - 1, 0))
        power = jnp.maximum(3, (5 + jnp.log(jnp.where(start > 0, start, 1))) / as_float(np.log(20)))
        remaining = jnp.maximum(1 - divide(t, state.memory.relaxed_steps, 1.0), 0)
        allowed = lax.stop_gradient(start * remaining**power)

        def keys(members: Members) -> sorting.Keys:
            assert members.excess is not None
            return jnp.sum(jnp.maximum(members.excess - allowed, 0), axis=1), members.cost

        return sorting.precedes(keys(first), keys(second))

    def _repaired(
        self, state: State, problem: Task, trials: Members, allowed: Array
    ) -> tuple[State, Members]:
        assert trials.violation is not None
        due, exact = allowed & (state.step % problem.dim == 0), self.gradient_repair is True
        drawn = state.random.uniform("repair", (self.pop_size,)) < self.repair_rate
        wanted = due & drawn & (trials.violation > 0) & (trials.violation < _BEYOND_REPAIR)
        if problem.dim < _LARGE_DIM or problem.has_equalities is False:

            def short(state: State, members: Members, wanted: Array) -> tuple[State, Members]:
                return marquardt.repaired(state, problem, members, wanted, _SHORT, exact)

            return marquardt.on_wanted_rows(short, state, trials, wanted, _REPAIRS_AT_ONCE)

        # Long repairs go one by one. A last row stands for the best point, as it is by then.
        def long(
            state: State, row: tuple[Members, Array], wanted: Array
        ) -> tuple[State, tuple[Members, Array]]:
            member, is_best = state.leader[None].where(row[1], row[0]), row[1]
            assert member.violation is not None
            steps = jnp.where(problem.has_equalities, _LONG, _SHORT)
            steps = jnp.where(is_best[0], _OF_THE_BEST, steps)
            wanted &= member.violation > 0
            state, member = marquardt.repaired(state, problem, member, wanted, steps, exact)
            return state, (member, is_best)

        rows = trials.join(trials[:1]), jnp.arange(self.pop_size + 1) == self.pop_size
        wanted = jnp.append(wanted, due & problem.has_equalities)
        state, (members, _) = marquardt.on_wanted_rows(long, state, rows, wanted, 1)
        return state, members[:-1]


def _archive_with(state: State, x: Array, joining: Array) -> tuple[Array, Array]:
    """A random choice among the archive and the joining rows, without repeats, and its size."""
    archive, archived = state.memory.archive, state.memory.archived
    points, places = jnp.concatenate([archive, x]), np.arange(len(archive) + len(x))
    used = jnp.concatenate([jnp.arange(len(archive)) < archived, joining])
    hashes, new = _hashes(points), slice(len(archive), None)
    repeated = (hashes[:, None] == hashes[new]) & used[:, None] & (places[:, None] < places[new])
    used = jnp.concatenate([used[: len(archive)], joining & ~repeated.any(axis=0)])
    kept = sorting.order((jnp.where(used, state.random.uniform("archive", used.shape), 2),))
    count = jnp.minimum(jnp.sum(used, dtype=np.int32), len(archive))
    return take(points, kept[: len(archive)]), count


def _hashes(points: Array) -> Array:
    """A number for each row, since comparing rows whole would take members x members x dim."""
    words = lax.bitcast_convert_type(lax.stop_gradient(points), np.uint32).reshape(len(points), -1)
    factors = np.random.RandomState(0).randint(0, 2**32, words.shape[1], np.uint32) | 1
    return jnp.sum((words ^ (words >> 16)) * factors, axis=1, dtype=np.uint32)


def _has_collapsed(members: Members) -> Array:
    def agree(scores: Array) -> Array:
        scores = lax.stop_gradient(scores)
        # The first score is subtracted so that equal ones have a deviation of exactly 0.
        offsets = jnp.where(jnp.isfinite(scores).all(), scores - scores[0], jnp.arange(len(scores)))
        return jnp.std(offsets, ddof=1) < _COLLAPSED

    if members.violation is None:
        return agree(members.cost)
    return agree(members.cost) | (agree(members.violation) & (members.violation.min() > 0))
