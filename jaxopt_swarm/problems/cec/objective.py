"""One objective for a whole suite. Its arguments say which of the suite's functions to compute.

A list of the suite's functions therefore compiles each basic function twice: for all variables, and
as a part of a hybrid. A separate program for each function would hold over a hundred copies. Where
the arguments are known before compiling, the program holds only the branches that they can reach.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.arithmetic import combined_rows
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.backend.jaxpr.differentiation import Flat, differentiated_as
from jaxopt_swarm.backend.loops.control import fold_first
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.base.pytree import PyTree, is_traced
from jaxopt_swarm.core.task.task_list import Specializable
from jaxopt_swarm.problems.cec.basic import Basic


class Part(NamedTuple):
    """A part of a hybrid function.

    It applies `Objective.partial[kind]` to `(x - centre) @ matrix[:, columns[:size]]`.
    """

    kind: Any
    columns: Any
    size: Any


class Term(NamedTuple):
    """A `tables.Component` with the organisers' data.

    It applies `Objective.whole[kind]` to `(x - centre) @ matrix`, or else sums its parts.
    """

    kind: Any
    centre: Any
    matrix: Any
    sigma: Any
    scale: Any
    bias: Any
    parts: Part
    part_count: Any


class FunctionSpec(NamedTuple):
    """One function of a suite. Its terms and parts are padded, so that all have the same shapes."""

    terms: Term
    term_count: Any
    blended: Any  # True for a composition, which is a weighted mean of its terms and not a sum
    minimum: Any


# For each term of one function, its basic functions, each with its first variable and their number.
Formula = tuple[tuple[tuple[Basic, int, int], ...], ...]


class Cases(NamedTuple):
    """The values that a program must allow for, in each field that it branches or loops on."""

    whole: tuple[int, ...]  # the kinds of the terms that have no parts
    partial: tuple[int, ...]  # the kinds of the parts
    term_counts: tuple[int, ...]
    part_counts: tuple[int, ...]
    blended: tuple[int, ...]

    @classmethod
    def of(cls, specs: Sequence[FunctionSpec]) -> Self:
        """Those that occur in the specs, apart from their padding."""
        found = []
        for terms, count, blended, _ in jax.tree.map(np.asarray, list(specs)):
            kinds, part_counts = terms.kind[:count], terms.part_count[:count]
            is_part = np.arange(terms.parts.kind.shape[1]) < part_counts[:, None]
            parts = terms.parts.kind[:count][is_part]
            found.append((kinds[part_counts == 0], parts, count, part_counts, blended))
        columns = zip(*found, strict=True)
        return cls(*(tuple(map(int, np.unique(np.hstack(column)))) for column in columns))


@dataclasses.dataclass(frozen=True)
class Objective(Specializable):
    """A suite's objective, with the basic functions that it uses whole and as parts of hybrids."""

    whole: tuple[Basic, ...]
    partial: tuple[Basic, ...]
    cases: Cases | None = None  # None allows for every function of the suite

    def specialized(self, calls: Sequence[tuple[FunctionSpec]]) -> Self:
        return dataclasses.replace(self, cases=Cases.of([spec for (spec,) in calls]))

    def __call__(self, x: Array, spec: FunctionSpec) -> Array:
        x = as_float(x)
        if x.dtype != np.float64:
            warnings.warn(
                "In float32 a CEC function cannot show errors below about 1e-4, and the "
                "competitions count down to 1e-8. Use jax.enable_x64(True), or dtype float64.",
                stacklevel=1,
            )
        if is_traced(spec):
            return _value(self, x, spec)
        return _written_out(self._formula(spec), x, spec.terms, spec.blended, spec.minimum)

    def _formula(self, spec: FunctionSpec) -> Formula:
        terms, count, _, _ = jax.tree.map(np.asarray, spec)

        def summands(term: int) -> Iterator[tuple[Basic, int, int]]:
            if terms.part_count[term] == 0:
                yield self.whole[terms.kind[term]], 0, terms.centre.shape[-1]
            kinds, columns, sizes = (field[term] for field in terms.parts)
            for part in range(terms.part_count[term]):
                yield self.partial[kinds[part]], int(columns[part, 0]), int(sizes[part])

        return tuple(tuple(summands(term)) for term in range(count))


@functools.partial(jax.jit, static_argnums=0)
def _written_out(formula: Formula, x: Array, terms: Term, blended: Array, minimum: Array) -> Array:
    """One function with no loop or branch, which is far quicker to compile and differentiate."""
    terms = jax.tree.map(lambda leaf: leaf[: len(formula)], terms)
    offsets = x - terms.centre
    rotated = jnp.einsum("ti,tij->tj", offsets, terms.matrix, precision=lax.Precision.HIGHEST)
    values = [
        sum(basic(z[start : start + size], as_float(size)) for basic, start, size in summands)
        for z, summands in zip(rotated, formula, strict=True)
    ]
    values = terms.scale * jnp.stack(values) + terms.bias
    if len(formula) == 1:
        return values[0] + minimum
    weights = jax.vmap(_composition_weight)(offsets, terms.sigma)
    return jnp.where(blended, jnp.sum(weights * values) / weights.sum(), values.sum()) + minimum


@functools.partial(jax.jit, static_argnums=0)
def _value(objective: Objective, x: Array, spec: FunctionSpec) -> Array:
    leaves, tree = jax.tree.flatten((x, spec))

    def form(reversible: bool) -> Flat:
        evaluate = functools.partial(_evaluate, objective, reversible=reversible)
        return lambda values: [evaluate(*jax.tree.unflatten(tree, values))]

    return differentiated_as(form(reversible=False), form(reversible=True))(leaves)[0]


def _evaluate(objective: Objective, x: Array, spec: FunctionSpec, reversible: bool) -> Array:
    most_terms, most_parts = spec.terms.parts.kind.shape
    sizes = len(objective.whole), len(objective.partial), most_terms + 1, most_parts + 1, 2
    cases = objective.cases or Cases(*(tuple(range(size)) for size in sizes))
    fold = functools.partial(_fold, reversible=reversible)

    def whole(offset: Array, term: Term) -> Array:
        z, size = computed_once(combined_rows(offset, term.matrix)), as_float(x.size)
        branches = [functools.partial(f, z, size) for f in objective.whole]
        return _switch(term.kind, cases.whole, branches)

    def hybrid(offset: Array, term: Term) -> Array:
        def add_part(total: Array, part: Part) -> Array:
            z = combined_rows(offset, computed_once(term.matrix[:, part.columns]))
            return total + _switch(part.kind, cases.partial, objective.partial, z, part.size)

        counts = [count for count in cases.part_counts if count]
        return fold(term.part_count, counts, add_part, as_float(0), term.parts)

    def add_term(sums: tuple[Array, Array], term: Term) -> tuple[Array, Array]:
        offset = computed_once(x - term.centre)
        forms = sorted({min(count, 1) for count in cases.part_counts})
        value = _switch(jnp.minimum(term.part_count, 1), forms, [whole, hybrid], offset, term)
        weights = [lambda: as_float(1), lambda: _composition_weight(offset, term.sigma)]
        weight = _switch(spec.blended, cases.blended, weights)
        return sums[0] + weight * (term.scale * value + term.bias), sums[1] + weight

    zeros = (as_float(0),) * 2
    total, weight = fold(spec.term_count, cases.term_counts, add_term, zeros, spec.terms)
    return jnp.where(spec.blended, total / weight, total) + spec.minimum


def _switch(
    index: Array, possible: Sequence[int], branches: Sequence[Callable[..., Array]], *operands: Any
) -> Array:
    """`lax.switch`, for an index that is among the `possible` ones, which are in rising order."""
    place = jnp.asarray(index, np.int32)
    if possible[-1] >= len(possible):
        place = sum((place >= other for other in possible[1:]), jnp.zeros_like(place))
    return lax.switch(place, [branches[each] for each in possible], *operands)


def _fold(
    count: Array,
    possible: Sequence[int],
    combine: Callable[[PyTree, PyTree], PyTree],
    initial: PyTree,
    rows: PyTree,
    reversible: bool,
) -> PyTree:
    """`fold_first`, for a count that is among the `possible` ones."""
    if max(possible) == 1 == len(possible):
        return combine(initial, jax.tree.map(lambda leaf: leaf[0], rows))
    if len(possible) == 1:
        rows = jax.tree.map(lambda leaf: leaf[: possible[0]], rows)
        return lax.scan(lambda carry, row: (combine(carry, row), None), initial, rows)[0]
    return fold_first(count, combine, initial, rows, reversible)


def _composition_weight(offset: Array, sigma: Array) -> Array:
    """A term's weight. It is huge but finite at the centre, and equal for all terms far away."""
    tiny, square = jnp.finfo(offset.dtype).tiny, jnp.sum(offset**2)
    square = jnp.where(square < tiny**0.5, tiny**0.5, square)
    return jnp.exp(square * (-0.5 / offset.size / sigma**2)) / jnp.sqrt(square) + tiny
