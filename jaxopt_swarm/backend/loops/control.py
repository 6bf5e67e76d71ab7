"""Loops, in forms that save memory or copies."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.backend.lanes import in_any_lane
from jaxopt_swarm.base.pytree import PyTree

# Shorter loops keep all their steps.
_SHORTEST_NESTED = 16


def repeat(step: Callable[[PyTree], PyTree], carry: PyTree, times: int, remat: bool) -> PyTree:
    """Apply `step` so many times.

    With `remat`, reverse mode keeps about 2 sqrt(times) carries and computes the rest again.
    """

    def loop(body: Callable[[PyTree], PyTree], start: PyTree, length: int) -> PyTree:
        return lax.scan(lambda value, _: (body(value), None), start, length=length)[0]

    if not remat or times < _SHORTEST_NESTED:
        return loop(step, carry, times)
    # A length that divides the total spares a second copy of the step, for the remainder.
    root = math.isqrt(times)
    length = next((n for n in range(root, root // 3, -1) if times % n == 0), root)
    step = jax.checkpoint(step, prevent_cse=False)
    stretch = jax.checkpoint(lambda start: loop(step, start, length), prevent_cse=False)
    carry = loop(stretch, carry, times // length)
    return loop(step, carry, times % length) if times % length else carry


def repeat_in_pairs(step: Callable[[PyTree], PyTree], carry: PyTree, times: Any) -> PyTree:
    """Apply `step` an even number of times, two to a turn.

    Two sets of buffers then alternate, where XLA would copy the carry in every turn.
    """

    def turn(value: PyTree, _: None) -> tuple[PyTree, None]:
        return lax.optimization_barrier(step(value)), None

    return lax.scan(turn, carry, length=times, unroll=2)[0]


def while_needed(
    needed: Callable[[PyTree], Array], step: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    """Apply `step` while any trial of a batch needs it, so it must do no harm to the others.

    Trials that left at different turns would have the whole carry copied in every turn.
    """
    return lax.while_loop(lambda value: _in_any_row(in_any_lane(needed(value))), step, carry)


def once_if(needed: Array, step: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """Apply `step` if any trial needs it. It has no reverse mode.

    XLA updates a loop's carry in place, but copies arrays into and out of a conditional.
    """
    begun = (jnp.ones((), bool), carry)
    return while_needed(
        lambda loop: loop[0] & needed, lambda loop: (~loop[0], step(loop[1])), begun
    )[1]


@jax.custom_batching.custom_vmap
def _in_any_row(flag: Array) -> Array:
    return flag


@_in_any_row.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_row(jnp.any(flags)), False


def fold_first(
    count: Array,
    combine: Callable[[PyTree, PyTree], PyTree],
    initial: PyTree,
    rows: PyTree,
    reversible: bool,
) -> PyTree:
    """Fold `combine` over the first `count` of the stacked rows.

    Reverse-mode derivatives need a `reversible` loop, which idles through the other rows.
    """

    def turn(index: Array, carry: PyTree) -> PyTree:
        row = functools.partial(
            lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
        )
        return combine(carry, jax.tree.map(lambda leaf: row(leaf, index), rows))

    def turn_if_due(index: Array, carry: PyTree) -> PyTree:
        return lax.cond(index < count, turn, lambda _, same: same, index, carry)

    if not reversible:
        return lax.fori_loop(jnp.zeros_like(count), count, turn, initial)
    return lax.fori_loop(0, len(jax.tree.leaves(rows)[0]), turn_if_due, initial)
