"""Serving a step's evaluations from answers given in advance.

A step is pure, so it can be replayed. Each replay reads the answers known so far and notes the
first batch that lacks them; what it computes after that is thrown away. The buffer travels in the
state, so this works for any algorithm, inside any control flow.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.numerics import take
from jaxopt_swarm.base.pytree import Record
from jaxopt_swarm.core.task.interface import Scores

TOO_MANY = "The algorithm scores more points in a step than its evals_per_step(dim) says."


class ReplayBuffer(Record):
    """The scores that one step has been told so far, and the points that it asks for next."""

    answers: Array  # a row for each evaluation of this step: f, the residuals, their excess
    first: Array  # the trial's count of evaluations at row 0
    known: Array  # how many rows are filled
    asked: Array  # the first batch that has no answers
    wanted: Array  # which rows of that batch are live

    @classmethod
    def of(cls, answers: Array, known: Array, first: Array | int, dim: int) -> "ReplayBuffer":
        return cls(
            answers=answers,
            first=jnp.asarray(first, np.int32),
            known=known,
            asked=jnp.zeros((len(answers), dim), answers.dtype),
            wanted=jnp.zeros(len(answers), bool),
        )

    def serve(self, x: Array, evals: Array, live: Array | None) -> tuple[Scores, "ReplayBuffer"]:
        spare = len(self.answers) - len(x)
        if spare < 0:
            raise ValueError(TOO_MANY)
        live = jnp.ones(len(x), bool) if live is None else live
        row = evals - self.first + jnp.cumsum(live, dtype=np.int32) - 1
        rows = take(self.answers, jnp.clip(row, 0, len(self.answers) - 1))
        residuals, excess = jnp.split(rows[:, 1:], 2, axis=1)
        is_next = (evals - self.first >= self.known) & ~self.wanted.any()
        return Scores(x, rows[:, 0], residuals, excess), self.replace(
            asked=jnp.where(is_next, jnp.pad(x, ((0, spare), (0, 0))), self.asked),
            wanted=jnp.where(is_next, jnp.pad(live, (0, spare)), self.wanted),
        )
