"""Refining the best point of a search, by sequential quadratic programming in the unit box."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.drivers.gradients import quadratic
from jaxopt_swarm.drivers.gradients.model import (
    Functions,
    ModelAt,
    Surface,
    batched_like,
    eps,
    margin,
)

_ITERATIONS, _HALVINGS, _PENALTY = 200, 24, 100.0
# Short steps keep the point in the valley that the search chose.
_LONGEST_STEP = 0.05
# Near a minimum, rounding hides the fall in value. So many short steps are then taken on trust.
_TRUSTED_STEPS, _LONGEST_TRUSTED = 4, 0.01


class DescentState(NamedTuple):
    u: Array
    multipliers: Array  # in the user's units
    sides: Array  # -1 or 1 for a variable held at a bound, else 0
    active: Array
    length: Array  # of the latest step
    trusted_steps: Array
    iterations: Array


def descend(functions: Functions, model_at: ModelAt, u: Array) -> DescentState:
    """Take Newton steps until they no longer move the point."""
    zeros = np.zeros(len(functions.equality), u.dtype)
    sides = jnp.where(functions.movable, bound_touched(u), -1)
    count = np.int32(0)
    start = DescentState(u, zeros, sides, functions.equality, zeros.sum(), count, count)  # type: ignore[arg-type]
    return lax.while_loop(
        lambda now: (now.trusted_steps < _TRUSTED_STEPS) & (now.iterations < _ITERATIONS),
        lambda now: _iterate(functions, model_at, now),
        batched_like(u, start),
    )


def bound_touched(u: Array) -> Array:
    """-1 at a lower bound, 1 at an upper one, and 0 between."""
    return (u > 1 - margin()).astype(u.dtype) - (u < margin()).astype(u.dtype)


def _iterate(functions: Functions, model_at: ModelAt, now: DescentState) -> DescentState:
    u, movable, constrained = now.u, functions.movable, len(now.active) > 0
    model, scale, scales = model_at(u, now.multipliers, now.active).scaled(movable)
    # With bounds alone, the gradient tells which of them hold.
    sides = now.sides if constrained else bound_touched(u)
    free = movable & (sides == 0 if constrained else sides * model.gradient >= 0)
    surface = Surface.of(model, free, now.active)

    # Each curvature is made positive, and large enough for a short step. One that is lost in
    # rounding gets a size at which the gradient's own rounding errors do not move the point.
    slope = surface.tangent @ model.gradient if constrained else jnp.where(free, model.gradient, 0)
    slopes = slope @ surface.axes
    sizes = jnp.where(surface.curved, jnp.abs(surface.curvatures), 10 * eps(0.5))
    sizes = jnp.maximum(sizes, jnp.abs(slopes) / _LONGEST_STEP)
    if constrained:
        convex = model._replace(hessian=surface.axes * sizes @ surface.axes.T)
        lower, upper = jnp.where(movable, -u, 0), jnp.where(movable, 1 - u, 0)
        step = quadratic.solve(convex, functions.equality, lower, upper, sides, now.active)
        # Huge multipliers mean that the linearised constraints conflict, and estimate nothing.
        multipliers = jnp.where(jnp.abs(step.multipliers).max() < eps(-0.5), step.multipliers, 0)
        # The step was sized for the old active set, so after a change its length says nothing.
        settled = jnp.all(step.sides == sides) & jnp.all(step.active == now.active)
        direction = step.direction
        now = now._replace(
            multipliers=multipliers * scale / scales, sides=step.sides, active=step.active
        )
    else:
        to_bound = jnp.where(movable, (sides > 0) - u, 0)
        direction = jnp.where(free, -surface.axes @ (slopes / sizes), to_bound)

    def merit(point: Array) -> Array:
        """The augmented Lagrangian, which unlike a plain penalty accepts a full Newton step."""
        cost = functions.cost(point) / scale
        if not constrained:
            return cost
        values = functions.constraints(point) / scales
        values = jnp.where(now.active, values, jnp.maximum(values, 0))
        return cost + jnp.sum(values * (multipliers + _PENALTY / 2 * values))

    length = jnp.abs(direction).max()
    longest = jnp.minimum(1, _LONGEST_STEP / length)
    shares = np.append(0.5 ** np.arange(_HALVINGS), 0).astype(u.dtype)
    merits = jax.vmap(merit)(jnp.clip(u + shares[:, None] * longest * direction, 0, 1))
    merits = jnp.where(jnp.isfinite(merits), merits, jnp.inf)
    lowest = merits.min()
    share = longest * jnp.where(merits <= lowest + 4 * eps() * jnp.abs(lowest), shares, 0).max()

    stalled = ~(share * length > eps(0.5)) | (lowest == jnp.inf)
    share = jnp.where(stalled, (length < _LONGEST_TRUSTED) & (merits[0] < jnp.inf), share)
    finished = length < eps(0.75)
    if constrained:
        finished &= settled
    return now._replace(
        u=jnp.where(share > 0, jnp.clip(u + share * direction, 0, 1), u),
        length=length,
        trusted_steps=jnp.where(finished, _TRUSTED_STEPS, now.trusted_steps + stalled),
        iterations=now.iterations + 1,
    )
