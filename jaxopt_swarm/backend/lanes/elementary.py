"""Elementary functions that vectorise, to within two units in the last place.

XLA's own versions call the C library for each element: sines and logarithms in float64, and on
JAX 0.10 sines in float32 too.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.lanes.kernels import MOST_TERMS, barrier, best_run_length, fold

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747229615")


def logarithm(x: Array) -> Array:
    """In float64: x = 2^k (1 + f), and ln(1 + f) = 2 artanh(s) with s = f / (2 + f)."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    s, tail = f / (2 + f), jnp.zeros_like(x)
    for power in range(21, 1, -2):
        tail = (tail + 2 / power) * (s * s)
    # 2s = f - s f, and in that form the rounding error of s counts for little.
    value = exponent.astype(np.int32) * np.float64(math.log(2)) + (f - s * (f - tail))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def arctangent(x: Array) -> Array:
    """arctan |x| = k pi / 4 + arctan t, with k of 0, 1 or 2 chosen so that |t| <= 1/2."""
    size = jnp.abs(x)

    def by_size(small: Any, middling: Any, large: Any) -> Array:
        return jnp.where(size < 0.5, small, jnp.where(size > 2, large, middling))

    t = by_size(size, size - 1, -1.0) / by_size(1.0, size + 1, size)
    square, tail = t * t, jnp.zeros_like(x)
    for power in range(23 if x.dtype == np.float32 else 51, 1, -2):
        tail = (tail + (-1) ** (power // 2) / power) * square
    eighth = x.dtype.type(_HALF_PI / 2)
    lost = x.dtype.type(_HALF_PI / 2 - Fraction(float(eighth)))
    eighths = by_size(jnp.zeros_like(x), 1.0, 2.0)
    return jnp.copysign(eighths * eighth + (t + (t * tail + eighths * lost)), x)


def sine(x: Array, shift: int) -> Array:
    """sin(x + shift pi / 2). Angles too large for Cody-Waite reduction are left to XLA."""
    bits = (np.finfo(x.dtype).nmant + 1) // 2
    far = jnp.abs(x) > 2.0**bits

    def near() -> Array:
        quarters = jnp.floor(x * (2 / math.pi) + 0.5)
        rest = x
        for part in _parts_of_half_pi(bits):
            # The `where` stops XLA from adding the parts together first.
            rest = rest - jnp.where(far, 0, quarters * part)
        square, order = rest * rest, 10 if x.dtype == np.float32 else 17
        odd, even = (_taylor(square, range(start, order + 1, 2)) for start in (3, 2))
        quadrant = quarters.astype(np.int32) + shift
        value = jnp.where(quadrant & 1 == 1, 1 + even, rest + rest * odd)
        value = jnp.where(quadrant & 2 == 2, -value, value)
        # The series would lose the sign of a zero.
        return value if shift else jnp.where(x == 0, x, value)

    def anywhere() -> Array:
        return jnp.where(far, (lax.sin, lax.cos)[shift](x), near())

    flags = far.reshape(-1, x.shape[-1])
    while len(flags) > MOST_TERMS:
        flags = barrier(fold(lax.bitwise_or, flags, 0, best_run_length(len(flags), 12)))
    return lax.cond(jnp.any(flags), anywhere, near)


def _taylor(square: Array, powers: range) -> Array:
    """The series of sin(r) / r or of cos(r), without its leading 1."""
    total = jnp.zeros_like(square)
    for power in reversed(powers):
        total = (total + (-1) ** (power // 2) / math.factorial(power)) * square
    return total


@functools.cache
def _parts_of_half_pi(bits: int) -> list[float]:
    """Four numbers that sum to pi / 2, all but the last so short that their multiples are exact."""
    parts, rest = [], _HALF_PI
    for _ in range(3):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        parts.append(round(rest / unit) * unit)
        rest -= parts[-1]
    return [*map(float, parts), float(rest)]
