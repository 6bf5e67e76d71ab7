"""RC15, RC22, RC26 and RC31: gears."""

from math import cos, pi, radians, sin

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.real_world.arithmetic import look_up, rounded

# The organisers' value for a constraint that has no meaning at a point.
_UNDEFINED = 1e6


def reducer_weight(x: Array) -> Array:
    """RC15: a speed reducer. Two constants and a bound are not those of `designs`."""
    # The face width, the module, the pinion's teeth, and the shafts' lengths and diameters.
    (face, module, teeth), length, shaft = x[:3], x[3:5], x[5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    return gears + jnp.sum(shaft**2 * (7.477 * shaft + 0.7854 * length - 1.508 * face))


def reducer_limits(x: Array) -> Array:
    (face, module, teeth), length, shaft = x[:3], x[3:5], x[5:]
    moment = jnp.sqrt(np.array([16.91e6, 157.5e6]) + (745 * length / (module * teeth)) ** 2)
    limits = [
        27 - face * module**2 * teeth,  # bending of the teeth
        397.5 - face * module**2 * teeth**2,  # their surface stress
        1.93 - module * teeth * shaft**4 / length**3,  # deflection of the shafts
        10 * moment / shaft**3 - np.array([1100.0, 850.0]),  # stress in the shafts
        module * teeth - 40,
        5 - face / module,
        face / module - 12,
        np.array([1.5, 1.1]) * shaft - length + 1.9,
    ]
    return jnp.hstack(limits)


def planetary_error(x: Array) -> Array:
    """RC22: a planetary gear train, whose three ratios should not exceed their targets.

    The variables are the teeth of six gears, and the places in their tables of the number of
    planets and of two modules.
    """
    n1, n2, n3, n4, _, n6 = rounded(x[:6])
    second = n6 * (n1 * n3 + n2 * n4) / (n1 * n3 * (n6 - n4))
    return jnp.max(jnp.stack([n6 / n4 - 3.11, second - 1.84, 3.11 - n2 * n6 / (n1 * n3)]))


def planetary_limits(x: Array) -> list[Array]:
    (n1, n2, n3, n4, n5, n6), planets = rounded(x[:6]), look_up((3, 4, 5), x[6])
    module1, module2 = look_up((1.75, 2, 2.25, 2.5, 2.75, 3), x[7:])
    # The centres of the sun and of two planets that mesh form a triangle with these sides.
    a, b, c = n6 - n3, n4 + n5, n3 + n5
    cosine = (a**2 + b**2 - c**2) / (2 * a * b)
    apart = a**2 + b**2 - 2 * a * b * jnp.cos(2 * pi / planets - jnp.arccos(cosine))
    spacing = jnp.sin(pi / planets)
    return [
        module2 * (n6 + 2.5) - 220,  # outer diameters
        module1 * (n1 + n2) + module1 * (n2 + 2) - 220,
        module2 * b + module2 * (n5 + 2) - 220,
        jnp.abs(module1 * (n1 + n2) - module2 * a) - module1 - module2,
        n2 + 2.5 - (n1 + n2) * spacing,  # neighbouring planets must not touch
        n3 + 2.5 - a * spacing,
        n5 + 2.5 - b * spacing,
        jnp.where(jnp.abs(cosine) <= 1, (c + 2.5) ** 2 - apart, _UNDEFINED),
        2 * n3 + n4 + 5 - n6,
        2 * n5 + n4 + 5 - n6,
    ]


def planetary_assembly(x: Array) -> list[Array]:
    return [jnp.fmod(rounded(x[5]) - rounded(x[3]), look_up((3, 4, 5), x[6]))]


_THICKNESSES = (3.175, 5.715, 8.255, 12.7)
_POSITIONS = (12.7, 25.4, 38.1, 50.8, 63.5, 76.2, 88.9, 101.6, 114.3)


def _stages(x: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Each stage's teeth, thickness and centre distance, and the shafts' two coordinates."""
    pinion, gear = rounded(x[:8]).reshape(4, 2).T
    shafts = look_up(_POSITIONS, x[12:]).reshape(2, 5)
    distance = jnp.sqrt(jnp.sum((shafts[:, 1:] - shafts[:, :1]) ** 2, axis=0))
    return pinion, gear, look_up(_THICKNESSES, x[8:12]), distance, shafts


def gearbox_volume(x: Array) -> Array:
    """RC26: a four-stage gearbox.

    The variables are the teeth of each stage's pinion and gear, then places in the tables: of
    four thicknesses, and of the x and then the y of the first pinion and the four gears.
    """
    pinion, gear, thickness, distance, _ = _stages(x)
    volumes = thickness * distance**2 * (pinion**2 + gear**2) / (pinion + gear) ** 2
    return pi / 1000 * jnp.sum(volumes)


def gearbox_limits(x: Array) -> Array:
    pinion, gear, thickness, distance, shafts = _stages(x)
    teeth, angle, duty = pinion + gear, radians(20), 55.9 * 1.5 * 1.6
    speed = 5000 * jnp.cumprod(pinion) / jnp.cumprod(gear)
    load = 366000 / (pi * jnp.hstack([5000.0, speed[:3]])) + 2 * distance * pinion / teeth
    bending = load * teeth**2 / (4 * thickness * distance**2 * pinion)
    contact = sum(jnp.sqrt((n * sin(angle)) ** 2 / 4 + n + 1) for n in (pinion, gear))
    limits = [
        bending - 2090 * 0.2 / (0.0167 * duty),
        bending * teeth / (gear * pinion) - (3290 / 464) ** 2 * sin(2 * angle) / (0.0668 * duty),
        1.4 * pi * cos(angle) - contact + sin(angle) * teeth / 2,
        25.4 - 2 * distance * pinion / teeth,  # the least diameters
        25.4 - 2 * distance * gear / teeth,
    ]
    # Every wheel must lie within the housing. The later pinions are placed on their own gears.
    for count, centres in ((pinion, shafts[:, np.array([0, 2, 3, 4])]), (gear, shafts[:, 1:])):
        radius = (count + 2) * distance / teeth
        limits += [side for at in centres for side in (at + radius - 127, radius - at)]
    # Each thickness allows a range of pitches. Its factor is 0 for a stage of another thickness.
    gaps = [thickness - other for other in _THICKNESSES]
    factors = [(-1) ** (k + 1) * jnp.prod(jnp.stack(gaps[:k] + gaps[k + 1 :]), 0) for k in range(4)]
    # In two of these constraints, the organisers' code reads the pinion of the stage before.
    counts = (teeth, teeth, pinion[np.array([0, 1, 1, 2])] + gear, teeth)
    for least, factor in zip((0.945, 0.646, 0.504, 0), factors, strict=True):
        limits.append((least * distance - teeth) * factor)
    for most, count, factor in zip((1.812, 0.945, 0.646, 0.504), counts, factors, strict=True):
        limits.append((count - most * distance) * factor)
    values = jnp.hstack([*limits, 245 - speed[3], speed[3] - 255])
    return jnp.where(jnp.isinf(values), _UNDEFINED, values)


def train_error(x: Array) -> Array:
    """RC31: the teeth of a gear train of ratio 1 / 6.931. The organisers' code rounds none."""
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2


def always_zero(x: Array) -> Array:
    """RC31 is listed with one inequality and one equality, and both are this."""
    return jnp.zeros(1)


# fmt: off
PROBLEMS = {
    15: Problem(
        reducer_weight, [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        ineq=reducer_limits,
    ),
    22: Problem(
        planetary_error, [16.51, 13.51, 13.51, 16.51, 13.51, 47.51, 0.51, 0.51, 0.51],
        [96.49, 54.49, 51.49, 46.49, 51.49, 124.49, 3.49, 6.49, 6.49], integer=True,
        ineq=planetary_limits, eq=planetary_assembly,
    ),
    26: Problem(
        gearbox_volume, [6.51] * 8 + [0.51] * 14, [76.49] * 8 + [4.49] * 4 + [9.49] * 10,
        integer=True, ineq=gearbox_limits,
    ),
    31: Problem(train_error, 12, 60, dim=4, ineq=always_zero, eq=always_zero),
}
# fmt: on
