"""Ordering and selecting members, by kernels that suit small populations."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.fusion import computed_once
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

        def ranked(block: Block, _: None) -> tuple[None, Array]:
            return None, _live_ranks(keys, live, block)

        return scan_blocks(ranked, None, live, count, index, _block_size(count))[1]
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

        def placed(block: Block, members: Array) -> tuple[Array, None]:
            return block.scatter(members, _live_ranks(keys, live, block), block.rows), None

        return scan_blocks(placed, index, live, count, size=_block_size(count))[0]
    if count > _ALL_PAIRS_UP_TO:
        return lax.sort((*map(lax.stop_gradient, keys), index), num_keys=len(keys))[-1]
    is_at = ranks(keys)[:, None] == index[None, :]
    return jnp.sum(jnp.where(is_at, index[:, None], 0), axis=0, dtype=np.int32)


def _live_ranks(keys: Keys, live: Array, block: Block) -> Array:
    """The places of a block's members among the first `live`."""
    count, keys = len(keys[0]), tuple(map(lax.stop_gradient, keys))
    if block.size == count:
        return ranks(tuple(jnp.where(block.rows < live, key, np.inf) for key in keys))
    *own, last = (computed_once(_as_integers(key)) for key in block.of(keys))

    def counted(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        first, ahead = loop
        tile = Block.at(first, _RIVALS, live, count)
        # The largest integer precedes nothing, so dead rows push no member down.
        rivals = [
            computed_once(jnp.where(tile.live, _as_integers(key), jnp.iinfo(last.dtype).max))
            for key in tile.of(keys)
        ]
        for row in range(_RIVALS):
            # An earlier rival wins a tie, which among integers takes only an added 1.
            bar = last + (tile.start + row < block.rows)
            ahead += precedes(tuple(key[row] for key in rivals), (*own, bar))
        return first + _RIVALS, ahead

    begun = jnp.zeros((), np.int32), jnp.zeros_like(last)
    return while_needed(lambda loop: loop[0] < live, counted, begun)[1].astype(np.int32)


def _block_size(count: int) -> int:
    return min(_RANKED, max(count // 4, _RIVALS)) if count <= _IN_TILES_UP_TO else count


def _as_integers(key: Array) -> Array:
    """Integers of the same width that compare as the floats do."""
    size = lax.bitcast_convert_type(jnp.abs(key), np.dtype(f"int{8 * key.dtype.itemsize}"))
    return jnp.where(key > 0, size, jnp.where(key < 0, -size, 0))


def _inverse(permutation: Array) -> Array:
    index = lax.iota(np.int32, len(permutation))
    return jnp.zeros_like(index).at[permutation].set(index, unique_indices=True)


def roulette(weights: Array, uniform: Array) -> Array:
    """For each uniform number, an index drawn in proportion to `weights`, which are not all 0."""
    edges = jnp.cumsum(lax.stop_gradient(weights))
    method = "compare_all" if len(weights) <= _ALL_PAIRS_UP_TO else "scan"
    return jnp.searchsorted(edges[:-1], uniform * edges[-1], side="right", method=method)
