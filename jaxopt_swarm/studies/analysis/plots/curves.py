"""Plots of values: convergence, diversity, final values, and targets reached."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxopt_swarm.studies.analysis.costs import costs, labels, on_grid, pick, quantiles, signs
from jaxopt_swarm.studies.analysis.diversity import trial_curves, with_diversity
from jaxopt_swarm.studies.analysis.plots import style
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

_POINTS = 150


def _with_curves(study: xr.Dataset) -> xr.Dataset:
    study = on_grid(study)
    if "curve_f" not in study:
        raise ValueError("This study kept no curves: run it with history above 0.")
    return study


def _costs_at(study: xr.Dataset, row: int, column: int, evals: np.ndarray) -> np.ndarray:
    """Each trial's last recorded cost at each count of evaluations; +inf until it is feasible."""
    ran = study.status.values[row, column] != NOT_RUN
    spent = study.curve_evals.values[row, column][ran]
    curve = signs(study)[column] * study.curve_f.values[row, column][ran].astype(float)
    curve = np.pad(
        np.where(np.isnan(curve), np.inf, curve), ((0, 0), (1, 0)), constant_values=np.inf
    )
    return np.take_along_axis(curve, np.column_stack([(spent <= n).sum(axis=1) for n in evals]), 1)


def convergence(
    study: xr.Dataset,
    problem: str | None = None,
    *,
    band: tuple[float, float] = (0.25, 0.75),
    ax: Axes | None = None,
) -> Axes:
    """Plot the median of the best value against evaluations, with a band between quantiles.

    A line begins once most trials have a feasible point.
    """
    study = _with_curves(study)
    column, ax = pick(study, "problem", problem), style.axes(ax)
    lines, drawn, entries, names = [], [np.empty(0)], [], style.names(study)
    for row, (evals, levels) in quantile_curves(study, column, [band[0], 0.5, band[1]]).items():
        low, median, high = levels
        lines += ax.plot(evals, median, linewidth=1.6, **style.line_style(row))
        ax.fill_between(evals, low, high, color=lines[-1].get_color(), alpha=0.13, linewidth=0)
        drawn.append(levels.ravel())
        entries.append(names[row] + " (mostly failed)" * bool(np.isnan(median).all()))
    style.value_axis(ax, "y", study, column, np.concatenate(drawn))
    ax.set(xlabel="evaluations", title=style.text(labels(study, "problem")[column]))
    ax.grid(alpha=0.25)
    style.legend(ax, lines, entries)
    return ax


def quantile_curves(
    study: xr.Dataset, column: int, shares: list[float]
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each algorithm with curves, counts of evaluations and the best value's quantiles."""
    found = {}
    for row, spent in enumerate(study.curve_evals.values[:, column]):
        if spent.any():
            evals = np.linspace(spent[spent > 0].min(), spent.max(), _POINTS)
            levels = quantiles(_costs_at(study, row, column, evals), shares, axis=0)
            levels = style.as_plotted(study, column, signs(study)[column] * levels)
            found[row] = evals, np.where(np.isfinite(levels), levels, np.nan)
    return found


def diversity(
    study: xr.Dataset, problem: str | None = None, *, shares: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot the median diversity against evaluations, for a study run with `diversity=True`.

    With `shares`, plot the shares of exploration and exploitation, as `stats.exploration` defines
    them. One is 1 less the other, so each line is read on the left axis and on the right.
    """
    study = with_diversity(study)
    column, ax, names = pick(study, "problem", problem), style.axes(ax), style.names(study)
    medians, lines = diversity_curves(study, column, shares), []
    for row, (evals, median) in medians.items():
        lines += ax.plot(evals, median, linewidth=1.6, **style.line_style(row))
    diversity_axis(ax, shares)
    if shares:
        ax.secondary_yaxis("right", (lambda y: 1 - y,) * 2).set_ylabel("exploitation")
    ax.set(xlabel="evaluations", title=style.text(labels(study, "problem")[column]))
    ax.grid(alpha=0.25)
    style.legend(ax, lines, [names[row] for row in medians], gap=0.6 if shares else 0.05)
    return ax


def diversity_curves(
    study: xr.Dataset, column: int, shares: bool
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each algorithm, counts of evaluations and the median. A trial's last value stays."""
    found = {}
    for row in range(study.sizes["algorithm"]):
        if trials := list(trial_curves(study, row, column, shares)):
            spent = np.concatenate([evals for evals, _ in trials])
            evals = np.linspace(spent.min(), spent.max(), _POINTS)
            found[row] = evals, np.median([np.interp(evals, *trial) for trial in trials], axis=0)
    return found


def diversity_axis(ax: Axes, shares: bool) -> None:
    top = 1 if shares else ax.get_ylim()[1]
    ax.set(ylabel="exploration" if shares else "diversity", ylim=(-0.03 * top, 1.03 * top))


def final_values(study: xr.Dataset, column: int) -> list[np.ndarray]:
    """Each algorithm's feasible results."""
    values = style.as_plotted(study, column, study.best_f.values[:, column])
    return [row[good] for row, good in zip(values, study.feasible.values[:, column], strict=True)]


def boxes(study: xr.Dataset, problem: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A box of each algorithm's final feasible values, labelled with how many trials failed."""
    study = on_grid(study)
    column, count = pick(study, "problem", problem), study.sizes["algorithm"]
    ax, cost = style.axes(ax, (8, 1.5 + 0.28 * count)), costs(study)[:, column]
    samples = final_values(study, column)
    entries = [
        label + (f" ({failed} failed)" if failed else "")
        for label, failed in zip(style.names(study), np.isinf(cost).sum(axis=1), strict=True)
    ]
    drawing = ax.boxplot(
        samples,
        orientation="horizontal",
        tick_labels=entries,
        patch_artist=True,
        widths=0.6,
        medianprops={"color": "black", "linewidth": 1.6},
        flierprops={"markersize": 3},
    )
    for index, box in enumerate(drawing["boxes"]):
        box.set_facecolor((style.line_style(index)["color"], 0.6))
    style.value_axis(ax, "x", study, column, np.concatenate(samples))
    ax.invert_yaxis()
    ax.set_title(style.text(labels(study, "problem")[column]))
    ax.grid(axis="x", alpha=0.25)
    return ax


def targets(study: xr.Dataset, *, errors: np.ndarray | None = None, ax: Axes | None = None) -> Axes:
    """Plot the share of (problem, trial, target) triples reached against evaluations.

    The targets are `errors` above the optimum, by default 51 from 1e2 to 1e-8. Where the optimum
    is unknown, the best value in the study stands in.
    """
    study = _with_curves(study)
    errors, ax = np.sort(np.logspace(2, -8, 51) if errors is None else errors), style.axes(ax)
    spent, known = study.curve_evals.values, signs(study) * study["f_opt"].values
    found = np.nan_to_num(costs(study), nan=np.inf, posinf=np.inf).min(axis=(0, 2))
    optima, lines = np.where(np.isnan(known), np.nan_to_num(found), known), []
    rows, names = np.flatnonzero(spent.any(axis=(1, 2, 3))).tolist(), style.names(study)
    for row in rows:
        columns = np.flatnonzero(spent[row].any(axis=(1, 2))).tolist()
        evals = np.geomspace(spent[row][spent[row] > 0].min(), spent[row].max() + 0.5, _POINTS)
        gaps = (_costs_at(study, row, column, evals) - optima[column] for column in columns)
        shares = np.array([1 - np.searchsorted(errors, gap).mean(0) / len(errors) for gap in gaps])
        lines += ax.plot(evals, shares.mean(axis=0), linewidth=1.6, **style.line_style(row))
    ax.set(xscale="log", ylim=(0, 1.02), xlabel="evaluations", ylabel="share of targets reached")
    ax.grid(alpha=0.25)
    style.legend(ax, lines, [names[row] for row in rows])
    return ax
