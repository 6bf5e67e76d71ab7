"""The flat, continuous box that algorithms search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.problem import bounds


class Box(NamedTuple):
    """The bounds of the search, as the flat vectors `lower` and `upper`."""

    lower: Array
    upper: Array

    @classmethod
    def between(cls, lower: PyTree, upper: PyTree) -> "Box":
        return cls(bounds.flatten(lower), bounds.flatten(upper))

    @property
    def width(self) -> Array:
        """The length of each coordinate's range."""
        return self.upper - self.lower

    def clip(self, x: Array) -> Array:
        """Move each coordinate that left the box to the nearest bound."""
        # Unlike `jnp.clip`, this passes the whole gradient to a point that lies on a bound.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def at(self, fractions: Array) -> Array:
        """The points that lie these fractions of the way from lower to upper."""
        return self.lower + fractions * self.width

    def redraw_outside(self, x: Array, uniform: Array) -> Array:
        """Put each coordinate that left the box at a uniform place in its range."""
        return jnp.where((x >= self.lower) & (x <= self.upper), x, self.at(uniform))
