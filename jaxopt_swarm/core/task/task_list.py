"""A list of problems, held so that an algorithm compiles once for them all."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.task.single import SingleTask

# An array of at least this many elements is held only once if all the problems share it.
_DATA_SIZE = 4096


class Specializable(ABC):
    """A built-in objective whose arguments choose among its branches."""

    @abstractmethod
    def specialized(self, calls: Sequence[tuple[Any, ...]]) -> Callable[..., Any]:
        """The objective with only the branches that the arguments of these calls reach."""


def specialized(tasks: Sequence[SingleTask]) -> list[SingleTask]:
    """The tasks, without the branches that none of them reaches. They still share programs."""
    sharing: dict[Specializable, list[int]] = {}
    for index, task in enumerate(tasks):
        if isinstance(task.fun, Partial) and isinstance(task.fun.func, Specializable):
            sharing.setdefault(task.fun.func, []).append(index)
    found = list(tasks)
    for function, indices in sharing.items():
        if not is_traced(calls := [tasks[index].args for index in indices]):
            fun = Partial(function.specialized(calls))
            for index in indices:
                found[index] = tasks[index].replace(fun=fun)
    return found


class TaskGroup(Record):
    """Problems that run one program, and differ only in their leaves."""

    task: SingleTask  # a leaf that differs has a new first axis
    stacked: tuple[bool, ...] = static()  # for each leaf, whether it has that axis
    problems: tuple[int, ...] = static()  # their indices in the list

    @classmethod
    def of(cls, tasks: dict[int, SingleTask]) -> "TaskGroup":
        structure = jax.tree.structure(next(iter(tasks.values())))
        columns = list(zip(*map(jax.tree.leaves, tasks.values()), strict=True))
        stacked = tuple(not all(_same_data(leaf, c[0]) for leaf in c[1:]) for c in columns)
        leaves = [stack(*c) if flag else c[0] for c, flag in zip(columns, stacked, strict=True)]
        task = jax.tree.unflatten(structure, leaves)
        return cls(task=task, stacked=stacked, problems=tuple(tasks))

    def at(self, row: Array | int) -> SingleTask:
        """One of the problems. A row beyond the last gives the last."""

        def chosen(leaf: Any) -> Any:
            if isinstance(row, int):
                return leaf[row]
            return lax.dynamic_index_in_dim(leaf, row, keepdims=False)

        leaves, structure = jax.tree.flatten(self.task)
        pairs = zip(leaves, self.stacked, strict=True)
        return jax.tree.unflatten(structure, [chosen(a) if flag else a for a, flag in pairs])

    def each(self, function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
        """`function(task, *operands)` for each problem, given operands for the whole list."""
        first, count = self.problems[0], len(self.problems)
        adjacent = self.problems[-1] == first + count - 1
        rows = slice(first, first + count) if adjacent else np.array(self.problems)
        leaves, structure = jax.tree.flatten(self.task)
        return jax.vmap(
            lambda leaves, operands: function(jax.tree.unflatten(structure, leaves), *operands),
            ([0 if flag else None for flag in self.stacked], 0),
            axis_size=count,
        )(leaves, jax.tree.map(lambda operand: operand[rows], operands))


class TaskList(Record):
    """Problems of one shape."""

    groups: tuple[TaskGroup, ...]
    dim: int = static()

    @classmethod
    def of(cls, tasks: Sequence[SingleTask]) -> "TaskList":
        groups: dict[Any, dict[int, SingleTask]] = {}
        for index, task in enumerate(specialized(tasks)):
            if signature(task.lower, np.shape) != signature(tasks[0].lower, np.shape):
                raise ValueError(
                    f"The problems in a list must have one dimension and structure, but problem 0 "
                    f"has shape {jax.tree.map(np.shape, tasks[0].lower)} and problem {index} "
                    f"has {jax.tree.map(np.shape, task.lower)}. Run them in separate calls."
                )
            groups.setdefault(signature(task) if tasks[1:] else None, {})[index] = task
        return cls(groups=tuple(map(TaskGroup.of, groups.values())), dim=tasks[0].dim)

    def __len__(self) -> int:
        return sum(len(group.problems) for group in self.groups)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """For each problem, its group and its row there."""
        places = np.zeros((len(self), 2), np.int32)
        for number, group in enumerate(self.groups):
            places[list(group.problems)] = [(number, row) for row in range(len(group.problems))]
        return places

    def repeated(self, times: int) -> "TaskList":
        """The list with each problem repeated `times` times in a row."""
        return TaskList.of(
            [self.groups[k].at(int(row)) for k, row in self.places for _ in range(times)]
        )


def signature(tree: PyTree, describe: Callable[[Any], Any] = jax.typeof) -> Any:
    """Equal for trees that one compiled program can take."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(describe, leaves))


def _same_data(first: Any, second: Any) -> bool:
    # Small leaves count as different, or a chance equality would cause a recompilation.
    if np.size(first) < _DATA_SIZE:
        return False
    on_host = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return first is second or (on_host and first.tobytes() == second.tobytes())


def stack(*leaves: Any) -> Any:
    on_host = not is_traced(leaves) and not any(isinstance(leaf, Array) for leaf in leaves)
    return (np if on_host else jnp).stack(leaves)
