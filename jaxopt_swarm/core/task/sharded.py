"""Sharing one population's evaluations among devices."""

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_swarm.backend.devices import AXIS
from jaxopt_swarm.base.pytree import PyTree, Record, static
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.task.interface import Noise, Scores, Task
from jaxopt_swarm.core.task.selected import select_task
from jaxopt_swarm.core.task.task_list import TaskList


class Sharded(Record, Task):
    """A problem whose batches are split among devices. The algorithm itself is not split."""

    inner: Task
    mesh: Mesh = static()

    @classmethod
    def of(cls, tasks: TaskList, index: Array, mesh: Mesh) -> "Sharded":
        groups = tuple(
            group.replace(task=group.task.replace(sharded=True)) for group in tasks.groups
        )
        return cls(inner=select_task(tasks.replace(groups=groups), index, batched=False), mesh=mesh)

    @property
    def lower(self) -> PyTree:
        return self.inner.lower

    @property
    def upper(self) -> PyTree:
        return self.inner.upper

    @property
    def box(self) -> Box:
        return self.inner.box

    @property
    def sign(self) -> Array | float:
        return self.inner.sign

    @property
    def has_equalities(self) -> Array | bool:
        return self.inner.has_equalities

    def encode(self, x: Array) -> Array:
        return self.inner.encode(x)

    def decode(self, points: Array) -> Array:
        return self.inner.decode(points)

    def score(self, points: Array, noise: Noise, live: Array | None, sparse: bool) -> Scores:
        def laid_out(tree: PyTree, *axes: str) -> PyTree:
            return lax.with_sharding_constraint(
                tree, NamedSharding(self.mesh, PartitionSpec(*axes))
            )

        # Rows are repeated until they divide evenly among the devices. Masked rows are scored
        # too, since skipping them would only leave some devices idle.
        count = len(points)
        rows = laid_out(points)[np.arange(count + -count % self.mesh.size) % count]
        scores = laid_out(self.inner.score(laid_out(rows, AXIS), noise, None, False), AXIS)
        return jax.tree.map(lambda column: column[:count], laid_out(scores))
