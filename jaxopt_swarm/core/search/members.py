"""Evaluated points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.base.numerics import take
from jaxopt_swarm.base.pytree import Record


class Members(Record):
    """Points of the search box with their scores: a batch, or one point when indexed.

    Compare members through the state (`better`, `order`, `fitness`), which knows the constraints.

    Attributes:
        x: the points.
        cost: the objective, negated when maximising; +inf where it was not finite.
        violation: the scaled total of the violations; None when the problem has no constraints.
    """

    x: Array
    cost: Array
    violation: Array | None
    excess: Array | None = None  # each constraint's violation; kept only under `MeanViolation`

    def __getitem__(self, index: Any) -> "Members":
        if isinstance(index, Array) and jnp.issubdtype(index.dtype, jnp.integer):
            return jax.tree.map(lambda leaf: take(leaf, index), self)
        return jax.tree.map(lambda leaf: leaf[index], self)

    def where(self, condition: Array, other: "Members") -> "Members":
        """These members where `condition` holds, and the others elsewhere."""

        def choose(mine: Array, theirs: Array) -> Array:
            trailing = (1,) * (mine.ndim - condition.ndim)
            return jnp.where(condition.reshape(condition.shape + trailing), mine, theirs)

        return jax.tree.map(choose, self, other)

    def keep(self, live: Array) -> "Members":
        """These members, with those that are not `live` made to rank last."""
        cost, violation = jax.tree.map(
            lambda score: jnp.where(live, score, jnp.inf), (self.cost, self.violation)
        )
        return self.replace(cost=cost, violation=violation)

    def join(self, *others: "Members") -> "Members":
        """One batch that holds these members and then the others."""
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, *others)
