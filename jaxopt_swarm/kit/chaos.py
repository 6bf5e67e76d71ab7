"""Ten chaotic maps, in their customary forms.

Orbits are computed in advance and in float64, because in float32 several collapse to a fixed point
within a thousand steps.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.base.numerics import as_float, take

ORBIT_LENGTH = 20_000


def _piecewise(x: float, k: int) -> float:
    if x < 0.4:
        return x / 0.4
    if x < 0.5:
        return (x - 0.4) / 0.1
    return (0.6 - x) / 0.1 if x < 0.6 else (1 - x) / 0.4


# Each takes the k-th value and k, from 1, and gives the next value.
MAPS: dict[str, Callable[[float, int], float]] = {
    "chebyshev": lambda x, k: math.cos(k * math.acos(x)),
    "circle": lambda x, k: (x + 0.2 - 0.5 / (2 * math.pi) * math.sin(2 * math.pi * x)) % 1,
    "gauss": lambda x, k: (1 / x) % 1 if x else 0.0,
    "iterative": lambda x, k: math.sin(0.7 * math.pi / x),
    "logistic": lambda x, k: 4 * x * (1 - x),
    "piecewise": _piecewise,
    "sine": lambda x, k: math.sin(math.pi * x),
    "singer": lambda x, k: 1.07 * (7.86 * x - 23.31 * x**2 + 28.75 * x**3 - 13.302875 * x**4),
    "sinusoidal": lambda x, k: 2.3 * x**2 * math.sin(math.pi * x),
    "tent": lambda x, k: x / 0.7 if x < 0.7 else 10 / 3 * (1 - x),
}
_SIGNED = ("chebyshev", "iterative")
# From 0.7 the tent map leaves its range and the Gauss map falls into a cycle of six.
_STARTS = {"gauss": 0.37, "tent": 0.37}


@functools.lru_cache(maxsize=64)
def orbit(name: str, start: float | None = None, option: str = "start") -> np.ndarray:
    """A map's first `ORBIT_LENGTH` values, with those on [-1, 1] rescaled to [0, 1].

    `option` is the name by which the caller's user knows `start`, for the error message.
    """
    values = [_STARTS.get(name, 0.7) if start is None else start]
    try:
        for k in range(1, ORBIT_LENGTH):
            values.append(MAPS[name](values[-1], k))
    except (ArithmeticError, ValueError):
        values.append(math.nan)
    scaled = (np.array(values) + 1) / 2 if name in _SIGNED else np.array(values)
    in_range = ((scaled >= 0) & (scaled <= 1)).all()
    if not in_range or np.unique(scaled[-1000:]).size < 100:
        fate = "gets stuck" if in_range else "leaves its range"
        raise ValueError(
            f"The {name} map {fate} from {option}={values[0]}. Choose another start, "
            "or leave it out."
        )
    scaled.flags.writeable = False
    return scaled


def chaotic(name: str, index: Array | int, start: float | None = None) -> Array:
    """The values at `index` of a chaotic map's orbit, on [0, 1]. It repeats after 20,000.

    Args:
        name: chebyshev, circle, gauss, iterative, logistic, piecewise, sine, singer, sinusoidal
            or tent.
        index: from 0, such as `state.step`; any shape.
        start: the first value; by default 0.7, or 0.37 for gauss and tent.
    """
    return take(
        as_float(orbit(resolve("chaotic map", name, MAPS), start)),
        jnp.asarray(index) % ORBIT_LENGTH,
    )
