"""RC08 to RC14: process synthesis and design, with continuous and whole variables.

In RC08 to RC12, a `y` is 1 if a unit is built and 0 if not, and an `x` is an operating level.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.real_world.arithmetic import rounded


def one_unit_cost(x: Array) -> Array:
    """RC08: process synthesis with one unit."""
    return 2 * x[0] + rounded(x[1])


def one_unit_limits(x: Array) -> list[Array]:
    y = rounded(x[1])
    return [1.25 - x[0] ** 2 - y, x[0] + y - 1.6]


def design_cost(x: Array) -> Array:
    """RC09: process synthesis and design."""
    return 2 * x[0] + x[1] - rounded(x[2])


def design_limits(x: Array) -> list[Array]:
    return [x[1] - x[0] + rounded(x[2])]


def design_balances(x: Array) -> list[Array]:
    return [x[0] - 2 * jnp.exp(-x[1])]


def flowsheet_cost(x: Array) -> Array:
    """RC10: process flowsheeting."""
    return 5 * (x[0] - 0.5) ** 2 - 0.7 * rounded(x[2]) + 0.8


def flowsheet_limits(x: Array) -> list[Array]:
    y = rounded(x[2])
    return [-jnp.exp(x[0] - 0.2) - x[1], x[1] + 1.1 * y + 1, x[0] - y - 0.2]


def reactor_choice_cost(x: Array) -> Array:
    """RC11: choose one of two reactors. The variables are feeds, volumes, `y` and total feed."""
    (volume1, volume2), (y1, y2), total = x[2:4], rounded(x[4:6]), x[6]
    return 7.5 * y1 + 5.5 * y2 + 7 * volume1 + 6 * volume2 + 5 * total


def reactor_choice_limits(x: Array) -> Array:
    feed, volume, y = x[:2], x[2:4], rounded(x[4:6])
    return jnp.hstack([volume - 10 * y, feed - 20 * y])


def reactor_choice_balances(x: Array) -> list[Array]:
    (feed1, feed2, volume1, volume2), (y1, y2), total = x[:4], rounded(x[4:6]), x[6]
    made1 = 0.9 * (1 - jnp.exp(-0.5 * volume1)) * feed1
    made2 = 0.8 * (1 - jnp.exp(-0.4 * volume2)) * feed2
    return [y1 + y2 - 1, made1 + made2 - 10, feed1 + feed2 - total, made1 * y1 + made2 * y2 - 10]


def four_units_cost(x: Array) -> Array:
    """RC12: process synthesis with four units. The power of 22 is the organisers'."""
    (x1, x2, x3), y = x[:3], rounded(x[3:])
    units = jnp.sum((y[:3] - 1) ** 2) - jnp.log(y[3] + 1)
    return units + (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2


def four_units_limits(x: Array) -> list[Array]:
    (x1, x2, x3), (y1, y2, y3, y4) = x[:3], rounded(x[3:])
    return [
        x1 + x2 + x3 + y1 + y2 + y3 - 5,
        y3**2 + x1**2 + x2**2 + x3**2 - 5.5,
        x1 + y1 - 1.2,
        x2 + y2 - 1.8,
        x3 + y3 - 2.5,
        x1 + y4 - 1.2,
        y2**2 + x2**2 - 1.64,
        y3**2 + x3**2 - 4.25,
        y2**2 + x3**2 - 4.64,
    ]


def process_cost(x: Array) -> Array:
    """RC13: process design, a relative of RC32 whose last two settings are whole numbers."""
    n1 = rounded(x[3])
    return 40792.141 - 5.357854 * x[0] ** 2 - 0.835689 * n1 * x[2] - 37.29329 * n1


def process_limits(x: Array) -> list[Array]:
    (x1, x2, x3), (n1, n2) = x[:3], rounded(x[3:])
    return [
        85.334407 + 0.0056858 * n2 * x3 + 0.0006262 * n1 * x2 - 0.0022053 * n1**2 * x3 - 92,
        80.51249 + 0.0071317 * n2 * x3 + 0.0029955 * n1 * x2 + 0.0021813 * x1**2 - 110,
        9.300961 + 0.0047026 * n1 * x2 + 0.0012547 * n1 * x1 + 0.0019085 * x1 * x2 - 25,
    ]


def batch_plant_cost(x: Array) -> Array:
    """RC14: a batch plant that makes two products in three stages."""
    units, volume = rounded(x[:3]), x[3:6]
    return 250 * jnp.sum(units * volume**0.6)


def batch_plant_limits(x: Array) -> Array:
    # Each stage has a number of units and a volume, and each product a cycle time and batch size.
    units, volume, (cycle1, cycle2, batch1, batch2) = rounded(x[:3]), x[3:6], x[6:]
    limits = [
        40000 * cycle1 / batch1 + 20000 * cycle2 / batch2 - 6000,  # the hours available
        np.array([2.0, 3.0, 4.0]) * batch1 + np.array([4.0, 6.0, 3.0]) * batch2 - volume,
        np.array([8.0, 20.0, 8.0]) - units * cycle1,  # each stage's processing time
        np.array([16.0, 4.0, 4.0]) - units * cycle2,
    ]
    return jnp.hstack(limits)


# fmt: off
PROBLEMS = {
    8: Problem(one_unit_cost, [0, -0.51], [1.6, 1.49], integer=[0, 1], ineq=one_unit_limits),
    9: Problem(
        design_cost, [0.5, 0.5, -0.51], [1.4, 1.4, 1.49], integer=[0, 0, 1],
        ineq=design_limits, eq=design_balances,
    ),
    10: Problem(
        flowsheet_cost, [0.2, -2.22554, -0.51], [1, -1, 1.49], integer=[0, 0, 1],
        ineq=flowsheet_limits,
    ),
    11: Problem(
        reactor_choice_cost, [0, 0, 0, 0, -0.51, -0.51, 0], [20, 20, 10, 10, 1.49, 1.49, 40],
        integer=[0, 0, 0, 0, 1, 1, 0], ineq=reactor_choice_limits, eq=reactor_choice_balances,
    ),
    12: Problem(
        four_units_cost, [0] * 3 + [-0.51] * 4, [100] * 3 + [1.49] * 4, integer=[0] * 3 + [1] * 4,
        ineq=four_units_limits,
    ),
    13: Problem(
        process_cost, [27, 27, 27, 77.51, 32.51], [45, 45, 45, 102.49, 45.49],
        integer=[0, 0, 0, 1, 1], ineq=process_limits,
    ),
    14: Problem(
        batch_plant_cost, [0.51] * 3 + [250] * 3 + [6, 4, 40, 10],
        [3.49] * 3 + [2500] * 3 + [20, 16, 700, 450], integer=[1] * 3 + [0] * 7,
        ineq=batch_plant_limits,
    ),
}
# fmt: on
