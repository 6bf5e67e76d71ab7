"""Tracing a user's algorithm afresh: to notice a change, count its evaluations, and check it."""

import contextlib
import contextvars
import math
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxopt_swarm.backend.compile import is_eager
from jaxopt_swarm.backend.jaxpr.calls import CallCount, count_calls, unused_calls
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.base.pytree import PyTree, Record
from jaxopt_swarm.core.fingerprint.libraries import OURS, library_of
from jaxopt_swarm.core.fingerprint.programs import Traced, Unrepeatable, trace
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.problem.problem import Problem, host_of
from jaxopt_swarm.core.search import mistakes
from jaxopt_swarm.core.search.evaluation import first_state
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Noise, Scores, Task
from jaxopt_swarm.core.task.single import SingleTask, forget_compiled_searches

_MARK, _WHOLE = "jaxopt_swarm.scored at ", " in full"
_USE_STATE_RANDOM = 'Draw from `state.random` instead, as in `state.random.normal("step", shape)`.'

# What each algorithm or schedule traced to the last time, and what each algorithm's step scores.
_LAST_TRACES: dict[Any, Any] = {}
_CALL_COUNTS: dict[Any, CallCount | None] = {}
_MOST_REMEMBERED = 256
_UNDER_WAY = contextvars.ContextVar("under_way", default=False)


class Findings(NamedTuple):
    programs: list[Traced]  # of `start` and `advance`
    before: State  # the shapes of a state before a step
    after: State


class _StandIn(Record, Task):
    """A problem that scores through named calls, so that a trace shows each evaluation."""

    task: SingleTask
    constraints: Array  # one zero if the problem has constraints, else empty

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["task"], name)

    @property
    def box(self) -> Box:
        return self.task.box

    @property
    def sign(self) -> float:
        return self.task.sign

    @property
    def has_equalities(self) -> bool:
        return self.task.has_equalities

    def encode(self, x: Array) -> Array:
        return self.task.encode(x)

    def decode(self, points: Array) -> Array:
        return self.task.decode(points)

    def score(self, points: Array, noise: Noise, live: Array | None, sparse: bool) -> Scores:
        def scored() -> Array:
            return jnp.zeros(len(points))

        scored.__name__ = _MARK + mistakes.authors_line() + _WHOLE * (live is None)
        residuals = jnp.tile(self.constraints, (len(points), 1))
        return Scores(self.decode(points), jax.jit(scored)(), residuals, residuals)


def is_users(algorithm: Any) -> bool:
    """Whether the user wrote the algorithm's class, or replaced one of its methods."""
    methods = (
        method
        for base in type(algorithm).__mro__
        for name, method in vars(base).items()
        if isinstance(method, FunctionType) and not name.startswith("__")
    )
    return library_of(type(algorithm)) != OURS or None in map(library_of, methods)


def inspect(algorithm: Any, problem: Problem) -> Findings | None:
    """Raise for a mistake in the user's code, and have programs compile again if it has changed.

    The result is None for a built-in algorithm, for one that needs the problem's real functions,
    and under `jax.disable_jit`, where the user wants to see numbers and nothing is compiled.
    """
    if is_eager():
        _CALL_COUNTS.pop((jax.tree.structure(algorithm), problem.dim), None)
        return None
    findings = None
    for part in vars(algorithm).values():
        if isinstance(part, Partial):
            _inspect_schedule(part)
        elif hasattr(part, "advance") and isinstance(part, Record):
            findings = inspect(part, problem)
    if not is_users(algorithm) or _UNDER_WAY.get():
        return findings
    token = _UNDER_WAY.set(True)
    try:
        return _inspected(algorithm, problem)
    finally:
        _UNDER_WAY.reset(token)


def _inspect_schedule(schedule: Partial) -> None:
    shapes = jax.tree.map(_shape, schedule)
    fix = "It must depend on its count alone."
    traced = trace("A schedule", lambda call, count: call(count), shapes, np.int32(0), fix=fix)
    _note_traces(shapes, [traced])


def evals_counted(algorithm: Any, dim: int) -> CallCount | None:
    """The most and the least points that a user's step scores; None if it cannot be traced."""
    if _UNDER_WAY.get():
        return None
    key = (jax.tree.structure(algorithm), dim)
    if key not in _CALL_COUNTS:
        # Under `jax.disable_jit`, code that only works on concrete values is no mistake.
        excused = (mistakes.AlgorithmError,) if is_eager() else ()
        with contextlib.suppress(*excused), jax.disable_jit(False):
            inspect(algorithm, Problem(None, 0, 1, dim=dim))
    return _CALL_COUNTS.setdefault(key, None)


def _note_traces(shapes: PyTree, traces: list[Traced]) -> None:
    """Have searches compile again if arguments of these shapes last traced to other programs."""
    if max(len(_LAST_TRACES), len(_CALL_COUNTS)) > _MOST_REMEMBERED:
        # A change could no longer be noticed, so one is assumed.
        _LAST_TRACES.clear()
        _CALL_COUNTS.clear()
        forget_compiled_searches()
    leaves, structure = jax.tree.flatten(shapes)
    key = (structure, *leaves, float_dtype())
    now = [(traced.program, traced.fingerprint()) for traced in traces]
    if _LAST_TRACES.setdefault(key, now) != now:
        _LAST_TRACES[key] = now
        forget_compiled_searches()


def _inspected(algorithm: Any, problem: Problem) -> Findings | None:
    task = SingleTask.scored_elsewhere(problem).replace(edition=0)
    stand_in = _StandIn(
        task=task if host_of(problem) else task.replace(args=problem.args),
        constraints=np.zeros(int(bool(problem.ineq or problem.eq))),  # type: ignore[arg-type]
    )
    shape = (algorithm.population_size(problem.dim), problem.dim)
    states: list[State] = []

    def start(algorithm: Any, problem: Task, points: Array, key: Array, horizon: Array) -> State:
        state = first_state(problem, points, key, horizon, algorithm._fit_handler, None)
        return mistakes.call_hook(algorithm.start, state, problem)

    def advance(algorithm: Any, problem: Task, state: State) -> tuple[Array, State]:
        state = mistakes.call_hook(algorithm.advance, state, problem)
        return state.best_f, state

    def traced(hook: Any, function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
        arguments = (*jax.tree.map(_shape, (algorithm, stand_in)), *arguments)
        try:
            found = trace("it", function, *arguments, fix=_USE_STATE_RANDOM)
        except Unrepeatable as error:
            line = error.line or mistakes.defined_at(hook)
            raise mistakes.AlgorithmError(f"{line}: {error}") from None
        shapes = [_exact_shape(atom.aval) for atom in found.program.jaxpr.outvars]
        states.append(jax.tree.unflatten(found.program.outputs, shapes))
        return found

    try:
        first = (jax.ShapeDtypeStruct(shape, float_dtype()), np.zeros(2, np.uint32), np.int32(1))
        begun = traced(algorithm.start, start, *first)
        before = jax.tree.map(lambda leaf: leaf.update(weak_type=False), states[0])
        stepped = traced(algorithm.advance, advance, before)
    except mistakes.AlgorithmError:
        raise
    except Exception:
        # A real fault shows again in the run. Without a trace to compare, nothing may be reused.
        forget_compiled_searches()
        _CALL_COUNTS.pop((jax.tree.structure(algorithm), problem.dim), None)
        return None

    _note_traces(jax.tree.map(_shape, (algorithm, stand_in)), [begun, stepped])
    jaxpr = stepped.program.jaxpr
    for name in unused_calls(jaxpr, _MARK, output=0)[:1]:
        raise mistakes.AlgorithmError(
            f"{name.removeprefix(_MARK).removesuffix(_WHOLE)}: the state that `evaluate` returns "
            "is dropped, and with it the best point and the count. Write "
            "`state, members = js.evaluate(state, problem, points)`, and return that state."
        )
    counted = _CALL_COUNTS[jax.tree.structure(algorithm), problem.dim] = count_calls(
        jaxpr, _MARK, _WHOLE
    )
    _check_stated_cost(algorithm, problem.dim, counted)
    return Findings([begun, stepped], before, states[1][1])  # type: ignore[index]


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    """The same shape and type for a Python number, a NumPy one and a traced one."""
    kind = jax.typeof(leaf)
    weak = kind.shape == () and jnp.issubdtype(kind.dtype, jnp.floating)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=weak)


def _exact_shape(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _check_stated_cost(algorithm: Any, dim: int, counted: CallCount) -> None:
    hook = type(algorithm).evals_per_step
    if not hook.__qualname__.startswith("Algorithm.") and counted.least > hook(algorithm, dim):
        most = counted.most if math.isfinite(counted.most) else counted.least
        raise mistakes.AlgorithmError(
            f"{mistakes.defined_at(algorithm.advance)}: advance scores at least {counted.least} "
            f"points, but evals_per_step says {hook(algorithm, dim)}. Have it return {most:.0f}."
        )
