"""Hints to the compiler, as named calls that the lanes interpreter also recognises."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.backend.compile import is_plain

# No user's function has a name with a dot in it.
COMPUTED_ONCE = "jaxopt_swarm.computed_once"
IN_ANY_TRIAL = "jaxopt_swarm.in_any_trial"


def computed_once(value: Array) -> Array:
    """The array itself, with its derivative, computed once however many expressions read it.

    XLA takes most arithmetic to be free, and repeats it in every expression that reads the result
    and for every element that it is broadcast to.
    """
    return jnp.asarray(value) if is_plain() else _computed_once(value)


def in_any_trial(flag: Array) -> Array:
    """Whether `flag` holds in any of the trials that are batched together.

    A `cond` on the answer really skips work, where one on `flag` would run both branches. Plain
    JAX gets `flag` itself, so the caller must be right with either.
    """
    return flag if is_plain() else _in_any_trial(flag)


def _jit_named(name: str) -> Callable[[Callable[[Array], Array]], Callable[[Array], Array]]:
    def decorate(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        function.__name__ = name
        return jax.jit(function)

    return decorate


@_jit_named(COMPUTED_ONCE)
def _computed_once(value: Array) -> Array:
    # XLA may drop a barrier before it fuses (see `compat.DROP_BARRIERS_PASS`), but it never repeats
    # a division. It cannot tell that these divisors are all 1. LLVM can, so they cost nothing.
    if jnp.issubdtype(value.dtype, jnp.floating):
        never = value < value
    elif jnp.issubdtype(value.dtype, jnp.integer):
        never = value | 1 == 0
    else:
        return lax.optimization_barrier(value)
    return lax.div(value, lax.select(never, lax.full_like(value, 2), lax.full_like(value, 1)))


@_jit_named(IN_ANY_TRIAL)
def _in_any_trial(flag: Array) -> Array:
    return _any_under_vmap(flag)


@jax.custom_batching.custom_vmap
def _any_under_vmap(flag: Array) -> Array:
    return flag


@_any_under_vmap.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_under_vmap(jnp.any(flags, axis=0)), False
