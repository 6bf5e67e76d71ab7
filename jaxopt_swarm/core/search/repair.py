"""Moving the points that violate an equality onto the constraints, by a few Newton steps.

Equalities leave no feasible volume, so a search hardly ever draws a feasible point. Each step here
is the shortest move that meets the linearised constraints, as in the gradient-based mutation of
Takahama and Sakai (2006). Lengths are fractions of the box and each constraint is scaled by its
gradient, so units do not matter.

Without exact derivatives, a Jacobian at every point would use up the budget. So there is one in
each step of the algorithm, by differences at the leader, and each point corrects its own copy by
Broyden's update.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import divide
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.search import newton
from jaxopt_swarm.core.search.constraints import Repair
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.newton import Scorer, constraint_values, finite_or_zero
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Scores, Task

# A repair ends after this many steps, or once this many have failed to lower the violation.
_MOST_STEPS, _MOST_FAILURES = 8, 2
# A step is solved again, up to this many times in all, if it crosses a bound or an inequality.
_MOST_SOLVES = 4
# A step heeds only the nearest inequalities, since its cost is cubic in the number of constraints.
_MOST_INEQUALITIES = 16
# A step goes at most this share of the way to a bound, where functions are often singular.
# From within the second share of the box it may go all the way, as some constraints require.
_TOWARDS_BOUND, _AT_BOUND = 0.99, 1e-6
# A step aims inside a violated inequality by this share of the violation.
_OVERSHOOT = 0.01


class _Iterate(NamedTuple):
    """A group of points under repair."""

    state: State
    best: Members  # the least violating so far
    x: Array
    values: Array
    jacobians: Array
    failures: Array
    going: Array


def with_repair(score: Scorer, state: State, problem: Task, exact: bool, reserve: int) -> State:
    """The state, set up so that `evaluate` repairs. Repairs leave `reserve` evaluations unspent."""
    mode = newton.jacobian_mode(score, state, exact)
    if mode != "differences":
        return state.replace(repair=mode and Repair(mode=mode, reserve=reserve))
    score = newton.within_budget(score, reserve)
    wanted = jnp.reshape(problem.has_equalities, 1)
    slim, members, scores = score(
        state.replace(population=None, memory=None), state.leader.x[None], wanted
    )
    slim, jacobians = newton.differences(
        score, slim, problem, members.x, constraint_values(scores), members.cost < jnp.inf
    )
    repair = Repair(mode=mode, reserve=reserve, jacobian=jacobians[0])
    return slim.replace(population=state.population, memory=state.memory, repair=repair)


def repaired(
    score: Scorer, state: State, problem: Task, members: Members, scores: Scores
) -> tuple[State, Members]:
    """The members, with each that violates an equality moved to the best point of its repair."""
    assert state.repair is not None
    assert scores.h is not None
    mode, shared = state.repair.mode, state.repair.jacobian
    score, box = newton.within_budget(score, state.repair.reserve), problem.box
    values, equalities = constraint_values(scores), scores.h.shape[1]
    # With exact derivatives the first pass does not move: it gets the Jacobian at the point itself.
    extra = int(shared is None)

    def iterate(now: _Iterate) -> _Iterate:
        x = _stepped(box, now.x, now.values, now.jacobians, equalities, now.going)
        going = now.going & (jnp.any(x != now.x, axis=1) | (now.failures < 0))
        if shared is None:
            state, found, scores, jacobians = newton.with_jacobians(
                score, now.state, x, going, mode
            )
        else:
            state, found, scores = score(now.state, x, going)
        values = finite_or_zero(constraint_values(scores))
        if shared is not None:
            jacobians = _broyden(box, now.jacobians, x - now.x, values - now.values)
        assert found.violation is not None
        assert now.best.violation is not None
        improved = found.violation < now.best.violation
        failures = now.failures + (~improved | (now.failures < 0))
        going &= (failures < _MOST_FAILURES) & _is_repairable(found)
        best = found.where(improved, now.best)
        return _Iterate(state, best, x, values, jacobians, failures, going)

    def work(
        state: State, rows: tuple[Members, Array], wanted: Array
    ) -> tuple[State, tuple[Members, Array]]:
        members, values = rows
        jacobians = jnp.zeros((*values.shape, problem.dim), values.dtype)
        jacobians += 0 if shared is None else shared
        failures = jnp.full(len(wanted), -extra, np.int32)
        first = _Iterate(state, members, members.x, values, jacobians, failures, wanted)
        last = newton.repeat_while(lambda now: now.going.any(), iterate, first, _MOST_STEPS + extra)
        return last.state, (last.best, values)

    wanted = jnp.any(scores.excess[:, -equalities:] > 0, axis=1) & _is_repairable(members)
    width = newton.rows_at_once(len(wanted), values.shape[1] * problem.dim)
    rows = members, finite_or_zero(values)
    state, (members, _) = newton.on_wanted_rows(work, state, rows, wanted, width)
    return state, members


def _is_repairable(members: Members) -> Array:
    """Whether each member was scored, has finite values, and is infeasible."""
    assert members.violation is not None
    return (members.violation > 0) & (members.violation < jnp.finfo(members.cost.dtype).max)


def _stepped(
    box: Box, x: Array, values: Array, jacobians: Array, equalities: int, going: Array
) -> Array:
    """The nearest points of the box that meet the linearised constraints, or close to them."""
    dim, inequalities = x.shape[1], values.shape[1] - equalities
    # Inequalities are strict, so a step must also clear their rounding error.
    rounding = 4 * jnp.finfo(x.dtype).eps * jnp.sum(jnp.abs(jacobians * x[:, None]), axis=2)
    margin = rounding + _OVERSHOOT * jnp.maximum(values, 0)
    values += jnp.where(np.arange(values.shape[1]) < inequalities, margin, 0)
    rows = finite_or_zero(jacobians * box.width)
    # The step does not depend on these scales, and nor does its derivative.
    scales = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=2))
    rows = divide(rows, scales[..., None])
    # A constraint that is further away than `dim` cannot be reached in the box.
    gaps = jnp.clip(divide(values, scales, -dim), -dim, dim)

    # The equalities go first, so that they win if the constraints conflict.
    rows, gaps = (jnp.roll(array, equalities, axis=1) for array in (rows, gaps))
    if inequalities > _MOST_INEQUALITIES:
        urgency = jnp.where(np.arange(gaps.shape[1]) < equalities, jnp.inf, gaps)
        chosen = lax.top_k(lax.stop_gradient(urgency), equalities + _MOST_INEQUALITIES)[1]
        rows = jnp.take_along_axis(rows, chosen[..., None], axis=1)
        gaps = jnp.take_along_axis(gaps, chosen, axis=1)
    # A little more than the whole way ends exactly on the bound, after clipping.
    whole = 1 + 4 * jnp.finfo(x.dtype).eps
    low, high = (
        room * jnp.where(jnp.abs(room) < _AT_BOUND, whole, _TOWARDS_BOUND)
        for room in (divide(bound - x, box.width) for bound in box)
    )

    def solve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, pinned, active, _ = carry
        step = jnp.where(pinned, step, 0)
        free = jnp.where(active[..., None] & ~pinned[:, None], rows, 0)
        step -= newton.least_norm(free, gaps + jnp.sum(rows * step[:, None], axis=2))
        outside = (step < low) | (step > high)
        step = Box(low, high).clip(step)
        crossed = ~active & (gaps + jnp.sum(rows * step[:, None], axis=2) > 0)
        again = going & (outside.any(axis=1) | crossed.any(axis=1))
        return step, pinned | outside, active | crossed, again

    active = (np.arange(gaps.shape[1]) < equalities) | (gaps > 0)
    first = jnp.zeros_like(x), jnp.zeros(x.shape, bool), active, going & scales.any(axis=1)
    step = newton.repeat_while(lambda carry: carry[-1].any(), solve, first, _MOST_SOLVES)[0]
    return box.clip(x + step * box.width)


def _broyden(box: Box, jacobians: Array, move: Array, change: Array) -> Array:
    """The least change to the Jacobians that explains the constraints' `change` along `move`."""
    fractions = divide(move, box.width)
    direction = divide(divide(fractions, jnp.sum(fractions**2, axis=1, keepdims=True)), box.width)
    surprise = change - jnp.sum(jacobians * move[:, None], axis=2)
    return finite_or_zero(jacobians + surprise[..., None] * direction[:, None])
