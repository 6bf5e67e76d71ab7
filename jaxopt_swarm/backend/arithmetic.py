"""Trigonometric functions and small products, in forms that XLA vectorises."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.compile import is_plain
from jaxopt_swarm.backend.devices import by_platform

# The ninth convergent of tan(x) / x = 1 / (1 - s / (3 - s / (5 - ...))), in powers of s = x^2.
_LAMBERT = (1, -990, 135135, -4729725, 34459425), (45, -13860, 945945, -16216200, 34459425)


def _sin_pi_reduced(t: Array) -> Array:
    """sin(pi t) for |t| <= 1/2, by its Taylor series cut off below rounding error.

    XLA's CPU sine calls the C library once an element in float64, and in float32 too on
    JAX 0.10. A polynomial vectorises.
    """
    terms = 11 if t.dtype == np.float64 else 7
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return _polynomial(series[::-1], t * t) * t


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


@jax.jit
def tan_pi_as_fraction(t: Array) -> tuple[Array, Array]:
    """Two numbers whose ratio is tan(pi t), for |t| <= 1/2. The second is in [0, 1].

    This is Lambert's continued fraction up to pi / 4, and beyond that its reciprocal.
    """
    steep = jnp.abs(t) > 0.25
    angle = math.pi * jnp.where(steep, 0.5 - jnp.abs(t), jnp.abs(t))
    numerator, denominator = (
        _polynomial([c / terms[-1] for c in terms], angle * angle) for terms in _LAMBERT
    )
    numerator *= angle
    rise = jnp.where(steep, denominator, numerator)
    return jnp.where(t < 0, -rise, rise), jnp.where(steep, numerator, denominator)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, with the coefficient of the highest power first."""
    total = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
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
