"""Where the objective is called, and where it is not."""

import itertools
import math
import multiprocessing.reduction
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxopt_swarm as js
from tests.drivers.minimize.helpers import BOX, logged, minimize

pytestmark = pytest.mark.xdist_group("minimize")


@pytest.mark.parametrize("seed", range(4))
def test_a_function_that_is_undefined_on_a_bound(seed):
    objective = logged(lambda x: (math.log(x[0]) + 1) ** 2 + (x[1] - 1) ** 2)
    result = minimize(objective, [(0, 2)] * 2, seed=seed)
    np.testing.assert_allclose(result.x, [1 / math.e, 1], atol=1e-6)
    assert np.min(objective.points) > 0


def test_an_optimum_on_a_bound_is_exact():
    assert minimize(lambda x: x[0] - x[1], [(0, 2), (-1, 0.3)]).x.tolist() == [0, 0.3]


def test_an_optimum_against_a_bound_where_the_function_fails():
    objective = logged(lambda x: x[0] - x[0] * math.log(x[0]))
    result = minimize(objective, [(0, 1)], max_evals=500)
    assert 0 < result.x[0] < 1e-15
    assert result.nfev == len(objective.points) <= 500


def test_a_point_that_is_feasible_only_on_a_bound():
    """An amount needs its switch to be on, and the switch costs more than it brings."""
    result = minimize(
        lambda x: 5 * x[1] - x[0],
        [(0, 2), (0, 1)],
        integrality=[False, True],
        constraints={"type": "ineq", "fun": lambda x: 2 * x[1] - x[0]},
    )
    assert result.x.tolist() == [0, 0]


def under_a_root(x):
    return (x[0] - 2) ** 2 + (x[1] - 2) ** 2 - math.sqrt(3 - x[0] - x[1])


@pytest.mark.parametrize(
    "settings",
    [
        {"constraints": LinearConstraint([[1, 1]], ub=3, keep_feasible=True)},
        {"constraints": NonlinearConstraint(sum, -np.inf, 3, keep_feasible=True), "x0": [4, 4]},
        {"constraints": {"type": "ineq", "fun": lambda x: 3 - sum(x)}, "keep_feasible": True},
        {"constraints": LinearConstraint([[1, 1]], ub=3, keep_feasible=True), "method": "de"},
    ],
)
def test_keep_feasible(settings):
    objective = logged(under_a_root)
    result = minimize(objective, [(-5, 5)] * 2, **settings)
    assert result.fun == pytest.approx(0.271936, abs=1e-6)
    assert result.nfev == len(objective.points) < 2000


def test_keep_feasible_on_a_host_problem():
    problem = js.Problem.from_host(under_a_root, -5, 5, dim=2, ineq=lambda x: x[0] + x[1] - 3)
    assert minimize(problem, keep_feasible=True).fun == pytest.approx(0.271936, abs=1e-6)


def test_keep_feasible_slides_along_a_curved_boundary_that_few_points_are_inside():
    objective = logged(lambda x: x @ np.arange(1, 7))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    result = minimize(objective, [(-5, 5)] * 6, constraints=ball, max_evals=1000)
    assert result.fun == pytest.approx(-math.sqrt(91), abs=1e-6)
    assert max(x @ x for x in objective.points) <= 1


def test_keep_feasible_where_nothing_is():
    nowhere = LinearConstraint([[1, 0]], lb=3, keep_feasible=True)
    result = minimize(lambda x: 1 / 0, BOX, constraints=nowhere, max_evals=500)
    assert (result.success, result.status, result.nfev) == (False, 1, 0)
    assert result.maxcv == pytest.approx(1, abs=1e-6)


def test_a_small_grid_is_tried_once_and_the_search_ends():
    objective = logged(lambda x: np.sin(x @ [1, 7, 3]))
    result = minimize(objective, [(-2, 2), (0.5, 5.5), (0, 3)], integrality=True)
    grid = list(itertools.product(range(-2, 3), range(1, 6), range(4)))
    assert sorted(map(tuple, objective.points)) == grid
    assert (result.nfev, result.success) == (100, True)
    assert result.fun == np.sin(np.array(grid) @ [1, 7, 3]).min()


@pytest.mark.parametrize("method", [None, "de"])
def test_a_large_grid_has_no_point_tried_twice(method):
    objective = logged(lambda x: np.sum((x - 3) ** 2))
    result = minimize(objective, [(-30, 30)] * 2, integrality=True, method=method)
    assert len(set(map(tuple, objective.points))) == len(objective.points) == result.nfev
    assert result.fun == 0


def test_fixed_variables():
    assert minimize(np.sum, [(1, 1), (2, 2)]).nfev == 1
    np.testing.assert_allclose(minimize(lambda x: x @ x, [(1, 1), (-1, 2)]).x, [1, 0], atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_over_many_decades(seed):
    frequencies, truth = np.logspace(1, 7, 40), np.array([20, 5000, 2e-8])

    def impedance(p):
        return p[0] + p[1] / (1 + 1j * frequencies * p[1] * p[2])

    def misfit(p):
        return np.sum(np.abs(impedance(p) / impedance(truth) - 1) ** 2)

    result = minimize(misfit, [(1e-2, 1e6), (1e-2, 1e8), (1e-13, 1e-2)], log=True, seed=seed)
    np.testing.assert_allclose(result.x, truth, rtol=1e-5)


def test_named_variables_arrive_as_python_values():
    def loss(p):
        assert (type(p["rate"]), type(p["depth"]), type(p["kernel"])) == (float, int, str)
        return math.log10(p["rate"] / 0.01) ** 2 + abs(p["depth"] - 4) + (p["kernel"] != "rbf")

    result = minimize(
        loss,
        {"rate": (1e-6, 1), "depth": (1, 9)},
        integrality=["depth"],
        log=["rate"],
        choices={"kernel": ["linear", "rbf", "poly"]},
        constraints={"type": "ineq", "fun": lambda p: 3 - p["depth"]},
        x0={"rate": 0.5, "depth": 2, "kernel": "poly"},
    )
    assert result.x == {"rate": pytest.approx(0.01, rel=1e-5), "depth": 3, "kernel": "rbf"}


def test_named_variables_have_the_methods_of_arrays_for_a_function_that_uses_them():
    calls = []

    def loss(p):
        calls.append(p)
        return (p["a"].item() - 0.5) ** 2 + abs(p["n"].astype(int) - 2)

    result = minimize(loss, {"a": (-1, 1), "n": (0, 4)}, integrality=["n"], max_evals=600)
    assert result.x == {"a": pytest.approx(0.5, abs=1e-5), "n": 2}
    assert type(result.x["a"]) is float
    # Only the first call fails and is repeated.
    assert len(calls) == result.nfev + 1


@pytest.mark.parametrize("mistake", [lambda p: p["a"].itme(), lambda p: p.shape])
def test_a_call_that_fails_for_another_attribute_is_not_repeated(mistake):
    calls = []
    with pytest.raises(AttributeError):
        minimize(lambda p: calls.append(p) or mistake(p), {"a": (-1, 1)})
    assert len(calls) == 1


def test_a_constraint_that_needs_its_scalars_as_arrays_gets_them():
    problem = js.Problem.from_host(lambda p: p["a"], {"a": -2}, {"a": 2})
    constraint = {"type": "ineq", "fun": lambda p: p["a"].item() - 1}
    assert minimize(problem, constraints=constraint, max_evals=100).fun == pytest.approx(1)


def test_constraints_are_spread_over_workers_too():
    threads = set()

    def limit(x):
        threads.add(threading.current_thread())
        return x[0]

    with ThreadPoolExecutor(2) as pool:
        constraint = NonlinearConstraint(limit, 1, 2)
        minimize(np.sum, BOX, constraints=constraint, workers=pool, max_evals=50)
    assert threads
    assert threading.current_thread() not in threads


def test_a_constraint_that_a_pool_cannot_pickle_stays_here():
    def pickling_map(function, points):
        multiprocessing.reduction.ForkingPickler.dumps(function)
        return map(function, points)

    constraint = NonlinearConstraint(lambda x: x[0], 1, 2)
    result = minimize(np.sum, BOX, constraints=constraint, workers=pickling_map, max_evals=200)
    assert result.fun == pytest.approx(-1)
