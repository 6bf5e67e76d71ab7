"""Reading a study's Dataset, and turning its results into costs, where lower is better.

Every table, test and plot treats failed and missing trials by the rules here.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from jaxopt_swarm.base.checks import unknown
from jaxopt_swarm.studies.origins import is_cec
from jaxopt_swarm.studies.protocols import FLOOR
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

GRID = ("algorithm", "problem", "trial")
# The rounding error that a long sum may have, in units in the last place.
_ROUNDING_UNITS = 64
_DESCRIPTIONS = {
    "algorithm": ("title", "source"),
    "problem": ("dim", "f_opt", "maximize", "centred", "origin"),
}


def on_grid(study: xr.Dataset) -> xr.Dataset:
    """The study with all three axes, even after one label has been selected.

    It also gets `origin`, each problem's own name, and `source`, the file that an algorithm's
    trials came from, which is empty if they ran here.
    """
    if not isinstance(study, xr.Dataset) or "best_f" not in study:
        raise TypeError(f"Expected the Dataset that study() or load() returns, got {study!r}.")
    for axis in GRID:
        if axis not in study.dims:
            study = study.expand_dims(axis)
    if "origin" not in study.coords:
        origins = [entry.get("name") or label for label, entry in entries(study, "problem").items()]
        study = study.assign_coords(origin=("problem", np.array(origins, object)))
    if "source" not in study.coords:
        study = study.assign_coords(source=("algorithm", np.full(len(study.algorithm), "", object)))
    lifted = {
        name: (axis, np.atleast_1d(study[name].values))
        for axis, names in _DESCRIPTIONS.items()
        for name in names
    }
    return study.assign_coords(lifted).transpose(*GRID, ...)


def manifest(study: xr.Dataset) -> dict[str, Any]:
    """The study's settings. They are empty if all its trials were imported."""
    return json.loads(study.attrs.get("manifest", "{}"))


def entries(study: xr.Dataset, axis: str) -> dict[str, dict[str, Any]]:
    """The manifest's entry for each algorithm or problem. That of an imported one is empty."""
    known = manifest(study).get(f"{axis}s", {})
    if axis == "algorithm" and "source" in study.coords:
        # An imported algorithm may have the label of one that was dropped from the study.
        known |= {label: {} for label in study.algorithm.values[study["source"].values != ""]}
    return {label: known.get(label, {}) for label in labels(study, axis)}


def labels(study: xr.Dataset, axis: str) -> list[str]:
    return [str(label) for label in study[axis].values]


def noisy_problems(study: xr.Dataset) -> tuple[list[str], list[str]]:
    """Those on which our own trials hold a mean of fresh draws, and those with the best draw."""
    problems = entries(study, "problem")
    noisy = [label for label, entry in problems.items() if entry.get("settings", {}).get("noisy")]
    if all(study["source"].values):
        return [], []
    measured = [label for label in noisy if problems[label].get("measured")]
    return measured, [label for label in noisy if label not in measured]


def spending_ratio(study: xr.Dataset) -> float | None:
    """The greatest ratio of two algorithms' mean evaluations on one problem, if it is above 1.1."""
    # Imported trials have 0 evaluations if their file gave no count.
    spent = study.evals.where((study.evals > 0) & (study.status != NOT_RUN)).mean("trial")
    ratio = float((spent.max("algorithm") / spent.min("algorithm")).max())
    return ratio if ratio > 1.1 else None


def marked_labels(study: xr.Dataset) -> list[str]:
    """The algorithms' labels, with a mark on any that departs from its paper."""
    return [
        label + (" (repaired)" if "departs" in title else "")
        for label, title in zip(labels(study, "algorithm"), study["title"].values, strict=True)
    ]


def pick(study: xr.Dataset, axis: str, label: str | None) -> int:
    """The index of a label, which may be left out when there is only one."""
    known = labels(study, axis)
    if label is None and len(known) > 1:
        raise ValueError(f"Say which {axis}: one of {', '.join(known)}.")
    if label is not None and label not in known:
        raise ValueError(unknown(axis, label, known))
    return 0 if label is None else known.index(label)


def signs(study: xr.Dataset) -> np.ndarray:
    """For each problem, -1 when it is maximised."""
    return np.where(study["maximize"].values, -1.0, 1.0)


def reported_as_errors(study: xr.Dataset) -> np.ndarray:
    """For each problem, whether tables give its errors, with the smallest counted as zero."""
    return np.array([is_cec(name) for name in study["origin"].values]) & np.isfinite(
        study["f_opt"].values
    )


def floored(study: xr.Dataset, column: int, values: np.ndarray) -> np.ndarray:
    """A problem's values. On a CEC problem, those within 1e-8 of the optimum become the optimum."""
    values, f_opt = values.astype(float), study["f_opt"].values[column]
    if not is_cec(study["origin"].values[column]):
        return values
    return np.where(values - f_opt < FLOOR, f_opt, values)


def resolution(study: xr.Dataset, column: int, errors: np.ndarray) -> float | None:
    """The spacing of floats at the optimum, if some errors may be only rounding; else None."""
    f_opt = abs(study["f_opt"].values[column])
    gap = float(np.spacing(np.array(f_opt, study.attrs.get("dtype", study.best_f.dtype))))
    floor = FLOOR if is_cec(study["origin"].values[column]) else 0
    near = f_opt > 0 and gap > floor and (np.abs(errors) <= _ROUNDING_UNITS * gap).any()
    return gap if near else None


def costs(study: xr.Dataset) -> np.ndarray:
    """Each trial's value to minimise: +inf if the trial failed, and NaN if it has not run."""
    columns = enumerate(study.best_f.values.swapaxes(0, 1))
    signed = signs(study)[:, None] * np.stack([floored(study, *each) for each in columns], axis=1)
    return np.where(
        study.status.values == NOT_RUN, np.nan, np.where(study.feasible, signed, np.inf)
    )


def rounding(study: xr.Dataset) -> np.ndarray:
    """For each feasible trial that was imported, the unit of its last digit. Otherwise 0."""
    if "rounding" not in study:
        return np.zeros(study.best_f.shape)
    return np.where(np.isfinite(costs(study)), study["rounding"].values.astype(float), 0)


def trial_ranks(study: xr.Dataset) -> np.ndarray:
    """Each trial's rank among all the trials of its problem, or NaN if it has not run.

    Feasible trials go by value, then infeasible ones by violation, then those with no finite value.
    """
    cost, finite = costs(study), np.isfinite(study.best_f.values)
    shortfall = np.minimum(study.violation.values.astype(float), np.finfo(float).max)
    shortfall = np.where(study.feasible, 0, np.where(finite, shortfall, np.inf))
    result = np.full(cost.shape, np.nan)
    for column in range(cost.shape[1]):
        ran = ~np.isnan(cost[:, column])
        result[:, column][ran] = rank_pairs(shortfall[:, column][ran], cost[:, column][ran])
    return result


def rank_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rank by `first`, and break its ties by `second`. Equal pairs share their average rank."""
    places = np.unique(np.column_stack([first, second]), axis=0, return_inverse=True)[1]
    return stats.rankdata(places.ravel())


def quantiles(values: np.ndarray, levels: list[float], axis: int = -1) -> np.ndarray:
    """Linear quantiles that skip NaN, and are infinite where they touch an infinite value."""
    ordered = np.sort(np.moveaxis(values, axis, -1), axis=-1)
    last = np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    place = last * np.array(levels)
    low, high = (np.take_along_axis(ordered, f(place).astype(int), -1) for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = np.where(low == high, low, low + (high - low) * (place % 1))
    return np.moveaxis(between, -1, 0)
