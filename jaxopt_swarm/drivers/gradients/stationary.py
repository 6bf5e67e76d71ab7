"""Judging the optimality conditions at a refined point, and inverting their Jacobian."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.drivers.gradients import quadratic
from jaxopt_swarm.drivers.gradients.descent import DescentState, bound_touched
from jaxopt_swarm.drivers.gradients.model import Functions, Model, ModelAt, Surface, eps, margin


class Optimality(enum.IntEnum):
    """Whether the derivative of `argmin` exists. For all but REGULAR, see its `undefined`.

    Attributes:
        REGULAR: the derivative exists.
        NOT_STATIONARY: no smooth, feasible stationary point was found near the best point.
        SINGULAR: the objective is flat in some direction, or the active constraints are nearly
            dependent.
        WEAKLY_ACTIVE: the point lies on a bound or constraint whose multiplier is zero, so the
            derivative jumps.
        DEGENERATE: redundant constraints meet here, and some parameter would pull them apart.
    """

    REGULAR = 0
    NOT_STATIONARY = 1
    SINGULAR = 2
    WEAKLY_ACTIVE = 3
    DEGENERATE = 4


class Solution(NamedTuple):
    u: Array
    cost: Array
    multipliers: Array  # of the scaled functions
    scale: Array  # what the cost is divided by
    scales: Array  # what each constraint is divided by
    free: Array  # variables that are not at a bound
    active: Array  # constraints that hold with equality
    inverse: Array  # the pseudo-inverse of the scaled Lagrangian's Hessian in (u, multipliers)
    tangent: Array  # the projection onto the directions in which the point can move
    dependence: Array  # weights under which the active gradients cancel; 0 if there are none
    status: Array


def generic(count: int) -> np.ndarray:
    """Numbers between 0.5 and 1 in no pattern that a problem is likely to share."""
    return 0.75 + np.sin(np.arange(1.0, count + 1) ** 2) / 4


def judge(functions: Functions, model_at: ModelAt, last: DescentState, ceiling: Array) -> Solution:
    """What holds at the end of a descent. A point above `ceiling` is not accepted."""
    u, movable, equality = last.u, functions.movable, functions.equality
    sides = jnp.where(movable, bound_touched(u), 0)
    free = movable & (sides == 0)
    # Derivatives that differ on the two sides of the point show a kink. Those that change over
    # the length of the last step show a minimum that is flatter than a parabola.
    nudge = jnp.where(free, generic(len(u)), 0) * jnp.clip(3 * last.length, eps(0.8), eps(0.5) / 4)
    points = jnp.clip(u + np.array([[0], [1], [-1]], u.dtype) * nudge, 0, 1)
    models = jax.vmap(model_at, (0, None, None))(points, last.multipliers, last.active)
    raw = jax.tree.map(lambda leaf: leaf[0], models)
    model, scale, scales = raw.scaled(movable)
    active = equality | (model.values > -margin())
    surface = Surface.of(model, free, active)
    axes, curved = surface.axes, surface.curved
    inverse = jnp.where(curved, axes / surface.curvatures, 0) @ axes.T

    stationary = [
        # A slope that is not finite passes only if it is infinite and presses against a bound.
        ~movable | jnp.isfinite(raw.gradient) | (sides * raw.gradient < 0),
        jnp.isfinite(raw.cost),
        # The 1e-8 allows for a gradient from an ODE solver, which differs from the value's.
        raw.cost - ceiling <= max(100 * eps(), 1e-8) * (scale + jnp.abs(raw.cost)),
    ]
    regular = [curved & (surface.curvatures > 0)]
    changes = jnp.where(free & free[:, None], models.hessian[1:] - raw.hessian, 0) / scale
    multipliers, dependence = model.multipliers, model.values
    if len(active):
        inverse, changes = surface.tangent @ inverse @ surface.tangent, changes @ surface.tangent
        downhill, weak, multipliers = _release(model, equality, movable, sides, active)
        stationary.append(jnp.where(equality, jnp.abs(model.values), model.values) < margin())
        sizes, weights = surface.singular_values, jnp.where(active, generic(len(active)), 0)
        turns = jnp.abs(models.jacobian[1:] - raw.jacobian) / scales[:, None]
        regular += [
            (sizes == 0) | (sizes**2 > 300 * eps()),
            (turns < 0.1) | ~active[:, None] | ~free,
        ]
        dependence = jnp.where(active, weights - model.jacobian @ (surface.inverse @ weights), 0)
        dependent = jnp.sum(sizes > 0) < jnp.sum(active)
        dependence = jnp.where(dependent, dependence / jnp.abs(dependence).max(), 0)
    else:
        inverse = jnp.where(free & free[:, None], inverse, 0)
        pressure = jnp.where(jnp.isinf(raw.gradient), 1, -sides * model.gradient)
        downhill = jnp.where(pressure > 0, 0, model.gradient)
        weak = (sides != 0) & (pressure < margin())
    stationary.append(jnp.abs(downhill) < 10 * eps(0.5))
    # The Hessian's changes must be small, and so must a Newton step from each of the three points.
    slopes = jnp.where(free, models.gradient, 0) / scale
    doubts = jnp.concatenate([*(10 * changes), slopes.T / eps(0.5)], axis=1)
    regular.append(jnp.abs(inverse @ doubts) < 1)
    status = _first_failure(
        {
            Optimality.NOT_STATIONARY: stationary,
            Optimality.SINGULAR: regular,
            Optimality.WEAKLY_ACTIVE: [~weak],
        }
    )

    if len(active):
        across = surface.inverse - inverse @ model.hessian @ surface.inverse
        corner = -surface.inverse.T @ model.hessian @ across
        inverse = jnp.block([[inverse, across], [across.T, corner]])
        # At a vertex, a variable may be brought to its bound by the constraints, up to rounding.
        u = jnp.where(movable & ~weak & (jnp.abs(u - (sides > 0)) < 10 * eps()), sides > 0, u)
    return Solution(
        *(u, raw.cost, multipliers, scale, scales, free, active),
        *(inverse, surface.tangent, dependence, status),
    )


def _first_failure(tests: dict[Optimality, list[Array]]) -> Array:
    """The lowest status with a test that fails anywhere. One reduction compiles as one kernel."""
    passed = np.int32(len(Optimality))
    codes = [
        jnp.where(test, passed, np.int32(status)).ravel()
        for status, group in tests.items()
        for test in group
    ]
    return lax.rem(jnp.concatenate(codes).min(), passed)


def _release(
    model: Model, equality: np.ndarray, movable: Array, sides: Array, active: Array
) -> tuple[Array, Array, Array]:
    """The steepest feasible descent, whether some constraint does not press, and multipliers.

    Where constraints are redundant, many sets of multipliers fit, and a zero in one of them means
    nothing. So the cost is tilted a little away from every active inequality and bound, and the
    point leaves one of them exactly if no set of multipliers is positive throughout.
    """
    pressing = active & ~equality
    tilt = margin() * (pressing.astype(sides.dtype) @ model.jacobian + sides)
    cone = model._replace(
        gradient=model.gradient + tilt,
        hessian=np.eye(len(sides), dtype=sides.dtype),  # type: ignore[arg-type]
        values=jnp.where(active, 0, -1).astype(sides.dtype),
    )
    lower = jnp.where(movable & (sides >= 0), -1, 0).astype(sides.dtype)
    upper = jnp.where(movable & (sides <= 0), 1, 0).astype(sides.dtype)
    guess = equality | (active & (model.multipliers > 0))
    step = quadratic.solve(cone, equality, lower, upper, jnp.where(movable, sides, -1), guess)
    rises = jnp.append(sides * step.direction, pressing * (model.jacobian @ step.direction))
    leaves = jnp.any(rises < -margin() / 10)
    multipliers = jnp.where(equality, model.multipliers, jnp.maximum(model.multipliers, 0))
    return step.direction, leaves | ~step.solved, jnp.where(active, multipliers, 0)
