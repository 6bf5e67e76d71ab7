"""Giving each of a study's algorithms and problems a label of its own."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import jaxopt_swarm.problems as builtin
from jaxopt_swarm.algorithms import registry
from jaxopt_swarm.base.checks import resolve, unknown
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.drivers.arguments import as_algorithm, as_problem
from jaxopt_swarm.drivers.saving.settings import plain
from jaxopt_swarm.problems.registry import ALIASES, SUITES, is_scalable
from jaxopt_swarm.studies.origins import warn_of_moved_designs


def _entries(kind: str, given: Any) -> list[tuple[str | None, Any]]:
    """Each item with its label, which is None unless the items came in a dict."""
    if isinstance(given, Mapping):
        entries = [(str(label), item) for label, item in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        entries = [(None, item) for item in (given if several else [given])]  # type: ignore[misc]
    if not entries:
        raise ValueError(f"A study needs at least one {kind}.")
    return list(entries)


def _options(algorithm: Algorithm) -> list[str]:
    return [field.name for field in dataclasses.fields(algorithm)]


def _labelled(name: str, options: Mapping[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, Algorithm):
            return label_of(value)
        if isinstance(value, float):
            return f"{value:.12g}"
        described = plain(value)
        return next(iter(described)) if isinstance(described, dict) else str(described)

    listed = ", ".join(f"{key}={shown(value)}" for key, value in options.items())
    return f"{name}({listed})" if options else name


def label_of(algorithm: Algorithm) -> str:
    """The algorithm's name, with the options that are not at their defaults."""
    name = registry.name_of(algorithm)
    defaults = {field.name: field.default for field in dataclasses.fields(algorithm)}
    if name in registry.ENTRIES:
        defaults = vars(registry.get(name))
    values = {option: getattr(algorithm, option) for option in _options(algorithm)}
    return _labelled(name, {k: v for k, v in values.items() if plain(v) != plain(defaults[k])})


def read_algorithms(given: Any, sweep: Mapping[str, Any] | None) -> dict[str, Algorithm]:
    """An algorithm that has a swept option appears once for each of its values."""
    entries = [(label, as_algorithm(item)) for label, item in _entries("algorithm", given)]
    known = dict.fromkeys(option for _, algorithm in entries for option in _options(algorithm))
    swept = {}
    for option, values in (sweep or {}).items():
        if isinstance(values, str) or np.ndim(values) != 1 or not len(values):
            raise ValueError(f"The sweep of {option} must be a list of values, got {values!r}.")
        swept[resolve("option to sweep", option, known)] = list(values)

    algorithms: dict[str, Algorithm] = {}
    for label, algorithm in entries:
        mine = [option for option in swept if option in _options(algorithm)]
        for values in itertools.product(*(swept[option] for option in mine)):
            variant = algorithm.replace(**dict(zip(mine, values, strict=True)))
            name = _labelled(label or label_of(algorithm), {o: getattr(variant, o) for o in mine})
            if name in algorithms:
                raise ValueError(
                    f"The algorithm {name!r} appears twice. Drop one, or give each a label of its "
                    "own in a dict."
                )
            algorithms[name] = variant
    return algorithms


def read_labels(given: str | Iterable[str], algorithms: Mapping[str, Algorithm]) -> list[str]:
    """The labels that `given` names. A name without options stands for all its variants."""
    labels = []
    for name in [given] if isinstance(given, str) else given:
        if name in algorithms:
            labels.append(name)
            continue
        stems = {label: label.partition("(")[0] for label in algorithms}
        found = resolve("algorithm to redo", name, dict.fromkeys([*stems.values(), *algorithms]))
        labels += [label for label, stem in stems.items() if found in (label, stem)]
    return labels


def named_problems(
    name: str, dim: int | None, shift: int | None = None, rotate: int | None = None
) -> list[Problem]:
    """The named problem, or those of the named suite. `dim` applies to scalable functions only."""
    try:
        members = SUITES[resolve("suite", name, SUITES, {"designs": "engineering"})]
    except ValueError:
        members = [name]
    try:
        dims = [dim if is_scalable(member) else None for member in members]
    except ValueError:
        raise ValueError(unknown("problem", name, [*builtin.names(), *SUITES, *ALIASES])) from None
    return [builtin.get(m, d, shift, rotate) for m, d in zip(members, dims, strict=True)]


def read_problems(given: Any, dim: int | None) -> dict[str, Problem]:
    """Problems with the same name get their dimension in the label, or else a number."""
    entries: list[tuple[str, Problem]] = []
    for label, item in _entries("problem", given):
        found = named_problems(item, dim) if isinstance(item, str) else [as_problem(item)]
        for problem in found:
            if not isinstance(problem, Problem):
                raise TypeError(f"A study takes problems or their names, got {problem!r}.")
            name = problem.name or getattr(problem.fun, "__name__", "problem").strip("<>")
            entries.append((name if label is None or len(found) > 1 else label, problem))

    warn_of_moved_designs((problem.name or "" for _, problem in entries), stacklevel=3)
    dims = {label: {p.dim for other, p in entries if other == label} for label, _ in entries}
    problems, seen = {}, Counter[str]()
    for label, problem in entries:
        label = f"{label}_{problem.dim}d" if len(dims[label]) > 1 else label
        seen[label] += 1
        problems[label if seen[label] == 1 else f"{label} #{seen[label]}"] = problem
    return problems
