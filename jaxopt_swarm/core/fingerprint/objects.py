"""Telling whether a call changes the state around a function, as a counter or a log does."""

import functools
import random
import types
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

_LIBRARIES = ("jax", "jaxlib", "jaxopt_swarm", "numpy", "scipy", "optax", "logging")
_DEPTH, _BREADTH, _LARGEST_HASHED = 6, 200, 2**16


def snapshot(root: Any) -> list[Any]:
    """A snapshot of the values that a function can reach: closures, globals, attributes, items."""
    found, seen, level = [], set(), [root]
    for _ in range(_DEPTH):
        below: list[Any] = []
        for value in level:
            found.append(_summary(value))
            if id(value) not in seen:
                seen.add(id(value))
                below.extend(part for part, _ in zip(_parts(value), range(_BREADTH), strict=False))
        level = below
    return found


def _summary(value: Any) -> Any:
    if isinstance(value, int | float | complex | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray) and value.nbytes <= _LARGEST_HASHED:
        return value.tobytes()
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return repr(value.get_state())
    if isinstance(value, random.Random):
        return value.getstate()
    if isinstance(value, list | dict | set):
        return len(value)
    return id(value)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, list | tuple):
        return value
    library = str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES
    if library or isinstance(value, types.ModuleType | type):
        return ()
    if isinstance(value, types.FunctionType):
        cells = [
            cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)
        ]
        named = [value.__globals__.get(name) for name in sorted(_names(value.__code__))]
        return *cells, *named, value.__defaults__, value.__kwdefaults__, vars(value)
    return getattr(value, "__dict__", {}).values()


def _names(code: types.CodeType) -> Collection[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))
