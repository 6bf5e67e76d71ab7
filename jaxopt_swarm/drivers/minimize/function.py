"""A user's function on batches of points: compiled when that is safe, else called as it is."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.base.numerics import as_float, float_dtype
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.fingerprint import objects
from jaxopt_swarm.core.fingerprint.programs import Traced, Unrepeatable, global_generators, trace
from jaxopt_swarm.core.host.batches import FunctionStopped, call, numbers, read_workers
from jaxopt_swarm.core.host.codec import PointCodec
from jaxopt_swarm.core.problem import bounds, calling

# A batch is cut into pieces of these sizes: few compilations, and no padding to pay for.
_PIECES = (64, 8, 1)
CHANGED = "it changed during the search"
# How JAX's complaint reads when an array made in float32 meets a loop or branch in float64.
_MIXED_PRECISION = re.compile(
    r"(?=.*(float32|int32|complex64))(?=.*(float64|int64|complex128))", re.S
)


class _WithArguments:
    """`function(x, *args)` as a flat array, in a form that can be sent to another process."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        form: PointCodec | None,
    ) -> None:
        self.name, self.function, self.args, self._form = name, function, args, form

    def __call__(self, inputs: tuple[Any, ...]) -> np.ndarray:
        return numbers(self.name, self.value(inputs))

    def value(self, inputs: tuple[Any, ...]) -> Any:
        if self._form is None:
            return call(self.function, *inputs, *self.args)
        return call(self.function, self._form.point(*inputs), *self.args)


class UserFunction:
    """The first call, on a real point, shows how the function should be run.

    One that returns a JAX array, changes nothing around it, and traces to the same program twice
    is compiled. Any other is called point by point. So a NumPy function never sees a tracer.

    Args:
        form: gives the function named variables as Python values. It is then never compiled.

    Attributes:
        plain_because: why it is not compiled; None if it is.
        needs_float32: it fails in float64, so it is run in float32.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        like: PyTree,
        *,
        takes_jax: bool = False,
        noise_key: Array | None = None,
        form: PointCodec | None = None,
        vectorized: bool = False,
        workers: Any = 1,
    ) -> None:
        self._plain = _WithArguments(name, function, args, None if vectorized else form)
        self._reach = (function, args)
        self._like, self._takes_jax, self._noise_key = like, takes_jax, noise_key
        self._vectorized, self._map = vectorized, read_workers(workers, vectorized)
        self._form = form
        self._compiled: Traced | None = None
        self._differentiable: bool | None = None
        self.needs_float32 = False
        self._calls = 0
        self._surroundings: list[Any] = []
        self.plain_because: str | None = None
        if vectorized:
            self.plain_because = "it is vectorized"
        elif workers != 1:
            self.plain_because = "it runs on workers"
        elif form is not None:
            self.plain_because = "it takes named variables"

    @property
    def sequential(self) -> bool:
        """Whether plain calls are made here, and only as their values are asked for."""
        return self._map is map and not self._vectorized

    def stay_here(self) -> None:
        """Use no workers."""
        self._map = map

    def scalars(self, x: np.ndarray) -> Iterator[float]:
        """`rows` for a function with one value, with the least work around each call."""
        flat = isinstance(self._like, np.ndarray) and self._like.ndim == 1 and self._form is None
        if (
            not (flat and self.plain_because and self.sequential)
            or self._takes_jax
            or self.needs_float32
        ):
            yield from map(_scalar, self.rows(x))
            return
        function, args = self._plain.function, self._plain.args
        try:
            for point in x.copy():
                value = function(point, *args)
                yield (
                    value
                    if isinstance(value, float)
                    else _scalar(numbers(self._plain.name, value, True))
                )
        except StopIteration as stop:
            raise FunctionStopped(stop) from None

    def is_differentiable(self) -> bool:
        if self._compiled is not None and self._differentiable is None:
            try:
                with self._precision():
                    _jacobian.eval_shape(self._compiled, self._point())
                self._differentiable = True
            except Exception:
                # A `while_loop`, a callback, or an operation with no rule: each fails its own way.
                self._differentiable = False
        return self._compiled is not None and bool(self._differentiable)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian at one point, if it `is_differentiable`."""
        with self._precision():
            return np.asarray(_jacobian(self._compiled, x), float)

    def rows(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The function's values at each row of `x`, as they arrive."""
        if self.plain_because is None and self._compiled is None:
            yield self._first(x[0])
            x = x[1:]
        if self._compiled is not None:
            for size in _PIECES:
                while len(x) >= size:
                    with self._precision():
                        values = _on_batch(self._compiled, x[:size], self._serials(size))
                    yield from np.asarray(values, float)
                    x = x[size:]
        elif self._vectorized:
            # SciPy's convention: a point in each column.
            points = x.copy() if self._form is None else self._form.batch(x)
            values = self._run((points.T.copy() if isinstance(points, np.ndarray) else points,))
            if values.size % len(x):
                raise ValueError(
                    f"With vectorized=True, {self._plain.name.lower()} gets an array of shape "
                    f"(dim, {len(x)}) and must return a value for each column; it returned "
                    f"{values.size}."
                )
            yield from values.reshape(-1, len(x)).T
        else:
            with self._precision():
                inputs = list(map(self._inputs, x.copy(), self._serials(len(x))))
            yield from self._map(self._run if self.sequential else self._plain, inputs)

    def check_unchanged(self, *, retrace: bool) -> None:
        """Stop using the compiled program if the function no longer traces to it."""
        if self._compiled is None:
            return
        now = objects.snapshot(self._reach)
        if (retrace or now != self._surroundings) and not self._traces_as(self._compiled):
            self._compiled, self.plain_because = None, CHANGED
        self._surroundings = now

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        return precision("float32" if self.needs_float32 else None)

    def _run(self, inputs: tuple[Any, ...]) -> np.ndarray:
        return numbers(self._plain.name, self._call(lambda: inputs))

    def _call(self, inputs: Callable[[], tuple[Any, ...]]) -> Any:
        try:
            with self._precision():
                return self._plain.value(inputs())
        except TypeError as error:
            if self.needs_float32 or not _MIXED_PRECISION.match(str(error)):
                raise
        self.needs_float32 = True
        return self._call(inputs)

    def _point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((bounds.size(self._like),), float_dtype())

    def _serials(self, count: int) -> np.ndarray:
        self._calls += count
        return np.arange(self._calls - count, self._calls, dtype=np.int32)

    def _inputs(self, flat: Any, serial: Any) -> tuple[Any, ...]:
        if self._form is not None:
            return (flat,)
        x = bounds.unflatten(as_float(flat) if self._takes_jax else flat, self._like)
        return (x,) if self._noise_key is None else (x, jax.random.fold_in(self._noise_key, serial))

    def _trace(self) -> Traced:
        name, function, args = self._plain.name, self._plain.function, self._plain.args

        def one(flat: Array, serial: Array) -> Array:
            return calling.flat_values(name, function, (*self._inputs(flat, serial), *args))

        with self._precision():
            return trace(name, one, self._point(), np.int32(0))

    def _traces_as(self, before: Traced) -> bool:
        try:
            return self._trace().same_as(before)
        except Unrepeatable:
            return False

    def _first(self, x: np.ndarray) -> np.ndarray:
        before = (objects.snapshot(self._reach), global_generators())
        (serial,) = self._serials(1)
        try:
            value = self._call(lambda: self._inputs(x.copy(), serial))
        except (AttributeError, jax.errors.TracerArrayConversionError) as error:
            # `x.at[...]`, and indexing by a loop's counter, work on JAX arrays only.
            if self._takes_jax or getattr(error, "name", "at") != "at":
                raise
            self._takes_jax = True
            value = self._call(lambda: self._inputs(x, serial))
        row = numbers(self._plain.name, value, True)
        if not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
            self.plain_because = "it does not return a JAX array"
        elif before != (objects.snapshot(self._reach), global_generators()):
            self.plain_because = "it draws random numbers or changes state"
        else:
            self._surroundings = before[0]
            self._try_to_compile()
        return row

    def _try_to_compile(self) -> None:
        try:
            traced = self._trace()
        except Unrepeatable:
            self.plain_because = "it reads something that changes"
        except Exception:
            # It has just worked on a real point, so the fault lies with tracing.
            self.plain_because = "JAX cannot trace it"
        else:
            # A copy, since the function's arrays may be changed in place later.
            with self._precision():
                self._compiled = jax.device_put(jax.tree.map(_snapshot, traced))


def _scalar(values: np.ndarray) -> float:
    if values.size != 1:
        raise ValueError(calling.not_a_scalar(values.size))
    return values[0]


def _snapshot(array: Any) -> Any:
    return np.array(array) if isinstance(array, np.ndarray) else array


@jax.jit
def _on_batch(function: Traced, x: Array, serials: Array) -> Array:
    return one_matrix_at_a_time(jax.vmap(function))(x, serials)


@jax.jit
def _jacobian(function: Traced, x: Array) -> Array:
    return one_matrix_at_a_time(jax.jacrev(function))(x, np.int32(0))
