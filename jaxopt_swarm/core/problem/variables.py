"""Integer, choice and logarithmic variables, and their map to the box that algorithms search.

An integer variable is searched on [lowest - 1/2, highest + 1/2] and a choice variable on the same
kind of range over the positions of its sorted values, so every legal value owns an equal share.
A logarithmic variable is searched on the natural logarithm of its range.

`xp` is `numpy` or `jax.numpy`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.box import Box


class Variables(NamedTuple):
    """The flat indices of the integer, choice and logarithmic variables. It is hashable."""

    integers: tuple[int, ...] = ()
    choices: tuple[tuple[int, tuple[float, ...]], ...] = ()
    logs: tuple[int, ...] = ()

    def search_box(self, xp: Any, limits: Box) -> Box:
        lower, upper = self._ranges(xp, limits)
        for index, values in self.choices:
            here = _like((index,), lower)
            lower, upper = xp.where(here, -0.5, lower), xp.where(here, len(values) - 0.5, upper)
        return Box(self._logarithms(xp, lower), self._logarithms(xp, upper))

    def decode(self, xp: Any, points: Any, limits: Box) -> Any:
        """The legal values that search points stand for."""
        if self.logs:
            points = self._exponentials(xp, points, self._ranges(xp, limits))
        if self.integers:
            legal = xp.clip(xp.round(points), xp.ceil(limits.lower), xp.floor(limits.upper))
            points = xp.where(_like(self.integers, points), legal + 0, points)
        for index, values in self.choices:
            points = _set_choice(xp, points, index, values, points[..., index])
        return points

    def encode(self, xp: Any, x: Any) -> Any:
        """The search points of the legal values nearest to `x`."""
        for index, values in self.choices:
            position = _nearest(xp, values, x[..., index])
            x = xp.where(_like((index,), x), position[..., None], x)
        return self._logarithms(xp, x)

    def snap(self, x: Array) -> Array:
        """The nearest legal values, inside the bounds or not. NaN stays NaN."""
        legal = jnp.where(_like(self.integers, x), jnp.round(x), x)
        for index, values in self.choices:
            legal = _set_choice(jnp, legal, index, values, _nearest(jnp, values, x[..., index]))
        return jnp.where(jnp.isnan(x), x, legal)

    def _ranges(self, xp: Any, limits: Box) -> Box:
        if not self.integers:
            return limits
        whole = _like(self.integers, limits.lower)
        return Box(
            xp.where(whole, xp.ceil(limits.lower) - 0.5, limits.lower),
            xp.where(whole, xp.floor(limits.upper) + 0.5, limits.upper),
        )

    def _logarithms(self, xp: Any, x: Any) -> Any:
        if not self.logs:
            return x
        # Traced bounds cannot be checked for being positive, and must still give no NaN.
        here, tiny = _like(self.logs, x), np.finfo(x.dtype).tiny
        return xp.where(here, xp.log(xp.where(here & (x >= tiny), x, tiny)), x)

    def _exponentials(self, xp: Any, points: Any, ranges: Box) -> Any:
        """Undo the logarithms. Measuring from the nearer bound makes each bound exact."""
        here = _like(self.logs, points)
        lower, upper, low, high = (
            xp.broadcast_to(end, points.shape)
            for end in (*ranges, *(self._logarithms(xp, end) for end in ranges))
        )
        is_high = points - low > high - points
        distance = xp.where(here, points - xp.where(is_high, high, low), 0)
        x = xp.where(is_high, upper, lower) * xp.exp(distance)
        return xp.where(here, xp.where(x < lower, lower, xp.where(x > upper, upper, x)), points)


class Coordinates:
    """The search's box and its map to legal values, in NumPy and float64."""

    def __init__(self, variables: Variables, lower: Any, upper: Any) -> None:
        self._variables, self._limits = variables, Box(lower, upper)
        self.lower, self.upper = map(np.asarray, variables.search_box(np, self._limits))
        self._centre, self._width = self.lower / 2 + self.upper / 2, self.upper - self.lower

    def encode(self, x: Any) -> np.ndarray:
        return self._variables.encode(np, np.array(x, float))

    def decode(self, points: Any) -> np.ndarray:
        inside = np.minimum(np.maximum(points, self.lower), self.upper)
        return self._variables.decode(np, inside, self._limits)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The legal values at points of the unit cube.

        This resolves about 1e-16 of each range everywhere. So a population that closes in on a
        minimum of zero ends with equal values, which is the only way to meet a relative tolerance.
        """
        return self.decode(self._centre + (unit - 0.5) * self._width)

    def to_unit(self, x: Any) -> np.ndarray:
        width = np.where(self._width > 0, self._width, np.inf)
        return (self.encode(x) - self._centre) / width + 0.5


@functools.lru_cache
def _mask(indices: tuple[int, ...], dim: int) -> np.ndarray:
    return np.isin(np.arange(dim), indices)


def mask_of(indices: tuple[int, ...], dim: int) -> np.ndarray:
    return _mask(indices, dim).copy()


def _like(indices: tuple[int, ...], points: Any) -> np.ndarray:
    return np.broadcast_to(_mask(indices, points.shape[-1]), points.shape)


def _nearest(xp: Any, values: tuple[float, ...], column: Any) -> Any:
    midpoints = xp.asarray((np.array(values[1:]) + np.array(values[:-1])) / 2, column.dtype)
    return xp.searchsorted(midpoints, column).astype(column.dtype)


def _set_choice(xp: Any, points: Any, index: int, values: tuple[float, ...], position: Any) -> Any:
    place = xp.clip(xp.round(position), 0, len(values) - 1).astype(np.int32)
    chosen = xp.asarray(np.array(values), points.dtype)[place]
    return xp.where(_like((index,), points), chosen[..., None], points)
