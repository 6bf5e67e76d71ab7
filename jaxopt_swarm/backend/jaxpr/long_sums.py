"""Long sums as sums of short ones.

XLA's own way to keep a long sum accurate stores all its terms first. Here the terms are computed
inside the first round of short sums, which is faster and as accurate.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_swarm.backend.compile import is_plain
from jaxopt_swarm.backend.jaxpr.reading import LONGEST_PLAIN_SUM, terms_summed
from jaxopt_swarm.backend.jaxpr.rewriting import in_place_of, with_rule
from jaxopt_swarm.base.pytree import PyTree


def with_short_sums(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Rewrite the function for a CPU, so that no sum has more than `LONGEST_PLAIN_SUM` terms."""
    return function if is_plain() else with_rule(function, frozenset(["reduce_sum"]), _in_rounds)


def _in_rounds(eqn: JaxprEqn) -> JaxprEqn:
    dtype = eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if dtype not in (np.float32, np.float64) or terms_summed(eqn) <= LONGEST_PLAIN_SUM:
        return eqn

    def total(terms: Array) -> Array:
        for axis in sorted(eqn.params["axes"], reverse=True):
            while terms.shape[axis] > LONGEST_PLAIN_SUM:
                terms = _shortened(terms, axis)
            # The barriers keep XLA from joining the rounds again.
            terms = lax.optimization_barrier(terms.sum(axis))
        return terms

    return in_place_of(eqn, total)


def _shortened(terms: Array, axis: int) -> Array:
    """Sum each run of `LONGEST_PLAIN_SUM` terms along the axis, and then the terms left over."""
    runs = terms.shape[axis] // LONGEST_PLAIN_SUM
    whole = lax.slice_in_dim(terms, 0, runs * LONGEST_PLAIN_SUM, axis=axis)
    rest = lax.slice_in_dim(terms, runs * LONGEST_PLAIN_SUM, None, axis=axis)
    shape = (*terms.shape[:axis], runs, LONGEST_PLAIN_SUM, *terms.shape[axis + 1 :])
    sums = [whole.reshape(shape).sum(axis + 1), rest.sum(axis, keepdims=True)]
    return jnp.concatenate(lax.optimization_barrier(sums), axis)
