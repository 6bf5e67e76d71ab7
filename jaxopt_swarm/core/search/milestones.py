"""The records that competitions ask for, exact to the evaluation even inside a batch."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.loops.control import while_needed
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.base.pytree import Record, static

NEVER = np.iinfo(np.int32).max


class Milestones(Record):
    """One trial's records, on a problem with no constraints. A batch counts row by row.

    Attributes:
        checkpoints: counts of evaluations, rising.
        passed: the lowest cost up to each checkpoint that has been passed; infinite for the others.
        due: the next checkpoint, or NEVER.
        least: the lowest cost so far.
        first: the lowest cost in the first population.
        reached_at: the first evaluation whose cost was at most `target`, or NEVER.
    """

    checkpoints: tuple[int, ...] = static()
    target: Array
    passed: Array
    due: Array
    least: Array
    first: Array
    reached_at: Array

    @classmethod
    def blank(cls, checkpoints: tuple[int, ...], target: Array) -> Self:
        return cls(
            checkpoints=checkpoints,
            target=target,
            passed=as_float(np.full(len(checkpoints), np.inf)),
            due=jnp.asarray(checkpoints[0], np.int32),
            least=as_float(np.inf),
            first=as_float(np.inf),
            reached_at=jnp.asarray(NEVER, np.int32),
        )

    def lowest(self) -> np.ndarray:
        """The lowest cost up to each checkpoint, once the trials have ended."""
        ahead = np.array(self.checkpoints) >= np.asarray(self.due)[..., None]
        return np.where(ahead, np.asarray(self.least)[..., None], self.passed)

    def after(self, spent: Array, cost: Array, live: Array | None = None) -> Self:
        """Record the batch that follows `spent` evaluations. A dead row's cost is infinite."""
        marks, cost = np.array(self.checkpoints, np.int32), lax.stop_gradient(cost)
        counts = np.arange(1, len(cost) + 1) if live is None else jnp.cumsum(live, dtype=np.int32)
        numbers = spent + counts.astype(np.int32)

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
