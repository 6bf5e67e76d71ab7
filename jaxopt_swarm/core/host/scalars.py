"""Python floats and ints that can also be used as NumPy's 0-d arrays.

Users write host functions for either kind. These do what Python's numbers do, and where that would
be an error or a complex number, they do what NumPy does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


class _ArrayLike:
    # Otherwise `__getitem__` would make the number look like a sequence.
    __iter__ = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.array(_plain(self), float), name)

    def __getitem__(self, index: Any) -> Any:
        return np.array(_plain(self), float)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(_plain(self)), (_plain(self),)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        inputs = tuple(map(_plain, inputs))
        if ufunc is np.power and method == "__call__" and np.any(np.less(inputs[1], 0)):
            # NumPy refuses negative powers of integers.
            inputs = inputs[0] * 1.0, inputs[1]
        return getattr(ufunc, method)(*inputs, **options)


class Float(_ArrayLike, float):
    """A float with the methods of an array, whose division by zero gives infinity."""


class Int(_ArrayLike, int):
    """An int with the methods of an array, whose division by zero gives infinity."""


def array_like(value: Any) -> Any:
    """A float or an int as one of this module's; anything else as it is."""
    return Float(value) if type(value) is float else Int(value) if type(value) is int else value


def _plain(value: Any) -> Any:
    if isinstance(value, Float):
        return float(value)
    return int(value) if isinstance(value, Int) else value


def _operator(name: str) -> Callable[..., Any]:
    def method(self: Any, *others: Any) -> Any:
        number, others = _plain(self), tuple(map(_plain, others))
        if others and isinstance(others[0], float) and isinstance(number, int):
            # An int leaves such an operation to the float, which knows nothing of this module.
            number = float(number)
        try:
            result = getattr(number, name)(*others)
            if not isinstance(result, complex):
                return array_like(result)
        except ArithmeticError:
            pass
        return getattr(np.float64(number), name)(*others)

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(_ArrayLike, _method, _operator(_method))
for _method in ("__neg__", "__abs__"):
    setattr(_ArrayLike, _method, _operator(_method))
