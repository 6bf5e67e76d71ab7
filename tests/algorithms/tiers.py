"""Which algorithms a costly check covers in each tier of the tests.

The lower tiers' sample has one algorithm for each way in which a step uses the engine. The
dearer the check, the fewer of them it takes, from the top. The full tier checks all the others.
"""

import pytest

import jaxopt_swarm as js

SAMPLE = {
    "pso": "one batch of the whole population",
    "hho": "masked evaluations, so that steps differ in cost",
    "lshade": "a population that shrinks, taken in blocks",
    "gsa": "a sum over pairs of members",
    "sparrow": "several batches in a step",
    "cmaes": "a population that grows, and linear algebra",
}
_MARKS = {"unmarked": [], "slow": [pytest.mark.slow], "full": [pytest.mark.full]}


def case(tier, name, *values, **options):
    """A case of the algorithm `name`. One worker takes them all, so that they share programs."""
    marks = [pytest.mark.xdist_group(name), *_MARKS[tier]]
    return pytest.param(name, *values, marks=marks, **options)


def tier_of(name, unmarked=0, slow=0):
    """The first `unmarked` algorithms of the sample are unmarked, and the next `slow` are slow."""
    tiers = dict(zip(SAMPLE, ["unmarked"] * unmarked + ["slow"] * slow, strict=False))
    return tiers.get(name, "full")


def every_algorithm(unmarked=0, slow=0):
    return [case(tier_of(name, unmarked, slow), name) for name in js.algorithms.names()]
