"""The file that holds one trial's state: a NumPy .npz archive with no pickles in it.

`header` is JSON with the format's name and version, and the settings. Every leaf of the state is
stored under "state" and its path, such as `state.population.x`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.base.files import PathLike, read_archive, write_archive
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.drivers.saving.settings import first_difference, pair_settings

VERSIONS = {"state": 1, "ask/tell session": 2}


def write(
    path: PathLike, kind: str, header: Mapping[str, Any], state: State | None, **arrays: Any
) -> None:
    header = {"format": f"jaxopt_swarm {kind}", "version": VERSIONS[kind], **header}
    arrays.update({_name(key): leaf for key, leaf in jax.tree.leaves_with_path(state)})
    write_archive(Path(path), header, arrays)


def read(
    path: PathLike, kind: str, settings: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. A file that was saved with other settings is refused."""
    if (archive := read_archive(Path(path))) is None:
        raise ValueError(f"{path} is damaged, or is not a saved {kind}.")
    header, arrays = archive
    if header.get("format") != f"jaxopt_swarm {kind}":
        raise ValueError(f"{path} holds a {header.get('format')}, not a {kind}.")
    if header["version"] > VERSIONS[kind]:
        raise ValueError(f"{path} has format version {header['version']}: upgrade jaxopt_swarm.")
    if difference := first_difference(header["settings"], settings):
        raise ValueError(f"{path} was saved with other settings: {difference}.")
    return header, arrays


def restore(path: PathLike, template: State, arrays: Mapping[str, np.ndarray]) -> State:
    """Fill a state of the right structure from stored arrays."""

    def stored(key: Any, expected: Any) -> np.ndarray:
        array = arrays.get(_name(key))
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise ValueError(f"{path} does not fit this algorithm and problem, at {_name(key)}.")
        return array

    if "state.max_evals" in arrays:
        template = template.replace(max_evals=template.evals)
    return jax.device_put(jax.tree.map_with_path(stored, template))


def save_state(path: PathLike, state: State, algorithm: Algorithm, problem: Problem) -> None:
    """Write one trial's state to a file. An old file survives a failed write."""
    if state.best_f.ndim:
        raise ValueError("save_state takes one trial: index a batch with jax.tree.map first.")
    header = {"settings": pair_settings(algorithm, problem), "dtype": state.best_f.dtype.name}
    write(path, "state", header, state)


def load_state(path: PathLike, algorithm: Algorithm, problem: Problem) -> State:
    """Read a saved state. The algorithm, problem and precision must be those that it had."""
    header, arrays = read(path, "state", pair_settings(algorithm, problem))
    if header["dtype"] != float_dtype().name:
        raise ValueError(
            f"{path} was saved in {header['dtype']}: load it, and step it, under "
            f"jax.enable_x64({header['dtype'] == 'float64'})."
        )
    return restore(path, jax.eval_shape(lambda: algorithm.init(0, problem, steps=1)), arrays)


def _name(key: Any) -> str:
    return "state" + jax.tree_util.keystr(key)
