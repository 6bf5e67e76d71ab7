"""Deciding which of two algorithms is better on a problem. All ranks and tests rest on this.

Two rules keep the answers in agreement:

- A failed trial has no value to average. So if either algorithm has one, the better is the one
  whose trials beat the other's more often than they lose, which is what the rank-sum test asks.
- An imported figure stands for every value that rounds to it.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxopt_swarm.studies.analysis.costs import costs, quantiles, rounding, trial_ranks

FAILURE_RULE = (
    "If either of two algorithms has a failed trial on a problem, the better one there is the one "
    "whose trials beat the other's more often than they lose to them. Ranks go by these "
    "comparisons of pairs."
)


class Sample(NamedTuple):
    """One algorithm's trials on one problem, best first."""

    standing: np.ndarray  # from `trial_ranks`
    cost: np.ndarray
    rounding: np.ndarray


class Pairs:
    """The trials of a study, ready for comparing algorithms two at a time."""

    def __init__(self, study: xr.Dataset) -> None:
        standing = trial_ranks(study)
        order = np.argsort(standing, axis=2)
        self._standing, self._cost, self._rounding = (
            np.take_along_axis(array, order, 2)
            for array in (standing, costs(study), rounding(study))
        )
        # These are over (algorithm, problem).
        self.counts = np.sum(~np.isnan(self._cost), axis=2)
        self._failed = np.isinf(self._cost).any(axis=2)
        self._rounded = self._rounding.max(axis=2) > 0

    def standings(self, first: int, second: int, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Numbers that order two algorithms' trials on a problem; lower is better."""
        one, two = self._sample(first, column), self._sample(second, column)
        if not (self._rounded[first, column] or self._rounded[second, column]):
            return one.standing, two.standing
        return _tied_to_coarser(one, two), _tied_to_coarser(two, one)

    def _sample(self, row: int, column: int) -> Sample:
        ran = row, column, slice(self.counts[row, column])
        return Sample(self._standing[ran], self._cost[ran], self._rounding[ran])

    def levels(self, by: str) -> tuple[np.ndarray, np.ndarray]:
        """The median or mean cost of the feasible trials, and the most that rounding can move it.

        Both are over (algorithm, problem). The cost is infinite if all failed, and NaN if none ran.
        """
        if by not in ("median", "mean"):
            raise ValueError(f"by must be 'median' or 'mean', got {by!r}.")
        level, unit = (
            _typical(np.where(np.isfinite(self._cost), values, np.nan), by)
            for values in (self._cost, self._rounding)
        )
        return np.where(np.isnan(level) & self._failed, np.inf, level), np.nan_to_num(unit) / 2

    def leads(self, row: int, levels: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        """Whether one algorithm is better than each other one on each problem, and by how much.

        The first array is 1 if it is better, -1 if worse, 0 if equal, and NaN if one has not run.
        """
        gaps = gaps_from(row, levels)
        signs = np.sign(gaps)
        for other, column in np.argwhere((self._failed | self._failed[row]) & ~np.isnan(gaps)):
            own, theirs = self.standings(row, other, column)
            own = np.sort(own)
            wins, wins_or_ties = (own.searchsorted(theirs, s).sum() for s in ("left", "right"))
            signs[other, column] = np.sign(wins + wins_or_ties - own.size * theirs.size)
        return signs, np.abs(gaps)


def gaps_from(row: int, levels: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Each level less that of `row`. A gap that rounding could explain is 0."""
    level, error = levels
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.where(level == level[row], 0, level - level[row])
    return np.where(np.abs(gaps) <= np.maximum(error, error[row]), 0, gaps)


def _typical(values: np.ndarray, by: str) -> np.ndarray:
    median = quantiles(values, [0.5])[0]
    if by == "median":
        return median
    # Sum around the median, so that equal trials have exactly that mean, however many they are.
    count = np.sum(~np.isnan(values), axis=2)
    return median + np.nansum(values - median[..., None], axis=2) / np.maximum(count, 1)


def _tied_to_coarser(sample: Sample, other: Sample) -> np.ndarray:
    """A trial that would round to a coarser figure of `other` takes that figure's standing."""
    figures = other.cost[np.isfinite(other.cost)]
    if not figures.size:
        return sample.standing
    nearest = np.searchsorted(figures[:-1] / 2 + figures[1:] / 2, sample.cost)
    unit = other.rounding[nearest]
    ties = (np.abs(sample.cost - figures[nearest]) <= unit / 2) & (unit > sample.rounding)
    return np.where(ties, other.standing[nearest], sample.standing)
