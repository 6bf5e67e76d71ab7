"""One objective for a whole suite. Its arguments say which of the suite's functions to compute.

A list of the suite's functions therefore compiles each basic function twice: for all variables, and
as a part of a hybrid. A separate program for each function would hold over a hundred copies.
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


@dataclasses.dataclass(frozen=True)
class Objective:
    """A suite's objective, with the basic functions that it uses whole and as parts of hybrids."""

    whole: tuple[Basic, ...]
    partial: tuple[Basic, ...]

    def __call__(self, x: Array, spec: FunctionSpec) -> Array:
        x = as_float(x)
        if x.dtype != np.float64:
            warnings.warn(
                "In float32 a CEC function cannot show errors below about 1e-4, and the "
                "competitions count down to 1e-8. Use jax.enable_x64(True), or dtype float64.",
                stacklevel=1,
            )
        return _value(self, x, spec)


@functools.partial(jax.jit, static_argnums=0)
def _value(objective: Objective, x: Array, spec: FunctionSpec) -> Array:
    leaves, tree = jax.tree.flatten((x, spec))

    def form(reversible: bool) -> Flat:
        evaluate = functools.partial(_evaluate, objective, reversible=reversible)
        return lambda values: [evaluate(*jax.tree.unflatten(tree, values))]

    return differentiated_as(form(reversible=False), form(reversible=True))(leaves)[0]


def _evaluate(objective: Objective, x: Array, spec: FunctionSpec, reversible: bool) -> Array:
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
            spec.blended, lambda: _composition_weight(offset, term.sigma), lambda: as_float(1)
        )
        return sums[0] + weight * (term.scale * value + term.bias), sums[1] + weight

    total, weight = fold(spec.term_count, add_term, (as_float(0),) * 2, spec.terms)
    return jnp.where(spec.blended, total / weight, total) + spec.minimum


def _composition_weight(offset: Array, sigma: Array) -> Array:
    """A term's weight. It is huge but finite at the centre, and equal for all terms far away."""
    tiny, square = jnp.finfo(offset.dtype).tiny, jnp.sum(offset**2)
    square = jnp.where(square < tiny**0.5, tiny**0.5, square)
    return jnp.exp(square * (-0.5 / offset.size / sigma**2)) / jnp.sqrt(square) + tiny
