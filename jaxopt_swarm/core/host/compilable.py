"""A user's function that is compiled if that is safe, and otherwise called as it is."""

import copy
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_swarm.backend.compile import is_eager, jitted, precision
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.machine import release_programs_if_crowded
from jaxopt_swarm.base.numerics import as_float, float_dtype
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.fingerprint import objects
from jaxopt_swarm.core.fingerprint.programs import Traced, Unrepeatable, trace
from jaxopt_swarm.core.host.functions import Function, HostFunction, call, entries
from jaxopt_swarm.core.problem import bounds, calling

# A batch is cut into pieces of these sizes, so there are few compilations and no padding.
_PIECES = (64, 8, 1)


class CompilableFunction(HostFunction):
    """The first call, on a real point, shows how the function should be run.

    It is compiled if it returns a JAX array, changes nothing that it can reach, and traces to the
    same program twice. So a NumPy function never sees a tracer.

    Args:
        like: the structure of a point, where no codec gives it. None stands for a vector.
        takes_jax: give it JAX arrays, and not NumPy's.
        noise_key: give it a key, made from this one, after each point.
        in_float64: compile it in float64 whatever JAX is set to, if that keeps its value.
        plain_because: a reason not to compile it.
        options: those of `HostFunction`.

    Attributes:
        plain_because: why it is not compiled; None if it is, or has not been called yet.
        was_compiled: whether compiled code has stood in for it.
        needs_float32: it fails in float64, so it is run in float32.
    """

    def __init__(
        self,
        name: str,
        function: Function,
        args: tuple[Any, ...] = (),
        *,
        like: PyTree = None,
        takes_jax: bool = False,
        noise_key: Array | None = None,
        in_float64: bool = False,
        plain_because: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(name, function, args, **options)
        self._gets_flat_points = self._codec is None and self._batch_axis is None
        is_vector = isinstance(like, np.ndarray) and like.ndim == 1
        self._like = like if self._gets_flat_points and not is_vector else None
        self._takes_jax, self._noise_key, self._in_float64 = takes_jax, noise_key, in_float64
        self._dtype: str | None = None  # in which it is called, if not in JAX's setting
        self._compiled: Traced | None = None
        self._differentiable: bool | None = None
        self._surroundings: Any = None  # the last snapshot of all that it can reach
        self._was_called = self.was_compiled = False
        reasons = {
            "it is vectorized": self._batch_axis is not None,
            "it runs on workers": options.get("workers", 1) != 1,
            "it takes named variables": self._codec is not None,
            "jit is disabled": is_eager(),
        }
        self.plain_because = plain_because or next((r for r in reasons if reasons[r]), None)

    @property
    def needs_float32(self) -> bool:
        return self._dtype == "float32"

    @property
    def has_changed(self) -> bool:
        """Whether it was compiled, and then found to differ from its compiled copy."""
        return self.was_compiled and self._compiled is None

    def forbid_compiling(self, reason: str) -> None:
        """This has no effect once the function has been called."""
        if not self.was_compiled:
            self.plain_because = self.plain_because or reason

    def table(self, x: np.ndarray) -> np.ndarray:
        return super().table(x) if self._compiled is None else np.concatenate([*self._pieces(x)])

    def is_differentiable(self) -> bool:
        if self._compiled is not None and self._differentiable is None:
            try:
                with precision(self._dtype):
                    jax.eval_shape(_jacobian, self._compiled, self._point)
                self._differentiable = True
            except Exception:
                # A `while_loop`, a callback and an operation with no rule each fail differently.
                self._differentiable = False
        return self._compiled is not None and bool(self._differentiable)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian at one point, if it `is_differentiable`."""
        with precision(self._dtype):
            return np.asarray(jitted(_jacobian, "plain")(self._compiled, x), float)

    def notice_changes(self) -> None:
        """Drop the compiled copy if the function no longer traces to it."""
        if self._compiled is not None and (now := self._snapshot()) != self._surroundings:
            self._surroundings = now
            self._drop_copy_unless(self._traces_as_before())

    def recheck(self, x: np.ndarray) -> np.ndarray:
        """Call the function itself at `x`, and drop the compiled copy if that disagrees."""
        values = self._numbers(super()._value(x))
        if self._compiled is not None:
            (copied,) = self._run_compiled(x[None], self.calls - 1)
            # Near a zero, rounding errors are as large as the terms that cancel there.
            share = np.finfo(self._point.dtype).eps ** 0.25
            self._drop_copy_unless(
                self._traces_as_before()
                and np.allclose(copied, values, share, share * self._sizes, equal_nan=True)
            )
        return values

    def _drop_copy_unless(self, is_valid: bool) -> None:
        if not is_valid:
            self._compiled, self.plain_because = None, "it changed during the search"

    def _value(self, x: np.ndarray) -> Any:
        if self._compiled is not None:
            return next(self._pieces(x[None]))[0]
        return super()._value(x) if self.plain_because else self._value_and_verdict(x)

    def _values(self, x: np.ndarray) -> Iterator[Any]:
        return super()._values(x) if self.plain_because else self._values_once_compiled(x)

    def _values_once_compiled(self, x: np.ndarray) -> Iterator[Any]:
        while len(x) and self._compiled is None:
            yield self._value(x[0])
            x = x[1:]
        for piece in self._pieces(x):
            yield from entries(piece)

    def _pieces(self, x: np.ndarray) -> Iterator[np.ndarray]:
        for size in _PIECES:
            while len(x) >= size:
                self.calls += size
                yield self._run_compiled(x[:size], self.calls - size)
                x = x[size:]

    def _run_compiled(self, x: np.ndarray, first_call: int) -> np.ndarray:
        serials = np.arange(first_call, first_call + len(x), dtype=np.int32)
        with precision(self._dtype):
            return np.asarray(jitted(_on_batch, "plain")(self._compiled, x, serials), float)

    def _call(self, points: Any) -> Any:
        if not self._was_called:
            return self._first_call(points)
        if self._dtype is None and self._like is None and not self._takes_jax:
            return call(self.function, points, *self.args)
        with precision(self._dtype):
            return call(self.function, *self._inputs(points, self.calls - 1), *self.args)

    def _first_call(self, points: Any) -> Any:
        """Find out whether the function needs JAX arrays, or float32."""
        self._was_called, spare = True, copy.deepcopy(points)
        try:
            return self._call(points)
        except (AttributeError, TypeError) as error:
            # `x.at[...]`, and indexing by a loop's counter, work on JAX arrays only.
            needs_jax = isinstance(error, jax.errors.TracerArrayConversionError)
            needs_jax |= getattr(error, "name", None) == "at"
            if needs_jax and self._gets_flat_points and not self._takes_jax:
                self._takes_jax = True
            elif _raised_by_jax(error) and float_dtype() == np.float64 and not self._dtype:
                # JAX's loops and branches refuse to mix float64 with the user's float32 arrays.
                self._dtype = "float32"
            else:
                raise
        return self._first_call(spare)

    def _inputs(self, flat: Any, serial: Any) -> tuple[Any, ...]:
        x = as_float(flat) if self._takes_jax else flat
        x = x if self._like is None else bounds.unflatten(x, self._like)
        return (x,) if self._noise_key is None else (x, jax.random.fold_in(self._noise_key, serial))

    def _value_and_verdict(self, x: np.ndarray) -> Any:
        """Call the function, and decide from that call whether to compile it."""
        self._surroundings = self._snapshot()
        value = super()._value(x)
        if not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
            self.plain_because = "it does not return a JAX array"
        elif self._snapshot() != self._surroundings:
            self.plain_because = "it changes state, or holds some that cannot be inspected"
        elif not self._in_float64 or float_dtype() == np.float64:
            self._compile(x, value)
        elif np.isfinite(self._numbers(value)).all():
            value = self._compile_in_float64(x, value)
        return value

    def _compile_in_float64(self, x: np.ndarray, value: Any) -> Any:
        """The precision can change a function's meaning, as it does that of random draws."""
        self._dtype, self.plain_because = "float64", "float64 changes its value"
        try:
            precise = super()._value(x)
        except Exception:
            # It has just worked at this point, so the fault lies with the precision.
            precise = np.nan
        if np.allclose(self._numbers(precise), self._numbers(value), rtol=1e-4, atol=0):
            self._compile(x, precise)
        if self._compiled is None:
            self._dtype = None
        return value if self._compiled is None else precise

    def _compile(self, x: np.ndarray, value: Any) -> None:
        release_programs_if_crowded()
        self._sizes = np.nan_to_num(np.abs(self._numbers(value)), posinf=0)
        with precision(self._dtype):
            self._point = jax.ShapeDtypeStruct(x.shape, float_dtype())
            try:
                traced = self._trace()
            except Unrepeatable:
                self.plain_because = "it draws random numbers, or reads something that changes"
            except Exception:
                # It has just worked on a real point, so the fault lies with tracing.
                self.plain_because = "JAX cannot trace it"
            else:
                # The constants are copied, since the user may change those arrays in place.
                self._compiled = jax.device_put(jax.tree.map(_own_copy, traced))
                self.was_compiled, self.plain_because = True, None

    def _snapshot(self) -> Any:
        return objects.snapshot((self.function, self.args))

    def _trace(self) -> Traced:
        def one(flat: Array, serial: Array) -> Array:
            inputs = (*self._inputs(flat, serial), *self.args)
            return calling.flat_values(self.name, self.function, inputs)

        with precision(self._dtype):
            return trace(self.name, one, self._point, np.int32(0))

    def _traces_as_before(self) -> bool:
        try:
            return self._compiled is not None and self._trace().same_as(self._compiled)
        except Exception:
            # It could be traced before, so any failure shows a change.
            return False


def _raised_by_jax(error: Exception) -> bool:
    """JAX may cut its own frames out of a traceback, and then leaves a note on the exception."""
    frames = traceback.walk_tb(error.__traceback__)
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in frames)
    in_jax = hasattr(error, "__notes__") or any(name.startswith("jax.") for name in modules)
    return in_jax and isinstance(error, TypeError)


def _own_copy(array: Any) -> Any:
    return np.array(array) if isinstance(array, np.ndarray) else array


def _on_batch(function: Traced, x: Array, serials: Array) -> Array:
    return one_matrix_at_a_time(jax.vmap(function))(x, serials)


def _jacobian(function: Traced, x: Array) -> Array:
    return one_matrix_at_a_time(jax.jacrev(function))(x, np.int32(0))
