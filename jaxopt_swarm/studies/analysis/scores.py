"""The official score of a competition, by which a study's algorithms rank among its entries."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.problems.real_world import build as real_world
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.analysis.costs import labels, on_grid
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

# `_statistics` of the eight entries' runs, from the organisers' ranking archive.
_ENTRIES = Path(__file__).with_name("cec2020rw_entries.csv")
_SHARES = {"best": 0.5, "mean": 0.3, "median": 0.2}


def competition_score(study: xr.Dataset) -> pd.Series:
    """The official score of each algorithm and of the competition's entries, best first.

    So far only the protocol "cec2020rw" has one. It runs from 0, the best, to 1. On each problem,
    the best, mean and median of an algorithm's first 25 trials are placed between the best and the
    worst of the field, so every score depends on who else is scored. Larger problems weigh more.
    The entries are scored on the study's problems only, and an algorithm that lacks one of those
    gets 1 there.

    Args:
        study: one that followed a protocol, or imported trials on RC01 to RC57. The `violation` of
            an imported trial must be the mean over the constraints.
    """
    protocol = protocol_of(study := on_grid(study))
    if protocol is None:
        raise ValueError(
            "A competition's score needs its budgets and records, and this study followed no "
            f"protocol. Run it with protocol= one of: {', '.join(RULES)}."
        )
    if protocol not in RULES:
        raise ValueError(
            f"The official score of {protocol} is not implemented, only that of "
            f"{', '.join(RULES)}. Compare the algorithms by mean_ranks."
        )
    if (study.status == NOT_RUN).all():
        raise ValueError("No trial of this study has run, so there is nothing to score.")
    return RULES[protocol](study).sort_values(kind="stable").rename("score")


def protocol_of(study: xr.Dataset) -> str | None:
    """The protocol that the trials followed. Imported ones are known by their problems."""
    numbers = {real_world.number_in(origin) for origin in study["origin"].values}
    if all(study["source"].values) and numbers <= real_world.BEST_KNOWN.keys():
        return real_world.SUITE
    return study.attrs.get("protocol")


def _real_world(study: xr.Dataset) -> pd.Series:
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


# For each protocol, what gives the scores of a study's algorithms and of the entries.
RULES: dict[str, Callable[[xr.Dataset], pd.Series]] = {real_world.SUITE: _real_world}
