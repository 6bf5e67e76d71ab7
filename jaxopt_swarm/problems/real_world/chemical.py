"""RC01 to RC07: industrial chemical processes."""

from math import log

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem


def _log_gap(difference: Array) -> Array:
    return jnp.log(jnp.abs(difference) + 1e-8)


def two_exchangers_cost(x: Array) -> Array:
    """RC01: the cost of two heat exchangers in series, from their areas."""
    # The best design has an area of 0, where the offset keeps the derivative finite.
    return 35 * jnp.sum((x[:2] + 1e-20) ** 0.6)


def two_exchangers_balances(x: Array) -> list[Array]:
    # `mean` is a log-mean temperature difference, `between` the cold stream's temperature between
    # the exchangers, and `out` a hot stream's outlet temperature.
    area1, area2, heat1, mean1, heat2, mean2, between, out1, out2 = x
    return [
        200 * area1 * mean1 - heat1,
        200 * area2 * mean2 - heat2,
        heat1 - 1e4 * (between - 100),
        heat2 - 1e4 * (300 - between),
        heat1 - 1e4 * (600 - out1),
        heat2 - 1e4 * (900 - out2),
        mean1 * (_log_gap(out1 - 100) - _log_gap(600 - between)) - out1 + between + 500,
        mean2 * (_log_gap(out2 - between) - log(600)) - out2 + between + 600,
    ]


def three_exchangers_cost(x: Array) -> Array:
    """RC02: the cost of three heat exchangers in series."""
    heat, mean = x[:3], x[3:6]
    return jnp.sum((heat / (np.array([120.0, 80.0, 40.0]) * mean)) ** 0.6)


def three_exchangers_balances(x: Array) -> list[Array]:
    # `cold` is the cold stream's temperature after an exchanger. The other names are RC01's.
    heat1, heat2, heat3, mean1, mean2, mean3, cold1, cold2, out1, out2, out3 = x
    return [
        heat1 - 1e4 * (cold1 - 100),
        heat2 - 1e4 * (cold2 - cold1),
        heat3 - 1e4 * (500 - cold2),
        heat1 - 1e4 * (300 - out1),
        heat2 - 1e4 * (400 - out2),
        heat3 - 1e4 * (600 - out3),
        mean1 * (_log_gap(out1 - 100) - _log_gap(300 - cold1)) - out1 - cold1 + 400,
        mean2 * (_log_gap(out2 - cold1) - _log_gap(400 - cold2)) - out2 + cold1 - cold2 + 400,
        mean3 * (_log_gap(out3 - cold2) - log(100)) - out3 + cold2 + 100,
    ]


def alkylation_objective(x: Array) -> Array:
    """RC03: an alkylation unit. This is the profit, which the organisers' code minimises."""
    olefin, acid, alkylate, _, octane, ratio, _ = x
    costs = 1.715 * olefin + 0.035 * olefin * ratio + 4.0565 * alkylate + 10 * acid
    return 0.063 * alkylate * octane - costs


def alkylation_limits(x: Array) -> list[Array]:
    # The rates of olefin, acid and alkylate, the acid's strength, the motor octane number, the
    # ratio of isobutane to olefin, and the F-4 performance number.
    olefin, acid, alkylate, strength, octane, ratio, f4 = x
    return [
        olefin * (0.0059553571 * ratio**2 - 0.1175625 * ratio - 1) + 0.88392857 * alkylate,
        olefin * (1.1088 + 0.1303533 * ratio - 0.0066033 * ratio**2) - alkylate,
        6.66173269 * ratio**2 + 172.39878 * octane - 56.596669 * strength - 191.20592 * ratio - 1e4,
        1.08702 * ratio + 0.32175 * strength - 0.03762 * ratio**2 - octane + 56.85075,
        (0.006198 * f4 - 1) * strength * alkylate + (2462.3121 - 25.125634 * strength) * acid,
        (161.18996 - f4) * strength * alkylate + (5000 * strength - 489510) * acid,
        0.33 * f4 - octane + 44.333333,
        0.022556 * octane - 0.007595 * f4 - 1,
        0.00061 * alkylate - 0.0005 * olefin - 1,
        0.819672 * olefin - alkylate + 0.819672,
        (24500 - 250 * strength) * acid - alkylate * strength,
        (1020.4082 * strength - 1e5) * acid + 1.2244898 * alkylate * strength,
        6.25 * olefin * (ratio + 1) - 7.625 * alkylate - 1e5,
        1.22 * alkylate - olefin * (ratio + 1) + 1,
    ]


def reactors_objective(x: Array) -> Array:
    """RC04: the most of B that two stirred reactors can yield, where A turns to B and B to C."""
    return -x[3]


def reactors_limits(x: Array) -> list[Array]:
    return [jnp.sum(jnp.sqrt(x[4:])) - 4]  # the capital cost of the two volumes


def reactors_balances(x: Array) -> list[Array]:
    a1, a2, b1, b2, volume1, volume2 = x  # `a` and `b` are concentrations after each reactor
    rate_a, rate_b = 0.09755988, 0.0391908
    return [
        a1 + rate_a * a2 * volume1 - 1,
        a2 - a1 + 0.99 * rate_a * a2 * volume2,
        b1 + a1 + rate_b * b1 * volume1 - 1,
        b2 - b1 + a2 - a1 + 0.9 * rate_b * b2 * volume2,
    ]


def pooling_loss(x: Array) -> Array:
    """RC05: Haverly's pooling. Feeds A and B share a pool, and C goes straight to two products."""
    product1, product2, a, b, c1, c2 = x[:6]
    return 6 * a + 16 * b + 10 * (c1 + c2) - 9 * product1 - 15 * product2


def pooling_limits(x: Array) -> list[Array]:
    product1, product2, _, _, c1, c2, pool1, pool2, sulphur = x  # `sulphur` is the pool's content
    return [sulphur * pool1 + 2 * c1 - 2.5 * product1, sulphur * pool2 + 2 * c2 - 1.5 * product2]


def pooling_balances(x: Array) -> list[Array]:
    product1, product2, a, b, c1, c2, pool1, pool2, sulphur = x
    return [
        pool1 + pool2 - a - b,
        product1 - pool1 - c1,
        product2 - pool2 - c2,
        sulphur * (pool1 + pool2) - 3 * a - b,
    ]


# RC06 and RC07 separate a feed of three components into two products, with two columns. Their
# first 20 variables are flows:
#
#   0-3    the feed's parts that go to column 1, column 2, product 1 and product 2
#   4      into column 1                 12     into column 2
#   5-7    its top, and the parts of     13-16  its top, and the parts of that to column 1 and
#          that to each product                 each product
#   8-11   its bottom, and the parts to  17-19  its bottom, and the parts to each product
#          column 2 and each product


def _splitters(x: Array) -> list[Array]:
    return [
        jnp.sum(x[:4]) - 300,
        x[5] - x[6] - x[7],
        x[8] - x[9] - x[10] - x[11],
        x[13] - x[14] - x[15] - x[16],
        x[17] - x[18] - x[19],
    ]


def _first_product(x: Array, top1: Array, bottom1: Array, top2: Array, bottom2: Array) -> Array:
    """The flow of each component into product 1, less what is required."""
    flows = x[2] / 3 + x[6] * top1 + x[10] * bottom1 + x[15] * top2 + x[18] * bottom2
    return flows - np.array([30.0, 50.0, 30.0])


def sharp_cost(x: Array) -> Array:
    """RC06: sharp separation. After the flows come the fractions of each component."""
    return 0.9979 + 0.00432 * x[4] + 0.01517 * x[12]


def sharp_balances(x: Array) -> Array:
    fractions = x[20:].reshape(2, 3, 3).transpose(0, 2, 1).reshape(6, 3)
    feed1, top1, bottom1, feed2, top2, bottom2 = fractions
    balances = [
        *_splitters(x),
        x[4] * feed1 - x[5] * top1 - x[8] * bottom1,  # the columns
        x[12] * feed2 - x[13] * top2 - x[17] * bottom2,
        x[0] / 3 + x[14] * top2 - x[4] * feed1,  # the mixers before them
        x[1] / 3 + x[9] * bottom1 - x[12] * feed2,
        _first_product(x, top1, bottom1, top2, bottom2),
        fractions.sum(axis=1) - 1,
    ]
    absent = [top1[1:], bottom1[0], top2[2], bottom2[:2]]
    return jnp.hstack(balances + absent)


# The places of the three components' fractions in each column's feed, top and bottom.
_FRACTIONS = np.array(
    [[32, 33, 35], [20, 41, 42], [40, 22, 43], [37, 38, 39], [44, 21, 47], [45, 46, 29]]
)
_INFLOWS = np.array([[24, 28, 34], [36, 26, 31]])  # each component's flow into each column
_RECOVERIES = np.array([[23, 27], [25, 30]])  # of each column's light and heavy key component


def nonsharp_cost(x: Array) -> Array:
    """RC07: nonsharp separation of propane, isobutane and n-butane."""
    first = np.array([0.0093514, 0.0077308, -0.0005719, 0.0042656])
    second = np.array([0.0338147, 0.0373349, 0.0016371, 0.0288996])
    rate1 = jnp.sum(first * x[np.r_[_RECOVERIES[0], _FRACTIONS[0, :2]]]) - 0.0139904
    rate2 = jnp.sum(second * x[np.r_[_RECOVERIES[1], _FRACTIONS[3, :2]]]) - 0.0661588
    return 0.23947 + rate1 * x[4] + 0.75835 + rate2 * x[12]


def nonsharp_balances(x: Array) -> Array:
    feed1, top1, bottom1, feed2, top2, bottom2 = fractions = x[_FRACTIONS]
    inflow1, inflow2 = x[_INFLOWS]
    (light1, heavy1), (light2, heavy2) = x[_RECOVERIES]
    balances = [
        *_splitters(x),
        x[5] * top1[0] - light1 * inflow1[0],
        x[13] * top2[1] - light2 * inflow2[1],
        x[8] * bottom1[1] - heavy1 * inflow1[1],
        x[17] * bottom2[2] - heavy2 * inflow2[2],
        inflow1 - x[4] * feed1,
        inflow2 - x[12] * feed2,
        inflow1 - x[5] * top1 - x[8] * bottom1,  # the columns
        inflow2 - x[13] * top2 - x[17] * bottom2,
        x[0] / 3 + x[14] * top2 - inflow1,  # the mixers before them
        x[1] / 3 + x[9] * bottom1 - inflow2,
        fractions.sum(axis=1) - 1,
        top1[2],
        bottom2[0],
        _first_product(x, top1, bottom1, top2, bottom2),
    ]
    return jnp.hstack(balances)


# fmt: off
PROBLEMS = {
    1: Problem(
        two_exchangers_cost, [0, 0, 0, 0, 1000, 0, 100, 100, 100],
        [10, 200, 100, 200, 2e6, 600, 600, 600, 900], eq=two_exchangers_balances,
    ),
    2: Problem(
        three_exchangers_cost, [1e4] * 3 + [0] * 3 + [100] * 5,
        [819e3, 1131e3, 2050e3, *[0.05074] * 3, 200, 300, 300, 300, 400],
        eq=three_exchangers_balances,
    ),
    3: Problem(
        alkylation_objective, [1000, 0, 2000, 0, 0, 0, 0], [2000, 100, 4000, 100, 100, 20, 200],
        ineq=alkylation_limits,
    ),
    4: Problem(
        reactors_objective, [0, 0, 0, 0, 1e-5, 1e-5], [1, 1, 1, 1, 16, 16],
        ineq=reactors_limits, eq=reactors_balances,
    ),
    5: Problem(
        pooling_loss, 0, [100, 200, 100, 100, 100, 100, 200, 100, 200],
        ineq=pooling_limits, eq=pooling_balances,
    ),
    6: Problem(
        sharp_cost, 0,
        [90, 150, 90, 150, 90, 90, 150, 90, 90, 90, 150, 150, 90, 90, 150, 90, 150, 90, 150, 90,
         1, 1.2, 1, 1, 1, 0.5, 1, 1, 0.5, 0.5, 0.5, 1.2, 0.5, 1.2, 1.2, 0.5, 1.2, 1.2],
        eq=sharp_balances,
    ),
    7: Problem(
        nonsharp_cost, 0.849999 * np.isin(np.arange(48), _RECOVERIES),
        [35, 90, 90, 140, 90, *[35] * 7, 90, 90, 90, *[35] * 5,
         1, 1, 1, 1, 30, 1, 30, 1, 30, 1, 1, 30, 1, 1, 30, 1, 30, *[1] * 11],
        eq=nonsharp_balances,
    ),
}
# fmt: on
