"""RC45 to RC50: synchronous optimal pulse-width modulation of inverters with 3 to 13 levels.

The variables are the switching angles in a quarter period, in degrees. At each, the voltage steps
up or down by one level.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem

# The odd harmonics that a three-phase load does not cancel. The organisers' list omits 89.
_HARMONICS = np.array([k for k in range(5, 98, 2) if k % 3 and k != 89], float)


def distortion(angles: Array, steps: Array, levels: float, modulation: float) -> Array:
    """The harmonic distortion of the current, relative to that of a square wave."""
    phases = _HARMONICS[:, None] * jnp.radians(angles)[None]
    amplitudes = jnp.sum(steps[None] * jnp.cos(phases), axis=1)
    weights = _HARMONICS**-4 / np.sum(_HARMONICS**-4)
    return jnp.sqrt(jnp.sum(weights * amplitudes**2)) / levels


def in_order(angles: Array, *_: object) -> Array:
    return angles[:-1] - angles[1:] + 1e-6


def fundamental(angles: Array, steps: Array, levels: float, modulation: float) -> list[Array]:
    return [jnp.sum(steps * jnp.cos(jnp.radians(angles))) - levels * modulation]


def _inverter(levels: float, modulation: float, pattern: str) -> Problem:
    """`levels` counts those above zero."""
    steps = np.array([1.0 if sign == "+" else -1.0 for sign in pattern])
    args = (steps, float(levels), modulation)
    return Problem(distortion, 0, 90, dim=len(steps), args=args, ineq=in_order, eq=fundamental)


PROBLEMS = {
    45: _inverter(1, 0.32, "+-+-+-+-+-+-+-+-+-+-+-+-+"),
    46: _inverter(2, 0.32, "+-++-+-+--+-++-+-+--+-++-"),
    47: _inverter(3, 0.36, "+-+++---++--+++---++--+++"),
    48: _inverter(4, 0.32, "++++-+---+--++++-+---+--++++-+"),
    49: _inverter(5, 0.3333, "+-+++---++++--+---++++-++--+--"),
    50: _inverter(6, 0.32, "+++-+-+-++++----+-+-++++---+-+"),
}
