"""Turning a TOML file, or the command line's flags, into the arguments of `study`."""

import itertools
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxopt_swarm.algorithms as algorithms
from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.base.files import read_text
from jaxopt_swarm.base.loading import is_reference, load_object
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.running import competition, grid

_PLACEMENT = ("dim", "shift", "rotate")
KEYS = (
    *("algorithms", "problems", "trials", "seed", "steps", "max_evals", "dtype", "out"),
    *("sweep", "history", "diversity", "protocol", *_PLACEMENT),
)


def read_file(path: Path) -> dict[str, Any]:
    """Read the file's settings under their usual spellings. Paths are relative to its folder."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no study file {str(path)!r}.")
    try:
        written = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    settings = _canonical(written, f"key in {path.name}:", KEYS)
    if "out" in settings:
        settings["out"] = path.parent / Path(str(settings["out"])).expanduser()
    for axis in settings.keys() & {"algorithms", "problems"}:
        settings[axis] = [_relative_to(entry, path.parent) for entry in _listed(settings[axis])]
    return settings


def _canonical(written: Mapping[str, Any], kind: str, known: Any) -> dict[str, Any]:
    settings = {}
    for key, value in written.items():
        name = resolve(kind, key, known)
        if name in settings:
            raise ValueError(f"The key {name!r} is given twice, in different spellings.")
        settings[name] = value
    return settings


def _listed(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [name.strip() for name in value.split(",") if name.strip()]
    return value if isinstance(value, list) else [value]


def _table(entry: Any) -> dict[str, Any]:
    table = {"name": entry} if not isinstance(entry, Mapping) else entry
    table = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if not isinstance(table.get("name"), str):
        raise ValueError(
            f"Each algorithm or problem must be a name, or a table with a name; got {entry!r}."
        )
    return table


def _relative_to(entry: Any, folder: Path) -> dict[str, Any]:
    table = _table(entry)
    if is_reference(table["name"]):
        table["name"] = str(folder / Path(table["name"]).expanduser())
    return table


def named_algorithm(name: str, options: Mapping[str, Any]) -> Algorithm:
    """`name` is a built-in algorithm's, or is file.py:name for an algorithm or its class."""
    if not is_reference(name):
        return algorithms.get(name, **options)
    found = load_object(name)
    if isinstance(found, type) and issubclass(found, Algorithm):
        return found(**options)
    if not isinstance(found, Algorithm):
        raise TypeError(f"{name} must be an Algorithm, but it is a {type(found).__name__}.")
    return found.replace(**options)


def read_algorithms(entries: list[Any]) -> dict[str, Algorithm]:
    chosen = {}
    for table in map(_table, entries):
        name, label = table.pop("name"), table.pop("label", None)
        algorithm = named_algorithm(name, table)
        label = str(label or grid.label_of(algorithm))
        if label in chosen:
            raise ValueError(
                f"The algorithm {label!r} appears twice: drop one, or give it a label."
            )
        chosen[label] = algorithm
    return chosen


def _problems(entry: Any, defaults: Mapping[str, Any]) -> list[Problem]:
    table = _canonical(_table(entry), "key of a problem:", ("name", "label", *_PLACEMENT))
    name, label = table.pop("name"), table.pop("label", None)
    if is_reference(name):
        found = load_object(name)
        found = list(found) if isinstance(found, list | tuple) else [found]
        if table or not all(isinstance(problem, Problem) for problem in found):
            raise TypeError(
                f"{name} must be a Problem or a list of them, with no dim, shift or rotate."
            )
        found = [problem.replace(name=problem.name or name.rpartition(":")[2]) for problem in found]
    else:
        found = grid.named_problems(name, **{**defaults, **table})
    if label is None:
        return found
    return [p.replace(name=f"{label} {p.name}" if found[1:] else str(label)) for p in found]


def arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `study`."""
    rules = protocols.named(settings["protocol"]) if "protocol" in settings else None
    settings = {**({"problems": [rules.suite]} if rules else {"trials": 30}), **settings}
    for required in ("algorithms", "problems"):
        if not settings.get(required):
            raise ValueError(
                f"A study needs {required}: name them in its file, or by --{required}."
            )
    if not isinstance(settings.get("sweep", {}), Mapping):
        raise ValueError("sweep must be a table, such as sweep = { g0 = [10, 100] }.")
    defaults = {key: settings.get(key) for key in _PLACEMENT}
    dims = competition.dims(rules, defaults["dim"]) if rules else [defaults["dim"]]
    placed = itertools.product(dims, settings["problems"])
    return {
        **{key: value for key, value in settings.items() if key not in _PLACEMENT},
        "algorithms": read_algorithms(settings["algorithms"]),
        "problems": [
            p for dim, entry in placed for p in _problems(entry, {**defaults, "dim": dim})
        ],
    }
