"""Eight constrained engineering designs. docs/problems.md lists the misprints corrected here."""

from math import pi, sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem


def column_cost(x: Array) -> Array:
    diameter, wall = x
    return 9.82 * diameter * wall + 2 * diameter


def column_limits(x: Array) -> list[Array]:
    d, t = x
    load, length, modulus = 2500, 250, 0.85e6
    return [
        load / (500 * pi * d * t) - 1,  # yield
        8 * load * length**2 / (pi**3 * modulus * d * t * (d**2 + t**2)) - 1,  # buckling
    ]


def truss_volume(x: Array) -> Array:
    return 100 * (2 * sqrt(2) * x[0] + x[1])


def truss_limits(x: Array) -> list[Array]:
    outer, middle = x
    stiffness = sqrt(2) * outer**2 + 2 * outer * middle
    return [
        2 * (sqrt(2) * outer + middle) / stiffness - 2,
        2 * middle / stiffness - 2,
        2 / (outer + sqrt(2) * middle) - 2,
    ]


def reducer_weight(x: Array) -> Array:
    b, m, z, l1, l2, d1, d2 = x
    return (
        0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
        - 1.508 * b * (d1**2 + d2**2)
        + 7.4777 * (d1**3 + d2**3)
        + 0.7854 * (l1 * d1**2 + l2 * d2**2)
    )


def reducer_limits(x: Array) -> list[Array]:
    b, m, z, l1, l2, d1, d2 = x
    return [
        27 / (b * m**2 * z) - 1,  # bending of the teeth
        397.5 / (b * m**2 * z**2) - 1,  # their surface stress
        1.93 * l1**3 / (m * z * d1**4) - 1,  # deflection of the shafts
        1.93 * l2**3 / (m * z * d2**4) - 1,
        jnp.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3) - 1,  # stress in the shafts
        jnp.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3) - 1,
        m * z / 40 - 1,
        5 * m / b - 1,
        b / (12 * m) - 1,
        (1.5 * d1 + 1.9) / l1 - 1,
        (1.1 * d2 + 1.9) / l2 - 1,
    ]


def helical_volume(x: Array) -> Array:
    coil, wire, turns = x
    return pi**2 * coil * wire**2 * (turns + 2) / 4


def helical_limits(x: Array) -> list[Array]:
    coil, wire, turns = x
    index = coil / wire
    correction = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    rate = 11.5e6 * wire**4 / (8 * turns * coil**3)
    return [
        8000 * correction * coil / (pi * wire**3) - 189000,  # shear stress
        1000 / rate + 1.05 * (turns + 2) * wire - 14,  # free length
        0.2 - wire,
        coil + wire - 3,
        3 - index,
        300 / rate - 6,  # deflection under preload
        1.25 - 700 / rate,  # working deflection
    ]


def vessel_cost(x: Array) -> Array:
    shell, head, radius, length = x
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def vessel_limits(x: Array) -> list[Array]:
    shell, head, radius, length = x
    return [
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1296000 - pi * radius**2 * length - 4 / 3 * pi * radius**3,  # volume
        length - 240,
    ]


def tension_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def tension_limits(x: Array) -> list[Array]:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71785 * wire**4),  # deflection
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),  # surge frequency
        (wire + coil) / 1.5 - 1,
    ]


def beam_cost(x: Array) -> Array:
    weld, joint, height, width = x
    return 1.10471 * weld**2 * joint + 0.04811 * height * width * (14 + joint)


def beam_limits(x: Array) -> list[Array]:
    weld, joint, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    reach = jnp.sqrt(joint**2 / 4 + (weld + height) ** 2 / 4)
    polar_moment = 2 * sqrt(2) * weld * joint * (joint**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (sqrt(2) * weld * joint)
    torsional = load * (span + joint / 2) * reach / polar_moment
    taper = 1 - height / (2 * span) * sqrt(young / (4 * rigidity))
    return [
        jnp.sqrt(direct**2 + direct * torsional * joint / reach + torsional**2) - 13600,  # shear
        6 * load * span / (width * height**2) - 30000,  # bending
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (14 + joint) - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,  # deflection
        load - 4.013 * young * height * width**3 / (6 * span**2) * taper,  # buckling
    ]


# fmt: off
WIRE_GAUGES = (
    0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.020,
    0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.080, 0.092, 0.105,
    0.120, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331,
    0.362, 0.394, 0.4375, 0.500,
)
_PLATES = 0.0625 * np.arange(1, 100)

DESIGNS = {
    "tubular_column": Problem(
        column_cost, [2, 0.2], [14, 0.8], ineq=column_limits, ineq_scale=[1, 1],
        f_opt=26.53132788013384, x_opt=[5.451156234254859, 0.2919654771436777],
    ),
    "three_bar_truss": Problem(
        truss_volume, [0, 0], [1, 1], ineq=truss_limits, ineq_scale=[2, 2, 2],
        f_opt=263.8958433764684, x_opt=[(3 + sqrt(3)) / 6, 1 / sqrt(6)],
    ),
    "speed_reducer": Problem(
        reducer_weight, [2.6, 0.7, 17, 7.3, 7.8, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        integer=[False, False, True, False, False, False, False],
        ineq=reducer_limits, ineq_scale=[1] * 11,
        f_opt=2996.3481649685305,
        x_opt=[3.5, 0.7, 17, 7.3, 7.8, 3.3502146660964476, 5.286683229757918],
    ),
    "helical_spring": Problem(
        helical_volume, [0.6, 0.009, 1], [3, 0.5, 70],
        integer=[False, False, True], choices={1: WIRE_GAUGES},
        ineq=helical_limits, ineq_scale=[189000, 14, 0.2, 3, 3, 6, 1.25],
        f_opt=2.6585591659695997, x_opt=[1.2230410099638072, 0.283, 9],
    ),
    "pressure_vessel": Problem(
        vessel_cost, [0, 0, 10, 10], [99, 99, 200, 200],
        ineq=vessel_limits, ineq_scale=[1, 1, 1296000, 240],
        f_opt=5885.332773616461,
        x_opt=[0.7781686413751054, 0.38464916262790183, 40.319618724098724, 200],
    ),
    "pressure_vessel_discrete": Problem(
        vessel_cost, [0.0625, 0.0625, 10, 10], [6.1875, 6.1875, 200, 200],
        choices={0: _PLATES, 1: _PLATES},
        ineq=vessel_limits, ineq_scale=[1, 1, 1296000, 240],
        f_opt=6059.714335048436, x_opt=[0.8125, 0.4375, 42.09844559585492, 176.63659584243945],
    ),
    "tension_spring": Problem(
        tension_weight, [0.05, 0.25, 2], [2, 1.3, 15], ineq=tension_limits, ineq_scale=[1] * 4,
        f_opt=0.012665232788319419,
        x_opt=[0.05168906108276348, 0.3567177397994414, 11.288965751613311],
    ),
    "welded_beam": Problem(
        beam_cost, 0.1, [2, 10, 10, 2],
        ineq=beam_limits, ineq_scale=[13600, 30000, 1, 5, 0.125, 0.25, 6000],
        f_opt=1.7248523085973653,
        x_opt=[0.20572963978607944, 3.4704886656280007, 9.036623910357635, 0.2057296397860795],
    ),
}
# fmt: on
