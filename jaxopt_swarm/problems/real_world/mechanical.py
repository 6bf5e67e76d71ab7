"""The mechanical designs among RC15 to RC32 that are plain formulas, except the gears.

RC17, RC18 and RC20 are the tension spring, pressure vessel and three-bar truss of `designs`.
"""

from math import pi, sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems import designs
from jaxopt_swarm.problems.real_world.arithmetic import look_up, rounded


def refrigeration_cost(x: Array) -> Array:
    """RC16: an industrial refrigeration system. The report does not name its design variables."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _, x14 = x
    return (
        63098.88 * (x2 * x4 * x12 + x1 * x3 * x11)
        + 5441.5 * (x2**2 * x12 + x1**2 * x11)
        + 115055.5 * (x2**1.664 * x6 + x1**1.664 * x5)
        + 6172.27 * (x2**2 * x6 + x1**2 * x5)
        + 140.53 * x1 * x11
        + 281.29 * x3 * (x11 + x1 + x3)
        + 70.26 * x1**2
        + 14437 * x8**1.8812 * x12**0.3424 * x10 * x1**2 * x7 / (x14 * x9)
        + 20470.2 * x7**2.893 * x11**0.316 * x1**2
    )


def refrigeration_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14 = x
    ratios = [
        1.524 / x7,
        1.524 / x8,
        0.07789 * x1 - 2 * x9 / x7,
        7.05305 * x1**2 * x10 / (x9 * x8 * x2 * x14),
        0.0833 * x14 / x13,
        0.04771 * x10 * x8**1.8812 * x12**0.3424,
        0.0488 * x9 * x7**1.893 * x11**0.316,
        0.0099 * x1 / x3,
        0.0193 * x2 / x4,
        0.0298 * x1 / x5,
        47.136 * x2**0.333 * x12 / x10 + x13**2.1195 * (62.08 * x8**0.2 / (x12 * x10) - 1.333 * x8),
        0.056 * x2 / x6,
        2 / x9,
        2 / x10,
        x12 / x11,
    ]
    return jnp.stack(ratios) - 1


def _in_inches(x: Array) -> Array:
    return jnp.hstack([0.0625 * rounded(x[:2]), x[2:]])


def vessel_cost(x: Array) -> Array:
    """RC18: the shell's and heads' thickness in sixteenths of an inch, the radius and length."""
    return designs.vessel_cost(_in_inches(x))


def vessel_limits(x: Array) -> list[Array]:
    return designs.vessel_limits(_in_inches(x))


def beam_limits(x: Array) -> list[Array]:
    """RC19: a welded beam. Its polar moment, deflection and buckling load are not `designs`'."""
    weld, joint, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    reach = jnp.sqrt(joint**2 + (weld + height) ** 2) / 2
    direct = load / (sqrt(2) * weld * joint)
    torsional = direct * (span + joint / 2) / (2 * reach)
    taper = 1 - height / (2 * span) * sqrt(young / (4 * rigidity))
    return [
        jnp.sqrt(direct**2 + direct * torsional * joint / reach + torsional**2) - 13600,  # shear
        6 * load * span / (width * height**2) - 30000,  # bending
        weld - width,
        6 * load * span**3 / (young * height**2 * width) - 0.25,  # deflection
        load - 4.013 * young * height * width**3 / (sqrt(30) * span**2) * taper,  # buckling
    ]


def clutch_mass(x: Array) -> Array:
    """RC21: a multiple disk clutch brake. The organisers' code rounds none of its variables."""
    inner, outer, thickness, _, surfaces = x
    return 7.8e-6 * pi * (outer**2 - inner**2) * thickness * (surfaces + 1)


def clutch_limits(x: Array) -> list[Array]:
    inner, outer, thickness, force, surfaces = x  # two radii, and the number of friction surfaces
    squares, cubes, spin = outer**2 - inner**2, outer**3 - inner**3, 250 * pi / 30
    pressure = force / (pi * squares)
    sliding = spin * 2 / 3 * cubes / (outer**2 * inner**2)
    torque = 2 / 3 * 0.6 * force * surfaces * cubes / squares
    stopping_time = 55 * spin / (torque + 3)
    return [
        inner - outer + 20,
        (surfaces + 1) * (thickness + 0.5) - 30,  # length
        pressure - 1,
        pressure * sliding - 10,
        sliding - 10,
        stopping_time - 15,
        1.5 * 40 - torque,
        -stopping_time,
    ]


_PULLEY_SPEEDS = np.array([750.0, 450.0, 250.0, 150.0])
_PULLEY_RATIOS = _PULLEY_SPEEDS / 350


def pulley_weight(x: Array) -> Array:
    """RC23: a step-cone pulley. The variables are four diameters and the width, in millimetres."""
    diameter, width = x[:4] / 1000, x[4] / 1000
    return 7200 * width * pi / 4 * jnp.sum(diameter**2 * (1 + _PULLEY_RATIOS**2))


def pulley_limits(x: Array) -> Array:
    diameter, width = x[:4] / 1000, x[4] / 1000
    tension_ratio = jnp.exp(0.35 * (pi - 2 * jnp.arcsin((_PULLEY_RATIOS - 1) * diameter / 6)))
    power = 1.75e6 * 8e-3 * width * (1 - 1 / tension_ratio) * pi * diameter * _PULLEY_SPEEDS / 60
    return jnp.hstack([2 - tension_ratio, 0.75 * 745.6998 - power])


def pulley_belts(x: Array) -> Array:
    """One belt must fit every step."""
    diameter = x[:4] / 1000
    length = pi * diameter / 2 * (1 + _PULLEY_RATIOS) + ((_PULLEY_RATIOS - 1) * diameter) ** 2 / 12
    return length[0] - length[1:]


def _oil_film(x: Array) -> tuple[Array, Array, Array, Array]:
    """The oil's rise in temperature, the loss to friction, the film's thickness and pressure."""
    step, recess, viscosity, flow = x
    exponent = (10.04 - jnp.log10(jnp.log10(8.122e6 * viscosity + 0.8))) / 3.55
    heating = 2 * (10**exponent - 560)
    friction = 9336 * flow * 0.0307 * 0.5 * heating
    film = (25 * pi) ** 2 * 2 * pi * viscosity / friction * (step**4 - recess**4) / 4 - 1e-5
    return heating, friction, film, 6 * viscosity * flow / (pi * film**3) * jnp.log(step / recess)


def thrust_bearing_loss(x: Array) -> Array:
    """RC25: a hydrostatic thrust bearing: radii of step and recess, oil viscosity and flow."""
    _, friction, _, pressure = _oil_film(x)
    return (x[3] * pressure / 0.7 + friction) / 12


def thrust_bearing_limits(x: Array) -> list[Array]:
    step, recess, _, flow = x
    heating, _, film, pressure = _oil_film(x)
    area = pi * (step**2 - recess**2)
    load = pressure / 2 * area / (jnp.log(step / recess) - 1e-5)
    return [
        101000 - load,
        pressure - 1000,
        heating - 50,
        0.001 - film,
        recess - step,
        0.0307 / (386.4 * pressure) * flow / (2 * pi * step * film) - 0.001,  # the loss at the exit
        load / (area + 1e-5) - 5000,
    ]


def ball_bearing_capacity(x: Array) -> Array:
    """RC28: a rolling element bearing. The organisers' code minimises its load capacity."""
    # The pitch and ball diameters, the number of balls, and the curvatures of the two raceways.
    pitch, ball, count, inner, outer = x[:5]
    ratio = ball / pitch
    conformity = inner * (2 * outer - 1) / (outer * (2 * inner - 1))
    contact = 1.04 * ((1 - ratio) / (1 + ratio)) ** 1.72 * conformity**0.41
    shape = ratio**0.3 * (1 - ratio) ** 1.39 / (1 + ratio) ** (1 / 3)
    factor = 37.91 * (1 + contact ** (10 / 3)) ** -0.3 * shape * (1 - 0.5 / inner) ** -0.41
    return factor * rounded(count) ** (2 / 3) * jnp.where(ball > 25.4, 3.647 * ball**1.4, ball**1.8)


def ball_bearing_limits(x: Array) -> list[Array]:
    # The last five variables are coefficients that appear in these limits alone.
    pitch, ball, count, inner, outer, least_ball, most_ball, ring, mobility, width = x
    outside, bore = 160, 90
    gap = outside - bore - 2 * ball
    a, b, c = (outside - bore) / 2 - 0.75 * gap, outside / 2 - gap / 4 - ball, bore / 2 + gap / 4
    assembly_angle = 2 * pi - 2 * jnp.arccos((a**2 + b**2 - c**2) / (2 * a * b))
    return [
        rounded(count) - 1 - assembly_angle / (2 * jnp.arcsin(ball / pitch)),
        least_ball * (outside - bore) - 2 * ball,
        2 * ball - most_ball * (outside - bore),
        width * 30 - ball,
        0.5 * (outside + bore) - pitch,
        pitch - (0.5 + mobility) * (outside + bore),
        ring * ball - 0.5 * (outside - pitch - ball),
        0.515 - inner,
        0.515 - outer,
    ]


def pipeline_cost(x: Array) -> Array:
    """RC29: a gas pipeline's compressors."""
    # The distance between stations, the compression ratio, the pipe's diameter, and a variable
    # that the constraint holds below ratio^2 - 1.
    spacing, ratio, diameter, drop = x
    return (
        8.61e5 * jnp.sqrt(spacing / drop) * ratio * diameter ** (-2 / 3)
        + 3.69e4 * diameter
        + (7.72e8 * ratio**0.219 - 765.43e6) / spacing
    )


def pipeline_limits(x: Array) -> list[Array]:
    return [(x[3] + 1) / x[1] ** 2 - 1]


# The organisers' code has 0.0105 for the 25th gauge, 0.105. Neither is thick enough to be feasible.
GAUGES = (*designs.WIRE_GAUGES[:24], 0.0105, *designs.WIRE_GAUGES[25:])


def _spring(x: Array) -> Array:
    return jnp.stack([x[1], look_up(GAUGES, x[2]), rounded(x[0])])


def spring_volume(x: Array) -> Array:
    """RC30: a helical spring: the number of turns, the coil's diameter, and the wire's gauge."""
    return designs.helical_volume(_spring(x))


def spring_limits(x: Array) -> list[Array]:
    stress, length, wire, _, index, preload, working = designs.helical_limits(_spring(x))
    # The organisers' seventh constraint subtracts the free length from itself.
    return [stress, length, wire, x[1] - 3, index, preload, jnp.zeros_like(stress), working]


def himmelblau_objective(x: Array) -> Array:
    """RC32: Himmelblau's process design, in five settings of which three responses are bounded."""
    return 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141


def himmelblau_limits(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5 = x
    first = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    second = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    third = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return [first - 92, -first, second - 110, 90 - second, third - 25, 20 - third]


# fmt: off
PROBLEMS = {
    16: Problem(refrigeration_cost, 0.001, 5, dim=14, ineq=refrigeration_limits),
    17: Problem(designs.tension_weight, [0.05, 0.25, 2], [2, 1.3, 15], ineq=designs.tension_limits),
    18: Problem(
        vessel_cost, [0.51, 0.51, 10, 10], [99.49, 99.49, 200, 200], integer=[1, 1, 0, 0],
        ineq=vessel_limits,
    ),
    19: Problem(designs.beam_cost, [0.125, 0.1, 0.1, 0.1], [2, 10, 10, 2], ineq=beam_limits),
    20: Problem(designs.truss_volume, 0, 1, dim=2, ineq=designs.truss_limits),
    21: Problem(clutch_mass, [60, 90, 1, 0, 2], [80, 110, 3, 1000, 9], ineq=clutch_limits),
    23: Problem(pulley_weight, 0, [60, 60, 90, 90, 90], ineq=pulley_limits, eq=pulley_belts),
    25: Problem(
        thrust_bearing_loss, [1, 1, 1e-6, 1], [16, 16, 16e-6, 16], ineq=thrust_bearing_limits
    ),
    28: Problem(
        ball_bearing_capacity, [125, 10.5, 4.51, 0.515, 0.515, 0.4, 0.6, 0.3, 0.02, 0.6],
        [150, 31.5, 50.49, 0.6, 0.6, 0.5, 0.7, 0.4, 0.1, 0.85], integer=np.arange(10) == 2,
        ineq=ball_bearing_limits,
    ),
    29: Problem(pipeline_cost, [20, 1, 20, 0.1], [50, 10, 50, 60], ineq=pipeline_limits),
    30: Problem(
        spring_volume, [0.51, 0.6, 0.51], [70.49, 3, 42.49], integer=[1, 0, 1], ineq=spring_limits
    ),
    32: Problem(
        himmelblau_objective, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], ineq=himmelblau_limits
    ),
}
# fmt: on
