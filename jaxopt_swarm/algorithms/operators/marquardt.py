"""SASS's repair: Levenberg-Marquardt steps on the constraints and bounds, written as equations.

Squared slack variables turn each inequality and bound into an equation, so the residuals are

    g(x) + s^2,   h(x),   x - lower - a^2,   x - upper + b^2

and a step d of (x, s, a, b) minimises |J d - residuals|^2 + damping |d|^2. The damping starts at
0.01. A step that does not lower the residuals is undone, and the damping grows tenfold. It falls
tenfold after a success that follows no failure.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.search import newton
from jaxopt_swarm.core.search.constraints import MeanViolation
from jaxopt_swarm.core.search.evaluation import scorer
from jaxopt_swarm.core.search.newton import constraint_values, finite_or_zero, on_wanted_rows
from jaxopt_swarm.kit import Box, Members, State, Task, norm, root

__all__ = ["MeanViolation", "on_wanted_rows", "repaired"]

_FIRST_DAMPING = 0.01
# A repair ends after more failures in a row than this, or after a relative step this short.
_MOST_FAILURES, _SHORTEST_STEP = 10, 1e-12


class _Unknowns(NamedTuple):
    x: Array  # it may lie outside the box
    s: Array  # a column for each constraint; those of the equalities stay 0
    a: Array
    b: Array


class _Point(NamedTuple):
    """The last accepted point of each repair."""

    unknowns: _Unknowns
    values: Array  # of the constraints
    jacobians: Array
    members: Members  # the nearest points of the box, with their scores


class _Carry(NamedTuple):
    state: State
    point: _Point
    damping: Array
    failures: Array
    steps: Array  # -1 until the first call has given the Jacobians at the start
    going: Array


def repaired(
    state: State,
    problem: Task,
    members: Members,
    wanted: Array,
    most_steps: Array | int,
    exact: bool,
) -> tuple[State, Members]:
    """The members, with each wanted one moved to the end of its repair.

    Reverse-mode derivatives pass through only if `most_steps` is a Python int.
    """
    score, box = newton.within_budget(scorer(problem)), problem.box
    if (mode := newton.jacobian_mode(score, state, exact)) is None:
        return state, members

    def iterate(now: _Carry) -> _Carry:
        state, old, is_first = now.state, now.point, now.steps < 0
        step = _step(box, old, now.damping)
        unknowns = _Unknowns(
            *(jnp.where(is_first, z, z - d) for z, d in zip(old.unknowns, step, strict=True))
        )
        inside, jacobians = box.clip(unknowns.x), old.jacobians
        if mode == "differences":
            state, found, scores = score(state, inside, now.going)
        else:
            state, found, scores, jacobians = newton.with_jacobians(
                score, state, inside, now.going, mode
            )
        assert scores.h is not None
        scored = constraint_values(scores)
        is_finite = (found.cost < jnp.inf) & jnp.isfinite(scored).all(axis=1)
        scored = finite_or_zero(scored)
        # No point outside the box is scored, so the constraints are continued linearly there.
        values = scored + jnp.sum(jacobians * (unknowns.x - inside)[:, None], axis=2)
        is_inequality = np.arange(values.shape[1]) < values.shape[1] - scores.h.shape[1]
        slack = root(jnp.where(is_inequality & (values < 0), -values, 0))
        unknowns = unknowns._replace(s=jnp.where(is_first, slack, unknowns.s))

        size = _length(_residuals(box, unknowns, values))
        lower = size < _length(_residuals(box, old.unknowns, old.values))
        accepted = now.going & is_finite & (lower | is_first)
        failures = jnp.where(accepted, 0, now.failures + 1)
        floor = np.sqrt(jnp.finfo(size.dtype).eps)
        is_short = ~is_first & (_length(step) < _SHORTEST_STEP * (floor + _length(unknowns)))
        ends = jnp.where(accepted, is_short | (size == 0), is_first | (failures > _MOST_FAILURES))
        going = now.going & ~ends & (now.steps + 1 < most_steps)
        if mode == "differences":
            state, jacobians = newton.differences(
                score, state, problem, inside, scored, accepted & going
            )

        factor = jnp.where(accepted, jnp.where((now.failures == 0) & ~is_first, 0.1, 1), 10)
        damping = jnp.maximum(now.damping * factor, jnp.finfo(size.dtype).tiny ** 0.25)
        point = jax.tree.map(
            lambda new, kept: jnp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, kept),
            _Point(unknowns, values, jacobians, found),
            old,
        )
        return _Carry(state, point, damping, failures, now.steps + 1, going)

    assert members.excess is not None
    x, zeros = members.x, jnp.zeros_like(members.excess)
    start = _Carry(
        state=state,
        point=_Point(
            _Unknowns(x, zeros, root(x - box.lower), root(box.upper - x)),
            zeros,
            jnp.zeros((*zeros.shape, problem.dim), x.dtype),
            members,
        ),
        damping=jnp.full(len(x), _FIRST_DAMPING, x.dtype),
        failures=jnp.zeros(len(x), np.int32),
        steps=jnp.full((), -1, np.int32),
        going=wanted,
    )
    calls = most_steps + 1 if isinstance(most_steps, int) else None
    last = newton.repeat_while(lambda now: now.going.any(), iterate, start, calls)
    return last.state, last.point.members


def _residuals(box: Box, unknowns: _Unknowns, values: Array) -> tuple[Array, Array, Array]:
    x, s, a, b = unknowns
    return values + s**2, x - box.lower - a**2, x - box.upper + b**2


def _length(parts: tuple[Array, ...]) -> Array:
    return norm(jnp.concatenate(parts, axis=1))


def _step(box: Box, point: _Point, damping: Array) -> _Unknowns:
    """The damped step, from a system with one row for each constraint.

    A slack variable occurs in one residual only, with some slope k. Solving for it leaves that
    residual in a problem for x alone, with the weight 1 / (k^2 + damping).
    """
    (_, s, a, b), jacobians = point.unknowns, point.jacobians
    slopes, residuals = (2 * s, -2 * a, 2 * b), _residuals(box, point.unknowns, point.values)
    weights = [1 / (slope**2 + damping[:, None]) for slope in slopes]

    def change(move: Array) -> Array:
        return jnp.sum(jacobians * move[:, None], axis=2)

    # The bounds and the damping together pull the step of x towards `centre`.
    stiffness = 1 + weights[1] + weights[2]
    centre = (weights[1] * residuals[1] + weights[2] * residuals[2]) / stiffness
    spread = stiffness**-0.5
    dx = centre + spread * newton.least_norm(
        jacobians * spread[:, None], residuals[0] - change(centre), 1 / weights[0]
    )
    rows = zip(slopes, weights, residuals, (change(dx), dx, dx), strict=True)
    return _Unknowns(dx, *(finite_or_zero(k * w * (r - moved)) for k, w, r, moved in rows))
