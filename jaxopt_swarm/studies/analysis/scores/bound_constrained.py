"""The scores of the competitions on the suites of 2017 and 2022. Higher is better."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from jaxopt_swarm.studies.analysis.costs import costs, labels, rank_pairs
from jaxopt_swarm.studies.protocols import FLOOR, PROTOCOLS
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}


def errors_and_ranks(study: xr.Dataset) -> pd.Series:
    """2017: up to 50 points for the sum of the mean errors, and 50 for the sum of their ranks."""
    errors, sums = (
        costs(study) - study["f_opt"].values[:, None],
        np.zeros((2, len(study.algorithm))),
    )
    for trials in _problems(study):
        means = errors[trials].mean(axis=1)
        sums += _WEIGHTS[int(study["dim"][trials[1]])] * np.stack([means, stats.rankdata(means)])
    least = sums.min(axis=1, keepdims=True)
    shares = np.divide(least, sums, np.ones_like(sums), where=sums > least)
    return pd.Series(50 * shares.sum(axis=0), labels(study, "algorithm"))


def wins(study: xr.Dataset) -> pd.Series:
    """2022: trials that reach 1e-8 rank by their evaluations, and the others by their errors."""
    times = np.where(at_target(study), study.evals_to_target.values, 0)
    return _summed(study, _wins, np.where(times > 0, -np.inf, costs(study)), times)


def at_target(study: xr.Dataset) -> np.ndarray:
    """Which trials ended at an error of 1e-8 or less. Entries often record just that number."""
    return costs(study) - study["f_opt"].values[:, None] < 1.001 * FLOOR


def wins_at_mean_target(study: xr.Dataset) -> pd.Series:
    """2024 and 2025: likewise, but the target is the mean of all the trials' final errors."""

    def points(curves: np.ndarray) -> np.ndarray:
        final = curves[..., -1]
        finite = final[np.isfinite(final)]
        # Rounding could put the mean of equal errors below them all.
        target = max(finite.mean(), finite.min()) if finite.size else 0
        # In the organisers' code, a trial that gets there only at the end ranks by its error.
        reached = curves[..., :-1] <= target
        early = reached.any(axis=2)
        return _wins(np.where(early, -np.inf, final), np.where(early, reached.argmax(axis=2), 0))

    return _summed(study, points, study.checkpoint_error.values)


def accuracy_and_speed(study: xr.Dataset) -> pd.Series:
    """2026: of two trials, the faster is the first to reach the higher of their final errors."""

    def points(first: np.ndarray, later: np.ndarray) -> np.ndarray:
        curves = np.minimum.accumulate(np.dstack([first, later]), axis=2).reshape(first.size, -1)
        final = curves[:, -1]
        times = np.array([np.searchsorted(-c, -np.maximum(c[-1], final)) for c in curves])
        faster = (np.sign(times.T - times).sum(axis=1) + len(curves) - 1) / 2
        return (faster + len(curves) - stats.rankdata(final)).reshape(first.shape).sum(axis=1)

    return _summed(study, points, study.first_error.values, study.checkpoint_error.values)


def _wins(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row, how many trials of other rows its own beat, by two keys. A tie is a half."""
    ranks, count = rank_pairs(first.ravel(), second.ravel()).reshape(first.shape), first.shape[1]
    return (ranks.size - ranks).sum(axis=1) - count * (count - 1) / 2


def _summed(study: xr.Dataset, points: Callable[..., np.ndarray], *arrays: np.ndarray) -> pd.Series:
    each = [points(*(array[trials] for array in arrays)) for trials in _problems(study)]
    return pd.Series(np.sum(each, axis=0), labels(study, "algorithm"))


def _problems(study: xr.Dataset) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """For each problem, the index of equally many trials of every algorithm, if it has any."""
    runs, ran = PROTOCOLS[study.attrs["protocol"]].runs, study.status.values != NOT_RUN
    for column in range(ran.shape[1]):
        if count := min(ran[:, column].sum(axis=1).min(), runs):
            trials = np.argsort(~ran[:, column], axis=1, kind="stable")[:, :count]
            yield np.arange(len(ran))[:, None], column, trials
