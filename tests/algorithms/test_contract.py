"""What every algorithm keeps, by the rules that `js.testing.check_algorithm` runs."""

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.core.task.task_list import signature
from jaxopt_swarm.testing.check import check_rule
from jaxopt_swarm.testing.logged import logged_problem, search
from jaxopt_swarm.testing.rules import RULES
from tests.support import EVERY_ALGORITHM

pytestmark = pytest.mark.parametrize("name", EVERY_ALGORITHM)

# tests/drivers/gradients holds every algorithm to the same cases, and to finite differences.
CASES = [
    pytest.param(rule, dtype, marks=[pytest.mark.slow] * (rule == "constraints"))
    for rule in RULES
    for dtype in ("float32", "float64")
    if rule != "gradients" and (rule, dtype) != ("memory", "float64")
]


@pytest.mark.parametrize(("rule", "precision"), CASES)
def test_rule(name, rule, precision):
    check_rule(rule, js.algorithms.get(name, pop_size=10), precision)


@pytest.mark.slow
def test_the_constraints_of_the_rule_matter(name):
    algorithm, problem = js.algorithms.get(name, pop_size=10), logged_problem(floor=2.0)
    state, _, f = search(algorithm, lambda x: -np.sum((x - 1) ** 2), problem, x0=[4.5, -3, 0.3])
    assert f.max() > state.best_f


def test_numpy_coefficients_share_the_compilation_of_plain_ones(name):
    algorithm = js.algorithms.get(name, pop_size=10)
    halves = {path[0].name: np.float32(0.5) * v for path, v in jax.tree.leaves_with_path(algorithm)}
    halved = js.algorithms.get(name, pop_size=10, **halves)
    assert signature(halved) == signature(algorithm)


def test_docstring_gives_cost_and_departures(name):
    text = " ".join(type(js.algorithms.get(name)).__doc__.split())
    assert "Evaluations per step" in text
    assert "Departures and guesses" in text


def test_too_small_a_population_is_refused(name):
    with pytest.raises(ValueError, match="pop_size must be at least"):
        js.algorithms.get(name, pop_size=0)


def test_the_smallest_population_traces_in_one_dimension(name):
    algorithm = js.algorithms.get(name)
    algorithm = algorithm.replace(pop_size=algorithm.min_pop_size)
    problem = js.problems.get("sphere", 1)
    result = jax.eval_shape(lambda key: js.run(algorithm, problem, key, steps=2), np.int32(0))
    assert result.best_x.shape == (1,)
