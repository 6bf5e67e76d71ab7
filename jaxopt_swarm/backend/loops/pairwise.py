"""Sums over pairs of members, with no population x population x dimension array.

A CPU loops over the terms. An accelerator is given the whole sum as one expression, which XLA fuses
into a kernel that keeps its terms in registers.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.devices import by_platform
from jaxopt_swarm.backend.loops.control import fold_first
from jaxopt_swarm.base.numerics import root
from jaxopt_swarm.base.pytree import PyTree

# The name, in a jaxpr, of a call whose large intermediate arrays are never stored.
FUSED_SUM = "jaxopt_swarm.fused_sum"

# A CPU adds this many terms in each iteration, to make fewer passes over the running total.
_TERMS_PER_ITERATION = 5
# On a GPU, XLA fuses a sum into the kernel that reads it only if it has fewer than 32 terms.
_FUSED_TERMS = 31
# An accelerator stores a number for each pair of members. It takes the members in groups of at most
# this many, so that memory grows with the population and not with its square.
_GROUP = 64


def _fused(thunk: Callable[[], PyTree]) -> PyTree:
    thunk.__name__ = FUSED_SUM
    return jax.jit(thunk)()


def _grouped(array: Array, largest: int, mode: str = "constant") -> Array:
    """The rows in the fewest groups of one size, with `jnp.pad` filling the last."""
    groups = math.ceil(len(array) / largest)
    padding = [(0, -len(array) % groups), *[(0, 0)] * (array.ndim - 1)]
    return jnp.pad(array, padding, mode).reshape(groups, -1, *array.shape[1:])


def _fused_sum(term: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """The sum of `term` over the arrays' rows."""
    return _fused(lambda: jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(term)(*arrays)))


def _zeros(term: Callable[..., PyTree], *arrays: Array) -> PyTree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *(array[0] for array in arrays)))


def sum_first(term: Callable[[Array], Array], count: Array, at_most: int) -> Array:
    """term(0) + ... + term(count - 1), of at most so many terms.

    A CPU skips the rest by `cond`, which keeps the reverse-mode gradients that a loop to `count`
    would lose. It saves time as long as the trials that run together share `count`. An accelerator
    computes and drops them, so they must be finite.
    """
    term, indices = jax.jit(term), lax.iota(np.int32, at_most)

    def looped() -> Array:
        return fold_first(count, lambda t, i: t + term(i), _zeros(term, indices), indices, True)

    def of_group(indices: Array, wanted: Array) -> Array:
        return _fused_sum(lambda index, wanted: jnp.where(wanted, term(index), 0), indices, wanted)

    def fused() -> Array:
        if at_most <= _FUSED_TERMS:
            return of_group(indices, indices < count)
        groups = [_grouped(array, _FUSED_TERMS) for array in (indices, indices < count)]
        return lax.scan(lambda t, g: (t + of_group(*g), None), _zeros(term, indices), groups)[0]

    return by_platform(cpu=looped, accelerator=fused)


def _looped_sum(term: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """The sum of `term` over the arrays' rows. It must be 0 for rows of zeros."""
    padding = ((0, -len(arrays[0]) % _TERMS_PER_ITERATION), (0, 0))
    blocks = [jnp.pad(a, padding).reshape(-1, _TERMS_PER_ITERATION, a.shape[1]) for a in arrays]

    def body(total: PyTree, block: list[Array]) -> tuple[PyTree, None]:
        for rows in zip(*block, strict=True):
            total = jax.tree.map(jnp.add, total, term(*rows))
        return total, None

    return lax.scan(body, _zeros(term, *arrays), blocks)[0]


def sum_pulls(
    pull: Callable[[Array, Array], PyTree], weights: Array, x: Array, on: Array | None = None
) -> PyTree:
    """For each i, the sum over j of pull(weights[j, i], x[j] - on[i]); 0 where the weight is.

    By default the points pull on each other.
    """
    on = x if on is None else on

    def term(weight: Array, source: Array) -> PyTree:
        return pull(weight[:, None], source - on)

    def on_an_accelerator() -> PyTree:
        # Without the barrier, XLA may work the weights out afresh for every coordinate.
        stored = lax.optimization_barrier(weights)
        parts, structure = jax.tree.flatten(jax.eval_shape(term, weights[0], x[0]))
        if len(parts) == 1:
            return _fused_sum(term, stored, x)

        # If several sums read the same offsets, XLA may store them for every pair. The barrier
        # gives each sum its own copy of the points.
        def part(index: int) -> Array:
            own, _ = lax.optimization_barrier((x, index))
            return _fused_sum(lambda *rows: jax.tree.leaves(term(*rows))[index], stored, own)

        return jax.tree.unflatten(structure, [part(index) for index in range(len(parts))])

    return by_platform(cpu=lambda: _looped_sum(term, weights, x), accelerator=on_an_accelerator)


def distances(x: Array, to: Array | None = None) -> Array:
    """The Euclidean distance from each row of `x` to each row of `to`, by default `x` itself.

    They come from coordinate differences: the dot-product expansion is faster, but loses every
    digit when a swarm gathers far from the origin.
    """
    to = x if to is None else to
    squares = by_platform(
        cpu=lambda: _looped_sum(lambda start, end: (start[:, None] - end) ** 2, x.T, to.T),
        accelerator=lambda: _fused(lambda: jnp.sum((x[:, None] - to) ** 2, axis=2)),
    )
    return root(squares)


def in_groups(function: Callable[..., Array], *arrays: Array) -> Array:
    """function(*arrays), where each row of the result depends on the arrays' same row alone.

    An accelerator gives the function a group of rows at a time, so that comparing them with a whole
    population does not take memory in proportion to its square.
    """
    count = len(arrays[0])

    def sequential() -> Array:
        groups = [_grouped(array, _GROUP, "edge") for array in arrays]
        rows = lax.map(lambda group: function(*group), groups)
        return rows.reshape(-1, *rows.shape[2:])[:count]

    if count <= _GROUP:
        return function(*arrays)
    return by_platform(cpu=lambda: function(*arrays), accelerator=sequential)


def count_up_to(edges: Array, values: Array) -> Array:
    """For each value, how many of the ascending `edges` do not exceed it."""

    def compared() -> Array:
        # A binary search would store its bounds after every halving.
        fixed = lax.optimization_barrier(values)
        return _fused(lambda: jnp.sum(edges <= fixed[..., None], axis=-1, dtype=np.int32))

    return by_platform(
        cpu=lambda: jnp.searchsorted(edges, values, side="right", method="scan_unrolled"),
        accelerator=compared,
    )
