"""Trigonometric functions and small products, in forms that XLA vectorises."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.compile import is_plain
from jaxopt_swarm.backend.devices import by_platform


def _sin_pi_reduced(t: Array) -> Array:
    """sin(pi t) for |t| <= 1/2, by its Taylor series cut off below rounding error.

    XLA's CPU sine calls the C library once an element in float64, and in float32 too on
    JAX 0.10. A polynomial vectorises.
    """
    terms = 11 if t.dtype == np.float64 else 7
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return _horner(series, t * t) * t


@jax.jit
def sin_pi(x: Array) -> Array:
    """sin(pi x), accurate for large x because the reduction is exact."""
    nearest = jnp.round(x)
    odd = nearest - 2 * jnp.floor(nearest / 2)
    return (1 - 2 * odd) * _sin_pi_reduced(x - nearest)


@jax.jit
def cos_2pi(x: Array) -> Array:
    """cos(2 pi x); exactly 1 at whole numbers and never above it."""
    return 1 - 2 * _sin_pi_reduced(x - jnp.round(x)) ** 2


def sin_and_cos_scaled(t: Array) -> tuple[Array, Array]:
    """Two numbers whose ratio is tan(pi t), for |t| <= 1/4. The second is between 0.7 and 1.

    They come from Lambert's continued fraction, which needs fewer terms than the two series.
    """
    depth = 9 if t.dtype == np.float64 else 5
    angle = np.polynomial.Polynomial([0, math.pi])
    above, below = 0 * angle, angle**0
    for odd in range(2 * depth - 1, 0, -2):
        above, below = angle * below / odd, below - angle * above / odd
    return _horner(above.coef[1::2].tolist(), t * t) * t, _horner(below.coef[::2].tolist(), t * t)


def _horner(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


# Each addition waits for the one before it, so several sums are kept going at once.
_SUMS = 4


def combined_rows(weights: Array, rows: Array) -> Array:
    """weights @ rows, at full precision."""

    def written_out() -> Array:
        # A product under `vmap` would be transposed on its way in and on its way out.
        terms = [weight * row for weight, row in zip(weights, rows, strict=True)]
        sums = [sum(terms[k + _SUMS :: _SUMS], terms[k]) for k in range(min(_SUMS, len(terms)))]
        return sum(sums[1:], sums[0])

    def product() -> Array:
        return jnp.dot(weights, rows, precision=lax.Precision.HIGHEST)

    return product() if is_plain() else by_platform(cpu=written_out, accelerator=product)
