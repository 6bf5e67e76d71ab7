"""F14 to F23 of Yao, Liu and Lin (1999), and Schaffer's F6: each has a fixed dimension."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.base.numerics import as_float, norm
from jaxopt_swarm.core.problem.problem import Function, Problem

_HOLES = np.array([(a, b) for b in range(-32, 33, 16) for a in range(-32, 33, 16)], float)

_KOWALIK_RATES = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_KOWALIK_INPUTS = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])

_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
# For each dimension: the wells' steepnesses, then their centres.
_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [
            [0.3689, 0.1170, 0.2673],
            [0.4699, 0.4387, 0.7470],
            [0.1091, 0.8732, 0.5547],
            [0.03815, 0.5743, 0.8828],
        ],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
            [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
            [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
            [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
        ],
    ),
}

# Each row is a well's centre and then its width.
_SHEKEL = np.array(
    [
        [4, 4, 4, 4, 0.1],
        [1, 1, 1, 1, 0.2],
        [8, 8, 8, 8, 0.2],
        [6, 6, 6, 6, 0.4],
        [3, 7, 3, 7, 0.4],
        [2, 9, 2, 9, 0.6],
        [5, 5, 3, 3, 0.3],
        [8, 1, 8, 1, 0.7],
        [6, 2, 6, 2, 0.5],
        [7, 3.6, 7, 3.6, 0.5],
    ]
)


def foxholes(x: Array) -> Array:
    depths = jnp.arange(1, 26) + jnp.sum((x - as_float(_HOLES)) ** 6, axis=1)
    return 1 / (1 / 500 + jnp.sum(1 / depths))


def kowalik(x: Array) -> Array:
    b = as_float(_KOWALIK_INPUTS)
    model = x[0] * (b**2 + b * x[1]) / (b**2 + b * x[2] + x[3])
    return jnp.sum((as_float(_KOWALIK_RATES) - model) ** 2)


def six_hump_camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 * a**2 / (4 * math.pi**2) + 5 * a / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * cos_2pi(a / (2 * math.pi)) + 10


def goldstein_price(x: Array) -> Array:
    # Both factors are expanded around the minimum. In the usual form their terms cancel there, and
    # in float32 a search finds rounding errors that lie 1e-4 below the true minimum.
    s, t = x[0] + x[1] + 1, 2 * x[0] - 3 * x[1] - 3
    return (1 + s**2 * (3 * s**2 - 20 * s + 36)) * (3 + t**2 * (3 * t**2 + 20 * t + 36))


def hartmann(x: Array) -> Array:
    steepness, centres = (as_float(np.array(table)) for table in _HARTMANN[x.size])
    wells = jnp.exp(-jnp.sum(steepness * (x - centres) ** 2, axis=1))
    return -jnp.sum(as_float(_HARTMANN_DEPTHS) * wells)


def shekel(wells: int, x: Array) -> Array:
    centres, widths = as_float(_SHEKEL[:wells, :4]), as_float(_SHEKEL[:wells, 4])
    return -jnp.sum(1 / (widths + jnp.sum((x - centres) ** 2, axis=1)))


def schaffer_f6(x: Array) -> Array:
    return 0.5 + (sin_pi(norm(x) / math.pi) ** 2 - 0.5) / (1 + 0.001 * jnp.sum(x**2)) ** 2


def _cube(fun: Function, low: float, high: float, f_opt: float, *x_opt: float) -> Problem:
    return Problem(fun, low, high, dim=len(x_opt), f_opt=f_opt, x_opt=x_opt)


# fmt: off
FIXED = {
    "foxholes": _cube(
        foxholes, -65.536, 65.536, 0.99800383779445, -31.97833483565697, -31.978334837300796),
    "kowalik": _cube(
        kowalik, -5, 5, 3.074859878056073e-4,
        0.1928334529825086, 0.19083623878262912, 0.12311729627785716, 0.135765989981537),
    "six_hump_camel": _cube(
        six_hump_camel, -5, 5, -1.0316284534898776, 0.08984201310031806, -0.7126564030207396),
    "branin": Problem(branin, [-5, 0], [10, 15], f_opt=5 / (4 * math.pi), x_opt=[math.pi, 2.275]),
    "goldstein_price": _cube(goldstein_price, -2, 2, 3.0, 0, -1),
    "hartmann_3": _cube(
        hartmann, 0, 1, -3.862782147820755,
        0.11461433858967197, 0.5556488499718569, 0.8525469535208658),
    "hartmann_6": _cube(
        hartmann, 0, 1, -3.322368011415515,
        0.20168951100670543, 0.15001069182345797, 0.476873974221897,
        0.2753324304940561, 0.31165161660011326, 0.6573005340656204),
    "shekel_5": _cube(
        functools.partial(shekel, 5), 0, 10, -10.153199679058227,
        4.000037152819676, 4.00013327659156, 4.000037152819676, 4.00013327659156),
    "shekel_7": _cube(
        functools.partial(shekel, 7), 0, 10, -10.40294056681866,
        4.000572916185823, 4.000689366185305, 3.9994897088591506, 3.9996061588586316),
    "shekel_10": _cube(
        functools.partial(shekel, 10), 0, 10, -10.536409816692043,
        4.000746531592046, 4.000592934138532, 3.9996633980403224, 3.9995098005868077),
    "schaffer_f6": _cube(schaffer_f6, -100, 100, 0.0, 0, 0),
}
# fmt: on
