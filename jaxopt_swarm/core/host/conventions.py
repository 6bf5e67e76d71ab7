"""Reading SciPy's ways of writing bounds, constraints and callbacks."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxopt_swarm.base.checks import resolve, unknown
from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.functions import InvalidReturn


class Constraint(NamedTuple):
    """lower <= function(x, *args) <= upper."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Any
    upper: Any
    keep_feasible: Any = False
    matrix: np.ndarray | None = None  # the Jacobian, if it is linear
    name: str = ""  # what a result calls it


class Constraints:
    """All the constraints as one vector of values, between two vectors of limits.

    A value of NaN breaks its limits by infinity.

    Args:
        functions: what calls the function of each part.

    Attributes:
        eq_slack: by how much each equality may be missed before it bars a point.
    """

    def __init__(self, parts: list[Constraint], functions: list[CompilableFunction]) -> None:
        self._parts, self.functions = parts, functions
        self.has_equalities = any(np.any(np.equal(part.lower, part.upper)) for part in parts)
        self.eq_slack: Any = np.inf
        self._sizes: list[int] | None = None  # known once the functions have been called
        if not parts:
            self._read_limits([0])

    def __bool__(self) -> bool:
        return bool(self._parts)

    def table(self, x: np.ndarray) -> np.ndarray:
        """The values at each row of `x`."""
        if self._sizes is None:
            for function in self.functions:
                function.leave_workers_if_unsendable(x[0])
        blocks = [function.table(x) for function in self.functions]
        return self._joined(blocks or [np.zeros((len(x), 0))])

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values at one point."""
        return self._joined([function.row(x) for function in self.functions])

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values as g <= 0 and h == 0."""
        g = self._signs * (values[..., self._rows] - self._limits)
        return g, values[..., self._equal] - self._lower[self._equal]

    def names(self) -> tuple[list[str], list[str]]:
        """What the user calls each entry of g and of h."""
        names = [
            f"{part.name}[{entry}]" if size > 1 else part.name
            for part, size in zip(self._parts, self._sizes or [], strict=False)
            for entry in range(size)
        ]
        return [names[row] for row in self._rows], [names[i] for i in np.flatnonzero(self._equal)]

    def is_differentiable(self) -> bool:
        pairs = zip(self._parts, self.functions, strict=True)
        return all(part.matrix is not None or one.is_differentiable() for part, one in pairs)

    def jacobians(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of g and h at one point, if it `is_differentiable`."""
        pairs = zip(self._parts, self.functions, strict=True)
        blocks = [one.jacobian(x) if part.matrix is None else part.matrix for part, one in pairs]
        jacobian = np.vstack([np.zeros((0, len(x))), *blocks])
        return self._signs[:, None] * jacobian[self._rows], jacobian[self._equal]

    def bars(self, values: np.ndarray, keep_all: bool) -> np.ndarray:
        """At which rows the objective must not be called, because of `keep_feasible`."""
        if not (keep_all or self._kept.any()):
            return np.zeros(len(values), bool)
        allowed = np.zeros(len(self._lower))
        allowed[self._equal] = self.eq_slack
        broken: Any = self.excess(values) > allowed
        return broken[:, keep_all | self._kept].any(axis=1)

    def hold(self, values: np.ndarray) -> bool:
        """Whether one point's values are all exactly within their limits."""
        return bool(np.logical_and.reduce((values >= self._lower) & (values <= self._upper)))

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each value lies beyond its limits."""
        excess = np.where(np.isnan(values), np.inf, 0.0)
        np.subtract(self._lower, values, out=excess, where=values < self._lower)
        return np.subtract(values, self._upper, out=excess, where=values > self._upper)

    def apart(self, values: np.ndarray) -> list[np.ndarray]:
        """One point's values, as an array for each of the user's constraints."""
        return np.split(values.copy(), np.cumsum(self._sizes or [])[:-1])

    def _joined(self, blocks: list[np.ndarray]) -> np.ndarray:
        sizes = [block.shape[-1] for block in blocks]
        if self._sizes is None:
            self._read_limits(sizes)
        elif sizes != self._sizes:
            raise InvalidReturn("A constraint must return as many values at every point.")
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)

    def _read_limits(self, sizes: list[int]) -> None:
        columns = [np.zeros((4, 0))]
        for index, (part, size) in enumerate(zip(self._parts, sizes, strict=False)):
            if not {np.size(part.lower), np.size(part.upper)} <= {1, size}:
                raise ValueError(
                    f"A constraint returns {size} values, but its limits have shapes "
                    f"{np.shape(part.lower)} and {np.shape(part.upper)}: give one limit for each."
                )
            settings = part.lower, part.upper, part.keep_feasible, index
            columns.append(np.array([np.resize(setting, size) for setting in settings], float))
        self._lower, self._upper, kept, owners = np.hstack(columns)
        self._sizes, self._equal = sizes, self._lower == self._upper
        self._kept = (kept > 0) & ~self._equal
        # Each finite limit of an inequality is one entry of g, in the order of the constraints.
        limits = np.array([self._upper, self._lower])
        sides, rows = np.nonzero(np.isfinite(limits) & ~self._equal)
        order = owners[rows].argsort(kind="stable")
        sides, self._rows = sides[order], rows[order]
        self._signs, self._limits = 1.0 - 2 * sides, limits[sides, self._rows]


def read_named_bounds(bounds: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
    for name, pair in bounds.items():
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(
                f"bounds[{name!r}] must be a (lower, upper) pair, got {pair!r}. "
                "List a variable's allowed values in choices."
            )
    return {k: pair[0] for k, pair in bounds.items()}, {k: pair[1] for k, pair in bounds.items()}


def read_bounds(bounds: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    """A `Bounds`, or pairs in any sequence or table. Scalar `Bounds` take the length of `x0`."""
    if hasattr(bounds, "lb"):
        lower, upper = np.broadcast_arrays(bounds.lb, bounds.ub)
        if lower.size == 1 and np.ndim(x0) > 0:
            return np.resize(lower, np.shape(x0)[-1]), np.resize(upper, np.shape(x0)[-1])
        return lower, upper
    try:
        # Iterating over a DataFrame would give the names of its columns.
        given = np.asarray(bounds).tolist() if hasattr(bounds, "__array__") else list(bounds)
        pairs = np.array(given, float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            "bounds must be a (lower, upper) pair for each variable, as in [(0, 1), (-5, 5)], "
            f"or a scipy.optimize.Bounds; got {bounds!r}."
        )
    # None, which SciPy reads as no bound, has become NaN.
    missing = np.equal(np.array(given, object), None)  # type: ignore[call-overload]
    return tuple(np.where(missing, [-np.inf, np.inf], pairs).T)


def read_integrality(integrality: Any) -> Any:
    """SciPy repeats a mask of one entry, and takes a mask of no True for none, at any length."""
    if not np.any(integrality):
        return None
    mask = np.ravel(np.asarray(integrality, bool))
    return mask[0] if mask.size == 1 else mask


def as_list(constraints: Any) -> list[Any]:
    """One constraint, several or None, as a list."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str):
        return list(constraints)
    return [] if constraints is None else [constraints]


def read_constraints(constraints: Any, dim: int) -> list[Constraint]:
    parts = [_constraint(one, dim) for one in as_list(constraints)]
    return [part._replace(name=f"constraints[{index}]") for index, part in enumerate(parts)]


def _constraint(given: Any, dim: int) -> Constraint:
    if isinstance(given, Mapping):
        for key in given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(unknown("key in a constraint:", key, ("type", "fun", "jac", "args")))
        if "type" not in given or not callable(given.get("fun")):
            raise ValueError(
                "A dict constraint needs a 'type', 'ineq' or 'eq', and a function 'fun'."
            )
        kind = resolve("constraint type", given["type"], ("ineq", "eq"))
        # In a dict, "ineq" means fun(x) >= 0.
        ceiling = np.inf if kind == "ineq" else 0.0
        return Constraint(given["fun"], tuple(given.get("args", ())), 0.0, ceiling)
    if not hasattr(given, "lb"):
        raise TypeError(
            "A constraint must be a NonlinearConstraint, a LinearConstraint, a Bounds or a dict "
            f"such as {{'type': 'ineq', 'fun': f}} for f(x) >= 0; got {given!r}."
        )
    lower, upper = np.asarray(given.lb, float), np.asarray(given.ub, float)
    if not np.all(lower <= upper):
        raise ValueError(f"A constraint's lb must not exceed its ub, but got {lower} and {upper}.")
    keep = getattr(given, "keep_feasible", False)
    if hasattr(given, "A"):
        if given.A.shape[1] != dim:
            raise ValueError(
                f"A LinearConstraint has {given.A.shape[1]} columns for {dim} variables."
            )
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        return Constraint(given.A.dot, (), lower, upper, keep, np.asarray(matrix, float))
    if not hasattr(given, "fun"):
        return Constraint(np.asarray, (), lower, upper, keep, np.eye(dim))
    return Constraint(given.fun, (), lower, upper, keep)


def read_callback(callback: Any, *, prefers_two: bool) -> Callable[[Any, float], bool]:
    """Turn SciPy's three kinds of callback into `wants_to_stop(result, convergence)`.

    `prefers_two` says whether to pass `convergence` to a callback that could also do without it.
    """
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}.")
    try:
        signature: inspect.Signature | None = inspect.signature(callback)
    except ValueError:
        signature = None  # Some built-in functions have none.

    def accepts(*positional: int, **named: int) -> bool:
        try:
            return signature is None or bool(signature.bind(*positional, **named))
        except TypeError:
            return False

    names = set(signature.parameters) if signature else set()
    by_name = "convergence" in names and accepts(0, convergence=0)
    takes_two = accepts(0, 0) if prefers_two else not accepts(0)

    def wants_to_stop(result: Any, convergence: float) -> bool:
        try:
            if names == {"intermediate_result"}:
                return bool(callback(intermediate_result=result))
            if by_name:
                return bool(callback(result.x, convergence=convergence))
            return bool(callback(result.x, convergence) if takes_two else callback(result.x))
        except StopIteration:
            return True

    return wants_to_stop
