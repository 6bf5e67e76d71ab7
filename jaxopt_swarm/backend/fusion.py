"""Telling XLA to compute a value once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# With their dots, these are the names of no user's function.
COMPUTED_ONCE = "jaxopt_swarm.computed_once"
IN_ANY_LANE = "jaxopt_swarm.in_any_lane"


def marked(name: str) -> Callable[[Callable[[Array], Array]], Any]:
    """`jax.jit`, under the name by which the call is found in a jaxpr."""

    def decorate(function: Callable[[Array], Array]) -> Any:
        function.__name__ = name
        return jax.jit(function)

    return decorate


@marked(COMPUTED_ONCE)
def computed_once(value: Array) -> Array:
    """The array itself, with its derivative, computed once however many expressions read it.

    XLA takes most arithmetic to be free, and repeats it in every expression that reads the result
    and for every element that it is broadcast to. JAX 0.10 drops a barrier before it decides this,
    but it does not repeat a division. So real numbers are divided by ones that XLA cannot foresee.
    LLVM can, and the division costs nothing.
    """
    if jnp.issubdtype(value.dtype, jnp.floating):
        never = value < value
    elif jnp.issubdtype(value.dtype, jnp.integer):
        never = value | 1 == 0
    else:
        return lax.optimization_barrier(value)
    return lax.div(value, lax.select(never, lax.full_like(value, 2), lax.full_like(value, 1)))
