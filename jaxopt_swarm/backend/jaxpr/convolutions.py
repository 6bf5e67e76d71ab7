"""Convolutions in the one layout for which XLA's CPU compiler calls a library.

XLA puts them in that layout itself, but not inside a loop, where they then run as scalar code.
"""

from collections.abc import Callable, Sequence

from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_swarm.backend.compile import is_plain
from jaxopt_swarm.backend.jaxpr.rewriting import in_place_of, with_rule
from jaxopt_swarm.base.pytree import PyTree

CONVOLUTIONS = frozenset(["conv_general_dilated"])


def with_library_convolutions(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Rewrite the function for a CPU. Apply this outside any `vmap`, which changes the layout."""
    return function if is_plain() else with_rule(function, CONVOLUTIONS, _features_last)


def _features_last(eqn: JaxprEqn) -> JaxprEqn:
    # Each spec lists the batch or output axis, the feature or input axis, and then the others.
    signal, kernel, output = eqn.params["dimension_numbers"]
    rank = len(signal)
    features_last = (0, rank - 1, *range(1, rank - 1))
    wanted = lax.ConvDimensionNumbers(
        features_last, (rank - 1, rank - 2, *range(rank - 2)), features_last
    )

    def moved(array: Array, source: Sequence[int], destination: Sequence[int]) -> Array:
        return lax.transpose(array, [source[destination.index(axis)] for axis in range(rank)])

    def convolve(left: Array, right: Array) -> Array:
        # The barriers keep XLA from folding the transposes back in.
        operands = moved(left, signal, wanted.lhs_spec), moved(right, kernel, wanted.rhs_spec)
        params = {**eqn.params, "dimension_numbers": wanted}
        result = eqn.primitive.bind(*lax.optimization_barrier(operands), **params)
        return moved(lax.optimization_barrier(result), wanted.out_spec, output)

    return in_place_of(eqn, convolve)
