"""Optimizing with scores that come from outside the process."""

import functools
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.base.numerics import float_dtype, key_words
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.host.functions import HostFunctions, raising_as_itself, unmasked
from jaxopt_swarm.core.problem import bounds, calling
from jaxopt_swarm.core.problem.problem import Function, Problem, codec_of, host_of
from jaxopt_swarm.core.search.algorithm import Algorithm, check_pair, read_starts
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.single import as_it_is_now, point_like
from jaxopt_swarm.drivers.arguments import as_algorithm, as_problem
from jaxopt_swarm.drivers.ask_tell.replay import Replay
from jaxopt_swarm.drivers.budget import read_budget
from jaxopt_swarm.drivers.result import Result, result_of
from jaxopt_swarm.drivers.saving import checkpoint
from jaxopt_swarm.drivers.saving.settings import pair_settings

_KIND = "ask/tell session"


class AskTell:
    """One trial that hands out points and waits for their scores.

    It follows the same path as `run` with the same key. A step may take several batches, and their
    sizes may differ. The problem's objective is never called, and may be None.

    Args:
        algorithm, problem, key, steps, max_evals, x0: as for `run`.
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
        dtype: Any = None,
    ) -> None:
        self._algorithm, self._problem = as_algorithm(algorithm), as_problem(problem)
        with precision(dtype):
            check_pair(self._algorithm, self._problem)
            self._dtype = float_dtype().name
            budget = read_budget(self._algorithm, self._problem.dim, steps, max_evals)
            self._key = np.asarray(key_words(key))
            self._starts = read_starts(self._algorithm, self._problem, x0)
            self._replay = Replay(self._algorithm, self._problem, self._key, budget, self._starts)
        self._codec, self._asked = codec_of(self._problem), False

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

    def ask(self, *, as_python: bool = False) -> PyTree:
        """The next batch as NumPy arrays, a point in each row. It is the same until `tell`.

        With `as_python`, it is a list of points, each as a host function would get it: with a
        Python float, int or label for each scalar among structured bounds.
        """
        points = self._batch()
        self._asked = True
        return list(map(self._codec.point, points)) if as_python else self._codec.batch(points)

    def tell(self, f: Any, *, g: Any = None, h: Any = None) -> None:
        """Give the batch's scores, in order. NaN or a masked value marks a point that failed.

        `g` and `h` are measured inequalities and equalities, a row for each point. Left out, they
        come from the problem's `ineq` and `eq`.
        """
        if not self._asked:
            raise RuntimeError("There is no batch to score: call ask before tell.")
        x = self._batch()
        f = _rows("f", f, len(x))
        if f.shape[1] != 1:
            raise ValueError(f"f must hold one score for each point, but it has shape {f.shape}.")
        with precision(self._dtype):
            g = self._constraint("ineq", x) if g is None else _rows("g", g, len(x))
            h = self._constraint("eq", x) if h is None else _rows("h", h, len(x))
            self._replay.tell(f[:, 0], g, h)
        self._asked = False

    def save(self, path: PathLike) -> None:
        """Write the session to one file, at any moment. An old file survives a failed write."""
        budget = self._replay.budget
        header = {
            "settings": pair_settings(self._algorithm, self._problem),
            "dtype": self._dtype,
            "steps": int(budget.steps),
            "horizon": int(budget.horizon),
            "follows_evals": budget.follows_evals,
            "max_evals": budget.max_evals,
            "asked": self._asked,
        }
        starts = {} if self._starts is None else {"x0": self._starts}
        replay = self._replay
        checkpoint.write(
            path, _KIND, header, replay.state, key=self._key, answers=replay.answers, **starts
        )

    @classmethod
    def load(cls, path: PathLike, algorithm: Algorithm | str, problem: Problem) -> Self:
        """Resume a saved session. The algorithm and problem must be those that it had."""
        algorithm, problem = as_algorithm(algorithm), as_problem(problem)
        header, arrays = checkpoint.read(path, _KIND, pair_settings(algorithm, problem))
        session = cls(
            algorithm,
            problem,
            arrays["key"],
            x0=bounds.unflatten(arrays["x0"], problem.lower) if "x0" in arrays else None,
            **{name: header[name] for name in ("steps", "max_evals", "dtype")},
        )
        replay, session._asked = session._replay, header["asked"]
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
        return session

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


def _rows(name: str, values: Any, count: int) -> np.ndarray:
    array = np.atleast_1d(np.asarray(unmasked(values), float))
    if len(array) != count:
        raise ValueError(f"The batch has {count} points, but {name} has {len(array)} entries.")
    return array.reshape(count, -1)
