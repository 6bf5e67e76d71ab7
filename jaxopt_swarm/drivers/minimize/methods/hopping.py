"""Descents from random points, and from near the best end so far.

The latter is monotonic basin hopping (Leary, 2000). A hop also redraws variables that no descent
can move, such as those that the function rounds.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.solver import LocalSolver

_DISTINCT = 1e-6  # Two ends whose costs differ by less than this share count as one minimum.
_FINISHING_SHARE = 0.2  # of the evaluations, while better ends keep turning up
_UNIFORM_FIRST = 8  # Under constraints, this many descents start from uniform points.


class BasinHopping:
    """`vote(end, votes)` hears of each descent's end, with 1 if it is independent evidence.

    Attributes:
        incumbent: the best end as it was before it was finished, so that others compare with it.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        generator: np.random.Generator,
        local: LocalSolver,
        vote: Callable[[ScoredPoint | None, int], None],
    ) -> None:
        self._evaluator, self._generator, self._space = evaluator, generator, evaluator.space
        self._local, self._vote = local, vote
        self.incumbent: ScoredPoint | None = None
        self._finished: ScoredPoint | None = None
        self._best_end: ScoredPoint | None = None
        self._next_finish = self._descents = 0

    def run(self, allowance: float, patience: int) -> ScoredPoint | None:
        """Go on until `patience` descents have found the best end again, or could not move.

        Returns the best end that a descent has ever moved to.
        """
        evaluator, futile = self._evaluator, 0.0
        with evaluator.stage(None, allowance):
            while evaluator.remaining > 2 * (self._space.dim + 1) and futile < patience:
                if evaluator.spent >= self._next_finish:
                    self._finish()
                incumbent, before = self.incumbent, evaluator.iterations
                found, is_hop = self._descend()
                # On a flat cost, all that a descent can achieve is a first feasible point.
                has_use = self._local.slopes[0].any() or not (incumbent and incumbent.feasible)
                moved = evaluator.iterations > before and has_use
                if moved and found and not (self._best_end and self._best_end.rank < found.rank):
                    self._best_end = found
                ties = found and incumbent and not incumbent.clearly_beats(found, _DISTINCT)
                if self.offer(found) and found and found.feasible:
                    futile = 0
                elif not moved or (ties and not is_hop):
                    futile += 1
                elif not self._local.slopes.any(axis=0).all():
                    # Descents are blind to some variables, so their ends would seldom agree.
                    futile += 0.25
                self._vote(found, int(moved and not is_hop))
        self._finish()
        return self._best_end

    def offer(self, point: ScoredPoint | None) -> bool:
        """Make a point the incumbent if it is better."""
        if not point or (self.incumbent and not point.clearly_beats(self.incumbent, _DISTINCT)):
            return False
        self.incumbent = point
        return True

    def _descend(self) -> tuple[ScoredPoint | None, bool]:
        """The end of one descent, and whether it started near the incumbent."""
        generator, space, incumbent = self._generator, self._space, self.incumbent
        self._descents += 1
        constrained = self._evaluator.scorer.constrained
        is_varied = not constrained or self._descents > _UNIFORM_FIRST
        # Constraints are often linear, and a log scale bends them, so there it is tried seldom.
        log_share = is_varied * space.spans_decades.any() * (0.125 if constrained else 0.5)
        log_scale = bool(generator.random() < log_share)
        (u,) = (space.sample_decades if log_scale else space.sample)(generator, 1)
        rival, is_hop = math.inf, False
        if incumbent and incumbent.feasible:
            rival, is_hop = incumbent.cost, is_varied and generator.random() < 0.5
            u = self._near(space.encode(incumbent.x), u) if is_hop else u
        start, allowance = space.decode(u[None])[0], (100 + 2 * space.dim) * (space.dim + 1)
        return self._local.descend(start, allowance, log_scale=log_scale, rival=rival), is_hop

    def _near(self, u: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`u` with a few coordinates taken from `other`, or with all moved part of the way."""
        generator = self._generator
        if generator.random() < 0.5:
            return np.where(generator.permutation(len(u)) < generator.geometric(0.4), other, u)
        return u + (other - u) * 10 ** generator.uniform(-1.3, -0.3)

    def _finish(self) -> None:
        evaluator, incumbent, before = self._evaluator, self.incumbent, self._evaluator.spent
        # Equalities that no descent can meet exactly may still hold within their tolerance.
        is_due = incumbent and (incumbent.feasible or self._descents >= _UNIFORM_FIRST)
        if incumbent and is_due and incumbent is not self._finished:
            self._local.finish(incumbent)
            self._finished = incumbent
            self._next_finish = before + int((evaluator.spent - before) / _FINISHING_SHARE)
