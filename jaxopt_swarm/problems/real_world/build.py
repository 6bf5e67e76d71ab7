"""Finding a real-world problem by its name, and its best known value."""

import functools
import re

from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.core.fingerprint.libraries import OURS, library_of
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.real_world import (
    chemical,
    data,
    feed,
    gears,
    gripper,
    inverters,
    mechanical,
    power,
    structures,
    synthesis,
    wind,
)

SUITE = "cec2020rw"
NAMES = [f"cec2020_rc{number:02}" for number in range(1, 58)]
_FAMILIES = (chemical, synthesis, mechanical, gears, gripper, structures, wind, inverters)
_WITHOUT_DATA = {n: problem for family in _FAMILIES for n, problem in family.PROBLEMS.items()}

# From the organisers' guidelines of July 2020, with the corrections in docs/real-world.md.
# fmt: off
BEST_KNOWN = {
    1: 189.31162966, 2: 7049.036954, 3: -4529.1197395, 4: -0.38826043623, 5: -400.0056,
    6: 1.8638304088, 7: 1.5670451, 8: 2, 9: 2.557654574, 10: 1.0765430833, 11: 99.238463653,
    12: 2.9248305537, 13: 26887, 14: 53638.942722, 15: 2994.4244658, 16: 0.032213000814,
    17: 0.012665232788, 18: 6059.714335, 19: 1.6702177263, 20: 263.89584338, 21: 0.2352424579,
    22: 0.52576870748, 23: 16.069868725, 24: 2.5287918415, 25: 1616.1197651, 26: 35.359231973,
    27: 524.45076066, 28: 16958.202, 29: 2964895.4173, 30: 2.658559166, 31: 0, 32: -30665.538672,
    33: 2.639346497, 34: 0, 35: 0.079963854, 36: 0.047733529, 37: 0.018593563, 38: 2.7139366,
    39: 2.7515909, 40: 0, 41: 0, 42: 0.077027102, 43: 0.07983597, 44: -6273.1715, 45: 0.03073936,
    46: 0.020240335, 47: 0.012783068, 48: 0.016787535766, 49: 0.00931187418, 50: 0.01505147,
    51: 4550.8511497, 52: 3348.9821493, 53: 4997.606929, 54: 4240.5482538, 55: 6696.4145128,
    56: 14746.58, 57: 3213.2917019,
}
DIMS = (
    9, 11, 7, 6, 9, 38, 48, 2, 3, 3, 7, 7, 5, 10, 7, 14, 3, 4, 4, 2, 5, 9, 5, 7, 4, 22, 10, 10, 4,
    3, 4, 5, 30, 118, 153, 158, 126, 126, 126, 76, 74, 86, 86, 30, 25, 25, 25, 30, 30, 30, 59, 59,
    59, 59, 64, 64, 64,
)
# fmt: on


def number_in(name: str) -> int | None:
    """The number in a name such as cec2020_rc05 or RC5."""
    match = re.fullmatch(r"(?:cec[-_ ]?(?:20)?20(?:rw)?[-_ ]?)?rc(\d+)", name.strip().lower())
    return int(match[1]) if match else None


def get(number: int, folder: PathLike | None) -> Problem:
    if not 1 <= number <= len(NAMES):
        raise ValueError(f"There is no RC{number:02}: {SUITE} has {NAMES[0]} to {NAMES[-1]}.")
    name = NAMES[number - 1]
    if number in _WITHOUT_DATA:
        problem = _WITHOUT_DATA[number]
    else:
        family = power if number < 44 else feed
        problem = family.build(number, functools.partial(data.read, name, folder))
    return problem.replace(name=name, f_opt=BEST_KNOWN[number])


def is_intact(problem: Problem) -> bool:
    """Whether it is one of the suite's problems, unchanged. A changed problem has no `f_opt`."""
    if problem.name not in NAMES or library_of(problem.fun) != OURS:
        return False
    index = NAMES.index(problem.name)
    return (problem.f_opt, problem.dim) == (BEST_KNOWN[index + 1], DIMS[index])
