"""Constrained designs: in any units, with variables rounded inside, or with no feasible point."""

import types

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxopt_swarm as js
from bench.minimize import real_world


def solve(number, units):
    with jax.enable_x64():
        problem = js.problems.get(f"cec2020_rc{number:02}")
        options = types.SimpleNamespace(exact=False, units=units, seconds=np.inf)
        result = real_world.run(problem, real_world.BlackBox(problem), 0, options)
        assert result.message.startswith("Reached the target")
        assert problem.evaluate(result.x).violation <= 1.001e-4
        return result


@pytest.mark.parametrize("units", [False, True])
@pytest.mark.parametrize("number", [1, 2])
def test_equalities_whose_terms_differ_by_decades(number, units):
    assert solve(number, units).nfev < 5000


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [6, 11, 16, pytest.param(3, marks=pytest.mark.full), pytest.param(7, marks=pytest.mark.full)],
)
def test_real_designs_in_other_units(number):
    solve(number, units=True)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("scaled", ["variable", "objective", "inequality"])
def test_units_change_neither_the_answer_nor_much_of_the_cost(scaled, factor):
    """The box of least surface for a volume of 8, with one side at most 1, is 1 by √8 by √8."""

    def search(variable=1.0, objective=1.0, inequality=1.0):
        units = np.array([1, variable, 1])
        return js.minimize(
            lambda x: objective * (x / units) @ np.roll(x / units, 1),
            np.outer(units, [0.1, 10]),
            constraints=[
                NonlinearConstraint(lambda x: np.prod(x / units), 8, 8),
                NonlinearConstraint(lambda x: inequality * (x[1] / variable - 1), -np.inf, 0),
            ],
            target=objective * (8 + 2 * 8**0.5 + 1e-6),
            seed=0,
        )

    result = search(**{scaled: factor})
    assert result.message.startswith("Reached the target")
    assert result.nfev <= 2 * search().nfev


def test_descents_give_way_when_the_function_rounds_its_variables():
    centre, points = np.arange(8) - 3.0, []

    def cost(x):
        points.append(x)
        return np.sum((np.round(x) - centre) ** 2)

    limit = LinearConstraint(np.ones(8), -np.inf, 20)
    result = js.minimize(cost, [(-9, 9)] * 8, constraints=limit, max_evals=20_000, seed=0)
    assert result.fun == 0
    differences = np.abs(np.diff(points, axis=0)).max(axis=1) < 1e-4
    assert differences.mean() < 0.2


def test_broken_constraints_are_named_with_their_amounts():
    constraints = [
        LinearConstraint([[1, 0], [0, 1]], [-1, 3], np.inf),
        {"type": "ineq", "fun": lambda x: 5 - x[0]},
        {"type": "eq", "fun": lambda x: x[0] ** 2 + 2},
    ]
    result = js.minimize(np.sum, [(0, 1)] * 2, constraints=constraints, max_evals=2000, seed=0)
    assert result.violations == pytest.approx({"constraints[0][1]": 2, "constraints[2]": 2})
    assert "constraints[0][1] by 2" in result.message
    assert "constraints[2] by 2" in result.message


@pytest.mark.parametrize("build", [js.Problem, js.Problem.from_host])
def test_a_problems_own_constraints_are_named_too(build):
    problem = build(
        lambda x: x[0], 0, 1, dim=1, ineq=lambda x: [x[0] - 2, 4 - x[0]], eq=lambda x: x[0] - 3
    )
    extra = {"type": "ineq", "fun": lambda x: x[0] - 2}
    result = js.minimize(problem, constraints=extra, max_evals=300, seed=0)
    assert list(result.violations) == ["ineq[1]", "eq", "constraints[0]"]
    assert list(result.violations.values()) == pytest.approx([3, 2, 1])


def test_with_no_feasible_point_the_largest_violation_is_least():
    """1 - x and 10 x are equal at 1 / 11."""
    limits = NonlinearConstraint(lambda x: [1 - x[0], 10 * x[0]], -np.inf, 0)
    result = js.minimize(np.sum, [(-2, 2)] * 2, constraints=limits, max_evals=4000, seed=0)
    assert result.maxcv == pytest.approx(10 / 11, rel=1e-4)


def test_equalities_that_hold_only_within_their_tolerance():
    """The sum can reach 20 at most. At the tolerance's edge, one variable may fall to 0.9995."""
    total = LinearConstraint(np.ones(20), 20.0005, 20.0005)
    result = js.minimize(
        lambda x: x[0], [(0, 1)] * 20, constraints=total, eq_tol=1e-3, max_evals=3000, seed=0
    )
    assert result.success
    assert result.fun == pytest.approx(0.9995, abs=2e-6)
