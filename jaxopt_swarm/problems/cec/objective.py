"""One program for a whole suite, which reads from its arguments what function to be.

A list of the suite's functions therefore compiles each basic function twice, whole and as a part of
a hybrid, where a program for each function would hold over a hundred copies.
"""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.arithmetic import combined_rows
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.backend.jaxpr.differentiation import Flat, differentiated_as
from jaxopt_swarm.backend.loops.control import fold_first
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.problems.cec.basic import Basic


class Part(NamedTuple):
    """`Objective.partial[kind]`, on what the first `size` of these columns of the matrix give."""

    kind: Any
    columns: Any
    size: Any


class Term(NamedTuple):
    """A component with its data: `Objective.whole[kind]` of (x - centre) @ matrix, or its parts."""

    kind: Any
    centre: Any
    matrix: Any
    reach: Any
    height: Any
    bias: Any
    parts: Part
    part_count: Any


class Recipe(NamedTuple):
    """Terms and parts are stacked, and padded to the suite's longest."""

    terms: Term
    term_count: Any
    blended: Any  # whether the terms are weighted by nearness, or only added
    minimum: Any


@dataclasses.dataclass(frozen=True)
class Objective:
    whole: tuple[Basic, ...]
    partial: tuple[Basic, ...]

    def __call__(self, x: Array, recipe: Recipe) -> Array:
        x = as_float(x)
        if x.dtype != np.float64:
            warnings.warn(
                "In float32 a CEC function cannot show errors below about 1e-4, and the "
                "competitions count down to 1e-8. Use jax.enable_x64(True), or dtype float64.",
                stacklevel=1,
            )
        return _value(self, x, recipe)


@functools.partial(jax.jit, static_argnums=0)
def _value(objective: Objective, x: Array, recipe: Recipe) -> Array:
    leaves, tree = jax.tree.flatten((x, recipe))

    def form(reversible: bool) -> Flat:
        follow = functools.partial(_follow, objective, reversible=reversible)
        return lambda values: [follow(*jax.tree.unflatten(tree, values))]

    return differentiated_as(form(reversible=False), form(reversible=True))(leaves)[0]


def _follow(objective: Objective, x: Array, recipe: Recipe, reversible: bool) -> Array:
    fold = functools.partial(fold_first, reversible=reversible)

    def whole(offset: Array, term: Term) -> Array:
        z, size = combined_rows(offset, term.matrix), as_float(x.size)
        return lax.switch(term.kind, [functools.partial(f, z, size) for f in objective.whole])

    def hybrid(offset: Array, term: Term) -> Array:
        def add_part(total: Array, part: Part) -> Array:
            z = combined_rows(offset, computed_once(term.matrix[:, part.columns]))
            return total + lax.switch(part.kind, objective.partial, z, part.size)

        return fold(term.part_count, add_part, as_float(0), term.parts)

    def add_term(sums: tuple[Array, Array], term: Term) -> tuple[Array, Array]:
        offset = computed_once(x - term.centre)
        value = lax.cond(term.part_count == 0, whole, hybrid, offset, term)
        weight = lax.cond(
            recipe.blended, lambda: _nearness(offset, term.reach), lambda: as_float(1)
        )
        return sums[0] + weight * (term.height * value + term.bias), sums[1] + weight

    total, weight = fold(recipe.term_count, add_term, (as_float(0),) * 2, recipe.terms)
    return jnp.where(recipe.blended, total / weight, total) + recipe.minimum


def _nearness(offset: Array, reach: Array) -> Array:
    """A term's weight: overwhelming at its centre, and equal for all far outside the box."""
    tiny, square = jnp.finfo(offset.dtype).tiny, jnp.sum(offset**2)
    square = jnp.where(square < tiny**0.5, tiny**0.5, square)
    return jnp.exp(square * (-0.5 / offset.size / reach**2)) / jnp.sqrt(square) + tiny
