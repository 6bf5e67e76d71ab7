"""The budget and the best point of one search, across all its stages."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_swarm.core.problem.violations import cost_of, judge, largest_violation, sort_keys
from jaxopt_swarm.drivers.local.projection import Projection
from jaxopt_swarm.drivers.local.scoring import PendingBatch, Scorer
from jaxopt_swarm.drivers.local.space import SearchSpace
from jaxopt_swarm.drivers.local.stops import Stops


class AllowanceSpent(Exception):
    """Ends the innermost stage, which has spent its evaluations."""


class BatchScores(NamedTuple):
    """A row for each point of a batch."""

    f: np.ndarray
    g: np.ndarray
    h: np.ndarray
    barred: np.ndarray  # where a constraint forbade calling the objective, so that f is NaN
    # The two `sort_keys` as one complex number, which NumPy orders by real part first.
    keys: np.ndarray


class ScoredPoint(NamedTuple):
    """A point with its scores. A lower `rank` is better, by the feasibility rule."""

    x: np.ndarray
    f: float
    violation: float
    rank: tuple[float, float]  # its `sort_keys`
    g: np.ndarray = np.zeros(0)
    h: np.ndarray = np.zeros(0)

    @property
    def feasible(self) -> bool:
        return self.rank[0] == 0

    @property
    def cost(self) -> float:
        return self.rank[1]

    def clearly_beats(self, other: "ScoredPoint", tolerance: float = 1e-9) -> bool:
        """Whether it is better by more than `tolerance`, relative to its own size."""
        level = 1 if self.feasible and other.feasible else 0
        return self.rank[level] + tolerance * abs(self.rank[level]) < other.rank[level]


class Evaluator:
    """Every evaluation passes through here, so that it is counted and the best one is kept.

    Args:
        remember: score no point twice, which pays where discrete variables make repeats likely.
        projection: moves each point onto the equalities before `score` scores it.

    Attributes:
        evals: calls of the objective, of which `gradients` gave exact derivatives.
        spent: those, and the points that a constraint barred.
        seen: the scores of each point so far, if they are remembered.
        last_gain: the evaluations spent when the best point last improved by a millionth.
        is_at_rest: whether a descent has ended by itself at the best point since then.
    """

    def __init__(
        self,
        space: SearchSpace,
        scorer: Scorer,
        max_evals: int,
        stops: Stops | None = None,
        *,
        remember: bool = False,
        projection: Projection | None = None,
    ) -> None:
        self.space, self.scorer, self.max_evals = space, scorer, max_evals
        self.stops, self._projection = stops or Stops(), projection
        self.evals = self.gradients = self.spent = self.iterations = 0
        self.stages: list[str] = []
        self.on_iteration: Callable[[], None] = lambda: None
        self.on_batch: list[Callable[[np.ndarray, BatchScores], None]] = []
        self.seen: dict[bytes, tuple[BatchScores, int]] | None = {} if remember else None
        self.last_gain, self.is_at_rest = 0, False
        self._gained: ScoredPoint | None = None  # the best point at `last_gain`
        self._limit = max_evals
        # The best point overall, and that of each stage under way. A list is empty at first.
        self._bests: list[list[ScoredPoint]] = [[]]

    @property
    def remaining(self) -> int:
        """The evaluations left in this stage. One of the budget is kept for `recheck`."""
        return min(self._limit, self.max_evals - self.scorer.objective.was_compiled) - self.spent

    @property
    def best(self) -> ScoredPoint:
        return self._bests[0][0]

    @contextlib.contextmanager
    def stage(self, name: str | None, allowance: float) -> Iterator[list[ScoredPoint]]:
        """Run a block until it ends or has spent its allowance. The list holds its best point."""
        outer, before = self._limit, self.spent
        self._limit = min(outer, self.spent + max(int(allowance), 0))
        self._bests.append([])
        try:
            with contextlib.suppress(AllowanceSpent):
                yield self._bests[-1]
        finally:
            self._limit = outer
            self._bests.pop()
            if name and self.spent > before and name not in self.stages:
                self.stages.append(name)

    def end_iteration(self) -> None:
        self.iterations += 1
        self.on_iteration()

    def score(self, u: np.ndarray) -> BatchScores:
        """Score rows of coordinates. Ends the stage if its allowance does not cover them all."""
        if self._projection is None:
            return self.score_values(self.space.decode(u))
        # A descent must still learn how far from the equalities its own points are.
        moved, h = self._projection(u)
        return self.score_values(self.space.decode(moved))._replace(h=h)

    def score_values(self, x: np.ndarray) -> BatchScores:
        """`score`, for rows of legal values."""
        if self.seen is None:
            return self._score_new(x)
        digests = [_digest(row) for row in x]
        new = {key: index for index, key in enumerate(digests) if key not in self.seen}
        if new:
            self._score_new(x[list(new.values())])
        rows = [self.seen[key] for key in digests]
        scores = BatchScores(*(np.array([old[k][i] for old, i in rows]) for k in range(5)))
        self._note_best(x, scores)
        return scores

    def score_on_bounds(self, x: np.ndarray) -> None:
        """Try the bounds that `x` has come to rest against. The function may be undefined there."""
        rows, batch = self.space.onto_bounds(x)[None], PendingBatch()
        if not self.remaining or (rows == x).all() or _digest(rows[0]) in (self.seen or ()):
            return
        try:
            with np.errstate(all="ignore"):
                self.scorer.fill(batch, rows, self.stops)
        except (ArithmeticError, ValueError):
            self.spent += 1
            self.evals += not self.scorer.constrained or batch.has_constraints
        else:
            self._record(rows, batch, wins_ties=True)
            self._check_stops()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The exact derivatives of f, g and h with respect to `u`. It counts as one evaluation."""
        if not self.remaining:
            raise AllowanceSpent
        self.evals, self.gradients, self.spent = self.evals + 1, self.gradients + 1, self.spent + 1
        return self.space.chain_rule(self.scorer.jacobian(x), x)

    def recheck(self, point: ScoredPoint) -> ScoredPoint:
        """The point as the user's own functions score it, wherever compiled copies stood in."""
        scorer, constraints = self.scorer, self.scorer.constraints
        f, violation, feasible = point.f, point.violation, point.feasible
        for function in constraints.functions:
            if function.was_compiled:
                function.recheck(point.x)
        if any(function.has_changed for function in constraints.functions):
            g, h = constraints.split(constraints.at(point.x))
            # A host problem's own constraints come first, and are never compiled.
            point = point._replace(
                g=np.append(point.g[: len(point.g) - len(g)], g),
                h=np.append(point.h[: len(point.h) - len(h)], h),
            )
            residuals, excess = judge(np, g, h, scorer.eq_tol)
            violation = max(violation, float(largest_violation(np, residuals)))
            feasible = feasible and not excess.any()
        # A NaN may mark a point at which the objective must not be called.
        if scorer.objective.was_compiled and not math.isnan(f):
            self.evals, self.spent = self.evals + 1, self.spent + 1
            (f,) = scorer.objective.recheck(point.x).tolist()
        if math.isnan(point.f):
            return point._replace(violation=violation)
        shortfall, cost = sort_keys(np, np.float64(scorer.sign * f), violation, feasible)
        return point._replace(f=f, violation=violation, rank=(float(shortfall), float(cost)))

    def point(self, x: np.ndarray, scores: BatchScores, index: int) -> ScoredPoint:
        key, violation = complex(scores.keys[index]), 0.0
        if self.scorer.constrained:
            residuals, _ = judge(np, scores.g[index], scores.h[index], self.scorer.eq_tol)
            violation = float(largest_violation(np, residuals))
        f, g, h = float(scores.f[index]), scores.g[index], scores.h[index]
        return ScoredPoint(x[index].copy(), f, violation, (key.real, key.imag), g, h)

    def _score_new(self, x: np.ndarray) -> BatchScores:
        covered, x = len(x) <= self.remaining, x[: self.remaining]
        if self.spent + len(x) >= self.max_evals:
            self.scorer.objective.forbid_compiling("one batch takes the whole budget")
        batch = PendingBatch()
        try:
            if len(x):
                self.scorer.fill(batch, x, self.stops)
        finally:
            # The values that have arrived count even if Ctrl-C cuts the batch short.
            if batch.f:
                scores = self._record(x, batch)
        if len(x):
            self._check_stops()
        if not covered:
            raise AllowanceSpent
        return scores

    def _check_stops(self) -> None:
        self.stops.check(self.best.cost if self.best.feasible else math.inf)

    def _record(self, x: np.ndarray, batch: PendingBatch, wins_ties: bool = False) -> BatchScores:
        if self.scorer.dtype != self.space.dtype:
            self.space.set_precision(self.scorer.dtype)
        f, g, h, barred = batch.columns()
        self.spent += len(f)
        self.evals += len(f) - int(np.count_nonzero(barred))
        keys = np.zeros(len(f), complex)
        if self.scorer.constrained:
            residuals, excess = judge(np, g, h, self.scorer.eq_tol)
            # A barred point has no score, but ranks by its violation like any infeasible one.
            cost = np.where(barred, np.finfo(float).max, self.scorer.sign * f)
            violation = largest_violation(np, residuals)
            keys.real, keys.imag = sort_keys(np, cost, violation, ~excess.any(axis=1))
        else:
            keys.imag = self.scorer.sign * f
            if not np.isfinite(f).all():
                keys.imag = cost_of(np, keys.imag)
                keys.real[keys.imag == np.inf] = np.inf
        scores = BatchScores(f, g, h, barred, keys)
        if self.seen is not None:
            self.seen.update((_digest(x[index]), (scores, index)) for index in range(len(f)))
        self._note_best(x, scores, wins_ties)
        for listener in self.on_batch:
            listener(x[: len(f)], scores)
        return scores

    def _note_best(self, x: np.ndarray, scores: BatchScores, wins_ties: bool = False) -> None:
        index = int(scores.keys.argmin())
        key = complex(scores.keys[index])
        rank, point = (key.real, key.imag), None
        for best in self._bests:
            if not best or rank < best[0].rank or (wins_ties and rank == best[0].rank):
                point = point or self.point(x, scores, index)
                best[:] = [point]
        if point and (self._gained is None or self.best.clearly_beats(self._gained, 1e-6)):
            self._gained, self.last_gain, self.is_at_rest = self.best, self.spent, False


def _digest(x: np.ndarray) -> bytes:
    # Adding zero turns -0.0 into 0.0.
    return hashlib.blake2b((x + 0.0).tobytes(), digest_size=16).digest()
