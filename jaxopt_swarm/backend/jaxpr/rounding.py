"""A program as another compiler might have rounded it, to learn how much that can matter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_swarm.backend.jaxpr.reading import bind, names
from jaxopt_swarm.backend.jaxpr.rewriting import in_place_of, with_rule
from jaxopt_swarm.base.pytree import PyTree

# Fusion, another order of terms or another library may change these results' last digits.
_ROUNDED = names(
    """acos acosh asin asinh atan atan2 atanh cbrt conv_general_dilated cos cosh cumprod cumsum div
    dot_general erf exp exp2 expm1 integer_pow log log1p logistic mul pow reduce_prod reduce_sum
    rsqrt sin sinh sqrt square tan tanh"""
)
_UNITS = 4


def perturb_rounding(function: Callable[..., PyTree], seed: int) -> Callable[..., PyTree]:
    """The function, with each inexact result moved by a few units in its last place."""
    generator = np.random.default_rng(seed)

    def nudged(eqn: JaxprEqn) -> JaxprEqn:
        dtype = eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
        if not jnp.issubdtype(dtype, jnp.inexact):
            return eqn
        salt = generator.integers(2**31, dtype=np.uint32) * np.uint32(2) + np.uint32(1)

        def call(*operands: Any) -> Array:
            return _nudged(*bind(eqn, *operands), salt)

        return in_place_of(eqn, call)

    return with_rule(function, _ROUNDED, nudged)


@jax.jit
def _nudged(exact: Array, salt: Array) -> Array:
    # A hash of the result picks the error, so equal results stay equal.
    word = lax.bitcast_convert_type(jnp.real(exact).astype(np.float32), np.uint32)
    word = (word ^ (word >> 15)) * salt
    units = (word >> 16).astype(np.float32) * (2 * _UNITS / 2**16) - _UNITS
    return exact * (1 + (units * float(jnp.finfo(exact.dtype).eps)).astype(exact.dtype))
