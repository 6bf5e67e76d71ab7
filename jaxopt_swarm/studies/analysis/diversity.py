"""A population's diversity over a run, and the shares of exploration and exploitation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.studies.analysis.costs import labels, on_grid
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

DIVERSITY = (
    "Diversity is the members' mean distance from their median in each variable, as a share of its "
    "range."
)
EXPLORATION = (
    "Exploration is the diversity over its largest recorded value in that trial, and exploitation "
    "is the rest."
)


def with_diversity(study: xr.Dataset) -> xr.Dataset:
    study = on_grid(study)
    if "curve_diversity" not in study:
        raise ValueError("This study recorded no diversity: run it with diversity=True.")
    return study


def trial_curves(
    study: xr.Dataset, row: int, column: int, relative: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each trial's counts of evaluations and its diversity; if `relative`, over its largest."""
    ran = study.status.values[row, column] != NOT_RUN
    records = (study[name].values[row, column][ran] for name in ("curve_evals", "curve_diversity"))
    for evals, values in zip(*records, strict=True):
        known = np.isfinite(values)
        largest = values.max(where=known, initial=0) if relative else 1
        if known.any() and largest > 0:
            yield evals[known], values[known].astype(float) / largest


def exploration(study: xr.Dataset) -> pd.DataFrame:
    """The shares of exploration and exploitation, with a row for each problem and algorithm.

    After Hussain, Salleh, Cheng and Shi (2019), exploration is the diversity over its largest
    recorded value in that trial, and exploitation is 1 less that. Both are averaged over a trial's
    evaluations, with straight lines between records, and then over the trials. The study must have
    run with `diversity=True`. Imported algorithms get NaN.
    """
    study, shares = with_diversity(study), {}
    for column, problem in enumerate(labels(study, "problem")):
        for row, algorithm in enumerate(labels(study, "algorithm")):
            means = [
                np.trapezoid(values, evals) / np.ptp(evals) if np.ptp(evals) else values[0]
                for evals, values in trial_curves(study, row, column, relative=True)
            ]
            shares[problem, algorithm] = np.mean(means) if means else np.nan
    share = pd.Series(shares).rename_axis(["problem", "algorithm"])
    return pd.DataFrame({"exploration": share, "exploitation": 1 - share})
