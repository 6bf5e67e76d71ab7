"""A search whose every evaluation is logged, and what must hold of any such search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm, may_repair
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.single import SingleTask

DIM, STEPS = 3, 30
SIZES = (0.25, 0.3, 2.0)
# Steps past the horizon, where schedules must hold their last values.
_EXTRA_STEPS = 3


class Log(NamedTuple):
    state: State  # after the last step
    x: np.ndarray  # every point that was scored, in order
    f: np.ndarray


class _Logger:
    """The objective is a callback to this, so that one compilation serves every function."""

    function: Callable[[np.ndarray], Any]
    batches: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def score(cls, words: Any) -> np.ndarray:
        words = np.ascontiguousarray(words)
        x = words.view(np.float64 if words.shape[-1] == 2 else np.float32)[..., 0]
        rows = x.reshape(-1, DIM)
        with np.errstate(all="ignore"):
            f = np.array([cls.function(row) for row in rows], x.dtype)
        cls.batches.append((rows, f))
        return f.view(np.uint32).reshape(*x.shape[:-1], -1)


def _logged(x: jax.Array, *args: Any) -> jax.Array:
    # The numbers travel as raw bits, since the callback's thread may be set to float32. That also
    # keeps derivatives away from the callback.
    words = jax.lax.bitcast_convert_type(x, np.uint32).reshape(DIM, -1)
    shape = jax.ShapeDtypeStruct(words.shape[1:], np.uint32)
    answer = jax.pure_callback(_Logger.score, shape, words, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(answer, x.dtype).reshape(())


def _limits(x: jax.Array, floor: float) -> jax.Array:
    # The two constraints differ in scale by 1e6, which must not matter.
    return jax.numpy.stack([1e6 * (floor - x[0]), x[1] + x[2] - 2])


def logged_problem(lower: Any = -5, upper: Any = 5, floor: float | None = None) -> Problem:
    """A problem for `search`. A `floor` makes it a constrained, mixed-variable maximum."""
    mixed: dict[str, Any] = {}
    if floor is not None:
        mixed = {"ineq": _limits, "args": (floor,), "integer": [0, 1, 0], "choices": {2: SIZES}}
    return Problem(_logged, lower, upper, dim=DIM, maximize=bool(mixed), **mixed)


def search(
    algorithm: Algorithm,
    function: Callable[[np.ndarray], Any],
    problem: Problem | None = None,
    *,
    x0: Any = None,
    steps: int = STEPS,
    seed: int = 7,
) -> Log:
    """Step to the horizon and past it, checking what holds whatever the function is."""
    problem, dtype = problem or logged_problem(), float_dtype()
    _Logger.function, _Logger.batches = function, []
    states = [algorithm.init(seed, problem, steps=steps, x0=x0)]
    task = SingleTask.of(problem)
    for _ in range(steps + _EXTRA_STEPS):
        states.append(algorithm.step(states[-1], task))
    first, last = jax.block_until_ready((states[0], states[-1]))
    x, f = map(np.concatenate, zip(*_Logger.batches, strict=True))

    chex.assert_trees_all_equal_shapes_and_dtypes(first, last)
    weak = [[jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(s)] for s in (first, last)]
    require(weak[0] == weak[1], "a Python number is stored in the state: make it an array.")
    chex.assert_type([last.best_x, last.best_f], dtype)
    require(last.evals == len(f), f"state.evals is {last.evals}, but {len(f)} points were scored.")
    stated = algorithm.evals_per_step(DIM)
    spent = np.diff([int(state.evals) for state in states]).max()
    fits = spent <= stated or may_repair(algorithm, problem)
    require(fits, f"a step scored {spent} points, but evals_per_step says {stated}.")
    lower, upper = problem.lower.astype(dtype), problem.upper.astype(dtype)
    require(((x >= lower) & (x <= upper)).all(), "a point outside the box was scored.")
    require(np.isfinite(last.population.x).all(), "state.population holds NaN or infinity.")
    for path, leaf in jax.tree.leaves_with_path(last.memory):
        where = f"state.memory{jax.tree_util.keystr(path)}"
        require(not np.isnan(leaf).any(), f"{where} holds NaN. kit.divide guards against 0 / 0.")
    with np.errstate(all="ignore"):
        true = dtype.type(function(np.asarray(last.best_x)))
    same = np.array_equal(last.best_f, true, equal_nan=True)
    require(same, f"best_f is {last.best_f}, but the function at best_x is {true}.")
    if problem.ineq is None and np.isfinite(f).any():
        least = f[np.isfinite(f)].min()
        require(last.best_f == least, f"best_f is {last.best_f}, but {least} was seen.")
        curve = np.array([state.best_f for state in states])
        require((np.diff(curve[np.isfinite(curve)]) <= 0).all(), "best_f rose.")
    return Log(last, x, f)


def require(condition: Any, otherwise: str) -> None:
    """Unlike `assert`, this also works under `python -O`."""
    if not condition:
        raise AssertionError(otherwise)
