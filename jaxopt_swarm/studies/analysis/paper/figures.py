"""The figures of a manuscript: PDF files one column wide, which can be read in greyscale."""

import functools
import io
import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullLocator

from jaxopt_swarm.studies.analysis.costs import noisy_problems
from jaxopt_swarm.studies.analysis.diversity import DIVERSITY, EXPLORATION
from jaxopt_swarm.studies.analysis.paper.citations import cite
from jaxopt_swarm.studies.analysis.paper.draft import (
    BY,
    SIGNATURE,
    Draft,
    latex_float,
    split_evenly,
)
from jaxopt_swarm.studies.analysis.plots import curves, rankings, style
from jaxopt_swarm.studies.analysis.statistics import friedman

# In inches: the width of a column of an IEEE or Elsevier page, and a figure's greatest height.
_WIDTH, _HEIGHT = 3.45, 7.6
_PANEL_HEIGHT, _LINE_HEIGHT = 1.3, 0.115
_STYLE: Any = {
    "font.size": 7,
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "axes.formatter.limits": (-3, 5),
    "grid.linewidth": 0.3,
    **{f"{axis}tick.major.{name}": 2 for axis in "xy" for name in ("size", "pad")},
    # Publishers refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
}
# The colours are dark enough to print. The three lists' lengths share no factor, so that many
# lines can be drawn before a pair of dashes and marker repeats.
_COLOURS = ("black", "#0072b2", "#d55e00", "#007a5a", "#a0468c", "#8a6d00", "#555555")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (4, 1, 1, 1)))
_MARKERS = "os^vD<>Xp*h"

Curves = dict[int, tuple[np.ndarray, np.ndarray]]  # evaluations and values, by algorithm


class PdfFigure(NamedTuple):
    name: str
    pdf: bytes
    latex: str


def draw(draft: Draft) -> list[PdfFigure]:
    with matplotlib.style.context(["default", _STYLE]):
        return [*_convergence(draft), *_diversity(draft), *_boxes(draft), *_ranks(draft)]


def _saved(figure: Figure, stem: str, caption: str, part: int = 0, parts: int = 1) -> PdfFigure:
    pdf, name = io.BytesIO(), stem + f"-{part + 1}" * (part > 0) + ".pdf"
    figure.savefig(pdf, format="pdf", metadata={"Creator": SIGNATURE, "CreationDate": None})
    body = rf"\includegraphics[width=\columnwidth,height=0.85\textheight,keepaspectratio]{{{name}}}"
    return PdfFigure(
        name, pdf.getvalue(), latex_float("figure", f"fig:{stem}", caption, body, part, parts)
    )


def _name(text: str, width: int) -> str:
    return style.text(textwrap.fill(text, width))


def _floor(draft: Draft) -> str:
    words = f" On the {draft.error_problems}, errors below $10^{{-8}}$ are drawn at 0."
    return words * bool(draft.error_problems)


def _grids(
    draft: Draft, panel: Callable[[Axes, int], None], height: float, above: float = 0
) -> list[Figure]:
    """Figures with a panel for each problem, in two columns. `above` is the legend's height."""
    figures, titles = [], list(draft.problems.values())
    for columns in split_evenly(range(len(titles)), 2 * max(int((_HEIGHT - above) / height), 1)):
        rows = math.ceil(len(columns) / 2)
        figure = Figure((_WIDTH, above + rows * height), layout="constrained")
        for place, column in enumerate(columns):
            ax = figure.add_subplot(rows, min(len(titles), 2), place + 1)
            panel(ax, column)
            ax.set_title(_name(titles[column], 26))
            ax.xaxis.set_minor_locator(NullLocator())
            ax.yaxis.set_minor_locator(NullLocator())
        figures.append(figure)
    return figures


def _line_style(row: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[row % len(_COLOURS)],
        "linestyle": _DASHES[row % len(_DASHES)],
        "marker": _MARKERS[row % len(_MARKERS)],
        "markerfacecolor": "white" if row % 2 else None,
        "markersize": 3.2,
        "markeredgewidth": 0.6,
        "linewidth": 0.8,
    }


def _convergence(draft: Draft) -> Iterator[PdfFigure]:
    study = draft.study
    if "curve_f" not in study:
        return

    def medians(column: int) -> Curves:
        found = curves.quantile_curves(study, column, [0.5])
        return {row: (evals, median) for row, (evals, (median,)) in found.items()}

    def axis(ax: Axes, column: int) -> None:
        drawn = np.concatenate([[], *(line.get_ydata() for line in ax.lines)])
        style.value_axis(ax, "y", study, column, drawn, brief=True)

    caption = "The median of the best result so far, over the evaluations spent." + _floor(draft)
    if np.isnan(study.curve_f.values[study.curve_evals.values > 0]).any():
        caption += " A curve begins once most trials have a feasible point."
    if measured := noisy_problems(study)[0]:
        caption += (
            f" On {draft.problem_names(measured)} it is the best single evaluation, until the "
            "final measurement replaces it."
        )
    yield from _over_evaluations(draft, "convergence", caption, medians, axis)


def _diversity(draft: Draft) -> Iterator[PdfFigure]:
    def figures(stem: str, caption: str, shares: bool) -> Iterator[PdfFigure]:
        medians = functools.partial(curves.diversity_curves, draft.study, shares=shares)
        return _over_evaluations(
            draft, stem, caption, medians, lambda ax, _: curves.diversity_axis(ax, shares)
        )

    if "curve_diversity" in draft.study:
        source = f"after Hussain et al.{cite(['hussain2019'])}"
        yield from figures("diversity", f"The median diversity, {source}. {DIVERSITY}", False)
        yield from figures("exploration", f"The median share of exploration. {EXPLORATION}", True)


def _over_evaluations(
    draft: Draft,
    stem: str,
    caption: str,
    medians: Callable[[int], Curves],
    axis: Callable[[Axes, int], None],
) -> Iterator[PdfFigure]:
    """Panels of curves. Given a problem's index, `medians` finds them and `axis` labels them."""
    rows = np.flatnonzero(draft.study.curve_evals.any(["problem", "trial", "record"])).tolist()
    names = [_name(list(draft.algorithms.values())[row], 30) for row in rows]
    if not rows:
        return

    def panel(ax: Axes, column: int) -> None:
        for row, (evals, median) in medians(column).items():
            # The markers are staggered, so that they still show where lines coincide.
            gap = len(evals) // 4
            every = (gap * (rows.index(row) + 1) // (len(rows) + 1), gap)
            ax.plot(evals, median, markevery=every, **_line_style(row))
        axis(ax, column)
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        ax.locator_params("x", nbins=4)
        ax.grid()

    longest = max(len(line) for name in names for line in name.split("\n"))
    legend_columns = min(78 // (longest + 10), len(names))
    lines = sum(name.count("\n") + 1 for name in names)
    figures = _grids(
        draft, panel, _PANEL_HEIGHT, 0.1 + 1.2 * _LINE_HEIGHT * math.ceil(lines / legend_columns)
    )
    if len(rows) < len(draft.algorithms):
        caption += " Algorithms without recorded curves are left out."
    for part, figure in enumerate(figures):
        for ax in figure.axes[-2:]:
            ax.set_xlabel("evaluations")
        figure.legend(
            [Line2D([], [], **_line_style(row)) for row in rows],
            names,
            loc="outside upper center",
            ncols=legend_columns,
            frameon=False,
            handlelength=3,
            columnspacing=1,
            labelspacing=0.3,
        )
        yield _saved(figure, stem, caption, part, len(figures))


def _boxes(draft: Draft) -> Iterator[PdfFigure]:
    names = [_name(name, 18) for name in draft.algorithms.values()]

    def panel(ax: Axes, column: int) -> None:
        samples = curves.final_values(draft.study, column)
        thin = {"linewidth": 0.5}
        ax.boxplot(
            samples,
            orientation="horizontal",
            tick_labels=names,
            patch_artist=True,
            widths=0.65,
            boxprops={"facecolor": "0.85", **thin},
            whiskerprops=thin,
            capprops=thin,
            medianprops={"color": "black", "linewidth": 1.1},
            flierprops={"markersize": 1.5, "markeredgewidth": 0.3},
        )
        style.value_axis(ax, "x", draft.study, column, np.concatenate(samples), brief=True)
        ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())  # type: ignore[union-attr]
        ax.invert_yaxis()
        ax.grid(axis="x")

    lines = len(names) * max(name.count("\n") + 1 for name in names)
    figures = _grids(draft, panel, 0.65 + _LINE_HEIGHT * lines)
    caption = (
        "The final results of the feasible trials: medians, quartiles, and whiskers that reach at "
        "most 1.5 interquartile ranges." + _floor(draft)
    )
    for part, figure in enumerate(figures):
        yield _saved(figure, "boxes", caption, part, len(figures))


def _ranks(draft: Draft) -> Iterator[PdfFigure]:
    count = len(draft.algorithms)
    if count < 3 or draft.ranked < 2:
        return
    names = [textwrap.fill(name, 18) for name in draft.algorithms.values()]
    lines = max(name.count("\n") + 1 for name in names)
    # The titles are blanked, or "(repaired)" would be added to a name a second time.
    named = draft.study.assign_coords(algorithm=names, title=("algorithm", [""] * count))
    figure = Figure(layout="constrained")
    ax = rankings.critical_difference(named, by=BY, ax=figure.add_subplot())
    ax.set_title("")
    for line in ax.lines:
        line.set(color="black", linewidth=0.55 * line.get_linewidth())
    ax.locator_params("x", nbins=8)
    figure.set_size_inches(_WIDTH, 0.45 + 1.15 * _LINE_HEIGHT * lines * max(ax.get_ylim()))
    test = friedman(draft.study, by=BY)
    caption = (
        f"Mean ranks{f' on {draft.common_problems}' * bool(draft.common_problems)}; 1 is best. "
    )
    if test.p_value < 0.05:
        caption += (
            "A bar joins algorithms that Nemenyi's test, which compares all pairs, does not tell "
            rf"apart at 5\% (critical difference {test.critical_difference:.2f})."
        )
    else:
        caption += (
            f"One bar joins all, as Friedman's test finds no difference ($p$ = {test.p_value:.2g})."
        )
    yield _saved(figure, "ranks", caption)
