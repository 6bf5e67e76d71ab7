"""An objective with its bounds and constraints."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.numerics import float_dtype, key_words, standard_promotion
from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.host import callback
from jaxopt_swarm.core.host.codec import PointCodec
from jaxopt_swarm.core.host.functions import HostFunctions, raising_as_itself
from jaxopt_swarm.core.host.ioh import ioh_settings, is_ioh
from jaxopt_swarm.core.problem import bounds, calling, declarations
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.problem.variables import Coordinates, Variables, mask_of
from jaxopt_swarm.core.problem.violations import judge, largest_violation, rounding_slack

Function = Callable[..., Any]
# What a host problem holds in place of the user's functions.
_CALLBACKS = {"fun": callback.objective, "ineq": callback.inequalities, "eq": callback.equalities}
_NO_FUNCTIONS = {"fun": None, "ineq": None, "eq": None, "args": ()}
_OF_THE_POINTS = ("lower", "upper", "integer", "choices")


class Evaluation(NamedTuple):
    """The score of one point."""

    f: Array
    g: Array  # inequalities; each should be at most 0
    h: Array  # equalities; each should be 0
    violation: Array  # the largest of g and |h|, at least 0; infinite if one is NaN
    feasible: Array  # the constraints hold and f is finite; bounds are not checked


class Problem(Record):
    """A function to optimize over a box. An immutable pytree: bounds and `args` are leaves.

    Args:
        fun: `fun(x, *args)` scores one point; with `noisy=True`, `fun(x, key, *args)`.
            None suits `AskTell`.
        lower, upper: scalars (with `dim`), sequences, arrays, or pytrees of these. `x` has
            their structure.
        dim: the number of variables, when both bounds are scalars.
        args: a tuple of arrays or pytrees. New values do not recompile.
        ineq: `ineq(x, *args) <= 0`; returns a scalar or a vector.
        eq: `eq(x, *args) == 0`, within `eq_tol`; returns a scalar or a vector.
        integer: the variables that take whole numbers: a boolean mask, or a list of names.
        log: likewise, the variables to search on a logarithmic scale. Their bounds must be
            positive. Functions, `x0` and results still hold the values themselves.
        choices: `{name or index: allowed values}`. Indices count through the flattened `x`, and a
            name that the bounds lack adds a variable. For `from_host` and `AskTell`, the values
            may be labels, such as strings or None; an array then holds a label's position.
        maximize: seek the highest value. Results keep the objective's own sign.
        noisy: give `fun` a fresh JAX key for every evaluation.
        name: a label for output.
        eq_tol: an equality holds when its absolute value is at most this.
        ineq_scale: the size of the terms in each inequality. `evaluate` then forgives rounding
            error at the boundary. The search itself is always strict.
        f_opt, x_opt: the optimum, where it is known.
    """

    lower: PyTree
    upper: PyTree
    args: tuple[Any, ...]
    f_opt: Any
    x_opt: PyTree
    fun: Function = static()
    ineq: Function | None = static()
    eq: Function | None = static()
    maximize: bool = static()
    noisy: bool = static()
    name: str | None = static()
    eq_tol: float = static()
    ineq_scale: tuple[float, ...] | None = static()
    _variables: Variables = static()
    _listed: tuple[declarations.Listed, ...] = static()

    def __init__(
        self,
        fun: Function | None,
        lower: PyTree,
        upper: PyTree,
        *,
        dim: int | None = None,
        args: tuple[Any, ...] = (),
        ineq: Function | None = None,
        eq: Function | None = None,
        integer: Any = None,
        log: Any = None,
        choices: Mapping[Any, Any] | None = None,
        maximize: bool = False,
        noisy: bool = False,
        name: str | None = None,
        eq_tol: float = 1e-4,
        ineq_scale: Sequence[float] | None = None,
        f_opt: Any = None,
        x_opt: PyTree = None,
    ) -> None:
        listed = declarations.read_choices(choices)
        lower, upper = bounds.read_bounds(
            declarations.with_listed_names(lower, listed, 0),
            declarations.with_listed_names(upper, listed, -1),
            dim,
        )
        entries = declarations.by_index(listed, lower)
        lower = declarations.with_label_ranges(lower, entries, 0)
        upper = declarations.with_label_ranges(upper, entries, -1)
        if not any(fun is other for other in (None, calling.missing, callback.objective)):
            _refuse_labels(listed)
        if not eq_tol >= 0:
            raise ValueError(f"eq_tol must be at least 0, got {eq_tol}.")
        self._set(
            lower=lower,
            upper=upper,
            args=calling.read_args(args),
            f_opt=float(f_opt) if isinstance(f_opt, int) else f_opt,
            fun=_read_objective(fun),
            ineq=None if ineq is None else calling.read_function("ineq", ineq),
            eq=None if eq is None else calling.read_function("eq", eq),
            maximize=bool(maximize),
            noisy=bool(noisy),
            name=name,
            eq_tol=float(eq_tol),
            ineq_scale=None if ineq_scale is None else tuple(map(float, ineq_scale)),
            _variables=declarations.read_variables(integer, log, entries, lower, upper),
            _listed=listed,
        )
        if x_opt is not None:
            x_opt = bounds.unflatten(read_points("x_opt", x_opt, self)[0][0], lower)
        self._set(x_opt=x_opt)

    @classmethod
    def from_host(
        cls,
        fun: Function,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        args: tuple[Any, ...] = (),
        ineq: Function | None = None,
        eq: Function | None = None,
        vectorized: bool = False,
        workers: Any = 1,
        **options: Any,
    ) -> Self:
        """Wrap plain Python or NumPy functions, which JAX need not be able to trace.

        They get NumPy arrays, and a Python float, int or label for each scalar among structured
        bounds. They get only points that count as evaluations, but each constraint function is
        called once here, to learn how many values it returns.

        Args:
            fun: `fun(x, *args)`, or an `ioh` problem, which brings its own bounds.
            args: any Python objects.
            vectorized: the functions take a batch, a point in each row, and return a row for each.
            workers: a number of processes (-1 for all cores), a pool, or any `map` function.
            options: the constructor's other keywords, except `noisy`.
        """
        given = {name: b for name, b in (("lower", lower), ("upper", upper)) if b is not None}
        implied = ioh_settings(fun) if is_ioh(fun) else {"fun": fun}
        settings = {"lower": None, "upper": None, **implied, **given, **options}
        functions = (settings.pop("fun"), ineq, eq)
        return cls(None, **settings)._hosting(functions, args, vectorized, workers, {})

    @property
    def dim(self) -> int:
        """The number of scalar variables."""
        return bounds.size(self.lower)

    @property
    def integer(self) -> np.ndarray:
        """The flat mask of integer variables."""
        return mask_of(self._variables.integers, self.dim)

    @property
    def log(self) -> np.ndarray:
        """The flat mask of the variables that are searched on a logarithmic scale."""
        return mask_of(self._variables.logs, self.dim)

    @property
    def choices(self) -> dict[int, tuple[float, ...]]:
        """The sorted values of each flat choice variable; for labels, their positions."""
        return dict(self._variables.choices)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some of the constructor's arguments changed.

        A known optimum is forgotten when a change could move it. On a problem made by `from_host`,
        new functions and `args` are read as `from_host` reads them.
        """
        settings = {name: value for name, value in vars(self).items() if name[0] != "_"}
        settings.update(
            integer=self.integer if self.integer.any() else None,
            log=self.log if self.log.any() else None,
            choices={entry.key: entry.values for entry in self._listed},
        )
        if changes.keys() - {"name", "log", "ineq_scale", "f_opt", "x_opt"}:
            settings.update(f_opt=None, x_opt=None)
        if isinstance(self.lower, Array | np.ndarray) and self.lower.ndim == 1:
            settings["dim"] = self.dim if _both_scalars(changes) else None
        settings.update(changes)
        host = host_of(self)
        if host is None or not changes.keys() & {*_CALLBACKS, *_OF_THE_POINTS, "args", "noisy"}:
            return type(self)(**settings)
        shape = type(self)(**{**settings, **_NO_FUNCTIONS})
        same_points = _layout(shape) == _layout(self)
        if is_traced(host):
            if changes.keys() & {*_CALLBACKS, "args", "noisy"} or not same_points:
                raise TypeError(
                    "Change a host problem's functions, args or variables before passing it into "
                    "jit or vmap."
                )
            return type(self)(**settings)
        old = host.functions
        # A function or `args` that was read from this problem stands for what it wraps.
        behind = dict(zip(map(id, _CALLBACKS.values()), old.functions, strict=True))
        functions = tuple(behind.get(id(settings[name]), settings[name]) for name in _CALLBACKS)
        args = old.args if settings["args"] is self.args else settings["args"]
        counts = dict(zip(map(id, old.functions[1:]), host.counts, strict=True))
        known = counts if same_points and args is old.args else {}
        new = shape._hosting(functions, args, old.vectorized, old.workers, known)
        if is_traced(jax.device_put(0)):
            # Under `jit`, the program keeps only the handle, and it outlives the new problem.
            old.copies.append(new.args[0].functions)
        return new

    def as_python(self, x: PyTree) -> Any:
        """A point as a host function gets it, with ints and labels; or a list, for several."""
        rows, several = read_points("x", x, self)
        points = list(map(codec_of(self).point, np.asarray(rows)))
        return points if several else points[0]

    @standard_promotion()
    def evaluate(self, x: PyTree, key: Any = None) -> Evaluation:
        """Score one point, with integer and choice variables at their nearest legal values.

        Without a key, a built-in noisy function leaves its noise out.
        """
        rows, several = read_points("x", x, self)
        if several:
            raise ValueError("evaluate scores one point: use jax.vmap(problem.evaluate) for many.")
        if self.noisy and key is not None:
            key = jax.random.wrap_key_data(jnp.asarray(key_words(key)), impl="threefry2x32")
        elif self.noisy and not getattr(self.fun, "noise_is_optional", False):
            raise ValueError("This problem is noisy: call evaluate(x, key).")
        f, g, h = self._values(self._variables.snap(jnp.asarray(rows[0], float_dtype())), key)
        residuals, _ = judge(jnp, g, h, self.eq_tol)
        holds = jnp.all(g <= rounding_slack(self.ineq_scale, g)) & jnp.all(
            jnp.abs(h) <= self.eq_tol
        )
        return Evaluation(f, g, h, largest_violation(jnp, residuals), holds & jnp.isfinite(f))

    @property
    def box(self) -> Box:
        """The flat box that algorithms search."""
        return self._variables.search_box(jnp, Box.between(self.lower, self.upper))

    def _hosting(
        self, functions: tuple[Any, ...], args: Any, vectorized: bool, workers: Any, known: Any
    ) -> Self:
        """Give host functions to this new problem, which has none.

        A constraint is called once to count its values, unless `known` has the count by its id.
        """
        if self.noisy:
            raise ValueError("A host function draws its own noise: leave noisy out.")
        if is_traced(args):
            raise TypeError("A host function's args cannot be traced: pass NumPy or Python values.")
        fun, ineq, eq = functions
        for name, function in (("ineq", ineq), ("eq", eq)):
            if function is not None:
                calling.read_function(name, function)
                self._set(**{name: _CALLBACKS[name]})
        args, codec = args if isinstance(args, tuple) else (args,), codec_of(self, array_like=True)
        host = HostFunctions((_read_objective(fun), ineq, eq), args, codec, vectorized, workers)

        def count(function: Function | None) -> int:
            if function is None or id(function) in known:
                return known.get(id(function), 0)
            return raising_as_itself(host.batch, function, _legal_centre(self)[None]).shape[1]

        self._set(fun=callback.objective, args=(callback.register(host, (count(ineq), count(eq))),))
        return self

    def _values(self, flat: Array, key: Array | None) -> tuple[Array, ...]:
        if (host := host_of(self)) is not None:
            return tuple(part[0] for part in host.outputs(flat[None], None, 0))
        x, noise = bounds.unflatten(flat, self.lower), (key,) if self.noisy else ()
        return calling.values(self.fun, self.ineq, self.eq, x, noise, self.args)


def host_of(problem: Problem) -> callback.Host | None:
    """The `Host` of a problem made by `from_host`; None for any other."""
    return problem.args[0] if problem.fun is callback.objective else None


def hosts_of(problems: Iterable[Problem]) -> list[callback.Host]:
    return [host for host in map(host_of, problems) if host is not None]


def sign_of(problem: Problem) -> float:
    """What turns the objective into a cost to minimise."""
    return -1.0 if problem.maximize else 1.0


def variables_of(problem: Problem) -> Variables:
    return problem._variables


def coordinates_of(problem: Problem) -> Coordinates:
    """The map between legal values and the search's coordinates, for code on the host."""
    return Coordinates(
        problem._variables, *map(bounds.flatten_known, (problem.lower, problem.upper))
    )


def without_functions(problem: Problem) -> Problem:
    """The variables and settings of a problem, as `AskTell` takes them."""
    bare = copy.copy(problem)
    bare._set(**{**_NO_FUNCTIONS, "fun": calling.missing, "noisy": False})
    return bare


def codec_of(problem: Problem, array_like: bool = False) -> PointCodec:
    """What turns a flat row into the point that a plain Python function gets."""
    entries = declarations.by_index(problem._listed, problem.lower)
    integers = problem._variables.integers
    return PointCodec(problem.lower, problem.upper, integers, entries, array_like)


def read_points(name: str, points: PyTree, problem: Any) -> tuple[Any, bool]:
    """`bounds.read_points` for a problem or a task. A problem's labels may be given as they are."""
    if isinstance(problem, Problem) and any(entry.are_labels for entry in problem._listed):
        points = codec_of(problem).positions(name, points)
    return bounds.read_points(name, points, problem.lower)


def check_precision(problem: Problem) -> None:
    declarations.check_precision(problem._variables, problem.lower, problem.upper)


def _read_objective(fun: Any) -> Function:
    return calling.missing if fun is None else calling.read_function("fun", fun)


def _refuse_labels(listed: Iterable[declarations.Listed]) -> None:
    for entry in listed:
        if entry.are_labels:
            raise TypeError(
                f"choices[{entry.key!r}] must list numbers for a function that JAX traces, got "
                f"{list(entry.values)}. For labels, use Problem.from_host; or list 0, 1, ... and "
                "pick by jax.lax.switch."
            )


def _layout(problem: Problem) -> Any:
    """Everything that decides the structure and types in which a host function gets its points."""
    leaves, structure = jax.tree.flatten(problem.lower)
    listed = [(entry, list(map(type, entry.values))) for entry in problem._listed]
    return structure, list(map(np.shape, leaves)), problem._variables.integers, listed


def _legal_centre(problem: Problem) -> np.ndarray:
    lower, upper = bounds.flatten_known(problem.lower), bounds.flatten_known(problem.upper)
    whole = np.clip(np.round((lower + upper) / 2), np.ceil(lower), np.floor(upper))
    centre = np.where(problem.integer, whole, (lower + upper) / 2)
    for index, values in problem.choices.items():
        centre[index] = values[len(values) // 2]
    return centre


def _both_scalars(changes: Mapping[str, Any]) -> bool:
    return all(name in changes and np.ndim(changes[name]) == 0 for name in ("lower", "upper"))
