"""Exporting a study as CSV, or in IOHprofiler's format."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxopt_swarm.base.files import PathLike, replacing
from jaxopt_swarm.studies.analysis.costs import GRID, entries, labels, on_grid, signs
from jaxopt_swarm.studies.analysis.tables import csv_cell
from jaxopt_swarm.studies.origins import warn_of_moved_designs
from jaxopt_swarm.studies.storage.dataset import NOT_RUN


def to_csv(study: xr.Dataset, path: PathLike) -> None:
    """Write a row for each trial that ran, with its best point in the columns x0, x1 and so on.

    The last columns describe the row's problem and algorithm, so that `from_csv` gives back all
    but the curves and the settings.
    """
    study = on_grid(study)
    warn_of_moved_designs(study["origin"].values, stacklevel=2)
    names = ["best_f", "feasible", "violation", "evals", "status"]
    names += [name for name in ("best_f_error", "rounding", "evals_to_target") if name in study]
    frame = study[names].reset_coords(drop=True).to_dataframe(GRID).reset_index()
    if "best_x" in study:
        points = study.best_x.values.reshape(len(frame), -1)
        frame = frame.join(type(frame)(points).add_prefix("x"))
    for name in ("dim", "f_opt", "maximize", "centred", "origin", "title"):
        frame[name] = study[name].broadcast_like(study.best_f).transpose(*GRID).values.ravel()
    frame["dtype"] = study.best_f.dtype.name
    for name in ("algorithm", "problem", "origin", "title"):
        frame[name] = frame[name].map(csv_cell)
    with replacing(Path(path)) as temporary:
        frame[frame["status"] != NOT_RUN].to_csv(temporary, index=False)


def to_ioh(study: xr.Dataset, folder: PathLike) -> None:
    """Write IOHprofiler's format, for IOHanalyzer or iohinspector: a folder for each algorithm.

    As IOH does, it stores the distance from a known minimum, and otherwise the raw value. Curves
    are as fine as the study's records, and are infinite until the first feasible one. Trials that
    found no feasible point, or have no curve, have no place in the format, and are left out.
    """
    study, root = on_grid(study), Path(folder)
    if "curve_f" not in study:
        raise ValueError("IOHprofiler's format holds curves, and this study has none (history=0).")
    if root.exists() and any(root.iterdir()):
        raise FileExistsError(f"{root} is not empty: export to a new folder.")
    warn_of_moved_designs(study["origin"].values, stacklevel=2)
    settings = [entry.get("settings", {}) for entry in entries(study, "problem").values()]
    constrained = [bool(s.get("ineq")) or s.get("eq_tol") is not None for s in settings]
    for row, algorithm in enumerate(labels(study, "algorithm")):
        if study["source"].values[row]:
            warnings.warn(f"{algorithm} has no curves, and is left out.", stacklevel=2)
            continue
        home = root / f"{row + 1}_{_file_name(algorithm)}"
        for column in np.flatnonzero(study.feasible[row].any("trial")).tolist():
            cell = study.isel(algorithm=row, problem=column)
            _write_cell(cell, home, column + 1, signs(study)[column], constrained[column])


def _file_name(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", label)[:60]


def _write_cell(cell: xr.Dataset, home: Path, number: int, sign: float, constrained: bool) -> None:
    name, dim, f_opt = str(cell.problem.item()), int(cell["dim"]), float(cell["f_opt"])
    offset = f_opt if sign > 0 and not np.isnan(f_opt) else 0.0
    stem = f"f{number}_{_file_name(name)}"
    relative = f"data_{stem}/IOHprofiler_f{number}_DIM{dim}.dat"
    all_evals, all_values = cell.curve_evals.values, cell.curve_f.values.astype(float) - offset
    first_means = cell.curve_mean.values[:, 0].astype(float) - offset
    lines: list[str] = []
    runs: list[dict[str, Any]] = []
    for trial in np.flatnonzero(cell.feasible):
        known = np.isfinite(all_values[trial])
        evals, values = all_evals[trial][known].tolist(), all_values[trial][known].tolist()
        kept = dict(zip(evals, values, strict=True))
        # Readers need a row for evaluation 1, which a study does not record. The first population's
        # mean is that evaluation's expected value, but only if no point can be infeasible.
        use_mean = known[0] and not constrained and np.isfinite(first_means[trial])
        first = max(sign * first_means[trial], sign * values[0]) if use_mean else np.inf
        kept = {1: float(sign * first), **kept}
        lines += ["evaluations raw_y", *(f"{count} {value!r}" for count, value in kept.items())]
        x = cell.best_x.values[trial, :dim].tolist()
        best = {"evals": evals[values.index(values[-1])], "y": values[-1], "x": x}
        runs.append({"instance": 1, "evals": evals[-1], "best": best})
    index = {
        "version": "0.3.18",
        "suite": "jaxopt_swarm",
        "function_id": int(number),
        "function_name": name,
        "maximization": bool(sign < 0),
        "algorithm": {"name": str(cell.algorithm.item()), "info": str(cell["title"].item())},
        "attributes": ["evaluations", "raw_y"],
        "scenarios": [{"dimension": dim, "path": relative, "runs": runs}],
    }
    (home / relative).parent.mkdir(parents=True, exist_ok=True)
    (home / relative).write_text("\n".join(lines) + "\n")
    (home / f"IOHprofiler_{stem}.json").write_text(json.dumps(index, indent=1))
