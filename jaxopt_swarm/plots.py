"""Plots. Each takes matplotlib axes as `ax`, or makes them, and returns them."""

from jaxopt_swarm.studies.analysis.plots.curves import boxes, convergence, diversity, targets
from jaxopt_swarm.studies.analysis.plots.landscapes import animate, landscape, path, surface
from jaxopt_swarm.studies.analysis.plots.rankings import (
    critical_difference,
    rank_heatmap,
    rank_radar,
)

__all__ = [
    "animate",
    "boxes",
    "convergence",
    "critical_difference",
    "diversity",
    "landscape",
    "path",
    "rank_heatmap",
    "rank_radar",
    "surface",
    "targets",
]
