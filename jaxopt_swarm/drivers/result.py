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
    """How a trial ended. `Result.status` holds these as an int array."""

    FINISHED = 0  # it used its whole budget, and its best point is feasible
    TARGET_REACHED = 1
    INFEASIBLE = 2  # no point was feasible; the best is the least violating
    NO_FINITE_VALUE = 3  # every score was NaN or infinite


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

    On a noisy problem, `best_f` is a mean of fresh values at `best_x`, and `best_f_error` is its
    standard error. Without such a problem, `best_f_error` is None.
    """

    best_x: PyTree
    best_f: Array
    violation: Array
    feasible: Array
    evals: Array
    status: Array
    history: History | None
    milestones: Milestones | None = None  # only inside a study that follows a protocol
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
