"""The unit cube in which the population lives, and its first members."""

import math
from typing import Any

import numpy as np

from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.minimize.conventions import read_bounds

_FEWEST_MEMBERS = 5


class Space:
    """The box, and the map between it and the unit cube.

    The map resolves about 1e-16 of each range everywhere. So a population that closes in on a
    minimum of zero ends with equal values, which is the only way to meet a relative tolerance.
    """

    def __init__(self, bounds: Any, integrality: Any, x0: Any) -> None:
        if np.size(integrality) == 1 and integrality is not None:
            integrality = np.ravel(integrality)[0]
        mask = None if integrality is None else np.asarray(integrality, bool)
        checked = Problem(None, *read_bounds(bounds, x0), integer=mask)
        self.dim, self.integer = checked.dim, checked.integer
        lower, upper = np.asarray(checked.lower), np.asarray(checked.upper)
        self.lower = np.where(self.integer, np.ceil(lower), lower)
        self.upper = np.where(self.integer, np.floor(upper), upper)
        self._any_integer = bool(self.integer.any())
        self._centre = self.lower / 2 + self.upper / 2
        # Each whole number owns an equal share of its range.
        self._width = self.upper - self.lower + self.integer

    def values(self, unit: np.ndarray) -> np.ndarray:
        x = self._centre + (unit - 0.5) * self._width
        if self._any_integer:
            x = np.where(self.integer, np.rint(x) + 0.0, x)
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self._centre) / np.where(self._width > 0, self._width, np.inf) + 0.5

    def first_population(
        self, init: Any, popsize: Any, x0: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """The members, in the cube."""
        if isinstance(init, str):
            varying = max(1, int(np.count_nonzero(self._width)))
            size = max(_FEWEST_MEMBERS, whole_number("popsize", popsize, 0) * varying)
            unit = _sample(init, size, self.dim, rng)
        else:
            x = np.array(init, float)
            if x.ndim != 2 or len(x) < _FEWEST_MEMBERS or x.shape[1] != self.dim:
                raise ValueError(
                    f"init has shape {x.shape}, but a population needs at least {_FEWEST_MEMBERS} "
                    f"rows of {self.dim} values."
                )
            if np.isnan(x).any():
                raise ValueError("init holds NaN: give every member a position.")
            unit = self.unit(x)
        if x0 is not None:
            unit[0] = self.unit(self._read_start(x0))
        return np.clip(unit, 0, 1)

    def _read_start(self, x0: Any) -> np.ndarray:
        given = np.ravel(np.asarray(x0, float))
        if given.size not in (1, self.dim):
            raise ValueError(f"x0 has {given.size} values, but there are {self.dim} variables.")
        start = np.broadcast_to(given, self.dim)
        for i in np.flatnonzero(~(np.abs(self.unit(start) - 0.5) <= 0.5 + 1e-12))[:1]:
            raise ValueError(
                f"x0 has {start[i]:g} for variable {i}, outside its bounds "
                f"[{self.lower[i]:g}, {self.upper[i]:g}]: move it inside."
            )
        return start


def _sample(init: str, size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    design = resolve("init", init, ("latinhypercube", "sobol", "halton", "random"))
    if design == "random":
        return rng.random((size, dim))
    if design == "latinhypercube":
        strata = rng.permuted(np.repeat(np.arange(size)[:, None], dim, axis=1), axis=0)
        return (strata + rng.random((size, dim))) / size
    from scipy.stats import qmc

    seed = int(rng.integers(2**32))
    if design == "sobol":
        return qmc.Sobol(dim, seed=seed).random_base2(math.ceil(math.log2(size)))
    return qmc.Halton(dim, seed=seed).random(size)
