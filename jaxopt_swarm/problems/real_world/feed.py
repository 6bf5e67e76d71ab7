"""RC51 to RC57: the cheapest ration for cattle. The variables are the kilograms of each feed.

The organisers' tables have a column for each feed. The first row is its price, and the others are
its contents. All seven problems are linear programs, once the ratios are multiplied out.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem

# Beef cattle need an exact amount of dry matter. Then come the ranges of crude protein, digestible
# nutrients, calcium, phosphorus, the share of roughage, the share of moisture, and concentrates.
_DRY_MATTER = {51: 6.9, 52: 9.8, 53: 8.7, 54: 5.6}
_RANGES = {
    51: (1.09, 2.17, 4.87, 5.2, 0.043, 0.086, 0.023, 0.046, 0.295, 0.36, 0.3, 0.4712, 9.2, 11.5),
    52: (1.28, 2.56, 7.3, 7.81, 0.005, 0.094, 0.031, 0.062, 0.2, 0.24, 0.3, 0.4, 9.8, 16.4),
    53: (1.17, 2.34, 6.94, 7.43, 0.038, 0.076, 0.034, 0.068, 0.085, 0.111, 0.25, 0.4, 11.6, 14.5),
    54: (0.56, 1.12, 3.23, 3.46, 0.018, 0.036, 0.0116, 0.04, 0.25, 0.9, 0.3, 0.4384, 7.47, 9.34),
}
# Dairy cattle need exact amounts of energy, two amino acids, calcium, phosphorus and protein.
_DAIRY = {
    55: (25.67, 0.0218, 0.062, 0.034, 0.021, 0.999),
    56: (65.24, 0.066, 0.159, 0.103, 0.052, 2.644),
    57: (30.05, 0.0259, 0.077, 0.096, 0.025, 1.214),
}


def price(x: Array, table: Array, *_: object) -> Array:
    return jnp.sum(table[0] * x)


def beef_limits(x: Array, table: Array, dry_matter: float, ranges: Array) -> Array:
    _, _, moisture, digestible, protein, calcium, phosphorus = jnp.sum(table * x[None], axis=1)
    roughage, concentrates, total = x[:17].sum(), x[33:].sum(), x.sum()
    amounts = jnp.stack(
        [protein, digestible, calcium, phosphorus, roughage / total, moisture / total, concentrates]
    )
    return jnp.stack([ranges[::2] - amounts, amounts - ranges[1::2]], axis=1).ravel()


def beef_needs(x: Array, table: Array, dry_matter: float, ranges: Array) -> list[Array]:
    return [jnp.sum(table[1] * x) - dry_matter]


def dairy_needs(x: Array, table: Array, needs: Array) -> Array:
    contents = jnp.sum(table * x[None], axis=1)
    amino_acids, energy, minerals = contents[1:11], contents[11], contents[12:]
    return jnp.hstack([energy, amino_acids[:2], minerals, amino_acids.sum()]) - needs


def build(number: int, read: Callable[[str], np.ndarray]) -> Problem:
    """`read` gives the table in the organisers' file Function<name>.txt."""
    if number in _DAIRY:
        needs = np.array(_DAIRY[number])
        return Problem(price, 0, 10, dim=64, args=(read("RM_dairy"), needs), eq=dairy_needs)
    args = (read("RM_feed"), _DRY_MATTER[number], np.array(_RANGES[number]))
    return Problem(price, 0, 10, dim=59, args=args, ineq=beef_limits, eq=beef_needs)
