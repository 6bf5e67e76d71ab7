"""Running the experiments behind published figures, and judging whether each is reproduced."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.studies.analysis.statistics import bootstrap_interval
from jaxopt_swarm.studies.audits.replication.experiments import PublishedFigure, published
from jaxopt_swarm.studies.running.study import study

RULE = (
    "A figure is 'infeasible as published' when it lies below a design's optimum. It is "
    "'reproduced' when, within its printed digits, it lies in the 95% bootstrap interval of the "
    "same statistic of our trials, or its distance from the optimum is within a factor 2 of ours. "
    "Otherwise our result is 'better' or 'worse'. Settings that are 'inferred' were worked out "
    "from the published figures, so a match with them explains a figure and does not confirm it."
)
# Given an experiment's folder name and published number of runs, it returns arguments of `study`.
Settings = Callable[[str, int], dict[str, Any]]

_STATISTICS: dict[str, Callable[..., Any]] = {
    "best": np.min,
    "mean": np.mean,
    "median": np.median,
    "worst": np.max,
    "population mean": np.median,
}
# At the optimum these functions' terms cancel, so values below _ROUNDING are rounding error.
_CANCELLING = ("rastrigin", "ackley", "griewank", "schaffer_f6")
_ROUNDING = 1e-13


def verdict(printed: str, measured: float, interval: tuple[float, float], problem: Problem) -> str:
    value, optimum = float(printed), float(problem.f_opt)
    # These tables print values as small as 1e-136, so their 0.0000 means exactly zero.
    half_digit = 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent) if value else 0.0
    if problem.ineq is not None and value + half_digit < optimum:
        return "infeasible as published"
    error = max(measured - optimum, 0)
    low, high = min(interval[0], optimum + error / 2), max(interval[1], optimum + 2 * error)
    slack = half_digit + _ROUNDING * (abs(optimum) + (problem.name in _CANCELLING))
    if low - slack <= value <= high + slack:
        return "reproduced"
    return "better" if measured < value else "worse"


def compared(paper: str, settings: Settings) -> pd.DataFrame:
    figures = published(paper)

    # One study covers an algorithm's figures that share a budget, runs and population size.
    def setting(figure: PublishedFigure) -> tuple[Any, ...]:
        return figure.budget, figure.runs, figure.algorithm[1].pop_size

    results: dict[Any, xr.Dataset] = {}
    for key in dict.fromkeys(map(setting, figures)):
        (unit, amount), runs, size = key
        alike = [figure for figure in figures if setting(figure) == key]
        for name, algorithm in dict(figure.algorithm for figure in alike).items():
            problems = dict(figure.problem for figure in alike if figure.algorithm[0] == name)
            folder = f"{name}-{size}-members-{amount}-{unit}"
            results[key, name] = study(
                {name: algorithm}, problems, history=2, **{unit: amount}, **settings(folder, runs)
            )
    return pd.DataFrame([_row(f, results[setting(f), f.algorithm[0]]) for f in figures])


def _row(figure: PublishedFigure, result: xr.Dataset) -> dict[str, Any]:
    cell = result.sel(algorithm=figure.algorithm[0], problem=figure.problem[0])
    values = cell.curve_mean[:, -1] if figure.statistic == "population mean" else cell.best_f
    good, statistic = values.values[cell.feasible.values], _STATISTICS[figure.statistic]
    measured = float(statistic(good)) if good.size else np.inf
    low, high = bootstrap_interval(good, statistic) if good.size > 1 else (measured, measured)
    failed = f"{values.size - good.size} trials found nothing feasible" * (good.size < values.size)
    return {
        "source": figure.source,
        "algorithm": figure.algorithm[0],
        "settings": "inferred" if figure.inferred else "stated",
        "problem": figure.problem[0],
        "statistic": figure.statistic,
        "published": float(figure.printed),
        "measured": measured,
        "low": low,
        "high": high,
        "verdict": verdict(figure.printed, measured, (low, high), figure.problem[1])
        if good.size
        else "worse",
        "note": "; ".join(filter(None, (figure.note, failed))),
    }
