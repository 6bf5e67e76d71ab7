"""The result files that a CEC competition's organisers ask for."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxopt_swarm.base.files import replacing
from jaxopt_swarm.problems.cec import build
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

if TYPE_CHECKING:
    import xarray as xr

FOLDER = "results"
# `number` is the function's own, and `place` counts the suite's functions from 1.
_FILES = {
    "cec2017": "{algorithm}_{number}_{dim}.txt",
    "cec2022": "{algorithm}_{number}_{dim}.txt",
    "cec2024": "{algorithm}_F{place}_Min_EV.mat",
    "cec2025": "{algorithm}_F{place}_Min_EV.mat",
    "cec2026": "{algorithm}_CEC26_SOP_F{place}.txt",
}
_LONGEST_STEM = 100


def write_submission(study: "xr.Dataset", folder: Path) -> None:
    """The files of each algorithm and problem, with a column for each of the protocol's runs."""
    protocol = protocols.named(study.attrs["protocol"])
    (folder / FOLDER).mkdir(exist_ok=True)
    study = study.isel(trial=slice(protocol.runs))
    for row, stem in enumerate(_stems(study.algorithm.values)):
        for column, label in enumerate(study.problem.values):
            cell = study.isel(algorithm=row, problem=column)
            cell = cell.isel(trial=cell.status.values != NOT_RUN)
            if cell.sizes["trial"]:
                for file, matrix in _files(protocol, stem, label, cell).items():
                    _write(folder / FOLDER / file, matrix)


def _files(
    protocol: protocols.Competition, stem: str, label: str, cell: "xr.Dataset"
) -> dict[str, np.ndarray]:
    if protocol.constrained:
        start = f"{stem}_{label.rpartition('_')[2].upper()}"
        return {
            f"{start}_F.txt": cell.checkpoint_f.values.T,
            f"{start}_CV.txt": cell.checkpoint_violation.values.T,
        }
    name = label.rpartition("_")[0]
    file = _FILES[protocol.name].format(
        algorithm=stem,
        number=name.rpartition("_f")[2],
        place=build.NAMES[protocol.suite].index(name) + 1,
        dim=int(cell["dim"]),
    )
    return {file: _matrix(protocol.name, cell)}


def _stems(labels: Iterable[str]) -> list[str]:
    """Labels are the user's text. These are safe in a path, and distinct in any letter case."""
    stems: dict[str, str] = {}
    for label in labels:
        stem = re.sub(r"[^A-Za-z0-9.=+-]+", "-", label)[:_LONGEST_STEM].strip("-.") or "algorithm"
        while stem.lower() in stems:
            stem += "+"
        stems[stem.lower()] = stem
    return list(stems.values())


def _matrix(protocol: str, cell: "xr.Dataset") -> np.ndarray:
    errors = cell.checkpoint_error.values.T
    if protocol == "cec2017":
        return errors
    if protocol == "cec2022":
        ended = np.where(cell.evals_to_target > 0, cell.evals_to_target, cell.budget)
        return np.vstack([np.maximum(errors, protocols.FLOOR), ended])
    return np.vstack([cell.first_error, errors])


def _write(path: Path, matrix: np.ndarray) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"Min_EV": matrix})
        else:
            np.savetxt(file, matrix, "%.17g")
