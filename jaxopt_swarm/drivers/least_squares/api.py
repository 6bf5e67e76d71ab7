"""The arguments of `least_squares`."""

import contextlib
import functools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.base.checks import unknown, whole_number
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.problem.problem import Problem, read_points
from jaxopt_swarm.core.search.algorithm import Algorithm, read_starts
from jaxopt_swarm.drivers.least_squares import many, outcome, single
from jaxopt_swarm.drivers.least_squares.losses import read_loss
from jaxopt_swarm.drivers.least_squares.parameters import Parameters
from jaxopt_swarm.drivers.least_squares.rows import Rows
from jaxopt_swarm.drivers.local.arguments import (
    default_budget,
    read_codec,
    read_problem,
    read_seed,
)
from jaxopt_swarm.drivers.local.evaluator import Evaluator
from jaxopt_swarm.drivers.local.stops import Stops
from jaxopt_swarm.drivers.progress import progress_bar
from jaxopt_swarm.drivers.saving.recording import Checkpoint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_NAN_POLICIES = ["propagate", "omit"]


def least_squares(
    residuals: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    seed: Any = None,
    x0: Any = None,
    log: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    nan_policy: str = "propagate",
    max_evals: int | None = None,
    dtype: Any = "float64",
    progress: bool = False,
    max_time: float | None = None,
    diff_step: float | None = None,
    workers: Any = 1,
    checkpoint: PathLike | None = None,
) -> "OptimizeResult":
    """Fit a model within bounds, with no first guess; or fit it to many rows of data at once.

    It descends from many starts, and stops when more are unlikely to find a better fit. Ctrl-C
    returns the best point so far or, with `in_axes`, the fits that have ended.

    Args:
        residuals: `residuals(x, *args)` returns an array, such as the model minus the data. It may
            be in NumPy or JAX. With `in_axes` it must be in JAX.
        bounds: a (lower, upper) pair for each parameter, a `scipy.optimize.Bounds`, or a dict of
            pairs, in which case `x` is a dict. Equal bounds fix a parameter.
        args: further arguments of `residuals`.
        in_axes: for each of `args`, the axis along which the fits lie, or None if they share it,
            as in `jax.vmap`. Each array of the result then has the fits along its first axis.
        seed: an int, a NumPy generator or a JAX key. By default a fresh one.
        x0: one starting point or several. With `in_axes`, one for all the fits or one for each.
        log: the parameters to search on a logarithmic scale, as a boolean mask or by name.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan" or a function, as in SciPy.
        f_scale: the size of residual beyond which a robust loss gives less weight.
        nan_policy: with "propagate", a point with a NaN residual is no fit. With "omit", a
            residual that is NaN at every point tried is missing data, and is left out.
        max_evals: the budget of each fit; by default 3,000 a parameter and at least 10,000. A
            larger one also makes the search wait longer before it stops early.
        dtype: "float64" or "float32", whatever JAX's global setting is.
        progress: show a progress bar on standard error.
        max_time: stop a single fit after this many seconds.
        diff_step: the relative step of a single fit's finite differences. For residuals that are
            accurate to only 1e-6, give its square root.
        workers: for a single fit, a number of processes (-1 for all cores), a pool or a `map`.
        checkpoint: a file that keeps a single fit's calls. The same call goes on from it.

    Returns:
        An `OptimizeResult` with `x`, `cost` (half the sum of squares, under the linear loss),
        `fun` (the residuals) and `active_mask`, as in SciPy; the standard errors `x_error`, and
        `covariance` in the order of `bounds`; `undetermined`, for each parameter; `ambiguous`,
        if a different fit is about as good, with its `other_x` and `other_cost`; and `success`,
        `status`, `message`, `nfev` and `seed`. `status` is 0 if the fit converged, 1 if not, 2 if
        no point gave finite residuals, 3 after StopIteration and 4 after Ctrl-C. A converged fit
        is the lowest local minimum found. To look for a lower one, raise `max_evals`.
    """
    if isinstance(residuals, Problem) or not callable(residuals):
        raise TypeError(f"residuals must be a function that returns an array, got {residuals!r}.")
    if nan_policy not in _NAN_POLICIES:
        raise ValueError(unknown("nan_policy", str(nan_policy), _NAN_POLICIES))
    if diff_step is not None and not (isinstance(diff_step, numbers.Real) and 0 < diff_step < 1):
        raise ValueError(f"diff_step must be a number between 0 and 1, got {diff_step!r}.")
    if in_axes is not None:
        given = {"max_time": max_time, "diff_step": diff_step, "checkpoint": checkpoint}
        given["workers"] = None if workers == 1 else workers
        for name in (name for name, value in given.items() if value is not None):
            raise ValueError(f"{name} is for a single fit: leave it out, or in_axes.")
    robust, omit = read_loss(loss, f_scale), nan_policy == "omit"
    args = args if isinstance(args, tuple) else (args,)

    with precision(dtype), progress_bar() if progress else contextlib.nullcontext() as update:
        problem, _ = read_problem(residuals, bounds, args, {"log": log}, x0, False, workers)
        space = Parameters(problem, float_dtype(), bounds)
        if not space.dim:
            raise ValueError("The bounds fix every parameter, so there is nothing to fit.")
        max_evals = default_budget(problem.dim) if max_evals is None else max_evals
        max_evals = whole_number("max_evals", max_evals, 2 * single.reserve(space.dim))
        starts = _read_starts(problem, x0)

        if in_axes is not None:
            rows, seed = Rows(residuals, args, in_axes), read_seed(seed)
            if starts is not None and len(starts) not in (1, rows.count):
                raise ValueError(
                    f"x0 holds {len(starts)} points: give one, or one for each of the "
                    f"{rows.count} fits."
                )
            shared = many.shared_by_fits(space, np.random.default_rng(seed), max_evals)
            fits = many.Fits(rows, space, many.Batch(rows, space, robust, omit), shared, starts)
            return outcome.result_of(fits.run(update), space, seed=seed)

        saved = Checkpoint(checkpoint)
        seed, codec = read_seed(saved.seed(seed)), read_codec(problem, residuals, workers)
        if codec is not None and workers == 1:
            # A function that gets its points from a codec is never compiled.
            residuals, codec = functools.partial(_with_floats, residuals), None
        options = {"like": problem.lower, "codec": codec, "workers": workers}
        function = saved.function("The residual function", residuals, args, **options)
        scorer = single.ResidualScorer(function, robust, omit, space.dtype)
        evaluator = Evaluator(space, scorer, max_evals, Stops(max_time=max_time))
        if update is not None:
            evaluator.on_batch.append(
                lambda *_: update(evaluator.spent, max_evals, f"cost {evaluator.best.f:.8g}")
            )
        settings = {"seed": seed, "x0": starts, "dtype": space.dtype.name, "loss": robust}
        with saved.recording(problem, False, method="least_squares", **settings):
            fit = single.Fit(space, scorer, evaluator, diff_step)
            fields = fit.run(np.random.default_rng(seed), starts)
        return outcome.result_of(fields, space, seed=seed)


def _with_floats(residuals: Callable[..., Any], x: Any, *args: Any) -> Any:
    """Call it with floats in place of arrays that have no axes."""
    return residuals(jax.tree.map(lambda leaf: leaf[()], x), *args)


def _read_starts(problem: Problem, x0: Any) -> np.ndarray | None:
    count = 0 if x0 is None else len(read_points("x0", x0, problem)[0])
    return read_starts(Algorithm(pop_size=max(count, 2)), problem, x0)
