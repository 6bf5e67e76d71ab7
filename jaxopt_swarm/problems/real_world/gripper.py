"""RC24: a robot's gripper, whose force should vary little over the actuator's stroke.

The variables are the lengths of three links (a, b, c), the offsets of the pivot and the fingertip,
the distance from the pivot to the actuator's start, and the angle between links b and c.
"""

from collections.abc import Callable
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.core.problem.problem import Problem

_STROKE = 99.9999
_ENDS = np.array([_STROKE, 0])
# The organisers' value wherever the links cannot meet, and their formulas turn complex.
_UNDEFINED = 1e4
_GOLDEN = (3 - sqrt(5)) / 2


def _angles(x: Array, z: Array | np.ndarray) -> tuple[Array, Array, Array]:
    """The angles of links a and b with the actuator at `z`, and whether the links meet."""
    a, b, _, pivot, _, start, _ = x
    span, tilt = jnp.hypot(start - z, pivot), jnp.arctan2(pivot, start - z)
    cos_a = (a**2 + span**2 - b**2) / (2 * a * span)
    cos_b = (b**2 + span**2 - a**2) / (2 * b * span)
    meet = jnp.maximum(jnp.abs(cos_a), jnp.abs(cos_b)) < 1
    angle_a, angle_b = (jnp.arccos(jnp.where(meet, cosine, 0.5)) for cosine in (cos_a, cos_b))
    return angle_a + tilt, angle_b - tilt, meet


def _force(x: Array, z: Array) -> Array:
    alpha, beta, _ = _angles(x, z)
    return 100 * x[1] * jnp.sin(alpha + beta) / (2 * x[2] * jnp.cos(alpha))


def force_range(x: Array) -> Array:
    """The greatest force less the least, as the organisers' two local searches find them."""
    fixed = lax.stop_gradient(x)
    # The force is stationary at an extreme, or else the extreme stays at an end of the stroke.
    # So the derivative need not follow the search.
    places = jax.vmap(lambda sign: _brent(lambda z: sign * _force(fixed, z)))(jnp.array([-1.0, 1]))
    greatest, least = _force(x, places)
    meet = _angles(x, _ENDS)[2]
    # If the links meet at neither end, the code under Octave finds one complex value twice.
    return jnp.where(meet.all(), greatest - least, jnp.where(meet.any(), _UNDEFINED, 0))


def limits(x: Array) -> Array:
    a, b, c, pivot, tip, start, bend = x
    _, beta, meet = _angles(x, _ENDS)
    closed, opened = 2 * (pivot + tip + c * jnp.sin(beta + bend))  # the gap between the fingers
    gaps = jnp.array([[closed - 50, -closed], [100 - opened, opened - 150]])
    geometry = [
        start**2 + pivot**2 - (a + b) ** 2,
        b**2 - (a - pivot) ** 2 - (start - _STROKE) ** 2,
        _STROKE - start,
    ]
    return jnp.hstack([jnp.where(meet[:, None], gaps, _UNDEFINED).ravel(), *geometry])


def _brent(cost: Callable[[Array], Array]) -> Array:
    """A local minimum on the stroke by Brent's method (1973), with `fminbnd`'s tolerance of 1e-4.

    The force can have several extremes and a pole, so another search would give other values.
    """

    def tolerance(z: Array) -> Array:
        return 2 * jnp.finfo(z.dtype).eps * jnp.abs(z) + 1e-4 / 3

    def unfinished(state: tuple[Array, ...]) -> Array:
        low, high, points, *_, count = state
        return (jnp.maximum(points[0] - low, high - points[0]) > 2 * tolerance(high)) & (
            count < 500
        )

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `points` holds the best point, the second best, and the one that was second before it.
        low, high, points, values, last, earlier, count = state
        (z, w, v), (fz, fw, fv), tol = points, values, tolerance(points[0])
        r, q = (z - w) * (fz - fv), (z - v) * (fz - fw)
        vertex = ((z - w) * r - (z - v) * q) / (2 * (q - r))
        room = jnp.minimum(z + vertex - low, high - z - vertex)
        parabolic = (jnp.abs(earlier) > tol) & (jnp.abs(vertex) < jnp.abs(earlier) / 2) & (room > 0)
        wider = jnp.where(z >= (low + high) / 2, low, high) - z
        step = jnp.where(room < 2 * tol, jnp.copysign(tol, wider), vertex)
        step = jnp.where(parabolic, step, _GOLDEN * wider)
        u = z + jnp.copysign(jnp.maximum(jnp.abs(step), tol), step)
        fu = cost(u)

        best, second, third = fu < fz, (fu <= fw) | (w == z), (fu <= fv) | (v == z) | (v == w)
        rank = jnp.where(best, 0, jnp.where(second, 1, jnp.where(third, 2, 3)))

        def insert(new: Array, old: Array) -> Array:
            place = np.arange(3)
            return jnp.where(place < rank, old, jnp.where(place == rank, new, jnp.roll(old, 1)))

        end, raises_low = jnp.where(best, z, u), best == (u >= z)
        low, high = jnp.where(raises_low, end, low), jnp.where(raises_low, high, end)
        earlier = jnp.where(parabolic, last, wider)
        return low, high, insert(u, points), insert(fu, values), step, earlier, count + 1

    zero, first = jnp.zeros(()), jnp.full(3, _GOLDEN * _STROKE, float)
    state = [zero, zero + _STROKE, first, cost(first), zero, zero, jnp.zeros((), int)]
    return lax.while_loop(unfinished, narrow, tuple(state))[2][0]


PROBLEMS = {
    24: Problem(
        force_range, [10, 10, 100, 0, 10, 100, 1], [150, 150, 200, 50, 150, 300, 3.14], ineq=limits
    )
}
