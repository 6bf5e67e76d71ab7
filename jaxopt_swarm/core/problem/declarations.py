"""Reading a problem's `integer`, `log` and `choices`, which give variables by place or by name."""

import contextlib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.base.checks import unknown, whole_number
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.base.pytree import PyTree, is_traced
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.variables import Variables, mask_of


class Listed(NamedTuple):
    """One entry of `choices`. It is hashable."""

    key: int | str
    values: tuple[Any, ...]  # as Python objects; numbers are sorted
    are_labels: bool  # whether some are not numbers, in which case arrays hold their positions

    @property
    def codes(self) -> tuple[float, ...]:
        """What stands for each value in an array."""
        return tuple(map(float, range(len(self.values)) if self.are_labels else self.values))


def read_choices(choices: Any) -> tuple[Listed, ...]:
    if choices is None:
        return ()
    if not isinstance(choices, Mapping):
        raise TypeError(
            f"choices must be a dict of {{name or index: allowed values}}, got {choices!r}."
        )
    return tuple(_listed(key, allowed) for key, allowed in choices.items())


def _listed(key: Any, allowed: Any) -> Listed:
    key = key if isinstance(key, str) else whole_number("An index in choices", key, 0)
    values = []
    if isinstance(allowed, Iterable) and not isinstance(allowed, str | bytes):
        values = [_python(value) for value in allowed]
    if isinstance(allowed, Set):
        values.sort(key=repr)
    if isinstance(key, int) and not all(isinstance(value, numbers.Real) for value in values):
        # These may be numbers that were read from a file as text, or that came in nested lists.
        with contextlib.suppress(TypeError, ValueError):
            if np.isfinite(parsed := np.array(values, float)).all():
                values = parsed.ravel().tolist()
    are_labels = not all(isinstance(value, numbers.Real) for value in values)
    if not values or not (are_labels or all(map(math.isfinite, values))):
        raise ValueError(f"choices[{key!r}] must list finite numbers or labels, got {allowed!r}.")
    for value in values:
        if not isinstance(value, Hashable):
            raise TypeError(
                f"choices[{key!r}] holds {value!r}, which can change: give a tuple or a string."
            )
    if not are_labels:
        return Listed(key, tuple(sorted({float(v): v for v in values}.values())), False)
    return Listed(key, tuple({(type(v), v): v for v in values}.values()), True)


def _python(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def with_listed_names(bound: PyTree, listed: Iterable[Listed], end: int) -> PyTree:
    """Add a bound for each choice that the dict lacks. `end` is 0 for lower and -1 for upper."""
    named = {entry.key: entry.codes[end] for entry in listed if isinstance(entry.key, str)}
    if not named or not (bound is None or isinstance(bound, Mapping)):
        return bound
    known = _places(bounds.as_arrays(("lower", "upper")[end], bound or {}))
    added = {name: code for name, code in named.items() if not _under(name, known)}
    return {**(bound or {}), **added} if added else bound


def by_index(listed: Iterable[Listed], like: PyTree) -> dict[int, Listed]:
    """The entry of each flat variable that has one, in order."""
    dim, entries = bounds.size(like), {}
    for entry in listed:
        named = isinstance(entry.key, str)
        for index in _indices("choices", str(entry.key), like) if named else [int(entry.key)]:
            if index >= dim:
                raise ValueError(
                    f"choices names variable {index}, but they run from 0 to {dim - 1}."
                )
            if index in entries:
                raise ValueError(f"choices lists {_title(index, like)} twice.")
            entries[index] = entry
    return dict(sorted(entries.items()))


def with_label_ranges(bound: PyTree, entries: Mapping[int, Listed], end: int) -> PyTree:
    """The bound, with the first or last position for each variable that takes labels."""
    ends = {index: entry.codes[end] for index, entry in entries.items() if entry.are_labels}
    if not ends:
        return bound
    xp, flatten = (jnp, bounds.flatten) if is_traced(bound) else (np, bounds.flatten_known)
    flat = flatten(bound)
    codes = np.array([ends.get(index, 0) for index in range(len(flat))], flat.dtype)
    flat = xp.where(mask_of(tuple(ends), len(flat)), codes, flat)
    return bounds.as_arrays("A bound", bounds.unflatten(flat, bound))


def read_variables(
    integer: Any, log: Any, entries: Mapping[int, Listed], lower: PyTree, upper: PyTree
) -> Variables:
    """Check the masks and the choices against the bounds. The masks do not apply to a choice."""
    integers, logs = (
        tuple(i for i in _read_mask(name, mask, lower) if i not in entries)
        for name, mask in (("integer", integer), ("log", log))
    )
    variables = Variables(integers, tuple((i, entry.codes) for i, entry in entries.items()), logs)
    if is_traced((lower, upper)):
        return variables
    low, high = bounds.flatten_known(lower), bounds.flatten_known(upper)
    for i in integers:
        if np.ceil(low[i]) > np.floor(high[i]):
            raise ValueError(
                f"The bounds of {_title(i, lower)}, an integer, are [{low[i]:g}, {high[i]:g}] and "
                "hold none: widen them."
            )
    for i in logs:
        if low[i] <= 0:
            raise ValueError(
                f"log is set for {_title(i, lower)}, so its bounds must be positive, but they are "
                f"[{low[i]:g}, {high[i]:g}]: give the least value that matters as the lower one."
            )
    for i, values in variables.choices:
        # Bounds may have been rounded to float32 on their way here.
        first, last, floor, ceiling = np.array([values[0], values[-1], low[i], high[i]], "f")
        if first < floor or last > ceiling:
            raise ValueError(
                f"choices[{entries[i].key!r}] runs from {values[0]:g} to {values[-1]:g}, outside "
                f"its bounds [{low[i]:g}, {high[i]:g}]: widen the bounds or drop those values."
            )
    return variables


def check_precision(variables: Variables, lower: PyTree, upper: PyTree) -> None:
    """Refuse bounds that the search cannot handle in the working precision."""
    if not variables.logs or is_traced((lower, upper)):
        bounds.check_precision(lower, upper)
        return
    low, high = bounds.flatten_known(lower), bounds.flatten_known(upper)
    tiny, largest = float(np.finfo(float_dtype()).tiny), float(np.finfo(float_dtype()).max)
    for i in variables.logs:
        if low[i] < tiny or high[i] > largest:
            raise ValueError(
                f"The bounds of {_title(i, lower)} are [{low[i]:g}, {high[i]:g}], but "
                f"{float_dtype()} holds only [{tiny:.1e}, {largest:.1e}]: narrow or rescale them."
            )
    logs = mask_of(variables.logs, len(low))
    bounds.check_precision(np.where(logs, 0, low), np.where(logs, 0, high))


def _read_mask(name: str, given: Any, like: PyTree) -> list[int]:
    if given is None:
        return []
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple | Set) and all(isinstance(item, str) for item in names):
        return sorted({index for item in names for index in _indices(name, item, like)})
    dim, mask = bounds.size(like), bounds.as_arrays(name, given)
    same_structure = jax.tree.structure(mask) == jax.tree.structure(like)  # type: ignore[operator]
    if same_structure:
        mask = jax.tree.map(lambda m, x: np.full(x.shape, m) if m.ndim == 0 else m, mask, like)
    if isinstance(mask, Mapping) and not same_structure and "" not in _places(like):
        flat = np.zeros(dim)
        for path, part in jax.tree.leaves_with_path(mask):
            indices = _indices(name, _name(path), like)
            flat[indices] = part.ravel() if part.size in (1, len(indices)) else np.nan
    else:
        flat = bounds.flatten_known(mask)
    if getattr(mask, "shape", None) == ():
        flat = np.repeat(flat, dim)
    if flat.size != dim or not np.isin(flat, (0, 1)).all():
        raise ValueError(
            f"{name} must be a mask of length {dim}, True or False for each variable "
            f"(not a list of indices), or a list of names; got {given!r}."
        )
    return np.flatnonzero(flat).tolist()


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _places(like: PyTree) -> dict[str, range]:
    """The flat indices of each leaf, by its dotted name. A lone array has the name ""."""
    places, start = {}, 0
    for path, leaf in jax.tree.leaves_with_path(like):
        places[_name(path)] = range(start, start := start + math.prod(leaf.shape))
    return places


def _under(name: str, places: Mapping[str, range]) -> list[int]:
    return [i for key, span in places.items() if f"{key}.".startswith(f"{name}.") for i in span]


def _indices(argument: str, name: str, like: PyTree) -> list[int]:
    places = _places(like)
    if "" in places:
        raise ValueError(
            f"{argument} names {name!r}, but the bounds have no names: give them as dicts."
        )
    if not (indices := _under(name, places)):
        raise ValueError(unknown(f"variable in {argument}:", name, places))
    return indices


def _title(index: int, like: PyTree) -> str:
    name = next(name for name, span in _places(like).items() if index in span)
    return f"variable {index}" + (f" ({name})" if name else "")
