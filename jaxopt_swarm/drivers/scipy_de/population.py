"""The members: where they start, and one generation of selection."""

import math
import numbers
from typing import Any

import numpy as np

from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.conventions import Constraints
from jaxopt_swarm.core.problem.variables import Coordinates
from jaxopt_swarm.drivers.scipy_de.breeding import Breeder

_FEWEST_MEMBERS = 5


def first_population(
    space: Coordinates, init: Any, popsize: Any, x0: Any, rng: np.random.Generator
) -> np.ndarray:
    """The members, in the unit cube."""
    dim = len(space.lower)
    if isinstance(init, str):
        if not (isinstance(np.asarray(popsize).item(), numbers.Real) and math.isfinite(popsize)):
            raise TypeError(f"popsize must be a number, got {popsize!r}.")
        varying = max(1, int(np.count_nonzero(space.upper > space.lower)))
        unit = _sample(init, max(_FEWEST_MEMBERS, int(popsize * varying)), dim, rng)
    else:
        x = np.array(init, float)
        if x.ndim != 2 or len(x) < _FEWEST_MEMBERS or x.shape[1] != dim:
            raise ValueError(
                f"init has shape {x.shape}, but a population needs at least {_FEWEST_MEMBERS} "
                f"rows of {dim} values."
            )
        if np.isnan(x).any():
            raise ValueError("init holds NaN: give every member a position.")
        unit = space.to_unit(x)
    if x0 is not None:
        start = np.ravel(np.asarray(x0, float))
        if start.size not in (1, dim):
            raise ValueError(f"x0 has {start.size} values, but there are {dim} variables.")
        unit[0] = space.to_unit(start := np.resize(start, dim))
        for i in np.flatnonzero(~(np.abs(unit[0] - 0.5) <= 0.5 + 1e-12))[:1]:
            raise ValueError(
                f"x0 has {start[i]:g} for variable {i}, outside its bounds: move it inside."
            )
    return np.clip(unit, 0, 1)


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


class Population:
    """The best member is always first. An infeasible one is not scored.

    A member's energy is its objective value, or infinity if it is infeasible or its value is NaN.

    A trial replaces its member by Lampinen's rule: if it is feasible and its energy no higher, or
    if it is infeasible but breaks no constraint by more than the member does.
    """

    def __init__(
        self,
        unit: np.ndarray,
        x: np.ndarray,
        objective: CompilableFunction,
        constraints: Constraints,
    ) -> None:
        self.unit, self.x, self._objective, self._constraints = unit, x, objective, constraints
        self.on_equalities = False  # whether polishing has left only a rounding error in `excess`
        self.energies, self.excess = self._unscored(x)
        self._score(x, self.energies, self.excess)
        self._move_to_front(self._best())

    @property
    def best_is_feasible(self) -> bool:
        return self.on_equalities or not self.excess[0].any()

    def evolve_together(self, breeder: Breeder) -> None:
        """A generation whose trials all come from the population as it was."""
        breeder.begin(self.unit, self.x)
        unit, x = breeder.all_trials()
        energies, excess = self._unscored(x)
        try:
            self._score(x, energies, excess)
        finally:
            # The trials that were scored count even if StopIteration cuts the batch short.
            wins = (energies <= self.energies) & np.all(excess <= self.excess, axis=1)
            self.unit[wins], self.x[wins] = unit[wins], x[wins]
            self.energies[wins], self.excess[wins] = energies[wins], excess[wins]
            self._move_to_front(self._best())

    def evolve_in_turn(self, breeder: Breeder) -> None:
        """A generation in which each trial sees the outcome of those before it."""
        breeder.begin(self.unit, self.x)
        constraints, energies, score = self._constraints, self.energies, self._objective.scalar
        constrained = bool(constraints)
        for member in range(len(energies)):
            unit, x = breeder.trial(member)
            if not constrained or constraints.hold(values := constraints.at(x)):
                energy = score(x)
                energy = math.inf if energy != energy else energy
                if energy > energies[member]:
                    continue
                if constrained:
                    self.excess[member] = 0.0
            else:
                if energies[member] < math.inf:
                    continue
                energy, excess = math.inf, constraints.excess(values)
                if (excess > self.excess[member]).any():
                    continue
                self.excess[member] = excess
            self.unit[member], self.x[member], energies[member] = unit, x, energy
            breeder.replaced(member)
            if energy < energies[0] or (energies[0] == math.inf and self._is_nearer(member)):
                self._move_to_front(member)
                breeder.replaced(0)

    def spread(self) -> tuple[float, float]:
        """The energies' standard deviation and the size of their mean."""
        if not np.isfinite(self.energies).all():
            return math.inf, 0.0
        with np.errstate(all="ignore"):
            # They are measured from the best, so that equal energies have a deviation of 0.
            gaps = self.energies - self.energies[0]
            mean = gaps.sum() / len(gaps)
            gaps -= mean
            return math.sqrt(gaps @ gaps / len(gaps)), float(abs(self.energies[0] + mean))

    def _unscored(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(x), np.inf), self._constraints.excess(self._constraints.table(x))

    def _score(self, x: np.ndarray, energies: np.ndarray, excess: np.ndarray) -> None:
        feasible = np.flatnonzero(~excess.any(axis=1))
        if len(feasible):
            for member, energy in zip(feasible, self._objective.scalars(x[feasible]), strict=True):
                energies[member] = math.inf if energy != energy else energy

    def _best(self) -> int:
        lowest = self.energies.argmin()
        return int(lowest if self.energies[lowest] < np.inf else self.excess.sum(axis=1).argmin())

    def _is_nearer(self, member: int) -> bool:
        return bool(self.excess[member].sum() < self.excess[0].sum())

    def _move_to_front(self, member: int) -> None:
        if member:
            for array in (self.unit, self.x, self.energies, self.excess):
                first = array[0].copy()
                array[0], array[member] = array[member], first
