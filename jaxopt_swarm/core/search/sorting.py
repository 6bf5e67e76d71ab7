"""Ordering and selecting members, by kernels that suit small populations."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.loops.control import while_needed
from jaxopt_swarm.backend.loops.rows import Block, scan_blocks

# Up to this size, comparing all pairs beats sorting: it vectorises, and a sort does not.
_ALL_PAIRS_UP_TO = 128
# Up to this larger size it still wins, if the pairs are taken in tiles of 64 members by 16 rivals.
_IN_TILES_UP_TO, _RANKED, _RIVALS = 4096, 64, 16

# Members compare by the first array, with ties going to the next. No key is NaN.
Keys = tuple[Array, ...]


def precedes(first: Keys, second: Keys) -> Array:
    """Where `first` sorts strictly before `second`."""
    earlier = first[0] < second[0]
    if len(first) > 1:
        earlier |= (first[0] == second[0]) & precedes(first[1:], second[1:])
    return earlier


def argmin(keys: Keys) -> Array:
    """The index of the first among the least."""
    count = len(keys[0])
    if count == 1:
        # JAX 0.10's compiler crashes on a reduction whose results are never read.
        return jnp.zeros((), np.int32)

    def lesser(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        earlier = precedes(first, second)
        return tuple(jnp.where(earlier, a, b) for a, b in zip(first, second, strict=True))

    operands = (*map(lax.stop_gradient, keys), lax.iota(np.int32, count))
    last = (*(np.array(np.inf, key.dtype) for key in keys), np.int32(count - 1))
    return lax.reduce(operands, last, lesser, (0,))[-1]


def ranks(keys: Keys, live: Array | None = None) -> Array:
    """Each member's place from 0; ties go to the earlier member.

    Given a count `live`, only so many are ranked, and those after them keep their places.
    """
    count = len(keys[0])
    index = lax.iota(np.int32, count)
    if live is not None:
        return _live_ranks(keys, live)
    if count > _ALL_PAIRS_UP_TO:
        return _inverse(order(keys))
    rows = tuple(key[:, None] for key in (*keys, index))
    columns = tuple(key[None, :] for key in (*keys, index))
    return jnp.sum(precedes(rows, columns), axis=0, dtype=np.int32)


def order(keys: Keys, live: Array | None = None) -> Array:
    """The members' indices from least to greatest; `live` is as in `ranks`."""
    count = len(keys[0])
    index = lax.iota(np.int32, count)
    if live is not None:
        return _inverse(ranks(keys, live))
    if count > _ALL_PAIRS_UP_TO:
        return lax.sort((*map(lax.stop_gradient, keys), index), num_keys=len(keys))[-1]
    placed = ranks(keys)[:, None] == index[None, :]
    return jnp.sum(jnp.where(placed, index[:, None], 0), axis=0, dtype=np.int32)


def _live_ranks(keys: Keys, live: Array) -> Array:
    count = len(keys[0])
    index = lax.iota(np.int32, count)

    def masked(fill: float) -> Keys:
        return tuple(jnp.where(index < live, lax.stop_gradient(key), fill) for key in keys)

    # A NaN precedes nothing, so dead rows and padding push no member down.
    rivals = [jnp.pad(key, (0, -count % _RIVALS), constant_values=np.nan) for key in masked(np.nan)]

    def ranked(block: Block, _: None) -> tuple[None, Array]:
        if block.size == count:
            return None, ranks(masked(np.inf))
        own = (*map(lax.stop_gradient, block.of(keys)), block.rows)

        def counted(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            first, ahead = loop
            few = Block(first, jnp.ones(_RIVALS, bool)).of(rivals)
            for row in range(_RIVALS):
                ahead += precedes((*(key[row] for key in few), first + row), own)
            return first + _RIVALS, ahead

        begun = jnp.zeros((), np.int32), jnp.zeros(block.size, np.int32)
        return None, while_needed(lambda loop: loop[0] < live, counted, begun)[1]

    size = min(_RANKED, max(count // 4, _RIVALS)) if count <= _IN_TILES_UP_TO else count
    return scan_blocks(ranked, None, live, count, index, size)[1]


def _inverse(permutation: Array) -> Array:
    index = lax.iota(np.int32, len(permutation))
    return jnp.zeros_like(index).at[permutation].set(index, unique_indices=True)


def roulette(weights: Array, uniform: Array) -> Array:
    """For each uniform number, an index drawn in proportion to `weights`, which are not all 0."""
    edges = jnp.cumsum(lax.stop_gradient(weights))
    method = "compare_all" if len(weights) <= _ALL_PAIRS_UP_TO else "scan"
    return jnp.searchsorted(edges[:-1], uniform * edges[-1], side="right", method=method)
