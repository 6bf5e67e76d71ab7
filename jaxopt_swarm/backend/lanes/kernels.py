"""Sums, gathers and products over arrays whose last axis holds the lanes.

XLA fuses neighbouring operations into one loop nest, and LLVM vectorises only its innermost loop.
So a fused sum, gather or branch leaves all the arithmetic around it scalar, at ten or twenty times
the cost. These forms have no inner loop, and `barrier` ends a fusion where one must end.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import take

Combine = Callable[[Array, Array], Array]

# The most terms that one kernel adds up in straight-line code.
MOST_TERMS = 64


def barrier(value: Any) -> Any:
    """Make XLA store the value in memory. See `compat.DROP_BARRIERS_PASS` for when it does not."""
    return lax.optimization_barrier(value)


def fold(combine: Combine, array: Array, axis: int, terms: int) -> Array:
    """Combine each run of `terms` neighbours along the axis; the last run takes what is left over.

    The order is kept, so terms or factors that cancel their neighbours still do.
    """
    length = array.shape[axis]
    runs = length // terms
    pieces = [
        lax.slice_in_dim(array, k, k + (runs - 1) * terms + 1, terms if runs > 1 else 1, axis)
        for k in range(terms)
    ]
    total = functools.reduce(combine, pieces)
    for index in range(terms * runs, length):
        extra = jnp.broadcast_to(lax.index_in_dim(array, index, axis), total.shape)
        last = lax.broadcasted_iota(np.int32, total.shape, axis) == runs - 1
        total = lax.select(last, combine(total, extra), total)
    return total


def without_negative_zero(total: Array) -> Array:
    """Turn -0 into 0, as XLA's own sums do by starting from 0. An added 0 would be dropped."""
    return lax.select(total == 0, jnp.zeros_like(total), total)


def best_run_length(length: int, most: int) -> int:
    """The `terms` for `fold`, up to `most`, that leaves few runs and few rows over."""
    return min(range(2, most + 1), key=lambda terms: length // terms + 4 * (length % terms))


def gather_rows(array: Array, index: Array) -> Array:
    """array[index[..., lane], ..., lane], with the index clamped as XLA would clamp it.

    An array with one lane serves them all.
    """
    rows, *row_shape, _ = array.shape
    last = np.array(min(rows - 1, jnp.iinfo(index.dtype).max), index.dtype)
    # XLA clamps each element's index again, which is cheaper if it cannot be negative.
    index = lax.clamp(np.zeros_like(last), index, last).astype(np.uint32)
    index = index.reshape(*index.shape[:-1], *[1] * len(row_shape), -1)
    within = lax.iota(np.uint32, array.size // rows).reshape(array.shape[1:])
    return take(array.ravel(), index * within.size + within)


def scatter_rows(array: Array, index: Array, rows: Array) -> Array:
    """The array with rows[k, ..., lane] at index[k, lane]. Those out of range are dropped."""
    within = lax.iota(np.int32, array.size // len(array)).reshape(array.shape[1:])
    index = jnp.where((index >= 0) & (index < len(array)), index, len(array)).astype(np.int32)
    places = jnp.expand_dims(index, range(1, array.ndim - 1)) * within.size + within
    # In any other form XLA copies the places and the rows first.
    places, rows = barrier((places.reshape(-1, 1), rows.reshape(-1, 1)))
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return lax.scatter(array.ravel(), places, rows, numbers, mode="drop").reshape(array.shape)


def slices(array: Array, axis: int) -> list[Array]:
    """The array at each index of the axis. Moving the axis first would have it copied."""
    return [lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis])]


def contract(left: list[Array], right: list[Array], shape: tuple[int, ...]) -> Array:
    """The sum of the outer products of left[k] and right[k], in each lane."""
    split, lanes = left[0].ndim - 1, len(shape) - 1
    products = [
        lax.mul(
            lax.broadcast_in_dim(a, shape, (*range(split), lanes)),
            lax.broadcast_in_dim(b, shape, range(split, lanes + 1)),
        )
        for a, b in zip(left, right, strict=True)
    ]
    return without_negative_zero(functools.reduce(lax.add, products))
