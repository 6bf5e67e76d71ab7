"""Calling the objective as SciPy would, or compiled where that is safe and pays."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.core.host.batches import call, read_workers
from jaxopt_swarm.drivers.minimize.function import UserFunction

# A shorter search would not win back its compilation.
_FEWEST_TO_COMPILE = 1000


class WithArguments:
    """`function(x, *args)`, in a form that can be sent to another process."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        return self.function(x, *(args or self.args))


class Objective:
    """The function's values as floats, with NaN as infinity.

    Attributes:
        plain: the function of `x` alone.
        calls: SciPy's `nfev`, in which a vectorized call counts once.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        vectorized: bool,
        workers: Any,
        most_calls: int,
    ) -> None:
        if not callable(function):
            raise TypeError(f"func must be a function, got {function!r}.")
        self.plain = WithArguments(function, args) if args else function
        self.calls = 0
        self._function, self._args, self._vectorized = function, args, vectorized
        self._map = None if workers == 1 else read_workers(workers, False)
        # A map of the user's own may be the only place where the function can run.
        self._always_in_batches = vectorized or callable(workers) or hasattr(workers, "map")
        already_compiled = isinstance(function, jax.stages.Wrapped)
        self._may_compile = (
            most_calls >= _FEWEST_TO_COMPILE and workers == 1 and not already_compiled
        )
        self._compiled: UserFunction | None = None

    @property
    def takes_batches(self) -> bool:
        return self._compiled is not None or self._vectorized or self._map is not None

    def one(self, x: np.ndarray) -> float:
        if self._compiled is not None or self._always_in_batches:
            return float(self.many(x[None])[0])
        self.calls += 1
        value = call(self._function, x.copy(), *self._args)
        energy = value if isinstance(value, float) else self._read(value, x)
        return math.inf if energy != energy else energy

    def many(self, x: np.ndarray) -> np.ndarray:
        """The values at each row, for an objective that `takes_batches`."""
        if not len(x):
            return np.zeros(0)
        if self._compiled is not None:
            self.calls += len(x)
            with precision("float64"):
                energies = np.concatenate(list(self._compiled.rows(x)))
        elif self._vectorized:
            self.calls += 1
            energies = _real(call(self.plain, x.copy().T)).ravel()
            if energies.size != len(x):
                raise RuntimeError(
                    f"The vectorized function was given shape {x.T.shape}, a point in each column, "
                    f"and must return {len(x)} values; it returned {energies.size}."
                )
        else:
            assert self._map is not None
            self.calls += len(x)
            energies = np.array([_scalar(value) for value in self._map(self.plain, list(x.copy()))])
            if energies.size != len(x):
                raise RuntimeError(
                    f"workers(func, points) gave {energies.size} values for {len(x)} points: "
                    "it must behave as `map` does, and func must not raise StopIteration."
                )
        return np.where(np.isnan(energies), np.inf, energies)

    def notice_changes(self, *, at_end: bool) -> None:
        """Go back to plain calls if the function is no longer the one that was compiled."""
        if self._compiled is None:
            return
        with precision("float64"):
            self._compiled.check_unchanged(retrace=at_end)
        if self._compiled.plain_because is not None:
            self._compiled = None
            if at_end:
                warnings.warn(
                    "func changed after it had been compiled, so the values came from its first "
                    "form. Return a plain float from it to have it called every time.",
                    RuntimeWarning,
                    stacklevel=3,
                )

    def _read(self, value: Any, x: np.ndarray) -> float:
        energy = _scalar(value)
        if self._may_compile and isinstance(value, jax.Array) and math.isfinite(energy):
            self._may_compile = False
            return self._try_to_compile(x, energy)
        return energy

    def _try_to_compile(self, x: np.ndarray, energy: float) -> float:
        """Compile in float64, since a plain call does NumPy's share of the work in float64.

        That can change a function's meaning, as it does for random draws, so the value is checked.
        """
        self.calls += 1
        try:
            with precision("float64"):
                compiled = UserFunction("func", self._function, self._args, np.zeros(len(x)))
                ((precise,),) = compiled.rows(x[None])
        except Exception:
            # It has just worked at this point, so the fault lies with the precision.
            return energy
        usable = compiled.plain_because is None and not compiled.needs_float32
        if not (usable and math.isclose(precise, energy, rel_tol=1e-4)):
            return energy
        self._compiled = compiled
        return float(precise)


def _real(value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise RuntimeError(f"func(x, *args) must return a scalar value that is real, not {value!r}.")


def _scalar(value: Any) -> float:
    array = _real(value)
    if array.size != 1:
        raise RuntimeError(
            f"func(x, *args) must return a scalar value, but it returned {array.size} values."
        )
    return array.item()
