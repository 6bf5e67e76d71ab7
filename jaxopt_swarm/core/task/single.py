"""One problem as the search consumes it."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_swarm.backend.compile import is_eager, is_plain
from jaxopt_swarm.backend.fusion import computed_once, in_any_trial
from jaxopt_swarm.backend.jaxpr.costs import Cost, cost_of
from jaxopt_swarm.backend.jaxpr.differentiation import zero_gradient_if_not_finite
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.jaxpr.reading import LAPACK, size_in_bytes, summarize
from jaxopt_swarm.backend.loops.rows import map_cached, map_live
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.base.pytree import PyTree, Record, static
from jaxopt_swarm.core.fingerprint.libraries import OURS, library_of
from jaxopt_swarm.core.fingerprint.objects import reach
from jaxopt_swarm.core.fingerprint.programs import Traced, trace
from jaxopt_swarm.core.host.callback import Host
from jaxopt_swarm.core.problem import bounds, calling
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.problem.problem import Problem, variables_of
from jaxopt_swarm.core.problem.variables import Variables, mask_of
from jaxopt_swarm.core.problem.violations import judge
from jaxopt_swarm.core.task.interface import Noise, Scores, Task

Function = Callable[..., Any]

_OF_THE_TASK = ("variables", "edition", "sharded")
_OF_PROBLEM = ("choices", "evaluate", "f_opt", "ineq_scale", "integer", "log", "name", "x_opt")

# Every program that runs an algorithm takes a task, and every task carries this number.
_edition = 0


def forget_compiled_searches() -> None:
    """Have our programs compile again, as after an edit to an algorithm. The user's own stay."""
    global _edition
    _edition += 1


class SingleTask(Record, Task):
    """A problem as it is at one moment, without the labels that must not cause a recompilation.

    The user's functions are held as traced programs, whose constants are leaves.
    """

    lower: PyTree
    upper: PyTree
    args: tuple[Any, ...]
    fun: Function
    ineq: Function | None
    eq: Function | None
    maximize: bool = static()
    noisy: bool = static()
    eq_tol: float = static()
    variables: Variables = static()
    edition: int = static()
    sharded: bool = static(default=False)  # whether a batch is split among devices

    @classmethod
    def of(cls, problem: Problem, lift: bool = True) -> Self:
        """With `lift`, the Python numbers in the functions become leaves too."""

        def now(name: str, function: Any, *arguments: Any) -> Any:
            found = as_it_is_now(name, function, *arguments)
            can_lift = isinstance(found, Traced) and not is_plain()
            return found.lifted() if lift and can_lift else found

        x = point_like(problem)
        noise = (jax.eval_shape(_any_key),) if problem.noisy else ()
        return cls._around(
            problem,
            args=problem.args,
            noisy=problem.noisy,
            fun=now("The objective", problem.fun, x, *noise, *problem.args),
            ineq=now("ineq", problem.ineq, x, *problem.args),
            eq=now("eq", problem.eq, x, *problem.args),
        )

    @classmethod
    def scored_elsewhere(cls, problem: Problem) -> Self:
        """The search without the functions, so that all problems of a shape share a compilation."""
        absent = Partial(calling.missing)
        eq = None if problem.eq is None else absent
        return cls._around(problem, args=(), noisy=False, fun=absent, ineq=None, eq=eq)

    @classmethod
    def _around(cls, problem: Problem, **scoring: Any) -> Self:
        kept = {name: getattr(problem, name) for name in ("lower", "upper", "maximize", "eq_tol")}
        return cls(**kept, **scoring, variables=variables_of(problem), edition=_edition)

    @property
    def programs(self) -> list[Traced]:
        """The functions that the user wrote."""
        return [f for f in (self.fun, self.ineq, self.eq) if isinstance(f, Traced)]

    @property
    def cost(self) -> Cost:
        """The cost of the user's functions at one point."""
        total, own = Cost(), len(jax.tree.leaves(self.lower))
        for function in self.programs:
            jaxpr, keyed = function.program.jaxpr, self.noisy and function is self.fun
            varying = tuple(index < own + keyed for index in range(len(jaxpr.invars)))
            total = total.then(cost_of(jaxpr, varying))
        return total

    def __getattr__(self, name: str) -> Any:
        # An algorithm may read from the `problem` that it is given all that a `Problem` offers.
        if name not in _OF_PROBLEM:
            raise AttributeError(f"The problem has no attribute {name!r}.")
        settings = {key: value for key, value in vars(self).items() if key not in _OF_THE_TASK}
        integers, choices, logs = self.variables
        integer, log = mask_of(integers, self.dim), mask_of(logs, self.dim)
        return getattr(Problem(**settings, integer=integer, log=log, choices=dict(choices)), name)

    @property
    def limits(self) -> Box:
        """The flat bounds as the user gave them."""
        return Box.between(self.lower, self.upper)

    @property
    def box(self) -> Box:
        return self.variables.search_box(jnp, self.limits)

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def has_equalities(self) -> bool:
        return self.eq is not None

    @property
    def host(self) -> Host | None:
        return next((arg for arg in self.args if isinstance(arg, Host)), None)

    def encode(self, x: Array) -> Array:
        return self.variables.encode(jnp, x)

    def decode(self, points: Array) -> Array:
        x = jax.vmap(lambda point: self.variables.decode(jnp, point, self.limits))(points)
        # XLA may compute an exponential twice and round the copies differently, but the point
        # that is kept must be the one that was scored.
        return computed_once(x) if self.variables.logs else x

    def values(self, flat: Array, key: Array | None) -> tuple[Array, ...]:
        """f, g and h at one point of flat legal values."""
        x, noise = bounds.unflatten(flat, self.lower), (key,) if self.noisy else ()
        return calling.values(self.fun, self.ineq, self.eq, x, noise, self.args)

    def score(self, points: Array, noise: Noise, live: Array | None, sparse: bool) -> Scores:
        x = self.decode(points)
        keys = noise.keys("noise", len(x)) if self.noisy else None
        if self.host is not None:
            f, g, h = self.host.outputs(x, live, noise.step)
        else:
            batch = functools.partial(_batch_values, self, live, sparse)
            factors = any(summarize(f.program.jaxpr).operations & LAPACK for f in self.programs)
            f, g, h = (one_matrix_at_a_time(batch) if factors else batch)(x, keys)
        return Scores(x, f, *judge(jnp, g, h, self.eq_tol), h)

    def _batch_values(
        self, live: Array | None, sparse: bool, x: Array, keys: Array | None
    ) -> tuple[Array, ...]:
        call = functools.partial(zero_gradient_if_not_finite, self.values)
        functions = [f for f in (self.fun, self.ineq, self.eq) if isinstance(f, Partial)]
        if is_eager() and not all(is_built_in(f.func) for f in functions):
            # This is a Python loop here, so the user's functions see concrete numbers.
            return map_live(call, jnp.ones(len(x), bool) if live is None else live, x, keys)
        if live is not None and sparse:
            return map_live(call, live, x, keys)
        jaxprs = [f.program.jaxpr for f in self.programs]
        if live is not None and any(j.effects or summarize(j).has_callbacks for j in jaxprs):
            # A function that logs its calls must not see the rows that a last, partial step skips.
            masked = functools.partial(map_live, call, live)
            return lax.cond(in_any_trial(~live.all()), masked, jax.vmap(call), x, keys)
        if not self.programs or self.sharded or is_plain():
            return jax.vmap(call)(x, keys)
        data = jax.tree.leaves((self.args, self.programs))
        data_bytes = sum(size_in_bytes(jax.typeof(array)) for array in data)
        return map_cached(call, self.cost.largest_bytes, data_bytes, x, keys)


# As a jitted function it is traced once, however many batches of a shape the algorithms score.
_batch_values = jax.jit(SingleTask._batch_values, static_argnames="sparse")


def _any_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def point_like(problem: Problem) -> PyTree:
    """The shapes of one point, as the functions take it."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, float_dtype()), problem.lower)


def as_it_is_now(name: str, function: Any, *arguments: Any) -> Any:
    """The function as a callable pytree, which keys JAX's caches by what it computes."""
    if function is None:
        return None
    if is_eager() or is_built_in(function):
        return Partial(function)
    return trace(name, lambda *inputs: calling.flat_values(name, function, inputs), *arguments)


def is_built_in(function: Any) -> bool:
    """Whether it is ours and wraps nothing of the user's. It then reads only its arguments."""
    if OURS not in (library_of(function), library_of(type(function))):
        return False
    callables = (value for _, value, _ in reach(function) if callable(value))
    return all(library_of(value) for value in callables if isinstance(value, FunctionType | type))


def as_task(problem: Problem | Task) -> Task:
    return SingleTask.of(problem) if isinstance(problem, Problem) else problem
