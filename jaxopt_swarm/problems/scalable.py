"""F1 to F13 of Yao, Liu and Lin, "Evolutionary programming made faster" (1999): any dimension."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.base.numerics import as_float, root
from jaxopt_swarm.core.search.random import Random


def _indices(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def schwefel_2_21(x: Array) -> Array:
    # Some of XLA's vectorised maxima drop NaN, so it is turned into infinity first.
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def step(x: Array) -> Array:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def step_no_floor(x: Array) -> Array:
    return jnp.sum((x + 0.5) ** 2)


def quartic(x: Array, key: Array | None) -> Array:
    value = jnp.sum(_indices(x) * x**4)
    if key is None:
        return value
    return value + Random(jax.random.key_data(key), jnp.zeros((), int)).uniform("quartic")


quartic.noise_is_optional = True  # type: ignore[attr-defined]


def schwefel_2_26(x: Array) -> Array:
    return -jnp.sum(x * sin_pi(root(jnp.abs(x)) / math.pi))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 - 10 * cos_2pi(x) + 10)


def ackley(x: Array) -> Array:
    # The usual form with its constants folded in, so that it is exactly 0 at the origin.
    envelope = -20 * jnp.expm1(-0.2 * root(jnp.mean(x**2)))
    return envelope - math.e * jnp.expm1(jnp.mean(cos_2pi(x) - 1))


def griewank(x: Array) -> Array:
    ripple = jnp.prod(cos_2pi(x / (2 * math.pi * jnp.sqrt(_indices(x)))))
    return jnp.sum(x**2) / 4000 - ripple + 1


def _penalty(x: Array, edge: float) -> Array:
    return jnp.sum(100 * jnp.maximum(jnp.abs(x) - edge, as_float(0.0)) ** 4)


def penalized_1(x: Array) -> Array:
    y = (x + 1) / 4  # the paper's y, minus 1
    ripple = 10 * sin_pi(y) ** 2
    inner = ripple[0] + jnp.sum(y[:-1] ** 2 * (1 + ripple[1:])) + y[-1] ** 2
    return math.pi / x.size * inner + _penalty(x, 10)


def penalized_2(x: Array) -> Array:
    ripple = sin_pi(3 * x) ** 2
    last = (x[-1] - 1) ** 2 * (1 + sin_pi(2 * x[-1]) ** 2)
    return 0.1 * (ripple[0] + jnp.sum((x[:-1] - 1) ** 2 * (1 + ripple[1:])) + last) + _penalty(x, 5)


class Scalable(NamedTuple):
    fun: Callable[..., Array]
    half_width: float
    optimal_coordinate: float = 0.0
    minimum_per_coordinate: float = 0.0
    min_dim: int = 1


SCALABLE = {
    "sphere": Scalable(sphere, 100),
    "schwefel_2_22": Scalable(schwefel_2_22, 10),
    "schwefel_1_2": Scalable(schwefel_1_2, 100),
    "schwefel_2_21": Scalable(schwefel_2_21, 100),
    "rosenbrock": Scalable(rosenbrock, 30, 1, min_dim=2),
    "step": Scalable(step, 100),
    "quartic": Scalable(quartic, 1.28),
    "schwefel_2_26": Scalable(schwefel_2_26, 500, 420.96874635998194, -418.9828872724337),
    "rastrigin": Scalable(rastrigin, 5.12),
    "ackley": Scalable(ackley, 32),
    "griewank": Scalable(griewank, 600),
    "penalized_1": Scalable(penalized_1, 50, -1),
    "penalized_2": Scalable(penalized_2, 50, 1),
    "step_no_floor": Scalable(step_no_floor, 100, -0.5),
}
