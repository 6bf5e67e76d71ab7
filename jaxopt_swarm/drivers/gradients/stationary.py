"""Refining a point until the optimality conditions hold, and judging how well they do.

Everything here works in the unit box, on one vector-valued function: the cost, then the
inequalities, then the equalities. Hessians are dense.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import divide, norm

_ITERATIONS, _NEWTON_STEPS, _HALVINGS = 200, 4, 24
_FIRST_PENALTY, _PENALTY_GROWTH = 1e3, 4.0


class Optimality(enum.IntEnum):
    """Whether the gradient of `argmin` can be trusted. It is NaN for all but REGULAR."""

    REGULAR = 0
    NOT_STATIONARY = 1  # no smooth, feasible stationary point was found near the best point
    SINGULAR = 2  # flat in some direction, or the active constraints are not independent
    WEAKLY_ACTIVE = 3  # on a bound or constraint whose multiplier is 0, so the derivative jumps


class Solution(NamedTuple):
    u: Array
    multipliers: Array
    free: Array  # variables that are not held at a bound
    active: Array  # constraints that hold with equality
    scales: Array  # what the cost and each constraint are divided by
    status: Array


def conditions(
    values: Callable[[Array], Array], pinned: Array, free: Array, active: Array, z: Array
) -> Array:
    """Zero at a solution z = (u, multipliers), for a given active set."""
    u, multipliers = jnp.split(z, [len(free)])
    out, pullback = jax.vjp(values, u)
    (gradient,) = pullback(jnp.append(1, jnp.where(active, multipliers, 0)))
    return jnp.append(
        jnp.where(free, gradient, u - pinned), jnp.where(active, out[1:], multipliers)
    )


def refine(raw: Callable[[Array], Array], u: Array, movable: Array, inequalities: int) -> Solution:
    """The stationary point near `u`, which is the best point of a global search."""
    eps = float(np.finfo(u.dtype).eps)
    scales = _scales(raw, u, movable)
    equality = jnp.arange(len(scales) - 1) >= inequalities

    def values(u: Array) -> Array:
        return raw(u) / scales

    near, multipliers, gradient = _augmented_lagrangian(values, u, movable, equality)
    free = movable & ~_pushed_against_bound(near, gradient)
    active = equality | (multipliers > 0)

    def newton(z: Array, nudge: Array) -> tuple[Array, Any]:
        residual, linear = jax.linearize(
            lambda z: conditions(values, near, free, active, z), z + nudge
        )
        matrix = jax.vmap(linear, out_axes=1)(jnp.eye(len(z), dtype=z.dtype))
        step = jnp.linalg.solve(matrix, residual)
        small = jnp.abs(step[: len(u)]).max() < 0.01
        return jnp.where(small & ~nudge.any(), z - step, z), (matrix, step, residual)

    # The last iteration takes no step. It computes the Hessian at a point nearby, since a Hessian
    # that jumps there shows a kink, where the derivative cannot be trusted.
    z, tolerance = jnp.append(near, multipliers), eps**0.5
    inwards = jnp.where(free, jnp.where(near < 0.5, 1, -1) * jnp.linspace(0.5, 1, len(u)), 0)
    nudges = jnp.zeros((_NEWTON_STEPS + 1, len(z))).at[-1, : len(u)].set(eps**0.6 * inwards)
    z, (matrices, steps, residuals) = lax.scan(newton, z, nudges)
    point, multipliers = jnp.split(z, [len(u)])
    out, jacobian = values(point), jnp.where(movable, jax.jacfwd(values)(point), 0)
    gradient = jacobian[0] + jnp.where(active, multipliers, 0) @ jnp.where(
        active[:, None], jacobian[1:], 0
    )

    slack = 100 * eps
    start = values(u)
    stationary = (
        (jnp.abs(residuals[-2]).max() < 10 * tolerance)
        & jnp.all(jnp.where(equality, jnp.abs(out[1:]), out[1:]) < tolerance)
        & jnp.all((point >= -slack) & (point <= 1 + slack))
        & jnp.isfinite(out[0])
    )
    # The refined point must be no worse than the search's own, apart from what the search gained
    # by using up its tolerance on equalities.
    gain = jnp.sum(jnp.abs(multipliers * jnp.where(equality, start[1:], 0)))
    was_feasible = jnp.all(equality | (start[1:] <= 0))
    stationary &= ~was_feasible | (out[0] <= start[0] + 2 * gain + slack * (1 + jnp.abs(start[0])))

    margin = eps**0.6
    pressure = jnp.where(point < 0.5, gradient, -gradient)
    weak = jnp.any(movable & (jnp.where(free, jnp.minimum(point, 1 - point), pressure) < margin))
    weak |= jnp.any(~equality & (jnp.where(active, multipliers, -out[1:]) < margin))
    drift = jnp.linalg.solve(matrices[-2], matrices[-1]) - jnp.eye(len(z))
    regular = _is_regular(matrices[-2], jacobian[1:], free, active, eps)
    regular &= (jnp.abs(steps[-2, : len(u)]).max() < tolerance) & (jnp.abs(drift).max() < 0.1)

    status = jnp.where(weak, int(Optimality.WEAKLY_ACTIVE), int(Optimality.REGULAR))
    status = jnp.where(regular, status, int(Optimality.SINGULAR))
    status = jnp.where(stationary, status, int(Optimality.NOT_STATIONARY))
    point = jnp.where(stationary, jnp.clip(point, 0, 1), u)
    return Solution(point, multipliers, free, active, scales, status.astype(np.int32))


def _scales(raw: Callable[[Array], Array], u: Array, movable: Array) -> Array:
    """How much each function changes across the box, by its gradient or the cost's Hessian."""
    jacobian = jnp.where(movable, jax.jacfwd(raw)(u), 0)
    curvature = jnp.where(movable & movable[:, None], jax.hessian(lambda u: raw(u)[0])(u), 0)
    sizes = jnp.abs(jacobian).max(axis=1).at[0].max(jnp.abs(curvature).max())
    return jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1)


def _pushed_against_bound(u: Array, gradient: Array) -> Array:
    return ((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0))


def _augmented_lagrangian(
    values: Callable[[Array], Array], u: Array, movable: Array, equality: Array
) -> tuple[Array, Array, Array]:
    """Projected Newton steps, with new multipliers whenever they stall. Finds the active set."""
    eps = float(np.finfo(u.dtype).eps)
    lengths = 0.5 ** jnp.arange(_HALVINGS, dtype=u.dtype)

    def estimates(u: Array, multipliers: Array, penalty: Array) -> Array:
        shifted = multipliers + penalty * values(u)[1:]
        return jnp.where(equality | (shifted > 0), shifted, 0)

    def merit(u: Array, multipliers: Array, penalty: Array) -> Array:
        return values(u)[0] + jnp.sum(estimates(u, multipliers, penalty) ** 2) / (2 * penalty)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, multipliers, penalty, _, _, count = carry
        gradient, hessian_times = jax.linearize(
            lambda u: jax.grad(merit)(u, multipliers, penalty), u
        )
        # A variable goes onto a bound if it is within rounding of it and is pushed against it.
        edge = jnp.where(u < eps**0.5, 0, jnp.where(u > 1 - eps**0.5, 1, u))
        held = movable & _pushed_against_bound(edge, gradient)
        free, identity = movable & ~held, jnp.eye(len(u), dtype=u.dtype)
        hessian = jnp.where(free & free[:, None], jax.vmap(hessian_times)(identity), identity)
        sizes, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
        direction = -axes @ (
            jnp.where(free, gradient, 0) @ axes / jnp.maximum(jnp.abs(sizes), eps**0.5)
        )
        # Short steps keep it in the valley that the global search chose.
        direction = jnp.where(free, direction, 0) * jnp.minimum(1, divide(0.05, norm(direction), 1))
        base = jnp.where(held, edge, u)
        points = jnp.vstack([base, jnp.clip(base + lengths[:, None] * direction, 0, 1)])
        merits = jax.vmap(merit, (0, None, None))(points, multipliers, penalty)
        moved = points[jnp.argmin(jnp.where(jnp.isfinite(merits), merits, jnp.inf))]

        stalled = jnp.abs(moved - u).max() < eps**0.75
        fresh = estimates(moved, multipliers, penalty)
        settled = jnp.abs(fresh - multipliers).max(initial=0) / penalty < eps**0.6
        grown = jnp.minimum(penalty * _PENALTY_GROWTH, eps**-0.5)
        return (
            moved,
            jnp.where(stalled, fresh, multipliers),
            jnp.where(stalled, grown, penalty),
            gradient,
            stalled & settled,
            count + 1,
        )

    penalty = jnp.asarray(_FIRST_PENALTY, u.dtype)
    start = (u, jnp.zeros(len(equality), u.dtype), penalty, jnp.zeros_like(u), False, 0)
    u, multipliers, _, gradient, _, _ = lax.while_loop(
        lambda c: ~c[4] & (c[5] < _ITERATIONS), iterate, start
    )
    return u, multipliers, gradient


def _is_regular(matrix: Array, jacobian: Array, free: Array, active: Array, eps: float) -> Array:
    """Whether the active constraints are independent, and the reduced Hessian is positive."""
    n = len(free)
    identity = jnp.eye(n, dtype=matrix.dtype)
    along = jnp.where(free, identity, 0)
    independent = jnp.ones((), bool)
    if len(active):
        rows = jnp.where(active[:, None] & free, jacobian, 0)
        gram = rows @ rows.T + jnp.diag(~active)
        independent = jnp.linalg.eigvalsh(gram)[0] > 100 * eps
        along -= rows.T @ jnp.linalg.solve(gram, rows)
    hessian = jnp.where(free & free[:, None], matrix[:n, :n], 0)
    curvatures = jnp.linalg.eigvalsh(along @ hessian @ along + identity - along)
    return independent & (curvatures[0] > 100 * eps * jnp.maximum(curvatures[-1], 1))
