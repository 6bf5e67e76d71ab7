"""Describing algorithms and problems as JSON, to tell whether stored work belongs to them."""

import dataclasses
import functools
import hashlib
import json
import re
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxopt_swarm.algorithms.evolution.lsrtde import LSRTDE
from jaxopt_swarm.algorithms.registry import ENTRIES, get, name_of
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, codec_of
from jaxopt_swarm.core.search.algorithm import Algorithm

_LONGEST_LISTED = 1000
# Schedules and optimizers are closures, so they are known by what they do.
_SCHEDULE_COUNTS = (0, 1, 10, 100, 1000, 10_000)
# A problem's settings leave these keys out when they are empty.
_UNLESS_STATED: dict[str, Any] = {"log": [], "labels": {}}
# Options whose default changes the search: who has each, and the value that gives the search of the
# releases without it.
_EARLIER_RULES = {"gradient_repair": (Algorithm, False), "group_size": (LSRTDE, None)}


def plain(value: Any) -> Any:
    """A setting in readable JSON. A long array is given by its digest, and an object by its name.

    A study also compares the objects themselves, through `core.fingerprint`.
    """
    if isinstance(value, Algorithm):
        options = {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"name": name_of(value), **options}
    if isinstance(value, Partial):
        return {"schedule": [f"{float(value(count)):.5g}" for count in _SCHEDULE_COUNTS]}
    if hasattr(value, "init") and hasattr(value, "update"):
        return {"optimizer": _first_steps(value)}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind in "OSU":
            return f"an array of {array.dtype}"
        if array.size > _LONGEST_LISTED:
            return f"{array.shape} sha256:{hashlib.sha256(array.tobytes()).hexdigest()}"
        return array.tolist() if np.isfinite(array).all() else str(array.tolist())
    return getattr(value, "__qualname__", type(value).__qualname__)


@functools.lru_cache(32)
def _first_steps(optimizer: Any) -> list[str]:
    """An Optax optimizer's first three updates on a fixed test function."""
    import optax

    def value(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 4 + 3 * (x[1] + x[0]) ** 2

    def step(carry: tuple[jax.Array, Any], _: None) -> tuple[tuple[jax.Array, Any], jax.Array]:
        x, state = carry
        f, gradient = jax.value_and_grad(value)(x)
        update = optax.with_extra_args_support(optimizer).update
        change, state = update(gradient, state, x, value=f, grad=gradient, value_fn=value)
        return (x + change, state), change

    with jax.enable_x64(True):
        start = jax.numpy.array([0.3, 0.2])
        changes = jax.lax.scan(step, (start, optimizer.init(start)), length=3)[1]
        return [f"{change:.5g}" for change in np.ravel(changes)]


def geometry(problem: Problem) -> dict[str, Any]:
    """All that defines a problem apart from its functions and their arguments."""
    labels = codec_of(problem).labels
    optional = {
        "log": np.flatnonzero(problem.log).tolist(),
        "labels": {str(index): list(map(_label, values)) for index, values in labels.items()},
    }
    return {
        **{name: value for name, value in optional.items() if value},
        "lower": plain(bounds.flatten_known(problem.lower)),
        "upper": plain(bounds.flatten_known(problem.upper)),
        "integer": np.flatnonzero(problem.integer).tolist(),
        "choices": {str(index): list(values) for index, values in problem.choices.items()},
        "maximize": problem.maximize,
        "ineq": problem.ineq is not None,
        "eq_tol": None if problem.eq is None else problem.eq_tol,
    }


def _label(value: Any) -> str:
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))


def pair_settings(algorithm: Algorithm, problem: Problem) -> dict[str, Any]:
    return {"algorithm": plain(algorithm), "problem": geometry(problem)}


def first_difference(stored: Any, asked: Any, path: str = "") -> str | None:
    """The first setting that differs, in words. An option that one side lacks has its default."""
    by_variable = path.endswith(("choices", "labels"))
    if isinstance(stored, dict) and isinstance(asked, dict) and not by_variable:
        if {"lower", "upper", "choices"} <= stored.keys():
            stored, asked = {**_UNLESS_STATED, **stored}, {**_UNLESS_STATED, **asked}
        stored, asked = _with_defaults(stored), _with_defaults(asked)
        differences = (
            first_difference(value, asked.get(key), f"{path} {key}".strip())
            for key, value in stored.items()
        )
        return next(filter(None, differences), None)
    if stored == asked:
        return None
    was, now = (json.dumps(value)[:80] for value in (stored, asked))
    return f"{path} was {was} and is now {now}"


def _with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """A built-in algorithm's settings, with the options that it has gained since."""
    if settings.get("name") not in list(ENTRIES):
        return settings
    defaults = plain(get(settings["name"]))
    return {k: v for k, v in defaults.items() if k not in _EARLIER_RULES} | settings


def earlier_rules(algorithm: Algorithm, stored: dict[str, Any]) -> dict[str, Any]:
    """The options that stored work ran with, but that its release did not have."""
    return {
        name: value
        for name, (kind, value) in _EARLIER_RULES.items()
        if isinstance(algorithm, kind) and name not in stored
    }


def under_stored_rules(algorithm: Algorithm, stored: dict[str, Any]) -> Algorithm:
    """The algorithm, and any that it wraps, set to go on as the stored work began."""
    changes = earlier_rules(algorithm, stored) | {
        name: under_stored_rules(option, stored[name])
        for name, option in vars(algorithm).items()
        if isinstance(option, Algorithm) and isinstance(stored.get(name), dict)
    }
    changes = {k: v for k, v in changes.items() if v is not getattr(algorithm, k)}
    return algorithm.replace(**changes) if changes else algorithm


def without_later_rules(settings: Any, stored: Any) -> Any:
    """An algorithm's settings, as the release that wrote `stored` would have written them."""
    if not (isinstance(settings, dict) and isinstance(stored, dict)):
        return settings
    return {
        name: without_later_rules(value, stored.get(name))
        for name, value in settings.items()
        if name in stored or name not in _EARLIER_RULES
    }
