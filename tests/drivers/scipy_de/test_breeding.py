"""The trials, against a plain loop and against their distributions."""

import collections

import numpy as np
import pytest

from jaxopt_swarm.core.problem.problem import Problem, coordinates_of
from jaxopt_swarm.drivers.scipy_de import breeding


def mutant(name, p, f, i, r):
    best, others = p[0], [p[j] for j in r]
    if name == "randtobest1":
        return (1 - f) * others[0] + f * best + f * (others[1] - others[2])
    if name == "currenttobest1":
        return (1 - f) * p[i] + f * best + f * (others[0] - others[1])
    base = best if name.startswith("best") else others.pop(0)
    assert len(others) == 2 * int(name[-1])
    return base + f * (sum(others[::2]) - sum(others[1::2]))


@pytest.mark.parametrize("strategy", breeding.STRATEGIES)
def test_each_trial_comes_from_the_population_as_it_is_in_its_turn(strategy):
    rng, space = np.random.default_rng(0), coordinates_of(Problem(None, -3, 5, dim=4))
    unit = rng.random((30, 4))
    breeder = breeding.read_strategy(strategy, 0.6, 0.7, space, 30, rng)
    breeder.begin(unit, space.from_unit(unit))
    for i in range(30):
        v = mutant(strategy[:-3], unit, 0.6, i, breeder._others[:, i])
        v = np.where((v < 0) | (v > 1), breeder._redrawn[i], v)
        trial, x = breeder.trial(i)
        np.testing.assert_allclose(x, 8 * np.where(breeder._crossed[i], v, unit[i]) - 3, atol=1e-13)
        if i % 2:
            unit[i] = trial
            breeder.replaced(i)
        if i % 10 == 5:
            unit[[0, i]] = unit[[i, 0]]
            breeder.replaced(0)


def test_the_others_are_distinct_and_equally_likely():
    rng = np.random.default_rng(0)
    draws = np.array([breeding.distinct_others(rng, 5, 3) for _ in range(2400)])
    for member in range(5):
        counts = collections.Counter(map(tuple, draws[:, :, member]))
        assert all(len({member, *others}) == 4 for others in counts)
        assert len(counts) == 24
        assert 60 < min(counts.values()) <= max(counts.values()) < 140


def test_crossovers_take_what_their_rates_imply():
    rng = np.random.default_rng(0)
    scattered, runs = (breeding.crossover(rng, (20_000, 6), 0.6, kind) for kind in (True, False))
    np.testing.assert_allclose(scattered.mean(axis=0), (1 + 5 * 0.6) / 6, atol=0.015)
    np.testing.assert_allclose(runs.mean(axis=0), (1 - 0.6**6) / 0.4 / 6, atol=0.015)
    assert scattered.any(axis=1).all()
    assert runs.any(axis=1).all()
    assert (runs != np.roll(runs, 1, axis=1)).sum(axis=1).max() == 2
