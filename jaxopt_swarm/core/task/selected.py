"""One problem of a list, chosen at run time."""

import functools
from abc import abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import as_float, take
from jaxopt_swarm.base.pytree import PyTree, Record
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.task.interface import Noise, Scores, Task
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.core.task.task_list import TaskList

# The name of the `vmap` over a list's problems, when they run batched.
PROBLEM_AXIS = "jaxopt_swarm_problems"


class SelectedTask(Record, Task):
    """The problem `index` of a list that has several groups."""

    tasks: TaskList
    index: Array
    # Every step reads these, so they are looked up only once.
    own_lower: PyTree
    own_box: Box
    own_sign: Array

    @abstractmethod
    def _apply(self, function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
        """`function(task, *operands)` for this problem."""

    @property
    def lower(self) -> PyTree:
        return self.own_lower

    @property
    def upper(self) -> PyTree:
        return self._apply(lambda task: jax.tree.map(as_float, task.upper))

    @property
    def box(self) -> Box:
        return self.own_box

    @property
    def sign(self) -> Array:
        return self.own_sign

    @property
    def has_equalities(self) -> Array | bool:
        flags = np.array([group.task.has_equalities for group in self.tasks.groups])
        return bool(flags.any()) and jnp.asarray(flags[self.tasks.places[:, 0]])[self.index]

    def encode(self, x: Array) -> Array:
        return self._apply(SingleTask.encode, x) if self._any_mapped else x

    def decode(self, points: Array) -> Array:
        return self._apply(SingleTask.decode, points) if self._any_mapped else points

    @property
    def _any_mapped(self) -> bool:
        return any(any(group.task.variables) for group in self.tasks.groups)

    # Every algorithm of a study then shares one trace of all the branches.
    @functools.partial(jax.jit, static_argnums=4)
    def score(self, points: Array, noise: Noise, live: Array | None, sparse: bool) -> Scores:
        def counts(task: SingleTask) -> tuple[int, int]:
            if not (task.ineq or task.eq):
                return 0, 0
            scores = jax.eval_shape(lambda: task.score(points, noise, None, False))
            return scores.excess.shape[1] - scores.h.shape[1], scores.h.shape[1]

        inequalities, equalities = np.max([counts(g.at(0)) for g in self.tasks.groups], axis=0)

        def padded(task: SingleTask, points: Array, noise: Noise, live: Array | None) -> PyTree:
            _, f, residuals, excess, h = task.score(points, noise, live, sparse)
            assert h is not None
            # The zeros go around a problem's own columns, so that all equalities start together.
            before, after = inequalities - (excess.shape[1] - h.shape[1]), equalities - h.shape[1]
            around = ((0, 0), (before, after) if equalities else (0, before))
            h = jnp.pad(h, ((0, 0), (0, after)))
            return f, jnp.pad(residuals, around), jnp.pad(excess, around), h

        return Scores(self.decode(points), *self._apply(padded, points, noise, live))


class SequentialTask(SelectedTask):
    """All the trials that run together share the problem, so a switch runs one branch only."""

    def _apply(self, function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
        group, row = jnp.asarray(self.tasks.places)[self.index]
        branches = [functools.partial(function, g.at(row)) for g in self.tasks.groups]
        return lax.switch(group, branches, *operands)


class BatchedTask(SelectedTask):
    """The whole list runs in one `vmap` over `PROBLEM_AXIS`, and each function scores its rows."""

    def _apply(self, function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
        # Over a `vmap`'s axis this moves nothing: it only shows the batch as an array.
        all_operands = lax.all_gather(operands, PROBLEM_AXIS)
        return _for_all(self.tasks, self.index, function, *all_operands)


def _for_all(
    tasks: TaskList, index: Array, function: Callable[..., PyTree], *operands: PyTree
) -> PyTree:
    """Apply the function to every problem, and return the result for problem `index`."""
    order = np.argsort(np.concatenate([group.problems for group in tasks.groups])).astype(np.int32)
    row = index if (np.diff(order) == 1).all() else jnp.asarray(order)[index]
    return jax.tree.map(
        lambda *parts: take(jnp.concatenate(parts), row),
        *(group.each(function, *operands) for group in tasks.groups),
    )


@jax.jit
def _constants(tasks: TaskList, index: Array) -> tuple[PyTree, Box, Array]:
    """A problem's lower bounds, box and sign. All programs for the list share this trace."""

    def constants(task: SingleTask) -> tuple[PyTree, Box, Array]:
        return jax.tree.map(as_float, task.lower), task.box, as_float(task.sign)

    return _for_all(tasks, index, constants)


def select_task(tasks: TaskList, index: Array, batched: bool) -> Task:
    """The problem at a traced index of the list."""
    if len(tasks.groups) == 1:
        return tasks.groups[0].at(index)
    lower, box, sign = _constants(tasks, index)
    kind = BatchedTask if batched else SequentialTask
    return kind(tasks=tasks, index=index, own_lower=lower, own_box=box, own_sign=sign)
