import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.kit.chaos import MAPS, orbit
from tests.support import assert_same_bits

SHARES_BELOW_THRESHOLD = dict(
    zip(MAPS, (0.70, 0.87, 0.85, 0.76, 0.70, 0.80, 0.73, 0.61, 0.61, 0.80), strict=True)
)


@pytest.mark.parametrize(("name", "share"), SHARES_BELOW_THRESHOLD.items())
def test_chaotic_orbits(name, share):
    assert np.mean(orbit(name) < 0.8) == pytest.approx(share, abs=0.015)
    assert js.CLSSA(chaos=name.upper()).chaos == name


@pytest.mark.parametrize(
    ("name", "start"),
    [("tent", 0.7), ("gauss", 0.7), ("logistic", 0.75), ("iterative", 0), ("singer", 0.9996)],
)
def test_dead_orbits_are_refused(name, start):
    with pytest.raises(ValueError, match="chaos_start"):
        js.CLSSA(chaos=name, chaos_start=start)


@pytest.mark.slow
def test_clssa_without_its_changes_is_sparrow():
    problem = js.problems.get("sphere", 3)
    plain = js.CLSSA(pop_size=6, chaos=None, spiral=False, adaptive_step=False)
    first, second = (
        a.step(a.init(0, problem, steps=5), problem) for a in (plain, js.Sparrow(pop_size=6))
    )
    assert_same_bits(first, second)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ssa", {}, "spring_search.*sparrow"),
        ("gas", {}, "Did you mean"),
        ("gsa", {"alpa": 1}, "Did you mean 'alpha'"),
        ("gsa", {"g0": np.nan}, "g0 must be finite"),
        ("gsa", {"g0": "big"}, "g0 must be a number"),
        ("gsa", {"g0": None}, "g0 must be a number"),
        ("gsa", {"pop_size": 2.5}, "pop_size must be a whole number"),
        ("ga", {"mutation_rate": 10}, "between 0 and 1"),
        ("gabsa", {"cooling": "liner"}, "Did you mean 'linear'"),
        ("krill_herd", {"variant": 5}, "I, II, III, IV"),
        ("clssa", {"spiral": "no"}, "True or False"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.algorithms.get(name, **options)


def test_names_are_read_as_people_type_them():
    assert isinstance(js.algorithms.get("Krill-Herd"), js.KrillHerd)


def test_an_algorithm_is_an_immutable_pytree_of_its_coefficients():
    algorithm = js.GSA(g0=3, alpha=np.float32(4))
    assert jax.tree.leaves(algorithm) == [3.0, 4.0, 2.0]
    assert jax.tree.map(lambda leaf: -leaf, algorithm).g0 == -3
    with pytest.raises(AttributeError):
        algorithm.g0 = 1
