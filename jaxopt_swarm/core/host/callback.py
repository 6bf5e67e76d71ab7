"""Reaching host functions from compiled code."""

import itertools
import logging
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.compat import callback_logger
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.host.functions import HostFunctions, raising_as_itself
from jaxopt_swarm.core.problem import bounds

_BY_HANDLE: "weakref.WeakValueDictionary[int, HostFunctions]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


class _Owner:
    """Keeps the functions alive. All owners are equal, so that new functions compile nothing."""

    def __init__(self, functions: HostFunctions) -> None:
        self.functions = functions

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Owner)

    def __hash__(self) -> int:
        return 0


class Host(Record):
    """The only entry in a host problem's `args`.

    Compiled code finds the functions by `handle`, a number that is valid in this process alone.
    """

    handle: Any
    counts: tuple[int, int] = static()  # of inequalities and of equalities
    owner: _Owner = static()

    def __reduce__(self) -> tuple[Any, ...]:
        # The process that unpickles it gives the functions a handle of its own.
        return register, (self.functions, self.counts)

    @property
    def functions(self) -> HostFunctions:
        return _BY_HANDLE[int(self.handle)]

    def outputs(self, x: Array, live: Array | None, serial: Array | int) -> tuple[Array, ...]:
        """f, g and h for the live rows of `x`. `serial` keeps XLA from merging equal calls."""
        width = 1 + sum(self.counts)
        live = jnp.ones(len(x), bool) if live is None else live
        if is_traced((self, x, live)):
            # Values travel as raw bits, since the callback's thread may be set to float32.
            words = lax.bitcast_convert_type(x, np.uint32)
            shape = jax.ShapeDtypeStruct((len(x), width, *words.shape[2:]), np.uint32)
            answer = jax.pure_callback(
                _Callback(width), shape, self.handle, words, live, serial, vmap_method="sequential"
            )
            table = lax.bitcast_convert_type(answer, x.dtype)
        else:
            table = as_float(_table(self.functions, np.asarray(x), np.asarray(live), width))
        return table[:, 0], table[:, 1 : 1 + self.counts[0]], table[:, 1 + self.counts[0] :]


def register(functions: HostFunctions, counts: tuple[int, int]) -> Host:
    """Give the functions a handle, which is valid for as long as they are alive."""
    handle = next(_HANDLES)
    _BY_HANDLE[handle] = functions
    return Host(handle=np.int32(handle), counts=counts, owner=_Owner(functions))


class _Callback:
    def __init__(self, width: int) -> None:
        self.width = width

    def __call__(self, handle: Any, words: Any, live: Any, serial: Any) -> np.ndarray:
        functions, words = _BY_HANDLE[int(handle)], np.ascontiguousarray(words)
        x = words.view(np.float64 if words.ndim == 3 else np.float32).reshape(words.shape[:2])
        try:
            table = _table(functions, x, np.asarray(live), self.width)
        except BaseException as error:
            functions.failure = error
            raise
        return table.view(np.uint32).reshape(table.shape + words.shape[2:])


def _table(functions: HostFunctions, x: np.ndarray, live: np.ndarray, width: int) -> np.ndarray:
    table = np.zeros((len(x), width))
    if live.any():
        rows = raising_as_itself(lambda: list(functions.rows(x[live])))
        for index, row in zip(np.flatnonzero(live), rows, strict=True):
            values = np.hstack(row)
            if len(values) != width:
                raise ValueError("A constraint must return as many values at every point.")
            table[index] = values
    with np.errstate(over="ignore"):
        return table.astype(x.dtype)


def objective(x: PyTree, host: Host) -> Array:
    return host.outputs(bounds.flatten(x)[None], None, 0)[0][0]


def inequalities(x: PyTree, host: Host) -> Array:
    return host.outputs(bounds.flatten(x)[None], None, 0)[1][0]


def equalities(x: PyTree, host: Host) -> Array:
    return host.outputs(bounds.flatten(x)[None], None, 0)[2][0]


class failures_raised:
    """Raise a host function's exception as itself, where XLA would report it as text.

    This is a class, since a generator would turn a function's StopIteration into a RuntimeError.
    """

    def __init__(self, hosts: list[Host]) -> None:
        self._watched = [host.functions for host in hosts]
        self._log = callback_logger()

    def _failure(self) -> BaseException | None:
        return next((f.failure for f in self._watched if f.failure is not None), None)

    def _should_log(self, record: logging.LogRecord) -> bool:
        return self._failure() is None

    def __enter__(self) -> None:
        for functions in self._watched:
            functions.failure = None
        self._log.addFilter(self._should_log)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._log.removeFilter(self._should_log)
        if isinstance(error, Exception) and (failure := self._failure()) is not None:
            failure.__suppress_context__ |= failure.__context__ is None
            raise failure
