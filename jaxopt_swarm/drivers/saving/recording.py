"""`checkpoint=`: functions that log their calls, and the checks that a log is this problem's."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.core.fingerprint.digests import Digests, digests_of
from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.functions import HostFunction, HostFunctions, Row, raising_as_itself
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.saving import call_log
from jaxopt_swarm.drivers.saving.call_log import CallLog
from jaxopt_swarm.drivers.saving.settings import first_difference, geometry, plain


class Checkpoint:
    """Wrap each function with `function` or `host`, and search inside `recording`.

    With no path, it changes nothing.
    """

    def __init__(self, path: PathLike | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}.")
        # A function may change the working directory.
        self._path = None if path is None else Path(path).expanduser().resolve()
        self._settings, self._logs = call_log.read(self._path) if self._path else (None, {})
        self._watches: list[Watch] = []

    def seed(self, given: Any) -> Any:
        """The file's seed takes the place of one that would be drawn afresh."""
        is_fresh = given is None or isinstance(given, np.random.Generator | np.random.RandomState)
        return self._settings["seed"] if is_fresh and self._settings else given

    def function(self, name: str, function: Any, args: Any = (), **options: Any) -> Any:
        """A `CompilableFunction`, from the arguments of that class."""
        make = functools.partial(CompilableFunction, name, function, args, **options)
        if self._path is None:
            return make()

        def again(x: np.ndarray) -> Any:
            return [make(plain_because="it is being checked").table(x)]

        watch = self._watch(name, {"fun": function, "args": args}, again)
        return RecordedFunction(watch, name, function, args, **options)

    def host(self, host: HostFunctions) -> HostFunctions:
        if self._path is None:
            return host
        roots = dict(zip(("fun", "ineq", "eq"), host.functions, strict=True), args=host.args)
        again = functools.partial(_columns, host)
        return RecordedHost(self._watch("The problem", roots, again), host)

    @contextlib.contextmanager
    def recording(self, problem: Problem, noisy: bool, **options: Any) -> Iterator[None]:
        """Refuse another problem's file. `options` are those that steer the search, and `seed`."""
        if self._path is not None:
            settings = {"variables": str(jax.tree.structure(problem.lower)), "noisy": noisy}
            settings |= {"problem": geometry(problem)} | {k: plain(v) for k, v in options.items()}
            if self._settings is None:
                call_log.create(self._path, settings)
            elif difference := first_difference(self._settings, settings):
                raise ValueError(
                    f"{self._path} is the checkpoint of another search: {difference}. "
                    "Give another path."
                )
            for watch in self._watches:
                watch.check(self._path, noisy)
            for watch in self._watches:
                watch.note()
        try:
            yield
        finally:
            for watch in self._watches:
                watch.note()

    def _watch(self, name: str, roots: dict[str, Any], again: Callable[..., Any]) -> "Watch":
        assert self._path is not None
        number = len(self._watches)
        log = self._logs.get(number) or CallLog(self._path, number)
        self._watches.append(Watch(log, name, roots, again))
        return self._watches[-1]


class Watch:
    """Tells whether a function is still the one whose calls are in its log.

    Args:
        roots: the function and its arguments.
        again: calls it at rows of points, without the log.
    """

    def __init__(
        self, log: CallLog, name: str, roots: dict[str, Any], again: Callable[..., Any]
    ) -> None:
        self.log, self._name, self._roots, self._again = log, name, roots, again
        self._at_start, self._was_called = digests_of(roots), False

    def note(self) -> None:
        """Store the digests, and which of them the search itself changes, such as a counter's."""
        now = digests_of(self._roots)
        varying = {*self.log.notes.get("varying", ()), *_changed(self._at_start, now)}
        self.log.note(digests=self._at_start, varying=sorted(varying))

    def after_call(self) -> None:
        """A process that is killed has no later chance to note what varies."""
        if not self._was_called:
            self._was_called = True
            self.note()

    def check(self, path: Path, noisy: bool) -> None:
        """If it has changed or cannot be read, it must give one recorded call's values again."""
        notes = self.log.notes
        if "digests" not in notes:
            return
        changed = sorted(_changed(notes["digests"], self._at_start) - set(notes["varying"]))
        doubts = changed or ([] if noisy else self._at_start["hidden"])
        if not doubts or (call := self.log.lowest()) is None:
            return
        what = f"{doubts[0]} {'has changed' if changed else 'cannot be inspected'}"
        if noisy or not _agree(raising_as_itself(self._again, np.atleast_2d(call[0])), call[1]):
            why = "is noisy" if noisy else "gives other values at a recorded point"
            raise ValueError(
                f"{path} is the checkpoint of another function. {self._name} {why}, and {what}. "
                "Give another path; or, if the recorded values still hold, delete the file's lines "
                'that contain "digests".'
            )
        if changed:
            logging.getLogger(__name__).warning(
                "Going on from %s, although %s: one recorded call gave its values again.",
                path,
                what,
            )


def _changed(before: Digests, now: Digests) -> set[str]:
    """The paths that differ, have come or have gone."""
    parts = ((before["values"], now["values"]), (before["contexts"], now["contexts"]))
    return {path for old, new in parts for path, _ in old.items() ^ new.items()}


def _agree(first: Any, second: Any) -> bool:
    a, b = (np.concatenate([np.ravel(part) for part in parts]) for parts in (first, second))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-10, atol=0, equal_nan=True)


class RecordedFunction(CompilableFunction):
    """Every way of calling the function goes through its log.

    A function that is compiled is pure, so its first call is simply made again, to compile it.
    """

    def __init__(self, watch: Watch, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._watch, self._log = watch, watch.log
        # What the first call showed steers the search, and a recalled one would not show it.
        reason, *self._needs = self._log.notes.get("style", (None, self._takes_jax, None))
        self.plain_because = self.plain_because or reason

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        jacobian = super().jacobian
        return self._log.recall(f"jacobian of {self._program}", x, lambda x: [jacobian(x)])[0]

    def _run_compiled(self, x: np.ndarray, first_call: int) -> np.ndarray:
        run = super()._run_compiled
        return self._log.recall(self._program, x, lambda x: [run(x, first_call)])[0]

    @functools.cached_property
    def _program(self) -> str:
        """Compiled calls are recalled only for the very same program and constants."""
        assert self._compiled is not None
        return f"program {self._compiled.fingerprint()[:16]}"

    def _value(self, x: np.ndarray) -> Any:
        value = super()._value
        if self.was_compiled or not self.sequential:
            return value(x)
        return self._recall("point", x, lambda x: self._numbers(value(x)))

    def _vectorized(self, x: np.ndarray) -> np.ndarray:
        return self._recall("batch", x, super()._vectorized)

    def _values(self, x: np.ndarray) -> Iterator[Any]:
        if self._map is map:
            yield from super()._values(x)
            return
        self.calls += len(x)
        one = HostFunction(
            self.name, self.function, self.args, self._codec, booleans=self._booleans
        )
        for (values,) in self._log.recall_each(self._map, x, functools.partial(_row, one)):
            self._watch.after_call()
            yield values

    def _recall(self, kind: str, x: np.ndarray, call: Callable[..., np.ndarray]) -> np.ndarray:
        if self.plain_because and (known := self._log.take(kind, x)):
            self.calls += 1
            self._takes_jax, self._dtype = self._needs
            return known[0]

        def noted(x: np.ndarray) -> list[np.ndarray]:
            values = call(x)
            self._log.note(style=[self.plain_because, self._takes_jax, self._dtype])
            return [values]

        (values,) = self._log.record(kind, x, noted)
        self._watch.after_call()
        return values


class RecordedHost(HostFunctions):
    """A host problem's three functions, whose calls at one point make one record."""

    def __init__(self, watch: Watch, host: HostFunctions) -> None:
        super().__init__(host.functions, host.args, host.codec, host.vectorized, host.workers)
        self._watch, self._log = watch, watch.log
        self._here = HostFunctions(host.functions, host.args, host.codec, host.vectorized)

    def rows(self, x: np.ndarray) -> Iterator[Row]:
        outcomes: Any
        if self.vectorized:
            columns = self._log.recall("batch", x, functools.partial(_columns, self._here))
            outcomes = zip(*columns, strict=True)
        else:
            outcomes = self._log.recall_each(self._map, x, functools.partial(_outcome, self._here))
        for f, g, h in outcomes:
            self._watch.after_call()
            yield float(f), g, h

    def batch(self, constraint: Any, x: np.ndarray) -> np.ndarray:
        def call(rows: np.ndarray) -> list[np.ndarray]:
            return [self._here.batch(constraint, rows)]

        if constraint is None:
            return call(x)[0]
        kind = "ineq" if constraint is self.functions[1] else "eq"
        pieces = [x] if self.vectorized else x[:, None]
        return np.vstack([self._log.recall(kind, piece, call)[0] for piece in pieces])


def _row(function: HostFunction, x: np.ndarray) -> list[np.ndarray]:
    return [function.row(x)]


def _outcome(host: HostFunctions, x: np.ndarray) -> Row:
    (outcome,) = host.rows(x[None])
    return outcome


def _columns(host: HostFunctions, x: np.ndarray) -> list[Any]:
    return list(zip(*host.rows(x), strict=True))
