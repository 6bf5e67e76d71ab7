"""The records that competitions ask for, exact to the evaluation even inside a batch."""

from abc import ABC, abstractmethod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.loops.control import while_needed
from jaxopt_swarm.base.numerics import as_float, take
from jaxopt_swarm.base.pytree import Record, static
from jaxopt_swarm.core.problem import violations
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.task.interface import Scores

NEVER = np.iinfo(np.int32).max


class Milestones(Record, ABC):
    """One trial's records at `checkpoints`, which are rising counts of evaluations."""

    checkpoints: tuple[int, ...] = static()

    @abstractmethod
    def after(self, spent: Array, cost: Array, scores: Scores, live: Array | None = None) -> Self:
        """Record the batch that follows `spent` evaluations. A dead row's cost is infinite."""


def blank(checkpoints: tuple[int, ...], target: Array | None) -> Milestones:
    """The records before any evaluation. Only a competition with constraints has no target."""
    unknown, never = as_float(np.full(len(checkpoints), np.inf)), jnp.asarray(NEVER, np.int32)
    if target is None:
        return ConstrainedMilestones(
            checkpoints=checkpoints, cost=unknown, violation=unknown, x=as_float(np.nan)
        )
    return CostMilestones(
        checkpoints=checkpoints,
        target=target,
        passed=unknown,
        due=jnp.asarray(checkpoints[0], np.int32),
        least=as_float(np.inf),
        first=as_float(np.inf),
        reached_at=never,
    )


def _numbers(spent: Array, rows: int, live: Array | None) -> Array:
    """The count of evaluations after each row of a batch."""
    counts = np.arange(1, rows + 1) if live is None else jnp.cumsum(live, dtype=np.int32)
    return spent + counts.astype(np.int32)


class CostMilestones(Milestones):
    """The records on a problem with no constraints.

    Attributes:
        passed: the lowest cost up to each checkpoint that has been passed; infinite for the others.
        due: the next checkpoint, or NEVER.
        least: the lowest cost so far.
        first: the lowest cost in the first population.
        reached_at: the first evaluation whose cost was at most `target`, or NEVER.
    """

    target: Array
    passed: Array
    due: Array
    least: Array
    first: Array
    reached_at: Array

    def lowest(self) -> np.ndarray:
        """The lowest cost up to each checkpoint, once the trials have ended."""
        ahead = np.array(self.checkpoints) >= np.asarray(self.due)[..., None]
        return np.where(ahead, np.asarray(self.least)[..., None], self.passed)

    def after(self, spent: Array, cost: Array, scores: Scores, live: Array | None = None) -> Self:
        marks, cost = np.array(self.checkpoints, np.int32), lax.stop_gradient(cost)
        numbers = _numbers(spent, len(cost), live)

        def is_due(progress: tuple[Array, Array]) -> Array:
            return progress[1] <= numbers[-1]

        def record(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            passed, due = progress
            lowest = jnp.minimum(self.least, jnp.min(jnp.where(numbers <= due, cost, jnp.inf)))
            following = jnp.min(jnp.where(marks > due, marks, NEVER))
            now = is_due(progress)
            return jnp.where(now & (marks == due), lowest, passed), jnp.where(now, following, due)

        # There may be a thousand checkpoints. The loop leaves them alone unless one is due.
        passed, due = while_needed(is_due, record, (self.passed, self.due))
        least = jnp.minimum(self.least, jnp.min(cost))
        reached_at = jnp.min(jnp.where(cost <= self.target, numbers, NEVER))
        return self.replace(
            passed=passed,
            due=due,
            least=least,
            first=jnp.where(spent == 0, least, self.first),
            reached_at=jnp.minimum(self.reached_at, reached_at),
        )


class ConstrainedMilestones(Milestones):
    """The best point up to each checkpoint: feasible ones by cost, then the others by violation.

    Attributes:
        cost, violation: that point's. The violation is the sum of the residuals that are not
            allowed. Both are infinite until some point has a finite cost.
        x: the flat values of the last checkpoint's point.
    """

    cost: Array
    violation: Array
    x: Array

    def after(self, spent: Array, cost: Array, scores: Scores, live: Array | None = None) -> Self:
        total = jnp.sum(jnp.where(scores.excess == 0, 0, scores.residuals), axis=1)
        total = jnp.where(jnp.isnan(total), jnp.inf, total)
        keys, numbers = (
            violations.sort_keys(jnp, cost, total, False),
            _numbers(spent, len(cost), live),
        )

        def best_up_to(mark: Array) -> tuple[Array, sorting.Keys]:
            counted = tuple(jnp.where(numbers <= mark, key, jnp.inf) for key in keys)
            index = sorting.argmin(counted)
            return index, tuple(take(key, index) for key in counted)

        rows, (violation, cost) = jax.vmap(best_up_to)(jnp.array(self.checkpoints, np.int32))
        improved = sorting.precedes((violation, cost), (self.violation, self.cost))
        return self.replace(
            cost=jnp.where(improved, cost, self.cost),
            violation=jnp.where(improved, violation, self.violation),
            x=jnp.where(improved[-1], take(scores.x, rows[-1]), self.x),
        )
