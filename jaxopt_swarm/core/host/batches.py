"""Calling plain Python and NumPy functions on a batch of points."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.host.codec import PointCodec
from jaxopt_swarm.core.problem import calling

Row = tuple[float, np.ndarray, np.ndarray]  # f, g and h at one point
Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


class Stopped(Exception):
    """Carries a function's StopIteration, which would pass for the end of its batch."""

    @property
    def original(self) -> StopIteration:
        return self.args[0]


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function from inside an iterator."""
    try:
        return function(*arguments)
    except StopIteration as stop:
        raise Stopped(stop) from None


def raising_as_itself(function: Callable[..., Any], *arguments: Any) -> Any:
    """Undo `call`, where no iterator is in the way any more."""
    try:
        return function(*arguments)
    except Stopped as stopped:
        stop = stopped.original
    raise stop


class HostFunctions:
    """An objective and its constraints, with the way to spread a batch over workers."""

    def __init__(
        self,
        functions: tuple[Callable[..., Any], Callable[..., Any] | None, Callable[..., Any] | None],
        args: tuple[Any, ...],
        form: PointCodec,
        vectorized: bool = False,
        workers: Any = 1,
    ) -> None:
        self.functions, self.args, self.form, self.vectorized = functions, args, form, vectorized
        self._map = read_workers(workers, vectorized)
        self.failure: BaseException | None = None
        self._variants: list[HostFunctions] = []

    def with_codec(self, form: PointCodec) -> "HostFunctions":
        """The same functions, for other variables."""
        variant = copy.copy(self)
        variant.form = form
        # Compiled code holds only a handle, and may outlive the problem that it was traced with.
        self._variants.append(variant)
        return variant

    @property
    def sequential(self) -> bool:
        """Whether `rows` calls the functions for a point only when its row is asked for."""
        return self._map is map and not self.vectorized

    def rows(self, x: np.ndarray) -> Iterator[Row]:
        """The outcome at each row of flat values, in order, as it arrives."""
        if self.vectorized:
            f, g, h = (self.batch(function, x) for function in self.functions)
            if f.shape[1] != 1:
                raise ValueError(calling.not_a_scalar(f.shape[1]))
            return zip(f[:, 0], g, h, strict=True)
        outcome = functools.partial(_outcome, self.functions, self.args, self.form)
        return iter(self._map(outcome, list(x)))

    def batch(self, function: Callable[..., Any] | None, x: np.ndarray) -> np.ndarray:
        """One function's values, a row for each row of `x`."""
        if function is None:
            return np.zeros((len(x), 0))
        if not self.vectorized:
            return np.stack([_at("A constraint", function, self.args, self.form, row) for row in x])
        values = np.asarray(call(function, self.form.batch(x), *self.args))
        if values.shape[:1] != (len(x),):
            raise ValueError(
                f"A vectorized function was given {len(x)} points and returned shape "
                f"{values.shape}: it must return a result for each point."
            )
        return numbers("A vectorized function", values).reshape(len(x), -1)


def _at(
    name: str, function: Any, args: tuple[Any, ...], form: PointCodec, row: np.ndarray
) -> np.ndarray:
    """Each call has its own copy of the point, since a function may write to its argument."""
    if function is None:
        return _NO_VALUES

    def values(x: PyTree) -> np.ndarray:
        return numbers(name, call(function, x, *args))

    return form.call(values, row)


def _outcome(
    functions: tuple[Any, ...], args: tuple[Any, ...], form: PointCodec, row: np.ndarray
) -> Row:
    fun, ineq, eq = functions
    g, h = _at("ineq", ineq, args, form, row), _at("eq", eq, args, form, row)
    f = _at("The objective", fun, args, form, row)
    if f.size != 1:
        raise ValueError(calling.not_a_scalar(f.size))
    return f[0], g, h


_NO_VALUES = np.zeros(0)


def numbers(name: str, value: Any) -> np.ndarray:
    """What a function returned, as a flat float64 array."""
    if isinstance(value, list | tuple) and value:
        return np.concatenate([numbers(name, part) for part in value])
    array = np.asarray(value)
    calling.check_kind(name, array.dtype)
    if value is not None and array.dtype.kind in "biufO":
        try:
            return array.astype(float).ravel()
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must return numbers and nothing else, but it returned {value!r}.")


def read_workers(workers: Any, vectorized: bool) -> Map:
    """A `map` from a count of processes (-1 for every core), a pool, or a map itself."""
    if vectorized and workers != 1:
        raise ValueError("Pass vectorized or workers, not both: a batch goes to one call.")
    if hasattr(workers, "map"):
        return workers.map
    if callable(workers):
        return workers
    if workers == 1:
        return map
    count = None if workers == -1 else whole_number("workers", workers, 1)

    def in_processes(function: Callable[[Any], Any], points: list[Any]) -> Iterable[Any]:
        # loky starts clean processes, where a fork would copy JAX's threads' locks.
        import loky

        # A few messages a process: one for each point costs more than a cheap function does.
        size = math.ceil(len(points) / (4 * (count or loky.cpu_count())))
        return loky.get_reusable_executor(count).map(function, points, chunksize=max(size, 1))

    return in_processes
