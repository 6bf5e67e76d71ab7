"""Selecting from a population: its leaders, and single coordinates of its members."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.kit import Members, State, take


def update_leaders(state: State, leaders: Members, members: Members) -> Members:
    """The leaders after each member in turn has replaced the first one that it beats.

    This is the rule in the code of the grey wolf and equilibrium optimizers. A member contends for
    the next place only if it is strictly worse than whoever holds this place at its turn. That is
    the old leader or an earlier contender, so no loop over the members is needed.
    """
    index = jnp.arange(len(members.x))
    beaten_by_earlier = (index[:, None] < index) & state.better(members[:, None], members[None])
    contending, holders = jnp.ones(len(index), bool), []
    for place in range(len(leaders.x)):
        leader, challenger = leaders[place], state.best_of(members.keep(contending))
        holders.append(challenger.where(state.better(challenger, leader), leader))
        overtaken = jnp.any(beaten_by_earlier & contending[:, None], axis=0)
        contending &= state.better(leader, members) | overtaken
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *holders)


def take_coordinates(x: Array, rows: Array) -> Array:
    """The array whose entry (i, j) is `x[rows[i, j], j]`."""
    dim = x.shape[1]
    return take(x.ravel(), rows * dim + jnp.arange(dim, dtype=rows.dtype))
