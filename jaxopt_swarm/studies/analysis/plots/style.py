"""What the plots share: colours, scales and text."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from jaxopt_swarm.studies.analysis.costs import (
    floored,
    marked_labels,
    reported_as_errors,
    resolution,
    signs,
)
from jaxopt_swarm.studies.protocols import FLOOR

_DASHES = ("-", "--", ":", "-.")
# Below this the scale is linear, or one algorithm at 1e-200 would flatten all the others.
_SMALLEST_SHOWN = 1e-12


def axes(
    ax: Axes | None, size: tuple[float, float] = (8, 4.5), projection: str | None = None
) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if projection and ax.name != projection:
        raise ValueError(f"This plot needs axes made with projection={projection!r}.")
    return ax


def text(label: Any) -> str:
    """Escape a user's label, so that matplotlib does not read it as mathtext."""
    return str(label).replace("$", r"\$")


def names(study: xr.Dataset) -> list[str]:
    return [text(label) for label in marked_labels(study)]


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of a line. After ten lines, the colours repeat with other dashes."""
    return {"color": mpl.colormaps["tab10"](index % 10), "linestyle": _DASHES[index // 10 % 4]}


def legend(ax: Axes, handles: list[Any], entries: list[str], gap: float = 0.05) -> None:
    """Put a legend to the right of the axes, `gap` inches away."""
    columns = 1 + max(len(entries) - 1, 0) // 18
    beside = ax.transAxes + ScaledTranslation(gap, 0, ax.figure.dpi_scale_trans)
    ax.legend(
        handles,
        entries,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        bbox_transform=beside,
        frameon=False,
        ncols=columns,
        fontsize="small",
    )


def fit_figure(ax: Any, margin: float = 0.1) -> None:
    """Resize the figure around the axes and labels. A layout engine would shrink the axes."""
    figure = ax.figure
    figure.set_layout_engine("none")
    inches = figure.dpi_scale_trans.inverted()
    whole = ax.get_tightbbox().transformed(inches).padded(margin)
    inner = ax.get_window_extent().transformed(inches)
    figure.set_size_inches(whole.size)
    ax.set_position([*(inner.p0 - whole.p0) / whole.size, *inner.size / whole.size])


def as_plotted(study: xr.Dataset, column: int, values: np.ndarray) -> np.ndarray:
    """Values as they are plotted: as errors if the optimum is known, and otherwise unchanged."""
    f_opt, values = study["f_opt"].values[column], floored(study, column, values)
    return values if np.isnan(f_opt) else signs(study)[column] * (values - f_opt)


def value_axis(
    ax: Axes, axis: str, study: xr.Dataset, column: int, values: np.ndarray, brief: bool = False
) -> None:
    """Scale an axis to values from `as_plotted`, and name in its label any floor that they reach.

    `brief` gives a shorter label and fewer ticks, for a paper's small panels.
    """
    values = values[np.isfinite(values)]
    linear_below, floors = _scale_to(ax, values, axis, brief), []
    name = "best value"
    if not np.isnan(study["f_opt"].values[column]):
        name = "error" if brief else "error of the best value"
        if gap := resolution(study, column, values):
            floors.append(f"resolution {gap:.1g}")
        elif not brief and reported_as_errors(study)[column] and (values == 0).any():
            floors.append(f"0 below {FLOOR:g}")
    if (np.abs(values[values != 0]) < linear_below).any():
        floors.append(f"linear below {linear_below:g}")
    if floors:
        name += ("\n" if brief else " ") + f"({', '.join(floors)})"
    ax.set(**{f"{axis}label": name})
    if brief:
        few = getattr(ax, f"{axis}axis").get_major_locator()
        ticks = 5 if axis == "y" else 3
        is_linear = getattr(ax, f"get_{axis}scale")() == "linear"
        few.set_params(**{"nbins" if is_linear else "numticks": ticks + (not is_linear)})


def _scale_to(ax: Axes, values: np.ndarray, axis: str, small: bool) -> float:
    """Choose a linear scale for a narrow range, and otherwise a log or symmetric log scale.

    Returns the size below which a logarithmic scale turns linear, or 0.
    """
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() < 30 * sizes.min():
        return 0
    set_scale, set_limits = getattr(ax, f"set_{axis}scale"), getattr(ax, f"set_{axis}lim")
    floor = _SMALLEST_SHOWN * np.clip(sizes.max(), 1e-250, 1)
    if values.min() > floor:
        set_scale("log")
        set_limits(values.min() / 2, values.max() * 2)
        return 0
    threshold = 10 ** np.floor(np.log10(max(sizes.min(), floor)))
    room = np.log10(sizes.max() / threshold) / (4 if small and axis == "x" else 10)
    set_scale("symlog", linthresh=threshold, linscale=max(room, 0.5))
    # Labels side by side need more room than labels above one another.
    getattr(ax, f"{axis}axis").get_major_locator().set_params(numticks=8 if axis == "y" else 5)
    set_limits(min(2 * values.min(), -threshold / 2), max(2 * values.max(), threshold / 2))
    return threshold
