"""One self-contained HTML page about a study."""

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from jaxopt_swarm.base.files import PathLike, replacing
from jaxopt_swarm.studies.analysis import diversity, overview, statistics
from jaxopt_swarm.studies.analysis.costs import labels, on_grid
from jaxopt_swarm.studies.analysis.plots import curves, rankings, style
from jaxopt_swarm.studies.analysis.tables import table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1320px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: 12px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 6px; text-align: left; white-space: nowrap }
th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f3f3f3 }
.n { text-align: right }
td:not(.n) { white-space: normal; overflow-wrap: normal }
.row { display: flex; flex-wrap: wrap; gap: 1em 2.5em; align-items: flex-start }
.row > div { flex: 1 1 480px; min-width: 0 }
img { max-width: 100%; margin: .8em 0 }
.caution { background: #fff6dc; border-left: 4px solid #d9a400; padding: .4em .8em }
nav a { margin-right: .8em; display: inline-block }
"""
_READING = (
    "Lines are medians and bands are quartiles. Columns from best to mean_high cover the feasible "
    "trials; mean_low and mean_high are a 95% bootstrap interval. Success is within 1e-6 of a "
    "known optimum (relative, above 1)."
)
_TESTS = (
    "The reference is {}. The effect is the chance that one of its trials beats one of that "
    "algorithm, and a win means that the reference is the better one."
)
_OPENING = '<!doctype html><html lang="en"><meta charset="utf-8">'


def report(study: xr.Dataset, path: PathLike, *, reference: str | None = None) -> Path:
    """Write the study's settings, statistics and plots as one HTML file, and return its path."""
    page = "\n".join(_page(on_grid(study), reference))
    with replacing(Path(path)) as temporary:
        temporary.write_text(page, "utf-8")
    return Path(path)


def is_a_report(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(300)
    return start.startswith(_OPENING.encode()) and b"<title>Study: " in start


def _image(
    plot: Callable[..., Any],
    size: tuple[float, float],
    *arguments: Any,
    projection: Any = None,
    **options: Any,
) -> str:
    """`size` is that of the axes, in inches. The image is enlarged to hold their labels."""
    figure, png = Figure(size), io.BytesIO()
    ax = plot(*arguments, ax=figure.add_axes((0, 0, 1, 1), projection=projection), **options)
    style.fit_figure(ax)
    figure.savefig(png, format="png", dpi=120)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    described = plot.__name__.replace("_", " ")
    width = int(90 * figure.get_figwidth())
    return f'<div><img alt="{described}" width="{width}" src="{source}"></div>'


def _table(frame: Any) -> str:
    return f'<div class="wide">{table(frame, "html", digits=5)}</div>'


def _row(*parts: str) -> str:
    return f'<div class="row">{"".join(parts)}</div>'


def _page(study: xr.Dataset, reference: str | None) -> Iterator[str]:
    count, problems, trials = (study.sizes[axis] for axis in ("algorithm", "problem", "trial"))
    title = f"Study: {count} algorithms, {problems} problems, {trials:,} trials"
    yield _OPENING
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>"
    hidden = ("manifest", "format", "format_version", "history")
    settings = (f"{name} {value}" for name, value in study.attrs.items() if name not in hidden)
    yield f"<p>{escape(' | '.join(settings))}</p>"
    yield from (f'<p class="caution">{escape(note)}</p>' for note in overview.cautions(study))

    yield f"<h2>Algorithms</h2>{_table(overview.settings(study))}"

    comparisons = overview.comparisons(study, reference)
    yield "<h2>Over all problems</h2>"
    yield _row(
        *(
            f"<div><h3>{s.title}</h3><p>{escape(s.remark)}</p>{_table(s.table)}</div>"
            for s in (*overview.standings(study), *comparisons)
        )
    )
    ranked = len(statistics.ranks(study)) if comparisons else 0
    if ranked > 1:
        yield _image(rankings.critical_difference, (5.5, 1 + 0.22 * count), study)
        yield _image(rankings.rank_heatmap, (1 + 0.36 * ranked, 0.5 + 0.3 * count), study)
    if ranked > 2:
        yield _image(rankings.rank_radar, (4.5, 4.5), study, projection="polar")
    if "curve_f" in study:
        yield _image(curves.targets, (6.5, 3.8), study)
        yield "<p>Targets lie 1e2 to 1e-8 above the optimum, or else the best value found.</p>"

    names = labels(study, "problem")
    links = (f'<a href="#p{index}">{escape(name)}</a>' for index, name in enumerate(names))
    _, summary, remark = overview.values(study)
    yield f"<h2>Problem by problem</h2><p>{_READING} {remark}</p>"
    if has_diversity := "curve_diversity" in study:
        summary = summary.join(diversity.exploration(study))
        yield f"<p>{diversity.DIVERSITY} {diversity.EXPLORATION} Tables give both as means.</p>"
    tests = None
    if comparisons:
        reference = statistics.reference_of(study, reference)
        tests = statistics.compare(study, reference)
        yield f"<p>{escape(_TESTS.format(reference))}</p>"
    yield f"<nav>{''.join(links)}</nav>"
    for index, name in enumerate(names):
        dim = int(study["dim"][index])
        yield f'<h3 id="p{index}">{escape(name)}{f", {dim} dimensions" * bool(dim)}</h3>'
        height = max(3.2, 0.22 * count)
        plots = [curves.convergence] * ("curve_f" in study) + [curves.boxes]
        yield _row(*(_image(plot, (4.8, height), study, name) for plot in plots))
        if has_diversity:
            plot, size = curves.diversity, (4.8, height)
            yield _row(*(_image(plot, size, study, name, shares=s) for s in (False, True)))
        frame = summary.loc[name]
        if tests is not None and name in tests.index.get_level_values(0):
            frame = frame.join(tests.loc[name][["p_holm", "effect", "outcome"]]).fillna(
                {"outcome": "-"}
            )
            frame.loc[reference, "outcome"] = "reference"
        yield _table(frame)
    yield "</html>"
