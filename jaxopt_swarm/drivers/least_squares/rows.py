"""The data of many fits, and their residuals as a traced function of one fit's data."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.fingerprint.programs import Traced, trace
from jaxopt_swarm.core.host.functions import unmasked
from jaxopt_swarm.core.problem import bounds, calling
from jaxopt_swarm.drivers.least_squares.parameters import Parameters

_NAME = "The residual function"


class Rows:
    """`args` and `in_axes`, read as `jax.vmap` reads them. The data stays where it is.

    Attributes:
        count: how many fits there are.
        shapes: one fit's part of each mapped array.
    """

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...], in_axes: Any) -> None:
        self._function = function
        in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        outer: Any
        try:
            axes, outer = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
            parts = outer.flatten_up_to(args)
        except (TypeError, ValueError):
            raise ValueError(
                f"in_axes must have an entry for each of the {len(args)} args, and none for the "
                f"parameters, got {in_axes!r}."
            ) from None
        self._outer, self._parts = outer, parts
        self._mapped, self._structures = list[np.ndarray](), dict[int, Any]()
        for index, (axis, part) in enumerate(zip(axes, parts, strict=True)):
            if axis is not None:
                leaves, self._structures[index] = jax.tree.flatten(part)
                self._mapped += [_fits_first(leaf, axis) for leaf in leaves]
        counts = sorted({len(array) for array in self._mapped})
        if not counts:
            raise ValueError("in_axes maps none of args. Leave it out for a single fit.")
        if len(counts) > 1 or not counts[0]:
            raise ValueError(
                f"The mapped axes must have one size, of at least 1, but they have {counts}. In "
                "in_axes, give None for an argument that all the fits share."
            )
        (self.count,) = counts
        self.shapes = [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) for a in self.take([0])]

    def take(self, rows: Any) -> list[np.ndarray]:
        """These fits' data, with the fits along the last axis."""
        return [np.moveaxis(_for_jax(array[rows]), 0, -1) for array in self._mapped]

    def model(self, space: Parameters) -> Traced:
        """The residuals and their transposed Jacobian, at a point and one fit's data."""

        def residuals(u: Array, data: list[Array]) -> tuple[Array, Array]:
            x = bounds.unflatten(space.traced_values(u), space.problem.lower)
            r = calling.flat_values(_NAME, self._function, (x, *self._args(data)))
            if not r.size:
                raise ValueError(f"{_NAME} returned no values.")
            return r, r

        def traced(differentiate: Any) -> Traced:
            def model(u: Array, data: list[Array]) -> tuple[Array, Array]:
                jacobian, r = differentiate(residuals, has_aux=True)(u, data)
                return r, jacobian.T

            point = jax.ShapeDtypeStruct((space.dim,), space.dtype)
            return trace(_NAME, model, point, self.shapes, fix="Draw any data outside it.")

        try:
            model = traced(jax.jacfwd)
            # A rule for reverse mode alone, such as `odeint`'s, fails only when it is batched.
            point = jax.ShapeDtypeStruct((1, space.dim), space.dtype)
            jax.eval_shape(jax.vmap(model, (0, None)), point, self.shapes)
        except (TypeError, NotImplementedError) as error:
            if isinstance(error.__cause__, calling.NOT_TRACEABLE):
                raise TypeError(
                    "With in_axes, JAX must be able to trace the residual function. Write it with "
                    "jax.numpy, and jnp.where in place of `if`; or fit the rows in a loop."
                ) from error.__cause__
            model = traced(jax.jacrev)
        return model

    def _args(self, data: list[Array]) -> tuple[Any, ...]:
        def shared(leaf: Any) -> Any:
            is_array = hasattr(leaf, "__array__") and not isinstance(leaf, Array | np.generic)
            is_array = is_array and np.asarray(leaf).dtype.kind in "biufc"
            return jnp.asarray(_for_jax(leaf)) if is_array else leaf

        own = iter(data)
        parts = [
            jax.tree.map(shared, part)
            if (structure := self._structures.get(index)) is None
            else structure.unflatten([next(own) for _ in range(structure.num_leaves)])
            for index, part in enumerate(self._parts)
        ]
        return self._outer.unflatten(parts)


def _fits_first(leaf: Any, axis: Any) -> np.ndarray:
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"in_axes must hold whole numbers and None, got {axis!r}.")
    array = leaf if isinstance(leaf, np.ma.MaskedArray) else np.asarray(leaf)
    if array.dtype.kind not in "biufc" or not -array.ndim <= int(axis) < array.ndim:
        raise ValueError(
            f"in_axes asks for axis {axis} of an argument of shape {array.shape} and type "
            f"{array.dtype}. It must be one array of numbers, and not a list."
        )
    return np.moveaxis(array, int(axis), 0)


def _for_jax(values: Any) -> np.ndarray:
    """In the working precision and this machine's byte order, with NaN for a masked entry."""
    array = np.asarray(unmasked(values))
    is_float = array.dtype.kind == "f" or isinstance(values, np.ma.MaskedArray)
    is_float = is_float and array.dtype.kind != "c"
    dtype = np.dtype(float) if is_float else array.dtype.newbyteorder("=")
    return array.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False)
