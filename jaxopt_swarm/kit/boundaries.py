"""Rules for a coordinate that has left the box. `Box` itself has `clip` and `redraw_outside`."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.core.problem.box import Box


def reflect(box: Box, x: Array) -> Array:
    """Mirror each coordinate at the bounds, as often as it takes to bring it into the box."""
    return _if_outside(box, x, box.upper - jnp.abs(_beyond_lower(box, x, 2) - box.width))


def wrap(box: Box, x: Array) -> Array:
    """Let a coordinate that leaves the box enter again at the opposite bound, as an angle does."""
    return _if_outside(box, x, box.lower + _beyond_lower(box, x, 1))


def halfway_to_bound(box: Box, x: Array, parent: Array) -> Array:
    """Put a coordinate that left the box midway between its parent's and the bound it crossed."""
    nearest = box.clip(x)
    return jnp.where(nearest == x, x, (nearest + parent) / 2)


def _beyond_lower(box: Box, x: Array, widths: int) -> Array:
    return jnp.mod(x - box.lower, jnp.where(box.width > 0, widths * box.width, 1))


def _if_outside(box: Box, x: Array, moved: Array) -> Array:
    return jnp.where((x >= box.lower) & (x <= box.upper), x, box.clip(moved))
