"""The official scores of the CEC competitions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.problems.real_world.build import BEST_KNOWN, number_in
from jaxopt_swarm.studies.analysis.costs import labels, on_grid
from jaxopt_swarm.studies.analysis.scores import bound_constrained, real_world
from jaxopt_swarm.studies.protocols import PROTOCOLS
from jaxopt_swarm.studies.storage.dataset import NOT_RUN


class Rule(NamedTuple):
    score: Callable[[xr.Dataset], pd.Series]
    reads: str  # the variable that it needs, which imported trials may lack
    meaning: str
    lower_is_better: bool = False


_MEAN_TARGET = Rule(
    bound_constrained.wins_at_mean_target,
    "checkpoint_error",
    "It counts the wins of each trial over other algorithms' trials: by who first reaches the "
    "mean final error, or else by the final error.",
)
RULES = {
    "cec2017": Rule(
        bound_constrained.errors_and_ranks,
        "best_f",
        "Of 100 points, half go by the sum of mean errors and half by the sum of their ranks.",
    ),
    "cec2020rw": Rule(
        real_world.score,
        "best_f",
        "It runs from 0 to 1, and the competition's entries are scored alongside.",
        lower_is_better=True,
    ),
    "cec2022": Rule(
        bound_constrained.wins,
        "evals_to_target",
        "It counts the wins of each trial over other algorithms' trials: by who first reaches an "
        "error of 1e-8, or else by the final error.",
    ),
    "cec2024": _MEAN_TARGET,
    "cec2025": _MEAN_TARGET,
    "cec2026": Rule(
        bound_constrained.accuracy_and_speed,
        "checkpoint_error",
        "In each pair of trials, the more accurate gets a point and so does the faster.",
    ),
}


def competition_score(study: xr.Dataset) -> pd.Series:
    """Each algorithm's score by the rule of the study's protocol, with the best first.

    Every score depends on who else is scored. It covers the study's problems, and at most the
    protocol's number of trials.

    Under "cec2020rw" lower is better, the competition's eight entries are scored too, and an
    algorithm that lacks a problem gets the worst place there. Under the others higher is better,
    and on each problem every algorithm has as many trials as the one with the fewest.

    Args:
        study: one that followed a protocol, or imported trials on RC01 to RC57, whose `violation`
            must be the mean over the constraints.
    """
    if reason := obstacle(study := on_grid(study)):
        raise ValueError(reason)
    rule = RULES[protocol_of(study)]
    scores = rule.score(study).rename("score").rename_axis("algorithm")
    return scores.sort_values(ascending=rule.lower_is_better, kind="stable")


def protocol_of(study: xr.Dataset) -> str:
    """The protocol that the trials followed, or "". Imported ones are known by their problems."""
    numbers = {number_in(origin) for origin in study["origin"].values}
    if all(study["source"].values) and numbers <= BEST_KNOWN.keys():
        return "cec2020rw"
    return study.attrs.get("protocol", "")


def trial_counts(study: xr.Dataset) -> np.ndarray:
    """For each problem that is scored, the fewest trials that count for an algorithm."""
    protocol, ran = PROTOCOLS[protocol_of(study)], (study.status.values != NOT_RUN).sum(axis=2)
    scored = ran.any(axis=0) if protocol.constrained else ran.all(axis=0)
    return np.minimum(ran.min(axis=0), protocol.runs)[scored]


def obstacle(study: xr.Dataset) -> str | None:
    """Why the study has no score, if it has none."""
    if (protocol := protocol_of(study)) not in RULES:
        return (
            "A competition's score needs its budgets and records, and this study followed no "
            f"protocol. Run it with protocol= one of: {', '.join(RULES)}."
        )
    if lacking := _lacking(study, reads := RULES[protocol].reads):
        return (
            f"The score of {protocol} needs each trial's {reads}, which was not imported for "
            f"{', '.join(lacking)}. Score the study without them."
        )
    if not len(trial_counts(study)):
        return "No problem of this study has trials of every algorithm, so it has no score."
    return None


def _lacking(study: xr.Dataset, name: str) -> list[str]:
    """The algorithms with imported trials whose score needs this variable, and that lack it."""
    if name not in study:
        return labels(study, "algorithm")
    lacks = (study["source"].values != "") & (name != "best_f")
    if name == "evals_to_target":
        lacks &= (bound_constrained.at_target(study) & (study[name].values == 0)).any(axis=(1, 2))
    return study.algorithm.values[lacks].tolist()
