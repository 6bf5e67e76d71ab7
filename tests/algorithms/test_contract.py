"""What every algorithm keeps, by the rules that `js.testing.check_algorithm` runs."""

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.core.task.task_list import signature
from jaxopt_swarm.testing.check import check_rule
from jaxopt_swarm.testing.logged import logged_problem, search
from jaxopt_swarm.testing.rules import RULES
from tests.algorithms.tiers import case, every_algorithm, tier_of

NAMES = js.algorithms.names()


def tier(name, precision):
    return tier_of(name, unmarked=1, slow=2) if precision == "float32" else tier_of(name, slow=1)


# An algorithm's cases are adjacent, so that they share its compiled programs.
# tests/drivers/gradients holds every algorithm to the gradients' rule, and to finite differences.
# test_batches.py holds it to the budget's rule in float64.
CASES = [
    case(tier(name, precision), name, rule, precision)
    for name in NAMES
    for precision in ("float32", "float64")
    for rule in RULES
    if rule != "gradients" and (precision == "float32" or rule not in ("memory", "budget"))
]


@pytest.mark.parametrize(("name", "rule", "precision"), CASES)
def test_rule(name, rule, precision):
    algorithm = js.algorithms.get(name, pop_size=10)
    check_rule(rule, algorithm, precision)
    if (rule, precision) == ("constraints", "float32"):
        # The rule would prove nothing if no infeasible point ever beat the best feasible one.
        problem, x0 = logged_problem(floor=2.0), np.float32([4.5, -3, 0.3])
        state, _, f = search(algorithm, lambda x: -np.sum((x - 1) ** 2), problem, x0=x0)
        assert f.max() > state.best_f


@pytest.mark.parametrize("name", NAMES)
def test_numpy_coefficients_share_the_compilation_of_plain_ones(name):
    algorithm = js.algorithms.get(name, pop_size=10)
    halves = {path[0].name: np.float32(0.5) * v for path, v in jax.tree.leaves_with_path(algorithm)}
    halved = js.algorithms.get(name, pop_size=10, **halves)
    assert signature(halved) == signature(algorithm)


@pytest.mark.parametrize("name", NAMES)
def test_docstring_gives_cost_and_departures(name):
    text = " ".join(type(js.algorithms.get(name)).__doc__.split())
    assert "Evaluations per step" in text
    assert "Departures and guesses" in text


@pytest.mark.parametrize("name", NAMES)
def test_too_small_a_population_is_refused(name):
    with pytest.raises(ValueError, match="pop_size must be at least"):
        js.algorithms.get(name, pop_size=0)


@pytest.mark.parametrize("name", every_algorithm(unmarked=2, slow=4))
def test_the_smallest_population_traces_in_one_dimension(name):
    algorithm = js.algorithms.get(name)
    algorithm = algorithm.replace(pop_size=algorithm.min_pop_size)
    problem = js.problems.get("sphere", 1)
    result = jax.eval_shape(lambda key: js.run(algorithm, problem, key, steps=2), np.int32(0))
    assert result.best_x.shape == (1,)
