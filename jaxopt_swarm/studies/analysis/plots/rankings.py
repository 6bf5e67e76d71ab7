"""Plots of ranks: a heat map, a radar, and a critical-difference diagram."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxopt_swarm.studies.analysis.costs import costs, on_grid
from jaxopt_swarm.studies.analysis.plots import style
from jaxopt_swarm.studies.analysis.statistics import friedman, ranks, signed_rank


def rank_heatmap(study: xr.Dataset, *, by: str = "median", ax: Axes | None = None) -> Axes:
    """Each algorithm's rank on each problem, with the best mean rank on top."""
    table = ranks(study, by=by)
    order = np.argsort(table.mean().to_numpy(), kind="stable")
    cells, names = table.to_numpy().T[order], np.array(style.names(on_grid(study)))[order]
    own_figure, ax = ax is None, style.axes(ax, (1 + 0.46 * len(table), 0.6 + 0.4 * len(cells)))
    ax.imshow(cells, cmap="viridis_r", vmin=1, vmax=max(len(cells), 2), aspect="auto")
    for (row, column), rank in np.ndenumerate(cells):
        colour = "black" if rank - 1 < 0.45 * max(len(cells) - 1, 1) else "white"
        ax.text(column, row, f"{rank:g}", ha="center", va="center", color=colour, fontsize=7.5)
    ax.set_xticks(
        range(len(table)),
        map(style.text, table.index),
        rotation=45,
        ha="right",
        rotation_mode="anchor",
    )
    ax.set_yticks(
        range(len(cells)), [f"{n}  {m:.2f}" for n, m in zip(names, cells.mean(1), strict=True)]
    )
    failures = ", or by trials if some failed" * bool(np.isinf(costs(on_grid(study))).any())
    ax.set(title=f"rank by {by} value{failures}; 1 is best", ylabel="mean rank")
    if own_figure:
        style.fit_figure(ax)
    return ax


def rank_radar(study: xr.Dataset, *, by: str = "median", ax: Axes | None = None) -> Axes:
    """Ranks around a circle of problems; a smaller shape is better. The best three are bold."""
    table, own_figure = ranks(study, by=by), ax is None
    ax = style.axes(ax, (9, 6), "polar")
    angles = np.linspace(0, 2 * np.pi, len(table) + 1)
    leaders, lines = np.argsort(table.mean().to_numpy(), kind="stable")[:3], []
    for index, places in enumerate(table.to_numpy().T):
        weight = (
            {"linewidth": 2.6, "zorder": 3}
            if index in leaders
            else {"linewidth": 0.9, "alpha": 0.6}
        )
        lines += ax.plot(
            angles, np.resize(places, len(angles)), **weight, **style.line_style(index)
        )
    ax.set_xticks(angles[:-1], map(style.text, table.index), fontsize="small")
    for label, angle in zip(ax.get_xticklabels(), angles, strict=False):
        label.set_horizontalalignment(
            "left" if np.cos(angle) > 0.1 else "right" if np.cos(angle) < -0.1 else "center"
        )
    ax.set(
        ylim=(0, table.shape[1] + 0.3), yticks=range(1, table.shape[1] + 1, 1 + table.shape[1] // 6)
    )
    # The legend goes beyond the labels, however long they are.
    right = [label for label in ax.get_xticklabels() if label.get_horizontalalignment() == "left"]
    reach = max((label.get_window_extent().width for label in right), default=0)
    style.legend(ax, lines, style.names(on_grid(study)), gap=reach / ax.figure.dpi + 0.2)
    if own_figure:
        style.fit_figure(ax)
    return ax


def critical_difference(
    study: xr.Dataset, *, by: str = "median", alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Demsar's diagram: mean ranks, with a bar over each group that Nemenyi's test cannot split.

    If there are only two algorithms, the signed-rank test decides whether they are joined.
    """
    test, means = friedman(study, by=by, alpha=alpha), ranks(study, by=by).mean().to_numpy()
    order, count = np.argsort(means, kind="stable"), len(means)
    means, names = means[order], np.array(style.names(on_grid(study)))[order]
    # Without a difference overall, no pair may be declared different.
    reach = test.critical_difference if test.p_value < alpha else np.inf
    verdict = f"Friedman p = {test.p_value:.2g}, critical difference {test.critical_difference:.2f}"
    if count == 2:
        p_value = signed_rank(study, by=by)["p_value"].item()
        reach, verdict = -1 if p_value < alpha else np.inf, f"signed-rank test p = {p_value:.2g}"
    ends = np.searchsorted(means, means + reach, side="right") - 1
    groups = [(i, end) for i, end in enumerate(ends) if end > i and (i == 0 or end > ends[i - 1])]
    top, half = 0.5 * len(groups) + 1, (count + 1) // 2
    ax = style.axes(ax, (8, 1.4 + 0.26 * (top + half)))
    for level, (first, last) in enumerate(groups, 1):
        ax.plot(
            means[[first, last]],
            [0.5 * level] * 2,
            "k",
            linewidth=4,
            solid_capstyle="round",
            zorder=3,
        )
    for place, (mean, name) in enumerate(zip(means, names, strict=True)):
        left = place < half
        edge, depth = (0.8, top + place) if left else (count + 0.2, top + count - 1 - place)
        ax.plot(
            [mean, mean, edge],
            [0, depth, depth],
            color=style.line_style(order[place])["color"],
            linewidth=1.2,
        )
        words = f"{name} ({mean:.2f}) " if left else f" ({mean:.2f}) {name}"
        ax.text(edge, depth, words, ha="right" if left else "left", va="center")
    ax.set(
        xlim=(0.8, count + 0.2),
        ylim=(top + half, 0),
        yticks=[],
        xticks=range(1, count + 1, 1 + count // 20),
    )
    ax.xaxis.tick_top()
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    ax.set_title(f"mean rank; {verdict}", fontsize="medium")
    return ax
