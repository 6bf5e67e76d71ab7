"""Stepping an algorithm whose scores come from Python, one batch at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.backend.compile import jitted
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.problem.violations import judge
from jaxopt_swarm.core.search.algorithm import Algorithm, initial_state
from jaxopt_swarm.core.search.replay_buffer import TOO_MANY, ReplayBuffer
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.budget import Budget

# The state, the first batch that had no answers, and which of its rows are live.
Replayed = tuple[State, Array, Array]


def _without_buffer(state: State) -> Replayed:
    assert state.tape is not None
    return state.replace(tape=None), state.tape.asked, state.tape.wanted


def _replay_init(
    algorithm: Algorithm, problem: Task, budget: Budget, start: Any, answers: Array, known: Array
) -> Replayed:
    key, starts = start
    buffer = ReplayBuffer.of(answers, known, 0, problem.dim)
    state = initial_state(algorithm, key, problem, budget.horizon, starts, buffer)
    limit = None if budget.max_evals is None else jnp.asarray(budget.max_evals, np.int32)
    return _without_buffer(state.replace(max_evals=limit))


def _replay_step(
    algorithm: Algorithm, problem: Task, budget: Budget, state: State, answers: Array, known: Array
) -> Replayed:
    buffer = ReplayBuffer.of(answers, known, state.evals, problem.dim)
    state = budget.with_horizon(algorithm, state, problem.dim)
    return _without_buffer(algorithm.step(state.replace(tape=buffer), problem))


class Replay:
    """One trial, paused at the batch that it needs scored. It never calls the problem."""

    def __init__(
        self, algorithm: Algorithm, problem: Problem, key: Any, budget: Budget, starts: Any = None
    ) -> None:
        shape = SingleTask.scored_elsewhere(problem)
        self._algorithm, self._shape = jax.device_put((algorithm, shape))
        self.budget, self._start, self._eq_tol = budget, (key, starts), problem.eq_tol
        self._capacity = max(
            algorithm.population_size(problem.dim), algorithm.evals_per_step(problem.dim)
        )
        self.state: State | None = None  # after the last whole step
        self.answers = np.zeros((0, 1), float_dtype())  # those told since then
        self._pending: np.ndarray | None = None

    @property
    def is_spent(self) -> bool:
        return self.state is not None and int(self.state.evals) == self.budget.max_evals

    @property
    def done(self) -> bool:
        """Whether the steps or the evaluations are used up."""
        return self.is_spent or (
            self.state is not None and int(self.state.step) >= int(self.budget.steps)
        )

    def ask(self) -> np.ndarray:
        """The flat legal values of the next batch; none when a step has nothing to score."""
        if self._pending is None:
            self._replay()
        return np.zeros((0, self._shape.dim)) if self._pending is None else self._pending

    def expects(self, constraints: int) -> bool:
        """Whether earlier answers, if there are any, had this many constraints."""
        first = self.state is None and not len(self.answers)
        return first or self.answers.shape[1] == 1 + 2 * constraints

    def tell(self, f: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            rows = np.column_stack([f, *judge(np, g, h, self._eq_tol)]).astype(self.answers.dtype)
        if not self.expects(g.shape[1] + h.shape[1]):
            raise ValueError("The number of constraints must be the same at every point.")
        if len(self.answers) + len(rows) > self._capacity:
            raise ValueError(TOO_MANY)
        self.answers = np.concatenate([self.answers, rows]) if len(self.answers) else rows
        self._replay()

    def resume_from(self, state: State | None, answers: np.ndarray | None = None) -> None:
        self.state, self._pending = state, None
        self.answers = self.answers[:0] if answers is None else answers

    def template(self) -> State:
        """A state's shapes and types."""
        return jax.eval_shape(_replay_init, *self._arguments(self._start))[0]

    def _arguments(self, origin: Any) -> tuple[Any, ...]:
        padded = np.zeros((self._capacity, self.answers.shape[1]), self.answers.dtype)
        padded[: len(self.answers)] = self.answers
        return (
            self._algorithm,
            self._shape,
            self.budget,
            origin,
            padded,
            np.int32(len(self.answers)),
        )

    def _replay(self) -> None:
        if self.state is None:
            state, asked, wanted = jitted(_replay_init, "latency")(*self._arguments(self._start))
        else:
            state, asked, wanted = jitted(_replay_step, "latency")(*self._arguments(self.state))
        rows = np.asarray(wanted)
        if rows.any():
            self._pending = np.asarray(asked)[rows]
        else:
            self.resume_from(state)
