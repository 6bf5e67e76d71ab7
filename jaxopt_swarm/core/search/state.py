"""The state of one trial, the same for every algorithm."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.base.pytree import PyTree, Record
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.search.constraints import ConstraintHandler, Repair, finite_fitness
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.milestones import Milestones
from jaxopt_swarm.core.search.random import Random
from jaxopt_swarm.core.search.replay_buffer import ReplayBuffer


class State(Record):
    """Everything that one trial carries from step to step. Arrays only.

    Attributes:
        best_x, best_f: the best point ever evaluated, feasible points first, and the raw
            objective there.
        violation, feasible: that point's largest violation, and whether it is feasible.
        evals: evaluations so far, the first population included.
        step: steps so far. Inside `Algorithm.advance` it counts the current step, from 1.
        horizon: the number of steps that schedules span. Under `max_evals`, if steps differ in
            cost, it is an estimate that is corrected before every step.
        key: the trial's key, as two uint32 words.
        population: the current members.
        leader: the best member ever, by the algorithm's own comparison. Papers call it g.
        memory: whatever else the algorithm keeps, such as velocities.
        steering: how members compare under constraints; None without them.
        max_evals: a count that `evaluate` will not pass; None for no limit.
        tape: the scores told so far; set only while ask/tell replays a step.
        milestones: set only under a competition's protocol.
        repair: set only during a step in which `evaluate` repairs points.
    """

    best_x: PyTree
    best_f: Array
    violation: Array
    feasible: Array
    evals: Array
    step: Array
    horizon: Array
    key: Array
    population: Members
    leader: Members
    memory: Any = None
    steering: ConstraintHandler | None = None
    max_evals: Array | None = None
    tape: ReplayBuffer | None = None
    milestones: Milestones | None = None
    repair: Repair | None = None

    @property
    def random(self) -> Random:
        """This step's random numbers."""
        return Random(self.key, self.step)

    @property
    def progress(self) -> Array:
        """t / T: 0 at the start, and 1 from the horizon on."""
        horizon = jnp.maximum(self.horizon, 1)
        # XLA may multiply by a rounded reciprocal, which would miss 1 at the horizon.
        return jnp.where(self.step >= horizon, 1, as_float(self.step) / as_float(horizon))

    def scheduled(self, schedule: Callable[[Array], Any]) -> Array:
        """An optax schedule's value now. Its count is 0 in the first step, and stops at T - 1."""
        return as_float(schedule(jnp.maximum(jnp.minimum(self.step, self.horizon) - 1, 0)))

    def better(self, first: Members, second: Members) -> Array:
        """Where `first` is strictly better than `second`."""
        return sorting.precedes(self._keys(first), self._keys(second))

    def best_of(self, members: Members) -> Members:
        """The best of these members."""
        return members[sorting.argmin(self._keys(members))]

    def ranks(self, members: Members, live: Array | None = None) -> Array:
        """Each member's place, 0 for the best; ties go to the earlier member.

        Given a count `live`, only so many are ranked, and those after them keep their places.
        """
        return sorting.ranks(self._keys(members), live)

    def order(self, members: Members, live: Array | None = None) -> Array:
        """The members' indices from best to worst; `live` is as in `ranks`."""
        return sorting.order(self._keys(members), live)

    def fitness(self, *groups: Members) -> list[Array]:
        """A finite number to minimise for every member of each group.

        It is the cost itself for a feasible member with a finite score. Numbers from one call
        are comparable, and numbers from different calls need not be.
        """
        parts = zip(*map(self._keys, groups), strict=True)
        keys = tuple(jnp.concatenate([jnp.ravel(key) for key in part]) for part in parts)
        edges = np.cumsum([group.cost.size for group in groups])[:-1]
        pieces = jnp.split(finite_fitness(keys), edges)
        return [p.reshape(group.cost.shape) for p, group in zip(pieces, groups, strict=True)]

    def _keys(self, members: Members) -> sorting.Keys:
        if self.steering is None:
            return (members.cost,)
        return self.steering.keys(members, self.progress)
