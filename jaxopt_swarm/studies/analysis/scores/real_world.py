"""The score of the CEC 2020 competition on real-world problems, among its eight entries."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.problems.real_world import build as real_world
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.analysis.costs import labels
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

# `_statistics` of the eight entries' runs, from the organisers' ranking archive.
_ENTRIES = Path(__file__).with_name("entries.csv")
_SHARES = {"best": 0.5, "mean": 0.3, "median": 0.2}


def score(study: xr.Dataset) -> pd.Series:
    """The weighted mean of the places of the best, mean and median trials, from 0 to 1."""
    ours = _statistics(study)
    # Some entries differ in the last digit only, which older versions of pandas may misread.
    exactly = dict.fromkeys(ours.columns, float)
    theirs = pd.read_csv(_ENTRIES, comment="#", index_col=[0, 1], converters=exactly)
    theirs = theirs[theirs.index.isin(ours.index.unique("problem"), "problem")]
    field = pd.concat({"ours": ours, "theirs": theirs}).unstack("problem")

    numbers = field["best_f"].columns
    weights = np.array([1 + protocols.size_class(real_world.DIMS[n - 1]) for n in numbers])
    places = sum(
        share * _places(field[f"{name}_f"], field[f"{name}_violation"])
        for name, share in _SHARES.items()
    )
    scores = (places * weights).sum(axis=1) / weights.sum()

    own = scores["ours"].reindex(labels(study, "algorithm"), fill_value=1.0)
    # A study may hold an entry's own runs, or other runs under an entry's name.
    entries = scores["theirs"][~np.isclose(scores["theirs"], own.reindex(scores["theirs"].index))]
    return pd.concat([own, entries.rename(lambda name: name + " (2020)" * (name in own))])


def _statistics(study: xr.Dataset) -> pd.DataFrame:
    """The value and violation of the best and the median trial, and the mean of each."""
    numbers = [real_world.number_in(origin) for origin in study["origin"].values]
    if len(set(numbers)) < len(numbers):
        twice = max(numbers, key=numbers.count)
        raise ValueError(f"The study has RC{twice:02} under two names: use one.")
    values, ran = study.best_f.values.astype(float), study.status.values != NOT_RUN
    violations = np.where(study.violation > 0, study.violation, np.inf)
    violations = np.where(study.feasible, 0.0, violations)
    runs, names, rows = protocols.named(real_world.SUITE).runs, labels(study, "algorithm"), {}
    for row, column in np.argwhere(ran.any(axis=2)):
        trials = np.column_stack([values[row, column], violations[row, column]])
        trials = trials[ran[row, column]][:runs]
        trials = trials[np.lexsort(trials.T)]
        figures = trials[0], trials.mean(axis=0), trials[len(trials) // 2]
        rows[names[row], numbers[column]] = np.concatenate(figures)
    return pd.DataFrame(
        list(rows.values()),
        pd.MultiIndex.from_tuples(rows, names=["algorithm", "problem"]),
        [f"{name}_{part}" for name in _SHARES for part in ("f", "violation")],
    )


def _places(f: pd.DataFrame, violation: pd.DataFrame) -> pd.DataFrame:
    """Each algorithm's place on each problem, from 0 for the best to 1 for the worst or missing."""
    feasible = violation == 0
    # An infeasible result lies beyond the worst feasible one by its violation.
    adjusted = f.where(feasible, violation + f.where(feasible).max().fillna(0))
    adjusted = adjusted.where(np.isfinite(adjusted))
    spread = adjusted.max() - adjusted.min()
    return ((adjusted - adjusted.min()) / spread.where(spread > 0, 1)).fillna(1)
