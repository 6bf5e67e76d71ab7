"""Declaring an algorithm's options, and checking the values that users give."""

import dataclasses
import math
import numbers
from typing import Any, get_args

import numpy as np
from jax.tree_util import Partial

from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.base.pytree import is_traced


def coefficient(
    *, default: float | None, low: float = -math.inf, high: float = math.inf, fixed: bool = False
) -> Any:
    """A real number between `low` and `high`. Make it `fixed` if an array's size depends on it."""
    return dataclasses.field(default=default, metadata={"range": (low, high), "static": fixed})


def scheduled(*, default: float, low: float = -math.inf) -> Any:
    """An option that takes the first value of a built-in schedule, or an optax schedule."""
    return dataclasses.field(default=default, metadata={"range": (low, math.inf), "schedule": True})


def named(
    *, default: str | None, among: tuple[str | None, ...], aliases: dict[str, str] | None = None
) -> Any:
    """A static name from a list."""
    metadata = {"among": among, "aliases": aliases, "static": True}
    return dataclasses.field(default=default, metadata=metadata)


def switch(*, default: bool, also: tuple[str, ...]) -> Any:
    """A static True or False, or one of these names."""
    return dataclasses.field(default=default, metadata={"also": also, "static": True})


def checked(field: dataclasses.Field[Any], value: Any) -> Any:
    """The value in one canonical type, so that equal settings share a compilation."""
    name, metadata = field.name, field.metadata
    is_optional = field.default is None or type(None) in get_args(field.type)
    if value is None and (is_optional or None in metadata.get("among", ())):
        return None
    if callable(value) and metadata.get("schedule"):
        # A Partial is a pytree, whose function is static and whose arguments are leaves.
        return value if isinstance(value, Partial) else Partial(value)
    if "among" in metadata:
        return resolve(name, str(value), filter(None, metadata["among"]), metadata["aliases"])
    if "also" in metadata:
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if not isinstance(value, str) or value not in metadata["also"]:
            names = " or ".join(map(repr, metadata["also"]))
            raise ValueError(f"{name} must be True, False or {names}, got {value!r}.")
        return value
    if metadata.get("static") and "range" not in metadata:
        if isinstance(field.default, bool):
            if value not in (True, False):
                raise TypeError(f"{name} must be True or False, got {value!r}.")
            return bool(value)
        return whole_number(name, value, 0) if isinstance(field.default, int) else value
    if "range" not in metadata and not isinstance(value, numbers.Real):
        return value
    if is_traced(value):
        if metadata.get("static"):
            raise TypeError(f"{name} is static and cannot be traced: pass a Python number.")
        return value
    return _real(name, value, *metadata.get("range", (-math.inf, math.inf)))


def _real(name: str, value: Any, low: float, high: float) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value}.")
    if (array < low).any() or (array > high).any():
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {allowed}, got {value}.")
    return array.astype(float) if array.ndim else float(array)
