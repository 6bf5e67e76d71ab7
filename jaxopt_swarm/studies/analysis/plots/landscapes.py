"""Plots of a problem, and of a swarm moving over it."""

from typing import Any

import jax
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.studies.analysis.plots import style


def _slice(
    problem: Problem, variables: tuple[int, int], through: PyTree, points: int
) -> tuple[np.ndarray, ...]:
    """Evaluate a grid over two variables. Returns the two coordinates, f and feasibility."""
    if len(set(variables)) != 2 or not all(0 <= index < problem.dim for index in variables):
        raise ValueError(f"Name two of the problem's {problem.dim} variables, got {variables}.")
    lower, upper = map(bounds.flatten_known, (problem.lower, problem.upper))
    through, logs = problem.x_opt if through is None else through, problem.log

    def spaced(index: int, count: int) -> np.ndarray:
        return (np.geomspace if logs[index] else np.linspace)(lower[index], upper[index], count)

    base = (
        np.array([spaced(index, 3)[1] for index in range(problem.dim)])
        if through is None
        else bounds.read_points("through", through, problem.lower)[0][0]
    )
    first, second = np.meshgrid(*(spaced(index, points) for index in variables))
    x = np.tile(base, (points**2, 1))
    x[:, variables] = np.column_stack([first.ravel(), second.ravel()])
    key = None if getattr(problem.fun, "noise_is_optional", False) else 0
    value = jax.jit(jax.vmap(lambda point: problem.evaluate(point, key)))(
        bounds.unflatten(x, problem.lower)
    )
    f = np.asarray(value.f, float).reshape(first.shape)
    return first, second, np.ma.masked_invalid(f), np.asarray(value.feasible).reshape(first.shape)


def _label(ax: Axes, problem: Problem, variables: tuple[int, int]) -> None:
    ax.set(
        xlabel=f"x[{variables[0]}]",
        ylabel=f"x[{variables[1]}]",
        title=style.text(problem.name or ""),
    )


def landscape(
    problem: Problem,
    *,
    variables: tuple[int, int] = (0, 1),
    through: PyTree = None,
    points: int = 201,
    ax: Axes | None = None,
) -> Axes:
    """Contours over two variables, with infeasible regions hatched and the optimum starred.

    The other variables stay at `through`: by default the optimum, or else the box's centre. Each
    colour covers an equal area, which suits any range of values.
    """
    first, second, f, feasible = _slice(problem, variables, through, points)
    ax, finite = style.axes(ax, (6.2, 5)), np.ma.compressed(f)
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 21))) if finite.size else np.zeros(1)
    if len(levels) == 1:
        levels = levels + np.array([-1, 1]) * (1 + abs(levels))
    contours = ax.contourf(first, second, f, levels, norm=BoundaryNorm(levels, 256), cmap="viridis")
    ax.figure.colorbar(contours, ax=ax, format="%.3g", label="f")
    if not feasible.all():
        ax.contourf(first, second, feasible, [-1, 0.5], colors=[(1, 1, 1, 0.5)], hatches=["//"])
    if problem.x_opt is not None:
        optimum = bounds.flatten_known(problem.x_opt)[list(variables)]
        ax.plot(*optimum, "*", color="red", markeredgecolor="white", markersize=13)
    for index, set_scale in zip(variables, (ax.set_xscale, ax.set_yscale), strict=True):
        if problem.log[index]:
            set_scale("log")
    _label(ax, problem, variables)
    return ax


def surface(
    problem: Problem,
    *,
    variables: tuple[int, int] = (0, 1),
    through: PyTree = None,
    points: int = 121,
    ax: Axes | None = None,
) -> Axes:
    """The slice of `landscape` in three dimensions."""
    first, second, f, _ = _slice(problem, variables, through, points)
    space = style.axes(ax, (6.2, 5), "3d")
    # Axes in three dimensions have no logarithmic scale.
    logs = problem.log[list(variables)]
    first, second = (
        np.log10(a) if log else a for a, log in zip((first, second), logs, strict=True)
    )
    space.plot_surface(
        first, second, np.ma.filled(f, np.nan), cmap="viridis", rcount=points, ccount=points
    )
    space.set_zlabel("f")
    space.set_box_aspect(None, zoom=0.9)
    _label(space, problem, variables)
    for axis, log in zip((space.xaxis, space.yaxis), logs, strict=True):
        axis.set_label_text("log10 " * int(log) + axis.get_label_text())
    return space


def _positions(result: Result, variables: tuple[int, int]) -> np.ndarray:
    """The members' recorded positions in two variables, with shape (records, members, 2)."""
    if result.history is None or result.history.positions is None or np.ndim(result.best_f):
        raise ValueError("This plot needs one trial with its positions: run(..., positions=True).")
    leaves = [
        np.reshape(leaf, (*leaf.shape[:2], -1))
        for leaf in jax.tree.leaves(result.history.positions)
    ]
    return np.concatenate(leaves, axis=2)[..., variables]


def path(
    result: Result, problem: Problem, *, variables: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """The landscape, with every recorded position, the path of the swarm's centre, and the best."""
    positions = _positions(result, variables)
    ax = landscape(problem, variables=variables, ax=ax)
    ax.plot(
        *positions.reshape(-1, 2).T, ".", color="white", markersize=2, alpha=0.5, label="members"
    )
    ax.plot(
        *positions.mean(axis=1).T,
        "o-",
        color="darkorange",
        markevery=[0],
        label="centre, from the dot",
    )
    best = bounds.flatten_known(result.best_x)[list(variables)]
    ax.plot(*best, "X", color="black", markeredgecolor="white", markersize=8, label="best")
    ax.legend(loc="upper left", fontsize="small", facecolor="0.8")
    return ax


def animate(
    result: Result, problem: Problem, *, variables: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> FuncAnimation:
    """The swarm on the landscape, a frame for each record. Save it with `.save("swarm.gif")`."""
    positions, history = _positions(result, variables), result.history
    assert history is not None
    canvas = landscape(problem, variables=variables, ax=ax)
    members = canvas.scatter(
        positions[0, :, 0], positions[0, :, 1], color="white", edgecolor="black", s=22, zorder=3
    )

    def draw(record: int) -> list[Any]:
        members.set_offsets(positions[record])
        canvas.set_title(f"step {history.step[record]}, best {history.best_f[record]:.4g}")
        return [members]

    figure: Any = canvas.get_figure(root=True)
    return FuncAnimation(figure, draw, len(positions), interval=100)
