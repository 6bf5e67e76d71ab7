"""Points as plain Python functions take them: floats, ints and labels, in the bounds' structure."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.base.pytree import PyTree, is_traced
from jaxopt_swarm.core.host.scalars import array_like
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.declarations import Listed


class PointCodec:
    """Turns rows of flat legal values into points, and labels back into their positions.

    Args:
        array_like: give scalars that can be used as 0-d arrays too, unless there are labels.

    Attributes:
        labels: the values of each flat variable whose choices are not all numbers.
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        integers: tuple[int, ...],
        listed: Mapping[int, Listed],
        array_like: bool = False,
    ) -> None:
        self.labels = {index: entry.values for index, entry in listed.items() if entry.are_labels}
        self._integers, self._listed = frozenset(integers), dict(listed)
        self._like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), lower)
        self._indices = bounds.unflatten(np.arange(bounds.size(lower)), self._like)
        known = not is_traced((lower, upper))
        self._ends = [bounds.flatten_known(end) for end in (lower, upper)] if known else None
        has_scalars = any(leaf.ndim == 0 for leaf in jax.tree.leaves(self._like))
        self._as_arrays = not has_scalars and not self.labels
        self._array_like = array_like and not self.labels
        scalars = [int(leaf) for leaf in jax.tree.leaves(self._indices) if leaf.ndim == 0]
        self._gives_ints = not (self._integers | self._listed.keys()).isdisjoint(scalars)

    def point(self, row: np.ndarray) -> PyTree:
        """A fresh copy of one point. A leaf is an array unless it is a scalar."""
        if self._as_arrays:
            return bounds.unflatten(row.copy(), self._like)

        def leaf(indices: np.ndarray) -> Any:
            if indices.ndim == 0:
                value = self._value(int(indices), float(row[indices]))
                return array_like(value) if self._array_like else value
            return self._objects(indices, row[indices])

        return jax.tree.map(leaf, self._indices)

    def batch(self, rows: np.ndarray) -> PyTree:
        """A fresh copy of several points, with a leading axis on each leaf."""
        if not self.labels:
            return bounds.unflatten(rows.copy(), self._like)

        def leaf(indices: np.ndarray) -> np.ndarray:
            if indices.ndim == 0 and int(indices) not in self.labels:
                return np.array([self._value(int(indices), v) for v in rows[:, indices].tolist()])
            return self._objects(indices, rows[:, indices])

        return jax.tree.map(leaf, self._indices)

    def call(self, function: Callable[[PyTree], Any], row: np.ndarray) -> Any:
        """`function(point)`, with NumPy's methods and its rules for division and overflow."""
        gives_plain_numbers = not (self._as_arrays or self.labels or self._array_like)
        try:
            return function(self.point(row))
        except AttributeError as error:
            is_array_method = type(error.obj) in (float, int) and error.name in dir(np.ndarray)
            if not (gives_plain_numbers and is_array_method):
                raise
            # The change lasts, so that later points do not cost two calls each.
            self._array_like = True
            return self.call(function, row)
        except (ZeroDivisionError, OverflowError):
            # Arrays give infinity here. So do our subclasses, but in `1.0 / n` Python never asks n.
            if self._as_arrays or self.labels or (self._array_like and not self._gives_ints):
                raise
        return function(bounds.unflatten(row.copy(), self._like))

    def positions(self, name: str, points: Any) -> Any:
        """One point or several, with each label replaced by its position in its list.

        An array of floats is taken to hold positions already.
        """
        if not self.labels:
            return points
        structure: Any
        leaves, structure = jax.tree.flatten(self._indices)
        try:
            parts = structure.flatten_up_to(points)
        except (TypeError, ValueError):
            several = isinstance(points, list | tuple)
            return [self.positions(name, point) for point in points] if several else points
        return structure.unflatten(
            [self._coded(name, part, indices) for part, indices in zip(parts, leaves, strict=True)]
        )

    def _value(self, index: int, value: float) -> Any:
        if (entry := self._listed.get(index)) is not None:
            return entry.values[np.abs(np.subtract(entry.codes, value)).argmin()]
        if index in self._integers and math.isfinite(value):
            return round(value)
        if self._ends is not None:
            # Rounding to float32 can move a point on a bound just outside it.
            inside = float(min(max(value, self._ends[0][index]), self._ends[1][index]))
            if inside != value and float(np.float32(inside)) == value:
                return inside
        return value

    def _objects(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values as they are, or as an array of objects if there are labels among them."""
        if self.labels.keys().isdisjoint(indices.ravel().tolist()):
            return values
        objects, indices = np.empty(values.shape, object), np.broadcast_to(indices, values.shape)
        for place in np.ndindex(values.shape):
            objects[place] = self._value(int(indices[place]), float(values[place]))
        return objects

    def _coded(self, name: str, part: Any, indices: np.ndarray) -> Any:
        if _holds_floats(part) or self.labels.keys().isdisjoint(indices.ravel().tolist()):
            return part
        if indices.ndim == 0:
            several = isinstance(part, list) or getattr(part, "ndim", 0) > 0
            if not several:
                return self._position(name, int(indices), part)
            return [self._position(name, int(indices), value) for value in part]
        if isinstance(part, list | tuple) and part and all(map(_holds_floats, part)):
            return part
        objects = np.array(part, object)
        if objects.shape[-indices.ndim :] != indices.shape:
            raise ValueError(f"{name} must give one value for each variable, got {part!r}.")
        pairs = zip(np.broadcast_to(indices, objects.shape).flat, objects.flat, strict=True)
        codes = [self._position(name, int(index), value) for index, value in pairs]
        return np.reshape(codes, objects.shape)

    def _position(self, name: str, index: int, value: Any) -> Any:
        if index not in self.labels or _holds_floats(value):
            return value
        labels, value = self.labels[index], value.item() if isinstance(value, np.generic) else value
        for position, label in enumerate(labels):
            if type(label) is type(value) and label == value:
                return position
        is_clear = not any(isinstance(label, numbers.Real) for label in labels)
        if is_clear and isinstance(value, numbers.Real):
            return value
        raise ValueError(f"{name} has {value!r} for variable {index}, whose choices are {labels}.")


def _holds_floats(value: Any) -> bool:
    return hasattr(value, "dtype") and np.issubdtype(value.dtype, np.floating)
