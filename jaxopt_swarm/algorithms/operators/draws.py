"""Random and chaotic numbers beyond the kit's, such as draws that share one generator call."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.core.search.random import cauchy_from, coarse_pair, index_from, normal_from
from jaxopt_swarm.kit import Random, as_float, computed_once
from jaxopt_swarm.kit.chaos import MAPS, orbit

__all__ = ["MAPS", "cauchy_from", "index_from", "normal_from", "orbit"]


def uniform_columns(random: Random, name: str, rows: int, columns: int) -> list[Array]:
    """The columns of one uniform draw of shape (rows, columns), with 24 random bits a number."""
    drawn = computed_once(coarse_pair(random, name, (rows, columns))[0])
    return [as_float(drawn[:, column]) for column in range(columns)]


def crossover_and_spares(random: Random, dim: int, CR: Array, forced: Array) -> tuple[Array, Array]:
    """A binomial crossover mask, and a spare uniform number for each coordinate.

    A row's mask holds with probability `CR`, and always at its `forced` coordinate.
    """
    chance, spare = coarse_pair(random, "crossover", (len(CR), dim))
    # With only 32-bit inputs in its kernel, the generator can use the widest vector instructions.
    forced, CR = computed_once(forced), computed_once(CR.astype(chance.dtype))
    crossed = (forced[:, None] == jnp.arange(dim, dtype=forced.dtype)) | (chance < CR[:, None])
    # Two results would take two kernels, each running the generator. So the mask is stored in
    # the sign of the spare number.
    both = computed_once(jnp.where(crossed, spare, spare - 1))
    return both >= 0, as_float(both - jnp.floor(both))
