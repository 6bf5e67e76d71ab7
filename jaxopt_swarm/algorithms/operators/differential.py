"""Operators that the differential evolutions share."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.algorithms.operators.draws import index_from
from jaxopt_swarm.algorithms.operators.loops import Block
from jaxopt_swarm.kit import Random
from jaxopt_swarm.kit.sampling import distinct_indices


def distinct_others(
    random: Random, size: int, pools: list[Array | int], block: Block | None = None
) -> list[Array]:
    """For each member, one index below each size in `pools`, all different and none its own.

    There are `size` members. With a `block`, the result covers only that block's rows.
    """
    start, own = (
        (0, jnp.arange(size, dtype=jnp.int32)) if block is None else (block.start, block.rows)
    )
    draws = [
        random.from_row(k * size + start).uniform("partners", own.shape) for k in range(len(pools))
    ]
    return distinct_indices(own, draws, pools)


def other_than(uniform: Array, count: Array, excluded: Array) -> Array:
    """Random indices below `count`, each different from its entry of `excluded`."""
    pick = index_from(uniform, count - (excluded < count))
    return pick + (pick >= excluded)


def binomial_mask(random: Random, shape: tuple[int, ...], CR: Array | float) -> Array:
    """A mask that holds with probability `CR`, and always at one random coordinate of each row."""
    forced = random.integers("forced", (shape[0], 1), shape[1]) == jnp.arange(shape[1])
    return forced | (random.uniform("crossover", shape) < CR)
