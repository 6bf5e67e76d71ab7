"""Random operators: partners, permutations, tournaments, roulette and Levy steps."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.numerics import as_float, take
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.search.random import Random, Shape, index_from


def partners(random: Random, name: str, size: int, count: int = 1) -> Array:
    """For each of `size` members, `count` others, all different: indices of shape (count, size)."""
    if whole_number("count", count, 1) >= size:
        raise ValueError(f"{size} members are too few for {count} partners each: raise pop_size.")
    own = jnp.arange(size, dtype=jnp.int32)
    return jnp.stack(
        distinct_indices(own, list(random.uniform(name, (count, size))), [size] * count)
    )


def distinct_indices(own: Array, uniforms: list[Array], pools: list[Array | int]) -> list[Array]:
    """One random index below each size in `pools`. They differ from `own` and from each other."""
    taken, picks = [own], []
    for uniform, pool in zip(uniforms, pools, strict=True):
        pick = index_from(uniform, pool - len(taken))
        # Step over the indices in use, which are kept in rising order.
        for index in taken:
            pick += pick >= index
        picks.append(pick)
        for place, index in enumerate(taken):
            taken[place], pick = jnp.minimum(index, pick), jnp.maximum(index, pick)
        taken.append(pick)
    return picks


def permutation(random: Random, name: str, size: int) -> Array:
    """The numbers below `size` in a random order."""
    return sorting.order((random.uniform(name, (size,)),))


def tournament(random: Random, name: str, fitness: Array, count: int, rivals: int = 2) -> Array:
    """`count` indices, each that of the lowest `fitness` among `rivals` drawn with replacement."""
    first, *others = random.integers(name, (whole_number("rivals", rivals, 1), count), len(fitness))
    for other in others:
        first = jnp.where(take(fitness, other) < take(fitness, first), other, first)
    return first


def roulette(random: Random, name: str, weights: Array, count: int) -> Array:
    """`count` indices drawn in proportion to `weights`; evenly if none of these is positive."""
    weights = jnp.where(jnp.any(weights > 0), jnp.maximum(weights, 0), 1)
    return sorting.roulette(weights, random.uniform(name, (count,)))


def levy(random: Random, name: str, shape: Shape, beta: Array | float = 1.5) -> Array:
    """Mantegna's sigma u / |v|^(1 / beta) with normal u and v, whose tails have index `beta`.

    The method holds for beta from 0.3 to 1.99.
    """
    beta = as_float(beta)
    log_sigma = (
        gammaln(1 + beta)
        - gammaln((1 + beta) / 2)
        + jnp.log(sin_pi(beta / 2) / beta)
        - (beta - 1) / 2 * math.log(2)
    )
    # The cosine and the sine of one Box-Muller draw give two independent normal numbers.
    length, angle = random.uniform_pair(name, shape)
    radius = jnp.sqrt(-2 * jnp.log(1 - length))
    u, v = radius * cos_2pi(angle), radius * sin_pi(2 * angle)
    # The lower limit keeps the step finite when v is exactly 0.
    log_v = jnp.log(jnp.maximum(jnp.abs(v), np.finfo(v.dtype).eps))
    return u * jnp.exp((computed_once(log_sigma) - log_v) / beta)
