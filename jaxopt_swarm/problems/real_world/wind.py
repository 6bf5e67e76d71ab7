"""RC44: the layout of a wind farm. The variables are the x and y of 15 turbines in turn."""

from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.real_world.arithmetic import root

_RADIUS, _WAKE_SPREAD, _THRUST = 40, 0.01, 0.8
_DIRECTIONS = np.radians(np.arange(7.5, 360, 15))[:, None, None]
# From each direction, the wind has a frequency and a Weibull distribution of shape 2.
# fmt: off
_FREQUENCIES = np.array([
    3, 72, 237, 242, 222, 301, 397, 268, 626, 801, 1025, 1445,
    1909, 1162, 793, 82, 41, 8, 10, 5, 13, 31, 85, 222,
]) / 1e4
_WEIBULL_SCALES = np.array([
    7, 5, 5, 5, 5, 4, 5, 6, 7, 7, 8, 9.5, 10, 8.5, 8.5, 6.5, 4.6, 2.6, 8, 5, 6.4, 5.2, 4.5, 3.9,
])
# fmt: on
# The power in kW is a staircase, which rises from the cut-in speed to the rated speed and falls
# to 0 at the cut-out speed. These are the speeds of its steps, and their heights.
_SPEEDS = np.append(np.linspace(3.5, 14, 36), 25)
_RISING = 1500 / (1 + 5 * np.exp(7.5 - (_SPEEDS[:35] + 0.15)))
_STEPS = np.diff([0, *_RISING, 1500, 0])


def negative_power(x: Array) -> Array:
    """The expected power under Jensen's model of wakes, negated."""
    east, north = (at[None, :, None] - at[None, None, :] for at in (x[::2], x[1::2]))
    behind = np.cos(_DIRECTIONS) * east + np.sin(_DIRECTIONS) * north
    aside = jnp.abs(np.cos(_DIRECTIONS) * north - np.sin(_DIRECTIONS) * east)
    in_wake = (behind > 0) & (aside < 2 * _RADIUS + _WAKE_SPREAD * behind)
    deficit = (1 - sqrt(1 - _THRUST)) / (1 + _WAKE_SPREAD * jnp.abs(behind) / _RADIUS) ** 2
    slowing = root(jnp.sum(jnp.where(in_wake, deficit**2, 0), axis=2))
    scale = _WEIBULL_SCALES[:, None] * (1 - slowing)
    exceeded = jnp.exp(-(_SPEEDS[:, None, None] ** 2) * scale[None] ** -2)
    return -jnp.sum(_STEPS[:, None, None] * _FREQUENCIES[None, :, None] * exceeded)


def spacing(x: Array) -> Array:
    """Turbines must stand five radii apart. The organisers' code leaves the last one out."""
    first, second = np.triu_indices(14, 1)
    places = x.reshape(15, 2)
    return 5 * _RADIUS - root(jnp.sum((places[first] - places[second]) ** 2, axis=1))


PROBLEMS = {44: Problem(negative_power, 40, 1960, dim=30, ineq=spacing)}
