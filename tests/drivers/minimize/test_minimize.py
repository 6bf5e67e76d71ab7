import collections
import time

import ioh
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen

import jaxopt_swarm as js
from tests.drivers.minimize.helpers import BOX, logged, minimize

pytestmark = pytest.mark.xdist_group("minimize")


@pytest.mark.parametrize(("method", "budget"), [(None, 7), (None, 333), (None, 2000), ("de", 1001)])
def test_the_result_and_the_budget(method, budget):
    objective = logged(rosen)
    result = minimize(objective, BOX, method=method, max_evals=budget)
    assert isinstance(result, OptimizeResult)
    assert result.nfev == len(objective.points) <= budget
    assert result.fun == rosen(result.x) == min(map(rosen, objective.points))
    assert np.abs(objective.points).max() <= 2
    assert (result.success, result.backend) == (True, "python")
    assert budget < 10 or (method or "quasi-Newton") in result.message
    assert budget < 1000 or result.fun < 1e-10


def test_a_jax_function_is_compiled_in_float64_without_the_flag():
    result = minimize(lambda x, c: jnp.sum(x.at[0].add(-c) ** 2), Bounds([-2, -2], 2), args=(0.1,))
    assert (result.backend, jax.config.jax_enable_x64) == ("jax", False)
    np.testing.assert_allclose(result.x, [0.1, 0], atol=1e-9)


def test_float32():
    result = minimize(rosen, BOX, dtype="float32")
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert (result.x == result.x.astype(np.float32)).all()


def test_seeds_repeat_and_a_plain_function_compiles_nothing(compilations):
    first = minimize(rosen, BOX, seed=None, max_evals=500)
    again = minimize(lambda x: rosen(x), BOX, seed=first.seed, max_evals=500)
    assert (first.x == again.x).all()
    assert minimize(rosen, BOX, seed=None, max_evals=50).seed != first.seed
    assert compilations == []


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, limit: limit - x[0] - x[1], "args": (1,)},
        {"type": "eq", "fun": lambda x: x[0] + x[1] - 1},
        NonlinearConstraint(lambda x: jnp.array([x[0] + x[1], x[0]]), [-np.inf, -1], [1, 1]),
        [LinearConstraint([[1, 1]], 1, 1), Bounds(0, 3)],
        LinearConstraint(sparse.csr_array([[-1e6, -1e6]]), lb=-1e6),
    ],
)
def test_scipys_constraints(constraints):
    result = minimize(lambda x: np.sum((x - 1) ** 2), BOX, constraints=constraints)
    assert result.success
    assert result.maxcv <= 1e-8
    assert result.fun == pytest.approx(0.5, abs=1e-7)


# g03, g05 and g11 of the CEC 2006 constrained suite, and Hock and Schittkowski's problem 71.
EQUALITY_PROBLEMS = {
    "g03": (lambda x: -(5**2.5) * x.prod(), [(0, 1)] * 5, lambda x: x @ x - 1, None, -1),
    "g11": (
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
        [(-1, 1)] * 2,
        lambda x: x[1] - x[0] ** 2,
        None,
        0.75,
    ),
    "g05": (
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
        lambda x: [
            1000 * (np.sin(-x[2] - 0.25) + np.sin(-x[3] - 0.25)) + 894.8 - x[0],
            1000 * (np.sin(x[2] - 0.25) + np.sin(x[2] - x[3] - 0.25)) + 894.8 - x[1],
            1000 * (np.sin(x[3] - 0.25) + np.sin(x[3] - x[2] - 0.25)) + 1294.8,
        ],
        lambda x: 0.55 - abs(x[2] - x[3]),
        5126.4981,
    ),
    "hs71": (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [(1, 5)] * 4,
        lambda x: x @ x - 40,
        lambda x: x.prod() - 25,
        17.0140173,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EQUALITY_PROBLEMS)
def test_equalities(name):
    fun, bounds, eq, ineq, optimum = EQUALITY_PROBLEMS[name]
    constraints = [{"type": kind, "fun": f} for kind, f in (("eq", eq), ("ineq", ineq)) if f]
    result = minimize(fun, bounds, constraints=constraints, max_evals=10_000)
    assert result.success
    assert np.abs(eq(result.x)).max() <= 1e-8
    assert result.fun == pytest.approx(optimum, rel=1e-6)


def test_integers():
    objective = logged(lambda x: (3 * x[0] - 2) ** 2 + (x[1] - 0.3) ** 2)
    result = minimize(objective, [(-100, 100), (0, 1)], integrality=[True, False])
    assert all(x[0] == round(x[0]) for x in objective.points)
    np.testing.assert_allclose([*result.x, result.fun], [1, 0.3, 1], atol=1e-6)


def test_x0_is_scored_first():
    objective = logged(lambda x: float(x[0] != 0.123))
    assert minimize(objective, BOX, x0=[0.123, 1]).fun == 0
    assert objective.points[0].tolist() == [0.123, 1]


def test_failures_are_not_successes():
    impossible = minimize(np.sum, BOX, constraints=LinearConstraint([[1, 0]], lb=3))
    assert not impossible.success
    assert (impossible.x[0], impossible.maxcv) == pytest.approx((2, 1))
    undefined = minimize(lambda x: np.nan, BOX)
    assert not undefined.success
    assert "no finite value" in undefined.message


def test_nan_in_part_of_the_box():
    result = minimize(lambda x: np.sum((x + 1) ** 2) if x[0] >= 0 else np.nan, BOX)
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_callbacks():
    seen = []

    def new_style(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 5:
            raise StopIteration

    result = minimize(rosen, BOX, callback=new_style)
    assert (result.nit, result.fun, result.success) == (5, seen[-1], False)
    assert seen == sorted(seen, reverse=True)
    assert minimize(rosen, BOX, callback=lambda x: x.shape == (2,)).nit == 1
    assert (
        1000 < minimize(rosen, BOX, callback=lambda x, convergence: convergence > 0.5).nfev < 1500
    )


def test_ctrl_c_returns_the_best_so_far_and_errors_pass_through():
    def failing_with(error):
        values = []

        def objective(x):
            if len(values) == 103:
                raise error
            values.append(rosen(x))
            return values[-1]

        return objective, values

    objective, values = failing_with(KeyboardInterrupt)
    result = minimize(objective, BOX)
    assert (result.nfev, result.fun, result.success) == (103, min(values), False)
    objective, values = failing_with(StopIteration)
    result = minimize(objective, BOX)
    assert (result.nfev, result.fun, result.success) == (103, min(values), False)
    assert "StopIteration" in result.message
    with pytest.raises(ZeroDivisionError):
        minimize(failing_with(ZeroDivisionError)[0], BOX)


class Counting:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return jnp.sum(x**2) + (self.calls > 50)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.sum(x**2) + np.random.normal(),
        lambda x: jnp.sum(x**2) + (GENERATOR.random() < 1e-3),
        lambda x: jnp.sum(x**2) + time.time(),
        lambda x: jnp.sum(x**2 + np.random.default_rng().random(2)),
        lambda x: jnp.sum(x**2) if x[0] > 0 else jnp.sum(x),
        Counting(),
    ],
)
def test_impure_or_untraceable_functions_are_called_every_time(objective):
    result = minimize(objective, BOX, max_evals=100)
    assert result.backend == "python"
    assert getattr(objective, "calls", result.nfev) == result.nfev


def test_state_that_a_callback_changes_is_noticed():
    settings = {"level": 10.0}
    with pytest.warns(RuntimeWarning, match="changed during the search"):
        result = minimize(
            lambda x: jnp.sum(x**2) + settings["level"],
            BOX,
            callback=lambda x: settings.update(level=0.0),
            max_evals=200,
        )
    assert result.fun < 1


@pytest.mark.parametrize("make", [collections.deque, lambda: collections.deque([0.0], maxlen=101)])
def test_a_jax_function_that_keeps_a_log_is_called_at_every_point(make):
    log = make()
    first = len(log)

    def objective(x):
        log.append(jnp.sum(x**2))
        return log[-1]

    result = minimize(objective, BOX, max_evals=100)
    assert len(log) - first == result.nfev == 100
    assert min(map(float, list(log)[first:])) == result.fun


def two_faced(concrete, traced):
    """A function whose compiled copy is wrong, though it traces alike every time."""
    return lambda x: (traced if isinstance(x, jax.core.Tracer) else concrete)(x)


def test_the_answer_is_scored_by_the_functions_themselves():
    bowl = two_faced(lambda x: jnp.sum(x**2) + 7, lambda x: jnp.sum((x - 1) ** 2))
    with pytest.warns(RuntimeWarning, match="changed during the search"):
        result = minimize(bowl, BOX, max_evals=40)
    assert (result.fun, result.nfev) == (pytest.approx(9), 40)
    limit = two_faced(lambda x: jnp.sum(x) - 9, lambda x: jnp.sum(x) + 1)
    with pytest.warns(RuntimeWarning, match="changed during the search"):
        result = minimize(np.sum, BOX, constraints={"type": "ineq", "fun": limit}, max_evals=40)
    assert (result.success, result.maxcv) == (False, pytest.approx(9 - result.x.sum()))


def test_the_last_check_fits_in_the_smallest_budgets():
    for budget in (6, 7):
        assert minimize(lambda x: jnp.sum(x), BOX, max_evals=budget).nfev == budget
    grid = minimize(lambda x: jnp.sum(x), BOX, integrality=True, max_evals=25)
    assert (grid.nfev, grid.fun, grid.message[:17]) == (25, -4, "Tried every point")


def test_without_jit_the_function_sees_every_point(capsys):
    with jax.disable_jit():
        result = minimize(lambda x: print(x) or jnp.sum(x**2), BOX, max_evals=30)
    printed = capsys.readouterr().out
    assert (printed.count("\n"), result.nfev, "Tracer" in printed) == (30, 30, False)


@pytest.mark.parametrize("calling", [{}, {"vectorized": True}, {"workers": lambda f, x: map(f, x)}])
def test_a_masked_value_is_nan(calling):
    settings = {"bounds": [(-1, 5)], "max_evals": 200, **calling}
    result = minimize(lambda x: np.ma.sum((np.ma.log(x) - 1) ** 2, axis=0) + 1, **settings)
    assert (result.fun, result.x[0]) == pytest.approx((1, np.e), abs=1e-6)
    positive = {"type": "ineq", "fun": lambda x: [np.ma.log(x[0])]}
    assert minimize(lambda x: x[0], constraints=positive, **settings).fun == pytest.approx(1)


@pytest.mark.parametrize("error", [TypeError("float32 and float64"), ValueError("by zero")])
def test_a_functions_own_error_is_raised_at_once(error):
    calls = []

    def fragile(x):
        calls.append(x)
        raise error

    for bounds in (BOX, {"a": (0, 1)}):
        with pytest.raises(type(error)):
            minimize(fragile, bounds)
    assert len(calls) == 2


class Scouting(js.DE):
    """It may score a second batch, and always masks it."""

    def evals_per_step(self, dim):
        return 2 * self.pop_size

    def advance(self, state, problem):
        state, x = super().advance(state, problem), state.population.x
        return js.evaluate(state, problem, x, live=x[:, 0] > 9)[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", [Scouting(pop_size=8), "cmaes"], ids=["masked", "growing"])
def test_a_named_method_spends_the_budget(method):
    objective = logged(rosen)
    result = minimize(objective, BOX, method=method, polish=False, max_evals=501)
    assert result.nfev == len(objective.points) == 501


def test_vectorized_and_mapped_functions_take_the_same_path():
    expected = minimize(rosen, BOX, max_evals=300).x
    assert (minimize(rosen, BOX, max_evals=300, vectorized=True).x == expected).all()
    assert (minimize(rosen, BOX, max_evals=300, workers=map).x == expected).all()


def test_a_problem_with_pytree_bounds_to_maximise():
    problem = js.Problem(
        lambda x: 3 - (x["a"] - 1) ** 2 - x["b"] ** 2, {"a": -2, "b": -2}, 2, maximize=True
    )
    result = minimize(problem)
    assert (result.fun, result.x["a"]) == pytest.approx((3, 1), abs=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(p, id=p.name, marks=pytest.mark.full if index % 3 else pytest.mark.slow)
        for index, p in enumerate(js.problems.suite("engineering"))
    ],
)
def test_designs(problem):
    result = minimize(problem, max_evals=30_000)
    assert result.success
    assert result.fun == pytest.approx(problem.f_opt, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("function", [3, 10])
def test_a_separable_and_an_ill_conditioned_bbob_function(function):
    problem = ioh.get_problem(function, 7, 5)
    result = minimize(problem, max_evals=20_000)
    assert result.nfev == problem.state.evaluations
    assert result.fun - problem.optimum.y < 1e-8


TRANSPOSED = NonlinearConstraint(lambda x: x.T, 0, 1)


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((rosen,), {}, "Give bounds"),
        ((rosen, (0, 1)), {}, "pair for each variable"),
        ((rosen, [(0, 1), (0, None)]), {}, r"upper\[1\] is inf"),
        ((rosen, [(1, 0)]), {}, "swap"),
        ((rosen, BOX), {"max_evals": 5}, "max_evals=5"),
        ((rosen, BOX), {"method": "cmaess"}, "Did you mean 'cmaes'"),
        ((rosen, BOX), {"x0": [3, 0]}, "outside its bounds"),
        ((rosen, BOX), {"dtype": "float16"}, "dtype"),
        ((rosen, BOX), {"constraints": rosen}, "NonlinearConstraint"),
        ((rosen, BOX), {"constraints": {"type": "le", "fun": rosen}}, "constraint type"),
        ((rosen, BOX), {"constraints": LinearConstraint([[1, 1, 1]], 0)}, "3 columns"),
        ((np.abs, BOX), {}, "must return a scalar"),
        ((rosen, BOX), {"vectorized": True, "constraints": TRANSPOSED}, "one in each column"),
        ((lambda x: (1.0, {"loss": 1.0}), BOX), {}, "numbers and nothing else"),
        ((rosen, BOX), {"polish": rosen}, "True or False"),
        ((rosen, BOX), {"tol": -1}, "tol must be at least 0"),
        ((rosen, BOX), {"target": np.nan}, "target must be a number"),
        ((rosen, BOX), {"max_time": "1h"}, "max_time must be a number"),
        ((rosen, BOX), {"noisy": True, "target": 0}, "noisy values"),
        ((rosen, {"a": [1, 2, 3]}), {}, "choices"),
        ((rosen, {"a": (0, 1)}), {"constraints": LinearConstraint([[1]], 0)}, "fixed order"),
        ((js.problems.get("branin"), BOX), {}, "its own bounds"),
    ],
)
def test_bad_calls(arguments, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(*arguments, **settings)
