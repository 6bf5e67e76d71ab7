"""The program that an accelerator gets, run on the CPU against the CPU's own."""

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.devices import as_accelerator
from tests.algorithms.test_batches import offset_bowl
from tests.support import EVERY_ALGORITHM


def assert_same_on_both(function, tolerance):
    expected = function()
    with as_accelerator():
        found = function()
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance),
        found,
        expected,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_ALGORITHM)
def test_every_algorithm_on_a_list_and_a_budget(name, float64):
    # The call of test_batches.py, so that the CPU's side is compiled already.
    algorithm = js.algorithms.get(name, pop_size=10)
    problems = [js.Problem(offset_bowl, -5, 5, dim=3, args=(c,)) for c in (1.5, -2.0)]
    assert_same_on_both(lambda: js.run(algorithm, problems, 3, max_evals=205, trials=40), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gsa", "krill_herd", "mvo", "spring_search"])
def test_a_population_that_is_taken_in_groups(name, float64):
    """Values of both signs, and mostly negative, turn MVO's wheel."""
    algorithm = js.algorithms.get(name, pop_size=71)
    problem = js.Problem(lambda x: offset_bowl(x, 1.5) - 45, -5, 5, dim=3)
    first = algorithm.init(0, problem, steps=10)
    assert first.population.cost.sum() < 0 < first.population.cost.max()
    assert_same_on_both(lambda: algorithm.step(algorithm.step(first, problem), problem), 1e-10)
