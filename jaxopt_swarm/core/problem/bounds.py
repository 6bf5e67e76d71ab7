"""Reading and checking bounds, and moving between the user's structure and a flat vector."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.checks import MOST_VARIABLES, at_most, whole_number
from jaxopt_swarm.base.numerics import as_float, float_dtype
from jaxopt_swarm.base.pytree import PyTree, is_traced


def _is_number_sequence(value: Any) -> bool:
    """Plain, possibly nested, lists of numbers stand for one array and not for a pytree.

    A None among the numbers is SciPy's missing bound. It must be reported as an error, where JAX
    would drop it as an empty subtree.
    """
    if not isinstance(value, list | tuple | range) or hasattr(value, "_fields"):
        return False
    given = [item for item in value if item is not None]
    return (bool(given) or not value) and all(
        isinstance(item, numbers.Number)
        or getattr(item, "shape", None) == ()
        or _is_number_sequence(item)
        for item in given
    )


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Turn every leaf into a float array. Known values stay in NumPy, at full precision."""

    def convert(leaf: Any) -> Array | np.ndarray:
        if is_traced(leaf):
            return as_float(leaf)
        try:
            holds_none = any(item is None for item in jax.tree.leaves(leaf, is_leaf=_is_none))
            if holds_none or isinstance(leaf, str) or np.iscomplexobj(leaf):
                raise TypeError
            array = np.array(leaf, np.float64)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must hold real numbers or arrays of them, got {leaf!r}."
            ) from None
        array.flags.writeable = False
        return array

    if tree is None:
        return convert(tree)
    return jax.tree.map(convert, tree, is_leaf=_is_number_sequence)


def _is_none(value: Any) -> bool:
    return value is None


def read_bounds(lower: PyTree, upper: PyTree, dim: int | None) -> tuple[PyTree, PyTree]:
    """Return both bounds as pytrees of arrays with one structure and equal shapes."""
    lower, upper = as_arrays("lower", lower), as_arrays("upper", upper)
    if dim is not None:
        dim = whole_number("dim", dim, 1)
    if _is_scalar(lower) and _is_scalar(upper):
        if dim is None:
            raise ValueError(
                "Both bounds are scalars, so the number of variables is unknown: pass dim=."
            )
        lower = _broadcast(lower, (at_most(MOST_VARIABLES, "dim", dim),))
    lower, upper = _spread(lower, like=upper), _spread(upper, like=lower)
    if jax.tree.structure(lower) != jax.tree.structure(upper):  # type: ignore[operator]
        raise ValueError(
            f"lower and upper must have the same structure, but lower is "
            f"{jax.tree.structure(lower)} and upper is {jax.tree.structure(upper)}."
        )
    lower, upper = jax.tree.map(_spread, lower, upper), jax.tree.map(_spread, upper, lower)
    for (path, low), high in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
    ):
        _check_leaf(jax.tree_util.keystr(path), low, high)
    if size(lower) == 0:
        raise ValueError("lower and upper are empty: give bounds for at least one variable.")
    if dim is not None and dim != size(lower):
        raise ValueError(
            f"dim={dim}, but the bounds have length {size(lower)}. Drop dim, or give scalar bounds."
        )
    return lower, upper


def _is_scalar(tree: PyTree) -> bool:
    return getattr(tree, "shape", None) == ()


def _broadcast(scalar: Any, shape: tuple[int, ...]) -> Any:
    return (jnp if is_traced(scalar) else np).broadcast_to(scalar, shape)


def _spread(bound: PyTree, like: PyTree) -> PyTree:
    if not _is_scalar(bound):
        return bound
    return jax.tree.map(lambda leaf: _broadcast(bound, leaf.shape), like)


def _check_leaf(path: str, low: Any, high: Any) -> None:
    if low.shape != high.shape:
        raise ValueError(
            f"lower{path} has shape {low.shape} but upper{path} has shape {high.shape}: "
            "give both bounds the same length."
        )

    def first(wrong: np.ndarray) -> tuple[str, tuple[int, ...]]:
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        return path + (str(list(index)) if index else ""), index

    for name, bound in (("lower", low), ("upper", high)):
        if not is_traced(bound) and not np.isfinite(bound).all():
            where, index = first(~np.isfinite(bound))
            raise ValueError(
                f"{name}{where} is {bound[index]}. The search samples the whole box, "
                "so give every variable finite bounds."
            )
    if not is_traced((low, high)) and (low > high).any():
        where, index = first(low > high)
        raise ValueError(
            f"lower{where} = {low[index]:g} is above upper{where} = {high[index]:g}: "
            "swap the bounds."
        )


def check_precision(lower: PyTree, upper: PyTree) -> None:
    """Refuse a box so wide that squared distances in it overflow the working precision."""
    if is_traced((lower, upper)):
        return
    limit = math.sqrt(np.finfo(float_dtype()).max / size(lower)) / 4
    for name, bound in (("lower", lower), ("upper", upper)):
        widest = np.abs(flatten_known(bound)).max()
        if widest > limit:
            raise ValueError(
                f"The {name} bound reaches {widest:g} in size, but distances overflow "
                f"{float_dtype()} beyond {limit:.1e}. Narrow the bounds or rescale the variable."
            )


def size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def flatten(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(as_float(leaf)) for leaf in jax.tree.leaves(tree)])


def flatten_known(tree: PyTree) -> np.ndarray:
    """`flatten` for values that are not traced; it starts no backend."""
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def unflatten(flat: Any, like: PyTree) -> PyTree:
    """Split the last axis of `flat` into the structure of `like`, keeping leading axes."""
    if isinstance(like, np.ndarray) and like.ndim == 1:
        return flat
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape)
        pieces.append(flat[..., start:stop].reshape(flat.shape[:-1] + leaf.shape))
        start = stop
    return jax.tree.unflatten(structure, pieces)


def read_points(name: str, points: PyTree, like: PyTree) -> tuple[Any, bool]:
    """Read one point or several as rows of a matrix; also say whether there were several."""
    points = as_arrays(name, points)
    structure: Any = jax.tree.structure(like)
    if isinstance(points, list | tuple) and jax.tree.structure(points) != structure:
        rows = [read_points(name, point, like)[0] for point in points]
        return (jnp if is_traced(rows) else np).concatenate(rows), True
    if _is_scalar(points) and size(like) == 1:
        points = _spread(points, like)
    leaves, shapes = jax.tree.leaves(points), [leaf.shape for leaf in jax.tree.leaves(like)]
    if jax.tree.structure(points) == structure:
        leading = leaves[0].shape[: max(leaves[0].ndim - len(shapes[0]), 0)]
        if len(leading) <= 1 and [leaf.shape for leaf in leaves] == [leading + s for s in shapes]:
            count = math.prod(leading)
            rows = [
                leaf.reshape(count, math.prod(shape))
                for leaf, shape in zip(leaves, shapes, strict=True)
            ]
            return (jnp if is_traced(rows) else np).concatenate(rows, axis=1), bool(leading)
    raise ValueError(
        f"{name} has shape {jax.tree.map(np.shape, points)}, but the bounds have shape "
        f"{jax.tree.map(np.shape, like)}: give one value for each variable."
    )
