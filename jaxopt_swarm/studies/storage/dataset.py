"""The layout of a study's Dataset."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.milestones import NEVER, ConstrainedMilestones, CostMilestones
from jaxopt_swarm.drivers.result import Result, Status
from jaxopt_swarm.studies.protocols import FLOOR, PROTOCOLS, Competition, errors

if TYPE_CHECKING:
    import xarray as xr

FORMAT, FORMAT_VERSION = "jaxopt_swarm study", 3
NOT_RUN = -1

Arrays = dict[str, np.ndarray]


class Variable(NamedTuple):
    axis: str | None  # beyond algorithm, problem and trial
    dtype: Any  # None for the study's precision
    missing: Any
    meaning: str


_STATUSES = ", ".join(f"{status.value} {status.name.lower()}" for status in Status)
VARIABLES = {
    "best_f": Variable(None, None, np.nan, "the objective at best_x"),
    "best_f_error": Variable(None, None, np.nan, "its standard error, if it is a mean of draws"),
    "feasible": Variable(None, bool, False, "whether best_x is feasible, with a finite value"),
    "violation": Variable(None, None, np.nan, "the largest violation at best_x"),
    "evals": Variable(None, np.int32, 0, "evaluations spent"),
    "status": Variable(None, np.int8, NOT_RUN, f"{NOT_RUN} not_run, {_STATUSES}"),
    "best_x": Variable("variable", None, np.nan, "the best point, flat; NaN beyond its dimension"),
    "curve_evals": Variable("record", np.int32, 0, "evaluations spent at each record"),
    "curve_f": Variable("record", None, np.nan, "the best feasible value so far; NaN before one"),
    "curve_mean": Variable("record", None, np.nan, "the population's mean value"),
    "curve_diversity": Variable("record", None, np.nan, "its mean distance from its median"),
}
OF_PROTOCOLS = {
    "error": Variable(None, None, np.nan, f"best_f - f_opt, or 0 if that is below {FLOOR:g}"),
    "first_error": Variable(None, None, np.nan, "the error of the first population"),
    "checkpoint_error": Variable("checkpoint", None, np.nan, "the error after checkpoint_evals"),
    "evals_to_target": Variable(None, np.int32, 0, "the first evaluation of error 0; 0 for none"),
}
OF_CONSTRAINED_PROTOCOLS = {
    "violation": Variable(None, None, np.nan, "the mean violation of the constraints at best_x"),
    "checkpoint_f": Variable("checkpoint", None, np.nan, "best_f after checkpoint_evals"),
    "checkpoint_violation": Variable("checkpoint", None, np.nan, "violation, likewise"),
}


def arrays_of(result: Result, problem: Problem) -> Arrays:
    """A block of trials under the Dataset's names."""
    count = len(result.best_f)
    arrays = {name: a for name in VARIABLES if (a := getattr(result, name, None)) is not None}
    leaves = jax.tree.leaves(result.best_x)
    arrays["best_x"] = np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1)
    if (history := result.history) is not None:
        arrays["curve_evals"], arrays["curve_mean"] = history.evals, history.mean_f
        arrays["curve_f"] = np.where(history.feasible, history.best_f, np.nan)
        if history.diversity is not None:
            arrays["curve_diversity"] = history.diversity
    if isinstance(milestones := result.milestones, ConstrainedMilestones):
        arrays.update(_by_mean_violation(milestones, problem))
    elif isinstance(milestones, CostMilestones):
        f_opt = problem.f_opt
        arrays["error"] = errors(result.best_f, f_opt)
        arrays["first_error"] = errors(milestones.first, f_opt)
        arrays["checkpoint_error"] = errors(milestones.lowest(), f_opt)
        arrays["evals_to_target"] = np.where(
            milestones.reached_at < NEVER, milestones.reached_at, 0
        )
    return arrays


def _by_mean_violation(milestones: ConstrainedMilestones, problem: Problem) -> Arrays:
    """The competition's best points, which differ from `run`'s only when they are infeasible."""
    shapes = jax.eval_shape(problem.evaluate, problem.lower)
    f = np.asarray(milestones.cost)
    violation = np.asarray(milestones.violation) / (shapes.g.size + shapes.h.size)
    return {
        "best_x": np.asarray(milestones.x),
        "best_f": f[:, -1],
        "violation": violation[:, -1],
        "checkpoint_f": f,
        "checkpoint_violation": violation,
    }


def _variables(manifest: Mapping[str, Any]) -> dict[str, Variable]:
    if (protocol := _protocol(manifest)) is None:
        return VARIABLES
    return VARIABLES | (OF_CONSTRAINED_PROTOCOLS if protocol.constrained else OF_PROTOCOLS)


def _protocol(manifest: Mapping[str, Any]) -> Competition | None:
    return PROTOCOLS.get(manifest["settings"].get("protocol"))


def _protocol_coordinates(manifest: Mapping[str, Any]) -> dict[str, Any]:
    if (protocol := _protocol(manifest)) is None:
        return {}
    dims = [entry["dim"] for entry in manifest["problems"].values()]
    return {
        "budget": ("problem", [protocol.budgets[dim] for dim in dims]),
        "checkpoint_evals": (
            ("problem", "checkpoint"),
            np.array([*map(protocol.checkpoints, dims)]),
        ),
    }


def _shapes(manifest: Mapping[str, Any], trials: int) -> dict[str, tuple[tuple[int, ...], Any]]:
    grid = (len(manifest["algorithms"]), len(manifest["problems"]), trials)
    settings = manifest["settings"]
    lengths = {
        "variable": max(entry["dim"] for entry in manifest["problems"].values()),
        "record": min(settings["history"], (settings["steps"] or settings["max_evals"] or 0) + 1),
    }
    if protocol := _protocol(manifest):
        checkpoints = protocol.checkpoints(lengths["variable"])
        lengths.update(record=settings["history"], checkpoint=len(checkpoints))
    optional = {"best_f_error": measured(manifest), "curve_diversity": settings.get("diversity")}
    return {
        name: ((*grid, lengths[axis]) if axis else grid, np.dtype(dtype or settings["dtype"]))
        for name, (axis, dtype, _, _) in _variables(manifest).items()
        if (axis is None or lengths[axis]) and optional.get(name, True)
    }


def measured(manifest: Mapping[str, Any]) -> set[str]:
    """The labels of the noisy problems whose best_f is a mean of fresh values."""
    return {label for label, entry in manifest["problems"].items() if entry.get("measured")}


def size_in_bytes(manifest: Mapping[str, Any]) -> float:
    shapes = _shapes(manifest, manifest["trials"]).values()
    return sum(np.prod(shape, dtype=float) * dtype.itemsize for shape, dtype in shapes)


class Table:
    """The arrays of a study, filled block by block."""

    def __init__(self, manifest: Mapping[str, Any]) -> None:
        self._manifest, self._variables = manifest, _variables(manifest)
        self._rows = {label: i for i, label in enumerate(manifest["algorithms"])}
        self._columns = {label: i for i, label in enumerate(manifest["problems"])}
        self._arrays = {
            name: np.full(shape, self._variables[name].missing, dtype)
            for name, (shape, dtype) in _shapes(manifest, manifest["trials"]).items()
        }

    @property
    def trials(self) -> int:
        return self._manifest["trials"]

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(self._arrays["status"] != NOT_RUN))

    @property
    def size(self) -> int:
        return self._arrays["status"].size

    @property
    def is_whole(self) -> bool:
        return self.finished == self.size

    def put(self, algorithm: str, problem: str, start: int, arrays: Arrays) -> None:
        for name in self._arrays.keys() & arrays.keys():
            target = self._arrays[name][self._rows[algorithm], self._columns[problem], start:]
            part = arrays[name][: len(target)]
            target = target[: len(part)]
            if part.ndim == 1:
                target[:] = part
                continue
            target[:, : part.shape[1]] = part
            if self._variables[name].axis == "record":
                # A shorter curve stays at its last value.
                target[:, part.shape[1] :] = part[:, -1:]

    def missing(self, algorithm: str, problem: str) -> np.ndarray:
        """For each trial, whether it has yet to run."""
        return self._arrays["status"][self._rows[algorithm], self._columns[problem]] == NOT_RUN

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        manifest, grid = self._manifest, ("algorithm", "problem", "trial")
        problems = manifest["problems"].values()
        variables = {}
        for name, array in self._arrays.items():
            axis, _, _, meaning = self._variables[name]
            variables[name] = ((*grid, axis) if axis else grid, array, {"description": meaning})
        settings = {key: value for key, value in manifest["settings"].items() if value is not None}
        return xr.Dataset(
            variables,
            coords={
                "algorithm": np.array(list(self._rows), object),
                "problem": np.array(list(self._columns), object),
                "trial": np.arange(manifest["trials"]),
                "title": (
                    "algorithm",
                    np.array([entry["title"] for entry in manifest["algorithms"].values()], object),
                ),
                "dim": ("problem", [entry["dim"] for entry in problems]),
                "f_opt": ("problem", np.array([entry["f_opt"] for entry in problems], float)),
                "maximize": ("problem", [entry["settings"]["maximize"] for entry in problems]),
                "centred": ("problem", [entry["centred"] for entry in problems]),
                **_protocol_coordinates(manifest),
            },
            attrs={
                "format": FORMAT,
                "format_version": manifest["version"],
                **settings,
                **manifest["environments"][-1],
                "manifest": json.dumps(manifest),
            },
        )
