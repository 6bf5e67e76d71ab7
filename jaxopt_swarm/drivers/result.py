"""What a run gives back."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.pytree import PyTree, Record
from jaxopt_swarm.core.search.milestones import Milestones
from jaxopt_swarm.core.search.state import State


class Status(enum.IntEnum):
    """How a trial ended. `Result.status` holds these as an int array.

    Attributes:
        FINISHED: it used its whole budget, and its best point is feasible.
        TARGET_REACHED: it found a feasible value at least as good as `target`.
        INFEASIBLE: no point was feasible, so the best is the one that violates least.
        NO_FINITE_VALUE: every score was NaN or infinite.
    """

    FINISHED = 0
    TARGET_REACHED = 1
    INFEASIBLE = 2
    NO_FINITE_VALUE = 3


class History(Record):
    """Evenly spaced records of a trial, from the first population to the last step.

    Each array has the result's leading axes and then one axis of records. If steps differ in cost
    and the budget is in evaluations, the records are spaced by evaluations. After a trial reaches
    its target, its records repeat the last one.
    """

    step: Array
    evals: Array
    best_f: Array
    feasible: Array  # of the best so far; `best_f` can get worse only until this is true
    mean_f: Array  # over the members whose score is finite
    positions: PyTree = None  # (records, pop_size, ...), when asked for
    diversity: Array | None = None  # the mean distance from the median member, when asked for


class Result(Record):
    """The outcome of `run`. Arrays lead with an axis of problems, then of trials, if any.

    Attributes:
        best_x, best_f: the best point, feasible points first, and the objective there. On a noisy
            problem, `best_f` is a mean of fresh values at `best_x`.
        best_f_error: the standard error of that mean; None if no problem is noisy.
        violation, feasible: that point's largest violation, and whether it is feasible.
        evals: the number of evaluations spent.
        status: how the trial ended, as a `Status`.
        history: evenly spaced records of `step`, `evals`, `best_f`, `feasible` and the population's
            `mean_f`, with `positions` and `diversity` on request. None if `history=0`.
        milestones: set only inside a study that follows a competition's protocol.
    """

    best_x: PyTree
    best_f: Array
    violation: Array
    feasible: Array
    evals: Array
    status: Array
    history: History | None
    milestones: Milestones | None = None
    best_f_error: Array | None = None


def with_records(result: Result, records: int, xp: Any, has_gaps: bool) -> Result:
    """The result with the first `records` slots of its history. `xp` is NumPy or jax.numpy.

    A gap is a slot that no step wrote, which still holds step 0. It takes the record before it.
    """
    if result.history is None:
        return result
    axis = result.history.step.ndim - 1
    history = jax.tree.map(lambda a: a[(*[slice(None)] * axis, slice(records))], result.history)
    if has_gaps:
        source = xp.maximum.accumulate(xp.where(history.step > 0, xp.arange(records), 0), axis=axis)
        history = jax.tree.map(
            lambda a: xp.take_along_axis(a, source[(..., *[None] * (a.ndim - axis - 1))], axis),
            history,
        )
    return result.replace(history=history)


def result_of(state: State, history: History | None, reached: Array | bool = False) -> Result:
    status = jnp.where(reached, int(Status.TARGET_REACHED), int(Status.FINISHED))
    status = jnp.where(state.feasible, status, int(Status.INFEASIBLE))
    status = jnp.where(jnp.isfinite(state.best_f), status, int(Status.NO_FINITE_VALUE))
    return Result(
        best_x=state.best_x,
        best_f=state.best_f,
        violation=state.violation,
        feasible=state.feasible,
        evals=state.evals,
        status=status.astype(np.int32),
        history=history,
        milestones=state.milestones,
    )
