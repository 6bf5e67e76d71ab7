"""A fit's parameters: their search coordinates, and the names and order that the user gave."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.problem.problem import Problem, variables_of
from jaxopt_swarm.drivers.local.space import SearchSpace


class Parameters(SearchSpace):
    """`given` is the user's `bounds`.

    Attributes:
        free: the flat indices of the parameters that are not fixed.
        log: which of those are searched on a logarithmic scale.
        names: one for each flat parameter.
        order: the flat indices in the order of `given`. JAX flattens a dict in sorted order.
    """

    def __init__(self, problem: Problem, dtype: np.dtype, given: Any) -> None:
        super().__init__(problem, dtype)
        self.problem, self.free, self.log = problem, self._free, problem.log[self._free]
        self.order = np.arange(problem.dim)
        self.names = [f"x[{index}]" for index in self.order]
        if isinstance(given, Mapping):
            places = self.as_given(self.order)
            self.order = np.concatenate([np.ravel(places[name]) for name in given])
            for name in given:
                for within, index in np.ndenumerate(places[name]):
                    self.names[index] = f"{name}{list(within) or ''}"

    def as_given(self, flat: np.ndarray) -> PyTree:
        """Values along the last axis, in the structure of the bounds. One number is Python's."""
        tree = bounds.unflatten(flat, self.problem.lower)
        return jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), tree)

    def values(self, u: np.ndarray) -> np.ndarray:
        """`traced_values` for rows of points, in NumPy."""
        whole = np.tile(self._coordinates.lower, (len(u), 1))
        whole[:, self.free] = u
        return np.clip(self._coordinates.decode(whole), self._least, self._most)

    def traced_values(self, u: Array) -> Array:
        """`decode` for one point in JAX, which leaves it to the caller to stay off the bounds."""
        if self.dim < self.problem.dim:
            moving = dict(zip(self.free.tolist(), u, strict=True))
            fixed = self._coordinates.lower.astype(u.dtype)
            u = jnp.stack([moving.get(index, value) for index, value in enumerate(fixed)])
        limits = Box(jnp.asarray(self._least, u.dtype), jnp.asarray(self._most, u.dtype))
        return variables_of(self.problem).decode(jnp, u, limits)
