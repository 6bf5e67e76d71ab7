"""SASS under constraints: against its plain loop, and against its authors' published runs."""

import functools

import numpy as np
import pytest

import jaxopt_swarm as js
from tests.algorithms.reference import spherical
from tests.algorithms.test_equations import LOWER, UPPER, check_step, objective

pytestmark = [pytest.mark.xdist_group("sass"), pytest.mark.usefixtures("float64")]


def limits(x):
    return [x[0] * x[1] - 0.5, 3 * x[2] ** 2 + x[3] - 2]


def surface(x):
    return x[0] ** 2 + x[1] ** 3 + x[2] * x[3] - 1


CONSTRAINTS = spherical.Constraints(
    values=lambda x: np.array([*limits(x), surface(x)]),
    jacobian=lambda x: np.array(
        [[x[1], x[0], 0, 0], [0, 0, 6 * x[2], 1], [2 * x[0], 3 * x[1] ** 2, x[3], x[2]]]
    ),
    inequalities=2,
)


@pytest.mark.slow
def test_relaxed_and_repaired_steps_equal_the_plain_loop():
    algorithm = js.SASS(pop_size=20, archive_rate=0.5, repair_rate=0.9)
    problem = js.Problem(objective, LOWER, UPPER, args=(3.0,)).replace(
        ineq=lambda x, _: limits(x), eq=lambda x, _: surface(x)
    )
    loop = functools.partial(spherical.sass, constraints=CONSTRAINTS)
    state = algorithm.init(5, problem, steps=36)
    means = sorted(spherical.violations(CONSTRAINTS, x, 0)[0] for x in np.array(state.population.x))
    assert state.memory.relaxation == pytest.approx(np.mean(means[:18]))
    for _ in range(15):
        before, state = state, algorithm.step(state, problem)
        check_step(loop, algorithm, functools.partial(objective, offset=3.0), before, state, 1e-7)
    assert state.evals > 16 * 20 + 150


def test_a_collapsed_population_is_drawn_again():
    algorithm, problem = js.SASS(pop_size=11), js.Problem(objective, LOWER, UPPER, args=(3.0,))
    state = algorithm.step(algorithm.init(5, problem, steps=9, x0=[UPPER] * 11), problem)
    assert state.memory.collapsed
    after = algorithm.step(state, problem)
    check_step(spherical.sass, algorithm, functools.partial(objective, offset=3.0), state, after)
    assert not after.memory.collapsed


@pytest.mark.full
@pytest.mark.parametrize("mode", [True, "differences"])
def test_long_repairs_keep_to_the_budget(mode):
    """The least sum on a sphere of 20 dimensions is -sqrt(20)."""
    problem = js.Problem(lambda x: x.sum(), -1, 1, dim=20, eq=lambda x: x @ x - 1)
    algorithm = js.SASS(gradient_repair=mode)
    result = js.run(algorithm, problem, 0, max_evals=60_001, trials=4)
    assert (result.evals == 60_001).all()
    assert result.feasible.all()
    # Differences spend most of so small a budget on Jacobians.
    if mode is True:
        assert np.median(result.best_f) < -4


@pytest.mark.full
def test_the_published_median_on_the_first_heat_exchanger():
    result = js.run("sass", js.problems.get("cec2020_rc01"), 0, max_evals=100_000, trials=5)
    assert result.feasible.all()
    assert np.median(result.best_f) == pytest.approx(189.31163, rel=1e-7)
