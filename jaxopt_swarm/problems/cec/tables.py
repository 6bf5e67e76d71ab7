"""What each function is made of. docs/cec.md lists where this departs from the reports."""

from typing import NamedTuple

from jaxopt_swarm.problems.cec.basic import (
    Basic,
    ackley,
    bent_cigar,
    discus,
    elliptic,
    griewank,
    griewank_rosenbrock,
    happycat,
    hgbat,
    katsuura,
    levy,
    levy_off_centre,
    lunacek_funnels,
    rastrigin,
    rosenbrock,
    schaffer_f6,
    schaffer_f7,
    schwefel,
    weierstrass,
    zakharov,
)

# Basic functions in order, each with its share of the shuffled variables.
Hybrid = dict[Basic, float]


class Component(NamedTuple):
    """scale * form(rotation @ (x - centre)) + bias. The reports call the scale lambda.

    A function of several components is a composition, in which `sigma` sets how far from its
    centre each component dominates.
    """

    form: Basic | Hybrid
    sigma: float = 1
    scale: float = 1
    bias: float = 0
    rotated: bool = True


class Suite(NamedTuple):
    dims: tuple[int, ...]
    default_dim: int
    functions: dict[int, list[Component]]
    minima: dict[int, int]
    # The CRC-32 of F1's first ten shifts, to six digits. It tells the two suites' data apart, since
    # their files have the same names.
    checksum: int


C = Component
# fmt: off
_HYBRIDS_2017: dict[int, Hybrid] = {
    11: {zakharov: 0.2, rosenbrock: 0.4, rastrigin: 0.4},
    12: {elliptic: 0.3, schwefel: 0.3, bent_cigar: 0.4},
    13: {bent_cigar: 0.3, rosenbrock: 0.3, lunacek_funnels: 0.4},
    14: {elliptic: 0.2, ackley: 0.2, schaffer_f7: 0.2, rastrigin: 0.4},
    15: {bent_cigar: 0.2, hgbat: 0.2, rastrigin: 0.3, rosenbrock: 0.3},
    16: {schaffer_f6: 0.2, hgbat: 0.2, rosenbrock: 0.3, schwefel: 0.3},
    17: {katsuura: 0.1, ackley: 0.2, griewank_rosenbrock: 0.2, schwefel: 0.2, rastrigin: 0.3},
    18: {elliptic: 0.2, ackley: 0.2, rastrigin: 0.2, hgbat: 0.2, discus: 0.2},
    19: {bent_cigar: 0.2, rastrigin: 0.2, griewank_rosenbrock: 0.2, weierstrass: 0.2,
         schaffer_f6: 0.2},
    20: {hgbat: 0.1, katsuura: 0.1, ackley: 0.2, rastrigin: 0.2, schwefel: 0.2, schaffer_f7: 0.2},
}
_FUNCTIONS_2017 = {
    1: [C(bent_cigar)],
    3: [C(zakharov)],
    4: [C(rosenbrock)],
    5: [C(rastrigin)],
    6: [C(schaffer_f7, rotated=False)],
    7: [C(lunacek_funnels)],
    8: [C(rastrigin)],
    9: [C(levy_off_centre)],
    10: [C(schwefel)],
    **{number: [C(hybrid)] for number, hybrid in _HYBRIDS_2017.items()},
    21: [C(rosenbrock, 10, 1, 0), C(elliptic, 20, 1e-6, 100), C(rastrigin, 30, 1, 200)],
    22: [C(rastrigin, 10, 1, 0), C(griewank, 20, 10, 100), C(schwefel, 30, 1, 200)],
    23: [C(rosenbrock, 10, 1, 0), C(ackley, 20, 10, 100), C(schwefel, 30, 1, 200),
         C(rastrigin, 40, 1, 300)],
    24: [C(ackley, 10, 10, 0), C(elliptic, 20, 1e-6, 100), C(griewank, 30, 10, 200),
         C(rastrigin, 40, 1, 300)],
    25: [C(rastrigin, 10, 10, 0), C(happycat, 20, 1, 100), C(ackley, 30, 10, 200),
         C(discus, 40, 1e-6, 300), C(rosenbrock, 50, 1, 400)],
    26: [C(schaffer_f6, 10, 5e-4, 0), C(schwefel, 20, 1, 100), C(griewank, 20, 10, 200),
         C(rosenbrock, 30, 1, 300), C(rastrigin, 40, 10, 400)],
    27: [C(hgbat, 10, 10, 0), C(rastrigin, 20, 10, 100), C(schwefel, 30, 2.5, 200),
         C(bent_cigar, 40, 1e-26, 300), C(elliptic, 50, 1e-6, 400), C(schaffer_f6, 60, 5e-4, 500)],
    28: [C(ackley, 10, 10, 0), C(griewank, 20, 10, 100), C(discus, 30, 1e-6, 200),
         C(rosenbrock, 40, 1, 300), C(happycat, 50, 1, 400), C(schaffer_f6, 60, 5e-4, 500)],
    29: [C(_HYBRIDS_2017[15], 10, 1, 0), C(_HYBRIDS_2017[16], 30, 1, 100),
         C(_HYBRIDS_2017[17], 50, 1, 200)],
    30: [C(_HYBRIDS_2017[15], 10, 1, 0), C(_HYBRIDS_2017[18], 30, 1, 100),
         C(_HYBRIDS_2017[19], 50, 1, 200)],
}
_FUNCTIONS_2022 = {
    1: [C(zakharov)],
    2: [C(rosenbrock)],
    3: [C(schaffer_f7, rotated=False)],
    4: [C(rastrigin)],
    5: [C(levy)],
    6: [C({bent_cigar: 0.4, hgbat: 0.4, rastrigin: 0.2})],
    7: [C({hgbat: 0.1, katsuura: 0.2, ackley: 0.2, rastrigin: 0.2, schwefel: 0.1,
           schaffer_f7: 0.2})],
    8: [C({katsuura: 0.3, happycat: 0.2, griewank_rosenbrock: 0.2, schwefel: 0.1, ackley: 0.2})],
    9: [C(rosenbrock, 10, 1, 0), C(elliptic, 20, 1e-6, 200), C(bent_cigar, 30, 1e-26, 300),
        C(discus, 40, 1e-6, 100), C(elliptic, 50, 1e-6, 400, rotated=False)],
    10: [C(schwefel, 20, 1, 0, rotated=False), C(rastrigin, 10, 1, 200), C(hgbat, 10, 1, 100)],
    11: [C(schaffer_f6, 20, 5e-4, 0), C(schwefel, 20, 1, 200), C(griewank, 30, 10, 300),
         C(rosenbrock, 30, 1, 400), C(rastrigin, 20, 10, 200)],
    12: [C(hgbat, 10, 10, 0), C(rastrigin, 20, 10, 300), C(schwefel, 30, 2.5, 500),
         C(bent_cigar, 40, 1e-26, 100), C(elliptic, 50, 1e-6, 400), C(schaffer_f6, 60, 5e-4, 200)],
}
_MINIMA_2022 = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)
# fmt: on

SUITES = {
    "cec2017": Suite(
        (10, 30, 50, 100), 30, _FUNCTIONS_2017, {n: 100 * n for n in _FUNCTIONS_2017}, 0xF06B836B
    ),
    "cec2022": Suite((10, 20), 20, _FUNCTIONS_2022, dict(enumerate(_MINIMA_2022, 1)), 0x2360C477),
}
