"""Working on only the live rows of arrays whose shapes are fixed.

`scan_blocks` is the main loop. On a CPU it takes blocks of rows, and stops after the last live one.
Its body compiles once however the count varies, and its arrays stay in the cache. An accelerator
takes all the rows as one block, because its host would wait at each iteration. So does
differentiation, which cannot reverse such a loop.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.compile import is_eager, is_plain
from jaxopt_swarm.backend.devices import by_platform
from jaxopt_swarm.backend.fusion import computed_once, in_any_trial
from jaxopt_swarm.backend.jaxpr.differentiation import as_flat_function, differentiated_as
from jaxopt_swarm.backend.jaxpr.reading import calls_python, summarize
from jaxopt_swarm.backend.loops.control import repeat, while_needed
from jaxopt_swarm.base.numerics import take
from jaxopt_swarm.base.pytree import PyTree, is_traced

# The rows in a block, by default.
ROWS = 16
# An array no larger than this stays in a core's cache.
CACHED_BYTES = 2**20
# A block has a few arrays alive at once.
_BLOCK_BYTES = CACHED_BYTES // 3
# A larger batch gains more by sharing its kernels among cores.
_LARGEST_BYTES = 16 * CACHED_BYTES


class Block(NamedTuple):
    """A run of rows, from `start`. Those that are not `live` are computed, and then ignored."""

    start: Array | int
    live: Array

    @classmethod
    def at(cls, first: Array, size: int, count: Array | int, length: int) -> "Block":
        """The block whose live rows begin at `first`. The last one overlaps the one before it."""
        start = jnp.minimum(first, length - size)
        index = start + lax.iota(np.int32, size)
        return cls(start, (index >= first) & (index < count))

    @property
    def size(self) -> int:
        return len(self.live)

    @property
    def rows(self) -> Array:
        return self.start + lax.iota(np.int32, self.size)

    def of(self, arrays: PyTree) -> PyTree:
        """These rows of every array."""
        return jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(
                array, self.start, self.size, allow_negative_indices=False
            ),
            arrays,
        )

    def put(self, arrays: PyTree, values: PyTree) -> PyTree:
        """The arrays, with the live rows of `values` in place of their own."""
        return self._written(arrays, values, self.of(arrays))

    def fill(self, array: Array, rows: Array, offset: int = 0) -> Array:
        """The array with `rows` written from `start + offset` on, whether they are live or not."""
        start = self.start + offset
        return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)

    def scatter(self, array: Array, places: Array, rows: Array) -> Array:
        """The array with the live `rows` at their `places`, which all differ."""
        # The rows that are dropped get distinct places too, or the gradient would need a search.
        places = jnp.where(self.live, places, len(array) + self.rows)
        return array.at[places].set(
            rows, mode="drop", unique_indices=True, wrap_negative_indices=False
        )

    def swap(self, arrays: PyTree, values: PyTree) -> tuple[PyTree, PyTree]:
        """Like `put`, but also return the old rows. A separate read would copy the arrays."""
        old = jax.tree.map(computed_once, self.of(arrays))
        return self._written(arrays, values, old), old

    def _written(self, arrays: PyTree, values: PyTree, olds: PyTree) -> PyTree:
        def written(array: Array, new: Array, old: Array) -> Array:
            rows = jnp.where(self.live.reshape(-1, *[1] * (array.ndim - 1)), new, old)
            if self.size == len(array):
                return rows
            return self.fill(array, computed_once(rows))

        return jax.tree.map(written, arrays, values, olds)


def scan_blocks(
    body: Callable[[Block, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    count: Array | int | None,
    length: int,
    into: PyTree = None,
    size: int = ROWS,
) -> tuple[PyTree, PyTree]:
    """Like `lax.scan`, over blocks of `size` that cover the first `count` of `length` rows.

    `body(block, carry)` returns the next carry and arrays with a row for each of the block's. These
    come back joined; from `count` on they hold the rows of `into`, or zeros where that has None.
    The result must not depend on where blocks end. There is one block if `count` is None, which
    stands for all the rows, and if `body` calls Python or has a sharding constraint.
    """

    if count is None:
        return body(Block(0, jnp.ones(length, bool)), carry)

    def blank(rows: PyTree) -> PyTree:
        def filled(given: PyTree, like: PyTree) -> PyTree:
            return jax.tree.map(jnp.zeros_like, like) if given is None else given

        return jax.tree.map(filled, into, rows, is_leaf=lambda node: node is None)

    def whole() -> tuple[PyTree, PyTree]:
        block = Block(0, lax.iota(np.int32, length) < count)
        last, rows = body(block, carry)
        return last, block.put(blank(rows), rows)

    if length <= size or is_plain():
        return whole()
    plain, shapes = jax.make_jaxpr(whole, return_shape=True)()

    def one_block(loop: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        first, last, joined = loop
        block = Block.at(first, size, count, length)
        last, rows = body(block, last)
        return first + size, last, block.put(joined, rows)

    def looped() -> tuple[PyTree, PyTree]:
        initial = (jnp.zeros((), np.int32), carry, blank(shapes[1]))
        if isinstance(count, int):
            # The estimate of a program's cost then knows how long the loop is.
            return repeat(one_block, initial, math.ceil(count / size), remat=False)[1:]
        return while_needed(lambda loop: loop[0] < count, one_block, initial)[1:]

    return _looped_where_it_pays(looped, plain, shapes)


def fold_groups(
    body: Callable[[Block, PyTree], PyTree], carry: PyTree, count: Array, length: int, size: int
) -> PyTree:
    """Like `fold_blocks`, for a result that depends on where blocks end.

    So every device takes groups of `size` rows, one after another. An accelerator also takes those
    that have no live row.
    """
    if length <= size:
        return body(Block(0, lax.iota(np.int32, length) < count), carry)

    def one_group(loop: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return loop[0] + size, body(Block.at(loop[0], size, count, length), loop[1])

    def group_if_live(loop: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return if_needed(loop[0] < count, lambda: one_group(loop), lambda: loop)

    def all_groups() -> PyTree:
        return repeat(group_if_live, initial, math.ceil(length / size), remat=False)[1]

    def live_groups() -> PyTree:
        return while_needed(lambda loop: loop[0] < count, one_group, initial)[1]

    initial = jnp.zeros((), np.int32), carry
    if is_plain():
        return all_groups()
    return _looped_where_it_pays(live_groups, *jax.make_jaxpr(all_groups, return_shape=True)())


def _looped_where_it_pays(looped: Callable[[], PyTree], plain: Any, shapes: PyTree) -> PyTree:
    """`looped()` on a CPU, and the equivalent jaxpr `plain` elsewhere and for derivatives."""
    tree = jax.tree.structure(shapes)
    if calls_python(plain) or "sharding_constraint" in summarize(plain.jaxpr).operations:
        return jax.tree.unflatten(tree, as_flat_function(plain)(plain.consts))

    def on_a_cpu() -> list[Array]:
        fast, own = jax.make_jaxpr(looped)(), len(plain.consts)
        either = differentiated_as(
            lambda values: as_flat_function(fast)(values[own:]),
            lambda values: as_flat_function(plain)(values[:own]),
        )
        return either([*plain.consts, *fast.consts])

    leaves = by_platform(cpu=on_a_cpu, accelerator=lambda: as_flat_function(plain)(plain.consts))
    return jax.tree.unflatten(tree, leaves)


def fold_blocks(
    body: Callable[[Block, PyTree], PyTree], carry: PyTree, count: Array | None, length: int
) -> PyTree:
    """The carry after `body(block, carry)` for blocks that cover `count` of `length` rows."""
    return scan_blocks(lambda block, last: (body(block, last), None), carry, count, length)[0]


def overwritten(array: Array, places: Array, rows: Array, wanted: Array) -> Array:
    """`array` with the `wanted` rows at their `places`. If places repeat, the last row wins."""
    index, nowhere = lax.iota(np.int32, len(rows)), len(array)
    places = jnp.where(wanted, places, nowhere)
    if len(rows) <= ROWS:
        later = (places[:, None] == places[None, :]) & (index[:, None] > index[None, :])
        last = ~jnp.any(later, axis=0)
    else:
        latest = jnp.zeros(nowhere + 1, np.int32).at[places].max(index)
        last = take(latest, places) == index
    return Block(0, last & wanted).scatter(array, places, rows)


def if_needed(needed: Array, work: Callable[[], PyTree], shortcut: Callable[[], PyTree]) -> PyTree:
    """work(), or the shortcut where no trial needs it. The work must be right in either case.

    An accelerator always does the work, since its host would wait at a branch.
    """
    return by_platform(cpu=lambda: lax.cond(in_any_trial(needed), work, shortcut), accelerator=work)


def map_live(function: Callable[..., PyTree], live: Array, *batches: Array | None) -> PyTree:
    """Like `vmap`, where only the results of the `live` rows matter.

    A function that calls Python is given the live rows one at a time, and never another.
    """
    if is_eager() and not is_traced(live) and live.any():
        rows = {int(i): function(*_row(batches, i)) for i in np.flatnonzero(live)}
        zeros = jax.tree.map(jnp.zeros_like, next(iter(rows.values())))
        return jax.tree.map(
            lambda *a: jnp.stack(a), *(rows.get(i, zeros) for i in range(len(live)))
        )
    function = jax.jit(function)
    try:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*_row(batches, 0))
    except TypeError:
        if not is_eager() or is_traced(live):
            raise
        # No row is live, and the function needs concrete numbers. Only a call tells its shapes.
        return map_live(function, jnp.arange(len(live)) == 0, *batches)
    if not calls_python(jaxpr):
        return jax.vmap(function)(*batches)

    def call_or_skip(inputs: tuple[Array, PyTree]) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        return lax.cond(in_any_trial(inputs[0]), lambda: function(*inputs[1]), lambda: zeros)

    return lax.map(call_or_skip, (live, batches))


def map_cached(
    function: Callable[..., PyTree], row_bytes: int, data_bytes: int, *batches: Array | None
) -> PyTree:
    """Like `vmap`, in blocks of rows whose arrays stay in a core's cache.

    `row_bytes` is the size of one row's largest array, and `data_bytes` that of what all rows read.
    """
    length = len(jax.tree.leaves(batches)[0])
    if is_eager():
        # This is then a Python loop, which gives the function numbers where `vmap` gives tracers.
        return lax.map(lambda row: function(*row), batches)
    # Every block reads the data again, so that must stay cached too.
    if not CACHED_BYTES < length * row_bytes <= _LARGEST_BYTES or data_bytes > _BLOCK_BYTES:
        return jax.vmap(function)(*batches)
    most = max(_BLOCK_BYTES // row_bytes, 1)
    size = max(rows for rows in range(1, most + 1) if length % rows == 0)

    def body(block: Block, _: None) -> tuple[None, PyTree]:
        return None, jax.vmap(function)(*block.of(batches))

    return by_platform(
        cpu=lambda: scan_blocks(body, None, length, length, size=size)[1],
        accelerator=lambda: jax.vmap(function)(*batches),
    )


def _row(batches: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda batch: batch[index], batches)
