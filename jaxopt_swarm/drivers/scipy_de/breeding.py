"""Making trial points: mutation, crossover, and a fresh draw for what leaves the cube."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.core.problem.variables import Coordinates

# How many other members each mutation reads, and its rule, given the population p (the best
# first), the scale factor f, the member i, and the others r.
_MUTATIONS: dict[str, tuple[int, Callable[..., np.ndarray]]] = {
    "best1": (2, lambda p, f, i, r: p[0] + f * (p[r[0]] - p[r[1]])),
    "best2": (4, lambda p, f, i, r: p[0] + f * (p[r[0]] - p[r[1]] + p[r[2]] - p[r[3]])),
    "rand1": (3, lambda p, f, i, r: p[r[0]] + f * (p[r[1]] - p[r[2]])),
    "rand2": (5, lambda p, f, i, r: p[r[0]] + f * (p[r[1]] - p[r[2]] + p[r[3]] - p[r[4]])),
    "randtobest1": (3, lambda p, f, i, r: p[r[0]] + f * (p[0] - p[r[0]] + p[r[1]] - p[r[2]])),
    "currenttobest1": (2, lambda p, f, i, r: p[i] + f * (p[0] - p[i] + p[r[0]] - p[r[1]])),
}
STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]


def read_strategy(
    strategy: Any, mutation: Any, recombination: float, space: Coordinates, size: int, rng: Any
) -> "Breeder":
    F_range = np.ravel(np.asarray(mutation, float))
    if not F_range.size or not np.all((F_range >= 0) & (F_range < 2)):
        raise ValueError(
            f"mutation must be a number in [0, 2), or a (min, max) pair of them; got {mutation!r}."
        )
    if callable(strategy):
        return _CustomStrategy(strategy, space, rng)
    name = resolve("strategy", strategy, STRATEGIES)
    needed = _MUTATIONS[name[:-3]][0] + 1
    if size < needed:
        raise ValueError(f"{name} needs {needed} members, but there are {size}: raise popsize.")
    return _NamedStrategy(
        name, (F_range[:2].min(), F_range[:2].max()), float(recombination), space, rng
    )


class _NamedStrategy:
    """A generation's random numbers are drawn together, and its trials built together.

    A trial is built again if a member that it reads has changed before its turn. That gives
    just what building each in its turn would, in far fewer calls to NumPy.
    """

    def __init__(
        self, name: str, F_range: tuple[float, float], CR: float, space: Coordinates, rng: Any
    ) -> None:
        self._count, self._mutant = _MUTATIONS[name[:-3]]
        self._binomial, self._reads_best = name.endswith("bin"), "best" in name
        self._F_range, self._CR, self._space, self._rng = F_range, CR, space, rng

    def begin(self, unit: np.ndarray, x: np.ndarray) -> None:
        """Start a generation of the population, whose arrays then change in place."""
        self._unit = unit
        self._F = self._rng.uniform(*self._F_range)
        self._others = distinct_others(self._rng, len(unit), self._count)
        self._others_of = self._others.T.tolist()
        self._crossed = crossover(self._rng, unit.shape, self._CR, self._binomial)
        self._redrawn = self._rng.random(unit.shape)
        self._trials, self._values = self._build(slice(None), self._others)
        self._changed: set[int] = set()

    def all_trials(self) -> tuple[np.ndarray, np.ndarray]:
        """Every member's trial, in the cube and as values."""
        return self._trials, self._values

    def trial(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """One member's trial, from the population as it is now."""
        if self._reads_best and 0 in self._changed:
            rest = slice(member, None)
            self._trials[rest], self._values[rest] = self._build(rest, self._others[:, rest])
            self._changed.clear()
        elif not self._changed.isdisjoint(self._others_of[member]):
            return self._build(member, self._others_of[member])
        return self._trials[member], self._values[member]

    def replaced(self, member: int) -> None:
        self._changed.add(member)

    def _build(self, members: int | slice, others: Any) -> tuple[np.ndarray, np.ndarray]:
        mutant = self._mutant(self._unit, self._F, members, others)
        np.copyto(mutant, self._redrawn[members], where=np.abs(mutant - 0.5) > 0.5)
        trial = np.where(self._crossed[members], mutant, self._unit[members])
        return trial, self._space.from_unit(trial)


def distinct_others(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Column i holds `count` different members, none of them i."""
    chosen = np.empty((count + 1, size), np.intp)
    chosen[0] = np.arange(size)
    draws = (rng.random((count, size)) * (size - 1 - np.arange(count))[:, None]).astype(np.intp)
    for row, draw in enumerate(draws, 1):
        # A draw indexes the members that are left, so it steps over each one already taken.
        for taken in np.sort(chosen[:row], axis=0):
            draw += draw >= taken
        chosen[row] = draw
    return chosen[1:]


def crossover(
    rng: np.random.Generator, shape: tuple[int, ...], CR: float, binomial: bool
) -> np.ndarray:
    """Which coordinates come from the mutant: always one, then scattered or in a run from it."""
    size, dim = shape
    taken, first = rng.random(shape) < CR, rng.integers(dim, size=(size, 1))
    if binomial:
        return taken | (np.arange(dim) == first)
    more = np.logical_and.accumulate(taken[:, 1:], axis=1).sum(axis=1, keepdims=True)
    return (np.arange(dim) - first) % dim <= more


class _CustomStrategy:
    """The user's `strategy(candidate, population, rng=)`."""

    def __init__(self, strategy: Callable[..., Any], space: Coordinates, rng: Any) -> None:
        self._strategy, self._space, self._rng = strategy, space, rng

    def begin(self, unit: np.ndarray, x: np.ndarray) -> None:
        self._x = x

    def all_trials(self) -> tuple[np.ndarray, np.ndarray]:
        population = self._x.copy()
        return self._inside(np.array([self._ask(i, population) for i in range(len(population))]))

    def trial(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        return self._inside(self._ask(member, self._x.copy()))

    def replaced(self, member: int) -> None:
        pass

    def _ask(self, member: int, population: np.ndarray) -> np.ndarray:
        trial = np.array(self._strategy(member, population, rng=self._rng), float)
        if trial.shape != population.shape[1:]:
            raise RuntimeError(
                f"strategy(candidate, population, rng) must return one point, of shape "
                f"{population.shape[1:]}, but it returned shape {trial.shape}."
            )
        return trial

    def _inside(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = self._space.to_unit(x)
        outside = ~(np.abs(unit - 0.5) <= 0.5)
        if outside.any():
            unit[outside] = self._rng.random(np.count_nonzero(outside))
        return unit, self._space.from_unit(unit)


Breeder = _NamedStrategy | _CustomStrategy
