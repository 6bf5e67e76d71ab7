"""Loops over steps, in forms that save memory or copies."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.backend.compile import is_eager, is_plain
from jaxopt_swarm.backend.fusion import in_any_trial
from jaxopt_swarm.base.pytree import PyTree

Step = Callable[[PyTree], PyTree]

# A shorter loop keeps all its steps for reverse mode.
_SHORTEST_NESTED = 16


def repeat(step: Step, carry: PyTree, times: int, remat: bool) -> PyTree:
    """Apply `step` so many times.

    With `remat`, reverse mode keeps about 2 sqrt(times) carries and computes the rest again.
    """
    if not remat or times < _SHORTEST_NESTED or is_eager():
        return _scan(step, carry, times)
    # A length that divides the total spares a second copy of the step, for the remainder.
    root = math.isqrt(times)
    length = next((n for n in range(root, root // 3, -1) if times % n == 0), root)
    step = jax.checkpoint(step, prevent_cse=False)
    segment = jax.checkpoint(lambda start: _scan(step, start, length), prevent_cse=False)
    return _scan(step, _scan(segment, carry, times // length), times % length)


def repeat_in_pairs(step: Step, carry: PyTree, times: Any) -> PyTree:
    """Apply `step` an even number of times, twice in each iteration of the loop.

    Two sets of buffers then alternate, where XLA would copy the carry in every iteration.
    """
    if is_plain():
        return _scan(step, carry, times)
    return _scan(lambda value: lax.optimization_barrier(step(value)), carry, times, unroll=2)


def _scan(step: Step, carry: PyTree, times: int, unroll: int = 1) -> PyTree:
    # Under `jax.disable_jit`, JAX refuses an empty scan.
    if times == 0:
        return carry
    return lax.scan(lambda value, _: (step(value), None), carry, length=times, unroll=unroll)[0]


def while_needed(needed: Callable[[PyTree], Array], step: Step, carry: PyTree) -> PyTree:
    """Apply `step` while any trial of a batch needs it. It must do no harm to the others.

    If trials left the loop one by one, the whole carry would be copied in every iteration.
    """
    return lax.while_loop(lambda value: in_any_trial(needed(value)), step, carry)


def fold_first(
    count: Array,
    combine: Callable[[PyTree, PyTree], PyTree],
    initial: PyTree,
    rows: PyTree,
    reversible: bool,
) -> PyTree:
    """Fold `combine` over the first `count` of the stacked rows, one row at a time.

    Reverse-mode derivatives need a `reversible` loop, which visits the other rows and skips them.
    """

    def body(index: Array, carry: PyTree) -> PyTree:
        row = functools.partial(
            lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
        )
        return combine(carry, jax.tree.map(lambda leaf: row(leaf, index), rows))

    def body_or_skip(index: Array, carry: PyTree) -> PyTree:
        return lax.cond(index < count, body, lambda _, same: same, index, carry)

    if not reversible:
        return lax.fori_loop(jnp.zeros_like(count), count, body, initial)
    return lax.fori_loop(0, len(jax.tree.leaves(rows)[0]), body_or_skip, initial)
