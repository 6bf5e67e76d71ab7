"""The base of every algorithm: `init` and `step` around two hooks."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.backend.compile import is_plain
from jaxopt_swarm.backend.machine import release_programs_if_crowded
from jaxopt_swarm.base.checks import unknown, whole_number
from jaxopt_swarm.base.numerics import as_float, key_words, standard_promotion
from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.host.callback import failures_raised
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, check_precision, read_points
from jaxopt_swarm.core.search.constraints import ConstraintHandler
from jaxopt_swarm.core.search.evaluation import first_state, scorer
from jaxopt_swarm.core.search.inspection import Findings, evals_counted, inspect, is_users
from jaxopt_swarm.core.search.milestones import Milestones
from jaxopt_swarm.core.search.mistakes import AlgorithmError, call_hook, defined_at
from jaxopt_swarm.core.search.options import checked, coefficient, switch
from jaxopt_swarm.core.search.random import Random
from jaxopt_swarm.core.search.recompiling import warn_if_recompiling
from jaxopt_swarm.core.search.repair import with_repair
from jaxopt_swarm.core.search.replay_buffer import ReplayBuffer
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Scores, Task
from jaxopt_swarm.core.task.single import SingleTask, as_task


class Algorithm(Record):
    """A population optimizer. An immutable pytree whose coefficients are leaves.

    A subclass declares its options as annotated class attributes and writes `advance`. It may
    also write `start` and `evals_per_step`.

    Attributes:
        pop_size: the number of members.
        penalty: how members compare under constraints. With None, feasible ones come first. With
            a number, they compare by f + penalty * sum(violation^2), as in Gandomi and Alavi.
            Either way, the best point that is reported puts feasible ones first.
        gradient_repair: whether a point that violates an equality is moved onto the constraints by
            Newton steps, each of which counts as an evaluation. With "differences", no exact
            derivative is used. Nothing is repaired under a `penalty`, or in `AskTell`.
    """

    pop_size: int = static(default=50)
    penalty: float | None = coefficient(default=None, low=0)
    gradient_repair: bool | str = switch(default=True, also=("differences",))

    min_pop_size: ClassVar[int] = 2
    # Whether the published rule has a repair of its own, which then replaces that of `evaluate`.
    _has_own_repair: ClassVar[bool] = False

    def __new__(cls, *positional: Any, **options: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        if positional:
            raise TypeError(f"{cls.__name__} takes keywords only, such as pop_size=50.")
        for name in options.keys() - set(known):
            raise TypeError(unknown(f"{cls.__name__} option", name, known))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        self._set(**{f.name: checked(f, getattr(self, f.name)) for f in dataclasses.fields(self)})
        if self.pop_size is not None:
            name = f"{type(self).__name__}'s pop_size"
            self._set(pop_size=whole_number(name, self.pop_size, self.min_pop_size))

    def init(
        self, key: Any, problem: Problem | Task, *, steps: int | Array, x0: PyTree = None
    ) -> State:
        """Evaluate the first population, drawn uniformly from the box.

        Args:
            key: a JAX key of either style, or an int seed.
            problem: what to optimize.
            steps: the horizon for schedules. Later steps keep their end values.
            x0: one point or several, which take the first places in the population.
        """
        check_pair(self, problem)
        if not is_traced(steps):
            steps = whole_number("steps", steps, 0)
        starts, task = read_starts(self, problem, x0), as_task(problem)
        return _raising_host_errors(initial_state, task, self, key_words(key), task, steps, starts)

    def step(self, state: State, problem: Problem | Task) -> State:
        """Take one step."""
        task = as_task(problem)
        if isinstance(problem, Problem) and isinstance(task, SingleTask):
            warn_if_recompiling(self, problem, task)
        return _raising_host_errors(_step, task, self, state, task)

    def start(self, state: State, problem: Task) -> State:
        """Hook: given the state with its first population, add the algorithm's `memory`."""
        return state

    def advance(self, state: State, problem: Task) -> State:
        """Hook: one step's update rule. Score points with `evaluate` and return the new state."""
        raise NotImplementedError(f"{type(self).__name__} must define advance(state, problem).")

    def population_size(self, dim: int) -> int:
        """The size of the first population in `dim` dimensions."""
        return self.pop_size

    def evals_per_step(self, dim: int) -> int:
        """The most evaluations of one step, repairs apart. A subclass's are counted by tracing."""
        counted = evals_counted(self, dim) if is_users(self) else None
        most = counted.most if counted else 0
        return int(most) if 0 < most < math.inf else self.population_size(dim)

    def steps_for(self, max_evals: int, dim: int) -> int:
        """The number of steps that schedules span under a budget.

        By default it is the most whole steps that the budget can pay for. If steps differ in cost,
        the drivers then correct it as they go. They leave it alone if you override this method.
        """
        stated = type(self).evals_per_step is not Algorithm.evals_per_step
        counted = evals_counted(self, dim) if is_users(self) and not stated else None
        if counted and counted.most == math.inf:
            raise AlgorithmError(
                f"{defined_at(self.advance)}: advance scores points in a loop of unknown length, "
                "so a budget cannot be turned into steps. Write `evals_per_step(self, dim)`."
            )
        return (max_evals - self.population_size(dim)) // max(fewest_evals(self, dim), 1)

    def _min_evals_per_step(self, dim: int) -> int:
        """A built-in algorithm that masks some of its points overrides this."""
        return self.evals_per_step(dim)

    def _fit_handler(
        self, scores: Scores, has_equalities: Array | bool
    ) -> ConstraintHandler | None:
        """How members compare under constraints, given the first population's scores."""
        return ConstraintHandler.fitted(scores, has_equalities, self.penalty)

    def _progress_at(self, share: Array, dim: int) -> Array:
        """The share of the steps that have passed, when this share of the evaluations is spent."""
        return share


def wants_repair(algorithm: Algorithm) -> bool:
    return bool(algorithm.gradient_repair) and algorithm.penalty is None


def may_repair(algorithm: Algorithm, problem: Problem) -> bool:
    """Whether a step may spend evaluations on repairs, beyond its `evals_per_step`."""
    own = algorithm._has_own_repair and problem.ineq is not None
    return wants_repair(algorithm) and (own or problem.eq is not None)


def fewest_evals(algorithm: Algorithm, dim: int) -> int:
    """The evaluations that every step is sure to spend."""
    if not is_users(algorithm):
        return algorithm._min_evals_per_step(dim)
    counted = evals_counted(algorithm, dim)
    return counted.least if counted else 0


@jax.jit
@standard_promotion()
def initial_state(
    algorithm: Algorithm,
    key: Array,
    problem: Task,
    steps: Array,
    starts: Array | None,
    buffer: ReplayBuffer | None = None,
    milestones: Milestones | None = None,
) -> State:
    # This line runs only while a new search is traced, so a repeated call never loses its program.
    release_programs_if_crowded()
    shape = (algorithm.population_size(problem.dim), problem.dim)
    points = problem.box.at(Random(key, jnp.zeros((), np.int32)).uniform("population", shape))
    if starts is not None:
        points = jnp.concatenate([problem.encode(as_float(starts)), points[len(starts) :]])
    horizon = jnp.asarray(steps, np.int32)
    state = first_state(problem, points, key, horizon, algorithm._fit_handler, buffer, milestones)
    # Weakly typed leaves would change type in the first step, and compile it twice.
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)),
        call_hook(algorithm.start, state, problem),
    )


@jax.jit
@standard_promotion()
def _step(algorithm: Algorithm, state: State, problem: Task) -> State:
    state, outer = state.replace(step=state.step + 1), state.repair
    repairs = wants_repair(algorithm) and not algorithm._has_own_repair and state.tape is None
    if repairs and problem.has_equalities is not False:
        # With a whole step in reserve, the drivers can tell which step is the last.
        reserve = 0 if state.max_evals is None else algorithm.evals_per_step(problem.dim)
        exact = algorithm.gradient_repair is True
        state = with_repair(scorer(problem), state, problem, exact, reserve)
    return call_hook(algorithm.advance, state, problem).replace(repair=outer)


def _raising_host_errors(function: Callable[..., State], problem: Task, *arguments: Any) -> State:
    if problem.host is None or is_traced(arguments):
        return function(*arguments)
    with failures_raised([problem.host]):
        return jax.block_until_ready(function(*arguments))


def check_pair(algorithm: Algorithm, problem: Problem | Task) -> Findings | None:
    """Refuse an algorithm and a problem that cannot run as they are. Call it before `as_task`."""
    check_problem(problem)
    # This has JAX's caches notice the off switch before anything is traced.
    is_plain()
    for field in dataclasses.fields(algorithm):
        if "range" in field.metadata and np.ndim(getattr(algorithm, field.name)) > 0:
            raise ValueError(
                f"{field.name} must be one number in a run. To sweep it, use jax.vmap over a "
                "function that builds the algorithm."
            )
    return inspect(algorithm, problem) if isinstance(problem, Problem) else None


def check_problem(problem: Problem | Task) -> None:
    if not isinstance(problem, Problem | Task):
        raise TypeError(
            f"problem must be a Problem, got {problem!r}. "
            "Build one with Problem(fun, lower, upper) or problems.get(name)."
        )
    if isinstance(problem, Problem):
        check_precision(problem)


def read_starts(algorithm: Algorithm, problem: Problem | Task, x0: PyTree) -> Any:
    """`x0` as rows of flat values, or None."""
    if x0 is None:
        return None
    starts, _ = read_points("x0", x0, problem)
    size = algorithm.population_size(problem.dim)
    if len(starts) > size:
        raise ValueError(
            f"x0 holds {len(starts)} points but the population has {size}: raise pop_size."
        )
    if not is_traced((starts, problem.lower, problem.upper)):
        lower, upper = bounds.flatten_known(problem.lower), bounds.flatten_known(problem.upper)
        # An earlier result in float32 may lie a rounding error outside float64 bounds.
        slack = np.finfo(np.float32).eps * np.abs(np.nan_to_num(starts, posinf=0, neginf=0))
        outside = ~((starts >= lower - slack) & (starts <= upper + slack))
        for row, i in np.argwhere(outside)[:1]:
            raise ValueError(
                f"x0 has {starts[row, i]:g} for variable {i}, outside its bounds "
                f"[{lower[i]:g}, {upper[i]:g}]: move it inside."
            )
    return starts
