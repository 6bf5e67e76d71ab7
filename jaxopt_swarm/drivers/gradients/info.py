"""What `argmin` reports beside the point."""

from typing import Any, NamedTuple, Self

import jax
from jax import Array

_NAMED_ONLY = ("fun", "feasible", "ineq_multipliers", "eq_multipliers", "search_feasible", "moved")


class _Pair(NamedTuple):
    status: Array
    evals: Array


@jax.tree_util.register_pytree_with_keys_class
class ArgminInfo(_Pair):
    """A named tuple `(status, evals)`, with more fields that are reached by name only.

    Attributes:
        status: an `Optimality`.
        evals: the evaluations of the global search.
        fun: the objective at the point. It is differentiable.
        feasible: whether the point meets the constraints, up to rounding, with a finite objective.
        ineq_multipliers, eq_multipliers: the Lagrange multipliers. With them, the gradient of
            `fun + ineq_multipliers @ ineq + eq_multipliers @ eq` is zero off the bounds; when
            maximising, that with `-fun`. They are NaN if the point is not stationary.
        search_feasible: whether the search itself found a feasible point. If not, it ranked points
            by violation alone, and the valley is a matter of luck.
        moved: the largest change that refining made to a variable, as a share of its range. A
            search that has converged leaves little to refine.
    """

    fun: Array
    feasible: Array
    ineq_multipliers: Array
    eq_multipliers: Array
    search_feasible: Array
    moved: Array

    def __new__(cls, status: Any, evals: Any, **others: Any) -> Self:
        if unknown := sorted(others.keys() - set(_NAMED_ONLY)):
            raise ValueError(f"Got unexpected field names: {unknown}")
        info = super().__new__(cls, status, evals)
        vars(info).update(dict.fromkeys(_NAMED_ONLY), **others)
        return info

    def _all(self) -> dict[str, Any]:
        return self._asdict() | {name: vars(self).get(name) for name in _NAMED_ONLY}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._all() | changes)

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"ArgminInfo({', '.join(f'{k}={v!r}' for k, v in self._all().items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(k), v) for k, v in self._all().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        return cls(**dict(zip((*cls._fields, *_NAMED_ONLY), leaves, strict=True)))
