"""Calling plain Python and NumPy functions on a batch of points, and reading what they return."""

import functools
import math
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.core.host.codec import PointCodec
from jaxopt_swarm.core.problem import calling

Function = Callable[..., Any]
Row = tuple[float, np.ndarray, np.ndarray]  # f, g and h at one point
Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


class InvalidReturn(ValueError, TypeError, RuntimeError):
    """A function returned the wrong thing. Programs written for SciPy catch a RuntimeError."""


class FunctionStopped(Exception):
    """Carries a function's StopIteration, which an iterator would take for the end of a batch."""

    @property
    def original(self) -> StopIteration:
        return self.args[0]


def call(function: Function, *arguments: Any) -> Any:
    """Call a user's function from inside an iterator."""
    try:
        return function(*arguments)
    except StopIteration as stop:
        raise FunctionStopped(stop) from None


def raising_as_itself(function: Function, *arguments: Any) -> Any:
    """Turn `FunctionStopped` back into the user's StopIteration, outside all iterators."""
    try:
        return function(*arguments)
    except FunctionStopped as stopped:
        stop = stopped.original
    raise stop


class HostFunction:
    """`function(point, *args)` at rows of flat values.

    Each call gets its own copy of the point, since a function may write to its argument.

    Args:
        name: what error messages call it.
        codec: turns a row into the point. Without one the function gets the row.
        batch_axis: for a vectorized function, the axis along which its points and results lie:
            0, or -1 as in SciPy.
        workers: as for `read_workers`.
        booleans: whether it may return True or False.

    Attributes:
        calls: how many calls there have been. A vectorized call counts once.
    """

    def __init__(
        self,
        name: str,
        function: Function,
        args: tuple[Any, ...],
        codec: PointCodec | None = None,
        *,
        batch_axis: int | None = None,
        workers: Any = 1,
        booleans: bool = False,
    ) -> None:
        self.name, self.function, self.args, self.calls = name, function, args, 0
        self._codec, self._batch_axis, self._booleans = codec, batch_axis, booleans
        self._map = read_workers(workers, batch_axis is not None)

    @property
    def sequential(self) -> bool:
        """Whether it is called in this thread, and for each point only when its value is wanted."""
        return self._map is map and self._batch_axis is None

    def table(self, x: np.ndarray) -> np.ndarray:
        """A row of values for each row of `x`."""
        if self._batch_axis is not None:
            return self._vectorized(x)
        rows = [self._numbers(value) for value in self._values(x)]
        if len(set(map(len, rows))) > 1:
            raise InvalidReturn(f"{self.name} must return as many values at every point.")
        return np.array(rows)

    def scalars(self, x: np.ndarray) -> Iterator[float]:
        """An objective's value at each row of `x`, as they arrive."""
        return map(self._scalar, self._values(x))

    def row(self, x: np.ndarray) -> np.ndarray:
        """The values at one point."""
        return self._numbers(self._value(x))

    def scalar(self, x: np.ndarray) -> float:
        """An objective's value at one point."""
        return self._scalar(self._value(x))

    def leave_workers_if_unsendable(self, x: np.ndarray) -> None:
        """Try sending the function to the workers, uncalled. A standard pool refuses a lambda."""
        if self._map is not map:
            try:
                list(self._map(functools.partial(_nothing, self.function, self.args), [x.copy()]))
            except Exception:
                self._map = map

    def _value(self, x: np.ndarray) -> Any:
        if not self.sequential:
            (value,) = self._values(x[None])
            return value
        self.calls += 1
        return self._call(x.copy()) if self._codec is None else self._codec.call(self._call, x)

    def _values(self, x: np.ndarray) -> Iterator[Any]:
        if self._batch_axis is not None:
            return entries(self._vectorized(x))
        if self._map is map:
            return map(self._value, x)
        self.calls += len(x)
        at_row = functools.partial(_at_row, self.function, self.args, self._codec)
        return spread(self._map, at_row, x)

    def _call(self, points: Any) -> Any:
        return call(self.function, points, *self.args)

    def _vectorized(self, x: np.ndarray) -> np.ndarray:
        points, count = x.copy() if self._codec is None else self._codec.batch(x), len(x)
        if self._batch_axis and isinstance(points, np.ndarray):
            points = points.T.copy()
        self.calls += 1
        value = self._call(points)
        flat = self._numbers(value)
        # A list holds a part of the results in each entry, and the parts may differ in shape.
        shape = (len(value), -1) if isinstance(value, list | tuple) else np.shape(value)
        if self._batch_axis == 0 and shape[:1] == (count,) and not flat.size % count:
            return flat.reshape(count, -1)
        fits = len(shape) < 2 or shape[-1] in (count, -1) or count in (1, flat.size)
        if self._batch_axis and fits and not flat.size % count:
            return flat.reshape(-1, count).T
        raise InvalidReturn(
            f"The vectorized function was given {count} points, one in each "
            f"{'column' if self._batch_axis else 'row'}, and must return its results likewise. "
            f"{self.name} returned {flat.size} values, in shape {shape}."
        )

    def _numbers(self, value: Any) -> np.ndarray:
        return numbers(self.name, value, self._booleans)

    def _scalar(self, value: Any) -> float:
        if isinstance(value, float):
            return value
        values = numbers(self.name, value, booleans=True, wanted="a scalar value")
        if values.size != 1:
            raise InvalidReturn(calling.not_a_scalar(values.size, self.name))
        return values[0]


def entries(table: np.ndarray) -> Iterator[Any]:
    """The rows of a table; as floats if it has one column, since those are quicker to read."""
    return iter(table[:, 0].tolist() if table.shape[1] == 1 else table)


def _at_row(function: Function, args: tuple[Any, ...], codec: PointCodec | None, x: Any) -> Any:
    def at(point: Any) -> Any:
        return call(function, point, *args)

    return at(x) if codec is None else codec.call(at, x)


def _nothing(*arguments: Any) -> float:
    return 0.0


def spread(over: Map, function: Callable[[Any], Any], x: np.ndarray) -> Iterator[Any]:
    """Map over the rows of `x`. The map may be the user's, so its results are counted."""
    count = 0
    for count, value in enumerate(over(function, list(x.copy())), 1):
        if count <= len(x):
            yield value
    if count != len(x):
        raise InvalidReturn(
            f"workers(func, points) gave {count} values for {len(x)} points: it must behave as "
            "`map` does."
        )


class HostFunctions:
    """The objective, `ineq` and `eq` of a host problem.

    The three are called together at each point, so that they can share one simulation.

    Attributes:
        failure: the last exception that one of them raised under compiled code.
        copies: the changed copies that compiled code may still call.
    """

    def __init__(
        self,
        functions: tuple[Any, ...],
        args: tuple[Any, ...],
        codec: PointCodec,
        vectorized: bool = False,
        workers: Any = 1,
    ) -> None:
        self.functions, self.args, self.codec = functions, args, codec
        self.vectorized, self.workers = vectorized, workers
        self._map = read_workers(workers, vectorized)
        self.failure: BaseException | None = None
        self.copies: list[HostFunctions] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # A pool cannot leave its process, so the copy makes its calls itself.
        is_pool = hasattr(getattr(self.workers, "__self__", self.workers), "map")
        workers = 1 if is_pool else self.workers
        return type(self), (self.functions, self.args, self.codec, self.vectorized, workers)

    @property
    def sequential(self) -> bool:
        """Whether `rows` calls the functions for a point only when its row is asked for."""
        return self._map is map and not self.vectorized

    def rows(self, x: np.ndarray) -> Iterator[Row]:
        """The outcome at each row of flat values, in order, as it arrives."""
        fun, ineq, eq = self.functions
        objective = self._wrapped("The objective", fun, booleans=True)
        if self.vectorized:
            return zip(objective.scalars(x), self.batch(ineq, x), self.batch(eq, x), strict=True)
        constraints = [self._wrapped(*pair) for pair in (("ineq", ineq), ("eq", eq))]
        return spread(self._map, functools.partial(_outcome, objective, constraints), x)

    def batch(self, constraint: Function | None, x: np.ndarray) -> np.ndarray:
        """One constraint function's values, a row for each row of `x`."""
        if constraint is None:
            return np.zeros((len(x), 0))
        return self._wrapped("A constraint", constraint).table(x)

    def _wrapped(self, name: str, function: Any, booleans: bool = False) -> HostFunction:
        axis = 0 if self.vectorized else None
        return HostFunction(
            name, function, self.args, self.codec, batch_axis=axis, booleans=booleans
        )


def _outcome(objective: HostFunction, constraints: list[HostFunction], x: np.ndarray) -> Row:
    g, h = (np.zeros(0) if one.function is None else one.row(x) for one in constraints)
    return objective.scalar(x), g, h


def unmasked(value: Any) -> Any:
    """The value, with NaN for each masked entry. NumPy would read the data under the mask."""
    if isinstance(value, list | tuple):
        return [unmasked(part) for part in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data)
    return value


def numbers(name: str, value: Any, booleans: bool = False, wanted: str = "numbers") -> np.ndarray:
    """What a function returned, as a flat float64 array."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.flatten()
    if isinstance(value, list | tuple) and value:
        if all(isinstance(part, float) for part in value):
            return np.array(value, float)
        return np.concatenate([numbers(name, part, booleans, wanted) for part in value])
    array = np.asarray(unmasked(value))
    if problem := calling.wrong_kind(name, array.dtype, booleans):
        raise InvalidReturn(problem)
    if value is not None and array.dtype.kind in "biufO":
        try:
            return array.astype(float).ravel()
        except (TypeError, ValueError):
            pass
    raise InvalidReturn(
        f"{name} must return {wanted}, but it returned {value!r}: return numbers and nothing else."
    )


def read_workers(workers: Any, vectorized: bool) -> Map:
    """A `map` from a count of processes (-1 for every core), a pool, or a map itself."""
    if vectorized and workers != 1:
        raise ValueError("Pass vectorized or workers, not both: a batch goes to one call.")
    if hasattr(workers, "map"):
        return workers.map
    if callable(workers):
        return workers
    count = None if workers == -1 else whole_number("workers", workers, 1)
    # A daemon, such as a worker of Dask, is not allowed to start processes.
    if count == 1 or multiprocessing.current_process().daemon:
        return map

    def in_processes(function: Callable[[Any], Any], points: list[Any]) -> Iterable[Any]:
        # loky starts clean processes. A fork would copy the locks that JAX's threads hold.
        import loky

        # Each process gets a few messages, since one for each point costs more than a cheap call.
        size = math.ceil(len(points) / (4 * (count or loky.cpu_count())))
        return loky.get_reusable_executor(count).map(function, points, chunksize=max(size, 1))

    return in_processes
