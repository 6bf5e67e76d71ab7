"""Optimizing with scores that come from outside the process."""

import functools
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.base.numerics import float_dtype, key_words
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.host.functions import HostFunctions, Row, raising_as_itself, unmasked
from jaxopt_swarm.core.problem import bounds, calling
from jaxopt_swarm.core.problem.problem import (
    Function,
    Problem,
    codec_of,
    host_of,
    read_points,
    sign_of,
)
from jaxopt_swarm.core.problem.violations import judge, largest_violation, sort_keys
from jaxopt_swarm.core.search.algorithm import Algorithm, check_pair, read_starts
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.single import as_it_is_now, point_like
from jaxopt_swarm.drivers.arguments import as_algorithm, as_problem
from jaxopt_swarm.drivers.ask_tell.replay import Replay
from jaxopt_swarm.drivers.budget import read_budget
from jaxopt_swarm.drivers.result import Result, result_of
from jaxopt_swarm.drivers.saving import checkpoint
from jaxopt_swarm.drivers.saving.settings import pair_settings, under_stored_rules

_KIND = "ask/tell session"
_TOLD = ("told.f", "told.g", "told.h")


class AskTell:
    """One trial that hands out points and waits for their scores.

    It follows the same path as `run` with the same key. A step may take several batches, and their
    sizes may differ. The problem's objective is never called, and may be None.

    Args:
        algorithm, problem, key, steps, max_evals, x0: as for `run`.
        f0: the scores at `x0`, if they were measured earlier. Those points are not asked for, but
            count as evaluations. Of more than the population holds, the best are kept.
        g0, h0: the constraints measured there, as for `tell`.
        dtype: "float32" or "float64"; by default, JAX's setting now.
    """

    def __init__(
        self,
        algorithm: Algorithm | str,
        problem: Problem,
        key: Any,
        *,
        steps: int | None = None,
        max_evals: int | None = None,
        x0: PyTree = None,
        f0: Any = None,
        g0: Any = None,
        h0: Any = None,
        dtype: Any = None,
    ) -> None:
        self._algorithm, self._problem = as_algorithm(algorithm), as_problem(problem)
        if (f0 is not None and x0 is None) or (f0 is None and (g0 is not None or h0 is not None)):
            raise ValueError("Results measured earlier need both their points x0 and scores f0.")
        with precision(dtype):
            check_pair(self._algorithm, self._problem)
            self._codec, self._asked = codec_of(self._problem), False
            self._dtype = float_dtype().name
            budget = read_budget(self._algorithm, self._problem.dim, steps, max_evals)
            self._key = np.asarray(key_words(key))
            if f0 is not None:
                x0, earlier = self._best_earlier(x0, f0, g0, h0)
            self._starts = read_starts(self._algorithm, self._problem, x0)
            self._replay = Replay(self._algorithm, self._problem, self._key, budget, self._starts)
        # The scores told so far of the batch under way, by its rows. The first `_earlier` rows
        # were measured earlier, and the user never sees them.
        self._told: dict[int, Row] = {}
        self._earlier = 0
        # A loaded session is saved with the settings that it came with, since those of an earlier
        # release say which rules it runs under.
        self._stored: dict[str, Any] | None = None
        if f0 is not None:
            self._earlier = len(self._starts)
            self._check_earlier_points()
            self._take(range(self._earlier), earlier)

    @property
    def done(self) -> bool:
        """Whether the steps or the budget are used up."""
        return self._replay.done

    @property
    def state(self) -> State:
        """The state after the last whole step."""
        if self._replay.state is None:
            raise RuntimeError("Nothing has been scored yet: ask, then tell.")
        return self._replay.state

    @property
    def result(self) -> Result:
        """The best after the last whole step. It has no history, and labels are given by name."""
        with precision(self._dtype):
            result = result_of(self.state, None)
        if not self._codec.labels:
            return result
        return result.replace(best_x=self._problem.as_python(result.best_x))

    @property
    def pending(self) -> np.ndarray:
        """The rows of the batch that was asked for whose scores have not been told."""
        rows = range(self._earlier, len(self._batch())) if self._asked else ()
        return np.array([row - self._earlier for row in rows if row not in self._told], int)

    def ask(self, *, as_python: bool = False) -> PyTree:
        """The next batch as NumPy arrays, a point in each row. It is the same until all are told.

        With `as_python`, it is a list of points, each as a host function would get it: with a
        Python float, int or label for each scalar among structured bounds.
        """
        points = self._batch()[self._earlier :]
        self._asked = True
        return list(map(self._codec.point, points)) if as_python else self._codec.batch(points)

    def tell(self, f: Any, *, g: Any = None, h: Any = None, index: Any = None) -> None:
        """Give the batch's scores, in order. NaN or a masked value marks a point that failed.

        With `index`, they are the scores of that row of the batch, or of those rows. The rows may
        be told in any order, and the search moves on once none is `pending`.

        `g` and `h` are measured inequalities and equalities, a row for each point. Left out, they
        come from the problem's `ineq` and `eq`.
        """
        if not self._asked:
            raise RuntimeError("There is no batch to score: call ask before tell.")
        x = self._batch()
        rows = self._earlier + _read_index(index, len(x) - self._earlier, self.pending)
        if index is not None and not len(rows):
            return
        with precision(self._dtype):
            self._take(rows.tolist(), self._scores(x[rows], f, g, h))

    def save(self, path: PathLike) -> None:
        """Write the session to one file, at any moment. An old file survives a failed write."""
        budget = self._replay.budget
        header = {
            "settings": self._stored or pair_settings(self._algorithm, self._problem),
            "dtype": self._dtype,
            "steps": int(budget.steps),
            "horizon": int(budget.horizon),
            "follows_evals": budget.follows_evals,
            "max_evals": budget.max_evals,
            "asked": self._asked,
            "earlier": self._earlier,
        }
        arrays = {"key": self._key, "answers": self._replay.answers}
        if self._starts is not None:
            arrays["x0"] = self._starts
        if self._told:
            arrays["told.rows"] = np.array(list(self._told))
            arrays |= zip(_TOLD, _columns(self._told.values()), strict=True)
        checkpoint.write(path, _KIND, header, self._replay.state, **arrays)

    @classmethod
    def load(cls, path: PathLike, algorithm: Algorithm | str, problem: Problem) -> Self:
        """Resume a saved session. The algorithm and problem must be those that it had.

        A session from an earlier release goes on under that release's rules.
        """
        algorithm, problem = as_algorithm(algorithm), as_problem(problem)
        header, arrays = checkpoint.read(path, _KIND, pair_settings(algorithm, problem))
        session = cls(
            under_stored_rules(algorithm, header["settings"]["algorithm"]),
            problem,
            arrays["key"],
            x0=bounds.unflatten(arrays["x0"], problem.lower) if "x0" in arrays else None,
            **{name: header[name] for name in ("steps", "max_evals", "dtype")},
        )
        replay, session._asked = session._replay, header["asked"]
        session._stored = header["settings"]
        # A session of format 1 keeps its fixed horizon, or its pending batch would change.
        replay.budget = replay.budget.replace(
            steps=np.int32(header["steps"]),
            horizon=np.int32(header.get("horizon", header["steps"])),
            follows_evals=header.get("follows_evals", False),
        )
        replay.resume_from(None, arrays["answers"])
        if "state.step" in arrays:
            with precision(session._dtype):
                state = checkpoint.restore(path, replay.template(), arrays)
            replay.resume_from(state, arrays["answers"])
        if "told.rows" in arrays:
            scores = zip(*(arrays[name] for name in _TOLD), strict=True)
            session._told = dict(zip(arrays["told.rows"].tolist(), scores, strict=True))
            session._earlier = header["earlier"]
        return session

    def _scores(self, x: np.ndarray, f: Any, g: Any, h: Any) -> list[Row]:
        f = _rows("f", f, len(x))
        if f.shape[1] != 1:
            raise ValueError(f"f must hold one score for each point, but it has shape {f.shape}.")
        g = self._constraint("ineq", x) if g is None else _rows("g", g, len(x))
        h = self._constraint("eq", x) if h is None else _rows("h", h, len(x))
        return list(zip(f[:, 0], g, h, strict=True))

    def _take(self, rows: Iterable[int], scores: list[Row]) -> None:
        """Keep these rows' scores, and pass the batch on if it is now whole."""
        told = self._told | dict(zip(rows, scores, strict=True))
        sizes = {(len(g), len(h)) for _, g, h in told.values()}
        if len(sizes) > 1 or not self._replay.expects(sum(*sizes)):
            raise ValueError("The number of constraints must be the same at every point.")
        if len(told) < len(self._batch()):
            self._told = told
            return
        with precision(self._dtype):
            self._replay.tell(*_columns(told[row] for row in sorted(told)))
        self._told, self._earlier, self._asked = {}, 0, False

    def _best_earlier(self, x0: PyTree, f: Any, g: Any, h: Any) -> tuple[PyTree, list[Row]]:
        """The points that the population has room for, feasible ones first, and their scores."""
        problem = self._problem
        count = len(read_points("x0", x0, problem)[0])
        x = read_starts(Algorithm(pop_size=max(count, 2)), problem, x0)
        scores = self._scores(x, f, g, h)
        f, g, h = _columns(scores)
        residuals, excess = judge(np, g, h, problem.eq_tol)
        violation = largest_violation(np, residuals)
        keys = sort_keys(np, sign_of(problem) * f, violation, ~excess.any(axis=1))
        kept = np.sort(np.lexsort(keys[::-1])[: self._algorithm.population_size(problem.dim)])
        return bounds.unflatten(x[kept], problem.lower), [scores[row] for row in kept]

    def _check_earlier_points(self) -> None:
        """A score must not be credited to the legal point that an illegal one is moved to."""
        given, problem = self._starts, self._problem
        is_discrete = problem.integer | np.isin(np.arange(problem.dim), list(problem.choices))
        moved = ~np.isclose(self._batch()[: len(given)], given, 1e-6, 0) & is_discrete
        for row, i in np.argwhere(moved)[:1]:
            raise ValueError(f"x0 has {given[row, i]:g} for variable {i}, which cannot take it.")

    def _batch(self) -> np.ndarray:
        if self._replay.is_spent:
            raise RuntimeError(f"All {self._replay.budget.max_evals} evaluations are spent.")
        with precision(self._dtype):
            while not len(points := self._replay.ask()) and not self.done:
                pass
        return points

    def _constraint(self, name: str, x: np.ndarray) -> np.ndarray:
        problem = self._problem
        function = getattr(problem, name)
        if function is None:
            return np.zeros((len(x), 0))
        if (handle := host_of(problem)) is not None:
            host = handle.functions
            return raising_as_itself(host.batch, host.functions[1 if name == "ineq" else 2], x)
        if self._codec.labels:
            host = HostFunctions((problem.fun, None, None), problem.args, self._codec)
            return raising_as_itself(host.batch, function, x)
        points = bounds.unflatten(x, problem.lower)
        current = as_it_is_now(name, function, point_like(problem), *problem.args)
        return np.asarray(_mapped(name, current, points, problem.args))


@functools.partial(jax.jit, static_argnums=0)
def _mapped(name: str, function: Function, points: PyTree, args: tuple[Any, ...]) -> Array:
    return jax.vmap(lambda x: calling.constraint(name, function, x, *args))(points)


def _read_index(index: Any, count: int, pending: np.ndarray) -> np.ndarray:
    rows = np.arange(count) if index is None else np.atleast_1d(index)
    if rows.ndim != 1 or rows.dtype == bool or not np.isin(rows, np.arange(count)).all():
        raise ValueError(f"index must hold row numbers from 0 to {count - 1}, got {index!r}.")
    if len(np.intersect1d(rows, pending)) < len(rows):
        raise ValueError(
            f"Each row is told once, and those still pending are {pending.tolist()}: "
            "name the ones that you tell with index."
        )
    return rows.astype(int)


def _columns(scores: Iterable[Row]) -> list[np.ndarray]:
    return [np.array(column) for column in zip(*scores, strict=True)]


def _rows(name: str, values: Any, count: int) -> np.ndarray:
    array = np.atleast_1d(np.asarray(unmasked(values), float))
    if count == 1:
        return array.reshape(1, -1)
    if len(array) != count:
        raise ValueError(f"The batch has {count} points, but {name} has {len(array)} entries.")
    return array.reshape(count, -1)
