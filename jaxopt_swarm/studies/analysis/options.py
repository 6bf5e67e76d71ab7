"""The options that each algorithm of a study ran with, less those that had no effect."""

from typing import Any

import xarray as xr

from jaxopt_swarm.algorithms import registry
from jaxopt_swarm.drivers.saving.settings import earlier_rules
from jaxopt_swarm.studies.analysis.costs import entries

_MOST_SIZES_LISTED = 4


def options_used(study: xr.Dataset) -> dict[str, dict[str, Any]]:
    """For each algorithm, its stored "name" and options. Those of an imported one are empty."""
    problems = [entry.get("settings", {}) for entry in entries(study, "problem").values()]
    dims = sorted(set(study["dim"].values.tolist()))
    return {
        label: _used(entry.get("settings", {}), problems, dims)
        for label, entry in entries(study, "algorithm").items()
    }


def _used(
    stored: dict[str, Any], problems: list[dict[str, Any]], dims: list[int]
) -> dict[str, Any]:
    name = stored.get("name", "")
    default = registry.get(name) if name in registry.ENTRIES else None
    options = {key: value for key, value in stored.items() if key != "source"}
    options |= earlier_rules(default, stored) if default else {}
    if default and options.get("pop_size", 0) is None:
        whole = {key: value for key, value in options.items() if isinstance(value, int)}
        options["pop_size"] = _sizes(registry.get(name, **whole), dims)

    equalities = any(problem.get("eq_tol") is not None for problem in problems)
    constraints = equalities or any(problem.get("ineq") for problem in problems)
    repairable = equalities or (constraints and default and default._has_own_repair)
    if not repairable or options.get("penalty") is not None:
        options.pop("gradient_repair", None)

    for key, value in list(options.items()):
        if isinstance(value, dict) and "name" in value:
            options[key] = _used(value, problems, dims)
            # A wrapper repeats these from the algorithm inside it.
            for shared in ("pop_size", "penalty", "gradient_repair"):
                if stored.get(shared) == value.get(shared):
                    options.pop(shared, None)
    # None means that an option is not in use. That is news only where its default is a value.
    return {k: v for k, v in options.items() if v is not None or getattr(default, k, None)}


def _sizes(algorithm: Any, dims: list[int]) -> int | str:
    sizes = {dim: algorithm.population_size(dim) for dim in dims}
    low, high = min(sizes.values()), max(sizes.values())
    if low == high:
        return low
    if len(dims) > _MOST_SIZES_LISTED:
        return f"{low} in {dims[0]}-D to {high} in {dims[-1]}-D"
    return " / ".join(f"{size} in {dim}-D" for dim, size in sizes.items())
