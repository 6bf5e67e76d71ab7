"""Small operations that several of the problems share."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax


def rounded(x: Array) -> Array:
    """The nearest whole numbers, with halves rounded away from zero as in MATLAB."""
    return lax.round(jnp.asarray(x, float), lax.RoundingMethod.AWAY_FROM_ZERO)


def look_up(table: Sequence[float], place: Array) -> Array:
    """The table's entries at places that count from 1."""
    return jnp.take(jnp.asarray(table, float), rounded(place).astype(int) - 1, mode="clip")


def root(square: Array) -> Array:
    """A square root whose derivative at 0 is 0 rather than infinite, as suits a norm."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
