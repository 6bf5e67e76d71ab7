"""The search coordinates of the variables that are not fixed, and the legal values in them."""

import math

import numpy as np

from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, coordinates_of


class SearchSpace:
    """`u` holds a search coordinate for each variable that is not fixed; `x`, all the values.

    Attributes:
        lower, upper, width, dim: the box of `u`.
        discrete: which of its coordinates stand for integers or choices.
        spans_decades: which are continuous and linear, with a range that ends at or near zero.
    """

    def __init__(self, problem: Problem, dtype: np.dtype) -> None:
        self._coordinates = coordinates_of(problem)
        self._least, self._most = map(bounds.flatten_known, (problem.lower, problem.upper))
        self._listed = {index: np.array(values) for index, values in problem.choices.items()}
        self._whole, self._log = problem.integer.copy(), problem.log
        self._whole[list(self._listed)] = False
        self._smooth = ~self._whole & ~np.isin(np.arange(problem.dim), list(self._listed))
        self._free = np.flatnonzero(self._coordinates.upper > self._coordinates.lower)
        self._direct = len(self._free) == problem.dim and (self._smooth & ~self._log).all()
        self.lower = self._coordinates.lower[self._free]
        self.upper = self._coordinates.upper[self._free]
        self.width, self.dim = self.upper - self.lower, len(self._free)
        self.discrete = ~self._smooth[self._free]
        self._linear = (self._smooth & ~self._log)[self._free]
        self._nearest_zero = np.clip(0, self.lower, self.upper)
        one_sign = (self.lower >= 0) | (self.upper <= 0)
        self.spans_decades = self._linear & one_sign & (abs(self._nearest_zero) < self.width / 30)
        self.set_precision(dtype)

    def set_precision(self, dtype: np.dtype) -> None:
        self.dtype, self.eps = dtype, float(np.finfo(dtype).eps)
        width = self._most - self._least
        # The float next to a bound of zero is too close: squared, or added to one, it vanishes.
        least_gap = np.where(self._log, 0, np.minimum(width, 1))
        low, high = (
            np.minimum(self.eps * np.maximum(2 * np.abs(bound), least_gap), width / 4)
            for bound in (self._least, self._most)
        )
        self._inner = (self._least + low * self._smooth, self._most - high * self._smooth)

    def decode(self, u: np.ndarray) -> np.ndarray:
        """The legal values at rows of coordinates, `inside` the bounds."""
        if not self._direct:
            full = np.tile(self._coordinates.lower, (len(u), 1))
            full[:, self._free] = u
            u = self._coordinates.decode(full)
        return self.inside(u)

    def encode(self, x: np.ndarray) -> np.ndarray:
        return x if self._direct else self._coordinates.encode(x)[..., self._free]

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.lower + self.width * generator.random((count, self.dim))

    def sample_decades(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Random points in which the variables that span decades are shrunk towards zero."""
        u, zero = self.sample(generator, count), self._nearest_zero
        decades = 2 * generator.random((count, 1)) ** 2 + generator.random(u.shape)
        return np.where(self.spans_decades, zero + (u - zero) * 10**-decades, u)

    def suits_log_scale(self, u: np.ndarray) -> np.ndarray:
        """Which coordinates of one point span decades, or are tiny beside their range."""
        return (self.spans_decades | self._linear & (np.abs(u) < 1e-3 * self.width)) & (u != 0)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Keep continuous values a rounding error off their bounds, where many functions fail."""
        return self._rounded(np.minimum(np.maximum(x, self._inner[0]), self._inner[1]))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The legal values closest to `x`, which may lie on a bound."""
        snapped = np.where(self._smooth, x, self.decode(self.encode(x)))
        return self._rounded(np.clip(snapped, self._least, self._most))

    def onto_bounds(self, x: np.ndarray) -> np.ndarray:
        """`x`, with each value that has come to rest against a bound put on it."""
        for bound, inner in zip((self._least, self._most), self._inner, strict=True):
            x = np.where(np.abs(x - bound) <= 16 * np.abs(inner - bound), bound, x)
        return x

    def chain_rule(self, jacobian: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Turn derivatives with respect to the values at `x` into those with respect to `u`."""
        return (jacobian * np.where(self._log, x, 1))[:, self._free]

    @property
    def size(self) -> float:
        """How many points there are."""
        return math.prod(self._counts()) if self.discrete.all() else math.inf

    def numbered(self, numbers: np.ndarray) -> np.ndarray:
        """The points of a finite space with these serial numbers."""
        x = np.tile(np.where(self._whole, np.ceil(self._least), self._least), (len(numbers), 1))
        for index, count in enumerate(self._counts()):
            numbers, digit = np.divmod(numbers, count)
            listed = self._listed.get(index)
            x[:, index] = x[:, index] + digit if listed is None else listed[digit]
        return x

    def neighbours(self, x: np.ndarray, index: int) -> np.ndarray:
        """The points that differ from `x` by one value of one variable, if that is discrete."""
        if index in self._listed:
            values = self._listed[index]
            others = [*values[values < x[index]][-1:], *values[values > x[index]][:1]]
        else:
            steps = (x[index] - 1, x[index] + 1) if self._whole[index] else ()
            others = [v for v in steps if self._least[index] <= v <= self._most[index]]
        points = np.tile(x, (len(others), 1))
        points[:, index] = others
        return points

    def _counts(self) -> list[int]:
        """How many values each variable of a finite space has."""
        counts = np.where(self._whole, np.floor(self._most) - np.ceil(self._least) + 1, 1)
        return [len(self._listed.get(index, ())) or int(n) for index, n in enumerate(counts)]

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        """Round to the working precision, but stay within the bounds and on listed values."""
        if self.dtype != np.float64:
            x = np.clip(x.astype(self.dtype).astype(float), self._least, self._most)
        for index, values in self._listed.items():
            x[:, index] = values[np.abs(x[:, index, None] - values).argmin(axis=1)]
        return x
