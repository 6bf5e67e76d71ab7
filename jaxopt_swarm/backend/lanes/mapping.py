"""Mapping a function of pytrees over lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxopt_swarm.backend.compile import is_plain
from jaxopt_swarm.backend.jaxpr.differentiation import Flat, as_flat_function, differentiated_as
from jaxopt_swarm.backend.jaxpr.reading import names, summarize
from jaxopt_swarm.backend.jaxpr.rewriting import check_same_types, optional_rewrite
from jaxopt_swarm.backend.lanes import kernels
from jaxopt_swarm.backend.lanes.interpreter import Interpreter
from jaxopt_swarm.backend.lanes.rules import Value
from jaxopt_swarm.backend.lanes.sharing import Flags, fixpoint, mapped_outputs
from jaxopt_swarm.base.numerics import standard_promotion
from jaxopt_swarm.base.pytree import PyTree

_MUTATIONS = names("addupdate swap")


def map_lanes(
    function: Callable[..., PyTree],
    *batches: PyTree,
    in_axes: PyTree = 0,
    out_axes: PyTree = 0,
    lanes_last: bool = False,
) -> PyTree:
    """Equivalent to `jax.vmap(function, in_axes, out_axes)(*batches)`, for axes of 0 or None.

    With `lanes_last`, the mapped axis is every array's last instead, and nothing is transposed.
    """
    axis = -1 if lanes_last else 0
    leaves, structure = jax.tree.flatten(batches)
    given = _flags(in_axes, batches)
    widths = {jnp.shape(leaf)[axis:][:1] for leaf, flag in zip(leaves, given, strict=True) if flag}
    if len(widths) != 1 or () in widths:
        raise ValueError(f"The mapped axes must all have the same size, got {sorted(widths)}.")
    ((width,),) = widths
    if is_plain():
        axes = jax.tree.map(lambda _: axis, (in_axes, out_axes))
        return jax.vmap(function, *axes)(*batches)
    one = [_one_of(leaf, axis) if flag else leaf for leaf, flag in zip(leaves, given, strict=True)]
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(structure, one))
    count, wanted = len(jaxpr.consts), _flags(out_axes, shapes)
    if not all(wanted) and any(map(bool.__gt__, mapped_outputs(jaxpr, given), wanted)):
        raise ValueError("out_axes is None for an output that differs between lanes.")

    @jax.jit
    @standard_promotion()
    def in_lanes(inputs: list[Any]) -> list[Array]:
        values = [
            Value(_moved(array, axis, -1) if flag else array, flag)
            for array, flag in zip(inputs[count:], given, strict=True)
        ]
        outputs = Interpreter(width).run(ClosedJaxpr(jaxpr.jaxpr, inputs[:count]), values, wanted)
        one_lane = [
            _one_of(a, -1) if flag else jax.typeof(a)
            for a, flag in zip(outputs, wanted, strict=True)
        ]
        check_same_types(one_lane, jaxpr.out_avals)
        return [_moved(a, -1, axis) if flag else a for a, flag in zip(outputs, wanted, strict=True)]

    def by_vmap(inputs: list[Any]) -> list[Array]:
        axes = [None] * count + [axis if flag else None for flag in given]
        mapped = jax.vmap(as_flat_function(jaxpr), (axes,), [axis * flag for flag in wanted])
        return [a if flag else a[0] for a, flag in zip(mapped(inputs), wanted, strict=True)]

    inputs, program = [*jaxpr.consts, *leaves], summarize(jaxpr.jaxpr)
    chosen: Flat = by_vmap
    # The interpreter cannot follow what a mutable array holds. Nor can it know how another
    # library's primitive batches: Equinox's `unvmap_any`, for one, gives an unbatched result.
    if program.only_jax and not program.operations & _MUTATIONS:
        with optional_rewrite():
            in_lanes.trace(inputs)
            # Derivatives go through `vmap`, so the interpreter may ignore custom rules.
            chosen = differentiated_as(in_lanes, by_vmap)
    return jax.tree.unflatten(jax.tree.structure(shapes), chosen(inputs))


def carry_axes(
    begin: Callable[[PyTree], PyTree], advance: Callable[[PyTree], PyTree], trial: PyTree
) -> PyTree:
    """For each leaf of `advance(...advance(begin(trial)))`: 0 if it differs by trial, else None.

    `trial` is one lane's argument, or its shape. The answer serves `map_lanes` as `in_axes` and
    `out_axes`.
    """
    first, carry = jax.make_jaxpr(begin, return_shape=True)(trial)
    step = jax.make_jaxpr(advance)(carry)
    initial = mapped_outputs(first, [True] * len(first.in_avals))
    flags = fixpoint(lambda flags: mapped_outputs(step, flags), initial)
    return jax.tree.unflatten(jax.tree.structure(carry), [0 if flag else None for flag in flags])


def _flags(axes: PyTree, tree: PyTree) -> Flags:
    """Whether each leaf of the tree is mapped. `axes` may be a prefix of it."""
    if any(axis != 0 for axis in jax.tree.leaves(axes)):
        raise ValueError(f"Axes must be 0 or None, got {axes}.")
    prefix = jax.tree.map(lambda axis: axis is not None, axes, is_leaf=lambda axis: axis is None)
    return jax.tree.leaves(jax.tree.broadcast(prefix, tree))


def _one_of(batch: Array, axis: int) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(batch)
    shape = kind.shape[:-1] if axis else kind.shape[1:]
    return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)


def _moved(array: Array, source: int, destination: int) -> Array:
    """A transpose in a kernel of its own, since it would keep its neighbours from vectorising."""
    if source == destination or array.size == array.shape[source]:
        return jnp.moveaxis(array, source, destination)
    return _in_row_order(jnp.moveaxis(_in_row_order(array), source, destination))


def _in_row_order(array: Array) -> Array:
    """Force row-major order. XLA may store any array transposed, unless it has only one axis."""
    return kernels.barrier(array.ravel()).reshape(array.shape)
