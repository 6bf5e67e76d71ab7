"""The working precision, arithmetic that stays finite, and reading a seed or a JAX key."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def float_dtype() -> np.dtype:
    """The precision that JAX is set to."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Allow the implicit rank and dtype promotion that the library needs, even if JAX is strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def as_float(value: ArrayLike) -> Array:
    """The value as an array of JAX's current float type."""
    return jnp.asarray(value, float_dtype())


def divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero; no NaN in the gradient."""
    defined = jnp.asarray(denominator) != 0
    return jnp.where(defined, numerator / jnp.where(defined, denominator, 1), otherwise)


def root(value: Array) -> Array:
    """The square root, with a zero gradient at zero where the true one is infinite."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def norm(vectors: Array) -> Array:
    """Euclidean lengths along the last axis."""
    return root(jnp.sum(vectors * vectors, axis=-1))


def round_half_up(value: float) -> int:
    """MATLAB's rounding, which the papers' group sizes assume."""
    return math.floor(value + 0.5)


def take(array: Array, index: Array) -> Array:
    """Rows of `array`. Indices must be in range: checking them slows a gather."""
    if len(array) == 1:
        # With one row every index is 0, and XLA would store those of all trials as a constant.
        return jnp.broadcast_to(array[0], jnp.shape(index) + array.shape[1:])
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def key_words(key: Any) -> Array | np.ndarray:
    """The two uint32 words of a JAX key of either style, or of an int seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**64:
            raise ValueError(f"A seed must lie between 0 and 2**64 - 1, got {key}.")
        return np.array(divmod(int(key), 2**32), np.uint32)
    if isinstance(key, Array | np.ndarray):
        words: Any = None
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(key) if key.shape == () else None
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            words = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        elif key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            words = key
        if words is not None:
            return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
        key = jax.typeof(key)
    raise TypeError(
        f"key must be one JAX key or an int seed, got {key}. "
        "For many trials pass trials=n, or use jax.vmap."
    )
