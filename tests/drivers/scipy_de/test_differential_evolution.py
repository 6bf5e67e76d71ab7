import math
from multiprocessing.pool import ThreadPool

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from jaxopt_swarm import differential_evolution as de

BOX = [(-5, 5)] * 2
UPDATING = pytest.mark.parametrize("updating", ["immediate", "deferred"])


def bowl(x, centre=1.0):
    return 1 + np.sum((x - centre) ** 2, axis=0)


def recorded(function):
    def wrapper(x, *args):
        wrapper.points.append(x.copy())
        return function(x, *args)

    wrapper.points = []
    return wrapper


@pytest.mark.parametrize("seed", range(10))
def test_a_function_undefined_on_a_bound(seed):
    result = de(
        lambda x: (math.log(x[0]) + 1) ** 2 + (x[1] - 1) ** 2, [(0, 2)] * 2, rng=seed, tol=1
    )
    np.testing.assert_allclose(result.x, [1 / math.e, 1], atol=1e-5)


def test_an_optimum_on_a_bound_is_met_exactly_unless_the_function_fails_there():
    assert de(lambda x: 5 + x[0] - x[1], [(0.1, 1), (0, 0.7)], rng=0).x.tolist() == [0.1, 0.7]
    assert 0 < de(lambda x: 1 + x[0] + 0 * math.log(x[0]), [(0, 1)], rng=0).x[0] < 1e-12


@UPDATING
@pytest.mark.parametrize("seed", range(3))
def test_no_infeasible_point_is_scored_even_in_polishing(seed, updating):
    limit = LinearConstraint([1, 1], -np.inf, 3)
    for root, least in ((1, 0.271936), (0, 0.5)):
        fun = recorded(lambda x, a: np.sum((x - 2) ** 2) - a * math.sqrt(3 - (x[0] + x[1])))
        result = de(fun, BOX, [root], constraints=limit, rng=seed, updating=updating)
        assert result.success
        assert result.fun == pytest.approx(least, abs=1e-6)
        assert result.nfev == len(fun.points)


def test_polishing_reaches_a_narrow_corner_from_inside():
    def crescent(x):
        return [(x[0] - 5) ** 2 + (x[1] - 5) ** 2 - 100, 82.81 - (x[0] - 6) ** 2 - (x[1] - 5) ** 2]

    fun = recorded(lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3)
    limit = NonlinearConstraint(crescent, 0, np.inf)
    result = de(fun, [(13, 100), (0, 100)], constraints=limit, rng=0, tol=0.1)
    assert result.fun == pytest.approx(-6961.81387558, abs=1e-6)  # CEC 2006's g06
    assert min(min(crescent(x)) for x in fun.points) >= 0


def test_an_equality_is_met_by_polishing():
    fun, circle = recorded(lambda x: x[0] + 2 * x[1]), NonlinearConstraint(lambda x: x @ x, 1, 1)
    with pytest.warns(UserWarning, match="feasible"):
        result = de(fun, BOX, constraints=circle, rng=0, maxiter=5)
    assert result.fun == pytest.approx(-(5**0.5), abs=1e-8)
    assert max(abs(x @ x - 1) for x in fun.points) < 1e-9


@pytest.mark.filterwarnings("ignore:differential evolution")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(10)]
)
def test_an_equality_that_holds_but_for_rounding_is_a_success(seed):
    line = LinearConstraint([1, 1], 1, 1)
    result = de(bowl, [(-1, 1)] * 2, (0.3,), constraints=line, rng=seed)
    assert (result.success, result.fun) == (True, pytest.approx(1.08, abs=1e-12))
    assert result.maxcv == abs(result.x.sum() - 1) < 1e-15


@pytest.mark.filterwarnings("ignore:differential evolution")
def test_polishing_on_a_simplex_ends_on_its_edge():
    fun = recorded(lambda x: np.sum((x - [0.8, 0.6, -1, -2]) ** 2))
    result = de(fun, [(0, 1)] * 4, constraints=LinearConstraint([1] * 4, 1, 1), rng=0, maxiter=2)
    np.testing.assert_allclose(result.x, [0.6, 0.4, 0, 0], atol=1e-6)
    assert np.abs(np.sum(fun.points, axis=1) - 1).max() < 1e-10


@pytest.mark.filterwarnings("ignore:differential evolution")
def test_an_equality_that_cannot_hold_is_a_failure_with_no_call():
    result = de(pytest.fail, BOX, constraints=LinearConstraint([1, 1], 11, 11), rng=0, maxiter=3)
    assert (result.success, result.nfev, result.maxcv >= 1) == (False, 0, True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"polish": minimize},
        {"vectorized": True, "updating": "deferred"},
        {"workers": lambda f, x: map(f, x), "updating": "deferred"},
    ],
)
def test_a_masked_value_is_nan(options):
    result = de(lambda x: np.ma.sum((np.ma.log(x) - 1) ** 2, 0) + 1, [(-1, 5)], rng=0, **options)
    assert (result.fun, result.x[0]) == pytest.approx((1, np.e), abs=1e-4)
    positive = NonlinearConstraint(lambda x: np.ma.log(x[0]), -1, np.inf)
    result = de(lambda x: x[0], [(-1, 5)], constraints=positive, rng=0, **options)
    assert result.fun == pytest.approx(1 / np.e, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": pd.DataFrame({"low": [-5, 0, 2], "high": [5, 3, 4]}, index=list("abc"))},
        {"bounds": np.array([["-5", "5"]])},
        {"x0": pd.Series([1, 1], index=["a", "b"])},
        {"init": pd.DataFrame(np.linspace(-4, 4, 12).reshape(6, 2))},
        {"integrality": []},
        {"integrality": [False] * 7},
        {"integrality": pd.Series([True, False])},
        {"popsize": 0.5},
        {"popsize": -1},
        {"maxiter": -1},
        {"mutation": [0.9, 0.5, 0.7]},
        {"constraints": {LinearConstraint([1, 1], ub=9)}, "polish": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_odd_inputs_are_read_as_scipy_reads_them(options):
    options = {"bounds": BOX, "maxiter": 20, "seed": 0, "polish": minimize, **options}
    if scipy.__version__ < "1.17":
        options["polish"] = True
    ours, theirs = de(bowl, **options), scipy.optimize.differential_evolution(bowl, **options)
    assert ours.population.shape == theirs.population.shape
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)


@pytest.mark.filterwarnings("ignore:differential evolution")
def test_equalities_that_repeat_or_concern_only_integers():
    limits = LinearConstraint([[0, 1, 1], [0, 2, 2], [1, 0, 0]], [1, 2, 2], [1, 2, 2])
    result = de(bowl, [(-5, 5)] * 3, constraints=limits, integrality=[1, 0, 0], rng=0, maxiter=30)
    np.testing.assert_allclose(result.x, [2, 0.5, 0.5], atol=1e-6)


@UPDATING
def test_impossible_constraints_give_the_least_violation_and_no_call(updating):
    limits = [Bounds([6, -9], [9, 9]), NonlinearConstraint(lambda x: x[1], -np.inf, np.inf)]
    with pytest.warns(UserWarning, match="feasible"):
        result = de(pytest.fail, BOX, constraints=limits, rng=0, maxiter=40, updating=updating)
    assert (result.success, result.nfev, result.fun) == (False, 0, np.inf)
    assert [part.shape for part in result.constr] == [(2,), (1,)]
    assert result.constr_violation == result.maxcv == 6 - result.x[0] == pytest.approx(1, abs=0.01)


@UPDATING
def test_nan_ranks_last_and_breaks_a_constraint(updating):
    limit = NonlinearConstraint(lambda x: np.nan if x[1] > 0.5 else np.inf, 0, np.inf)
    result = de(
        lambda x: np.nan if x[0] < 0 else bowl(x), BOX, constraints=limit, rng=0, updating=updating
    )
    assert result.success
    assert result.fun == pytest.approx(1.25, abs=0.02)
    assert result.x[1] <= 0.5


def test_x0_comes_first_and_all_points_are_legal():
    def spoiling(x):
        value = bowl(x, 0.4)
        x[:] = 99
        return value

    fun, bounds = recorded(spoiling), [(0.1, 0.7), (-2.5, 3.5), (2, 2)]
    result = de(fun, bounds, x0=[0.3, 3, 2], integrality=[0, 1, 0], rng=0)
    points = np.array(fun.points)
    assert points[0].tolist() == [pytest.approx(0.3, 1e-15), 3, 2]
    assert set(points[:, 1]) == {-2, -1, 0, 1, 2, 3}
    assert np.all((points >= np.array(bounds)[:, 0]) & (points <= np.array(bounds)[:, 1]))
    assert result.population.shape == (30, 3)
    assert result.population_energies.tolist() == [bowl(x, 0.4) for x in result.population]
    np.testing.assert_allclose(result.x, [0.4, 0, 2], atol=1e-6)


@pytest.mark.parametrize("bounds", [(-5, 5), (0, 1), (-1, 3)])
def test_a_minimum_of_zero_converges(bounds):
    result = de(lambda x: x @ x, [bounds] * 2, rng=0, polish=False)
    assert result.success
    assert result.nit < 200


def test_a_start_on_a_minimum_of_zero_converges():
    assert de(lambda x: np.sum((x - 0.1) ** 2), BOX, x0=[0.1, 0.1], rng=0, polish=False).success


def test_first_populations():
    def first(init):
        return de(bowl, [(0, 1)] * 3, init=init, popsize=4, maxiter=0, polish=False).population

    assert np.sort(np.floor(12 * first("latinhypercube")), axis=0).T.tolist() == [[*range(12)]] * 3
    assert [len(first(name)) for name in ("sobol", "halton", "random")] == [16, 12, 12]
    given = np.linspace(-1, 2, 18).reshape(6, 3)
    np.testing.assert_allclose(sorted(first(given).tolist()), np.clip(given, 0, 1), atol=1e-15)


def test_every_kind_of_seed_repeats():
    def global_seed():
        np.random.seed(3)
        return {}

    for make in (
        lambda: {"rng": 3},
        lambda: {"seed": 3},
        lambda: {"seed": np.random.RandomState(3)},
        lambda: {"rng": np.random.default_rng(3)},
        lambda: {"rng": np.random.SeedSequence(3)},
        global_seed,
    ):
        first, again = (de(bowl, BOX, maxiter=1, polish=False, **make()).fun for _ in range(2))
        assert first == again != de(bowl, BOX, maxiter=1, polish=False).fun


def test_a_strategy_may_use_either_kind_of_generator():
    def strategy(candidate, population, rng):
        return population[0] + 0.7 * (population[rng.randint(30)] - population[rng.integers(30)])

    assert de(bowl, BOX, strategy=strategy, seed=0, polish=False).fun < 1.01


def test_callbacks_and_display(capsys):
    seen = []
    for callback in (
        lambda x, progress: seen.append(progress),
        lambda x, progress=None: seen.append(progress),
        lambda x, *, convergence: seen.append(convergence),
        lambda *given: seen.append(given[1]),
        lambda intermediate_result: seen.append(intermediate_result.convergence),
    ):
        seen.clear()
        result = de(bowl, BOX, callback=callback, rng=0, disp=True)
        assert len(seen) == result.nit == capsys.readouterr().out.count("step")
        assert max(seen[:-1]) < 1 <= seen[-1]
    assert de(bowl, BOX, callback=lambda x: x.shape == (2,)).nit == 1


def test_a_callable_polish_gets_the_arguments():
    result = de(bowl, BOX, (3.0,), polish=minimize, maxiter=1, rng=0)
    np.testing.assert_allclose(result.x, 3, atol=1e-6)
    np.testing.assert_allclose(result.jac, 0, atol=1e-5)


def test_every_way_of_spreading_gives_one_answer():
    options = {"args": (2.0,), "updating": "deferred", "rng": 0, "constraints": Bounds(-9, 1.5)}
    expected = de(bowl, BOX, **options).population
    with ThreadPool(2) as pool:
        for spreading in ({"workers": pool.map}, {"workers": pool}, {"vectorized": True}):
            np.testing.assert_array_equal(
                de(bowl, BOX, **options, **spreading).population, expected
            )


@pytest.mark.slow
def test_processes():
    options = {"updating": "deferred", "rng": 0, "maxiter": 2}
    results = [de(lambda x: 1 + x @ x, BOX, workers=count, **options) for count in (1, 2)]
    np.testing.assert_array_equal(results[0].population, results[1].population)


@UPDATING
def test_stop_iteration_ends_the_search_with_the_best_so_far(updating):
    allowance, values = iter(range(100)), []

    def fun(x):
        next(allowance)
        values.append(bowl(x))
        return values[-1]

    result = de(fun, BOX, rng=0, updating=updating)
    assert not result.success
    assert result.fun == min(values) == bowl(result.x)
    with pytest.raises(StopIteration):
        de(fun, BOX)


def test_numpy_compiles_nothing_and_jax_is_compiled_in_float64(compilations):
    de(bowl, BOX, rng=0)
    assert not compilations
    result = de(lambda x: jnp.sum((x - 1e6 - 0.01) ** 2), [(1e6 - 1, 1e6 + 1)], rng=0, atol=1e-12)
    assert result.x[0] == pytest.approx(1e6 + 0.01, abs=1e-6)
    assert any("batch" in name for name in compilations)


def test_a_jax_function_with_state_is_called_every_time():
    fun = recorded(lambda x: jnp.sum(x**2 + 1))
    assert de(fun, BOX, rng=0).nfev == len(fun.points)


def test_a_jax_function_that_float64_would_change_is_left_alone():
    def fun(x):
        return 1 + jnp.sum((x - jax.random.uniform(jax.random.key(1), (1,))) ** 2)

    result = de(fun, [(-1, 2)], rng=0)
    assert result.fun == fun(result.x) < 1.001


def test_the_answer_is_scored_by_the_function_itself():
    def two_faced(x):
        return jnp.sum(x**2) + (1 if isinstance(x, jax.core.Tracer) else 7)

    with pytest.warns(RuntimeWarning, match="changed"):
        result = de(two_faced, [(-1, 1)], rng=0)
    assert result.fun == pytest.approx(7)


def test_without_jit_the_function_sees_every_point(capsys):
    with jax.disable_jit():
        result = de(lambda x: print(x) or jnp.sum(x**2) + 1, [(-1, 1)], rng=0, polish=False)
    printed = capsys.readouterr().out
    assert (printed.count("\n"), "Tracer" in printed) == (result.nfev, False)


def test_a_callback_may_change_a_compiled_function():
    offset = [1.0]
    with pytest.warns(RuntimeWarning, match="changed"):
        result = de(
            lambda x: jnp.sum(x**2) + offset[0],
            [(-1, 1)],
            callback=lambda x: offset.__setitem__(0, -5.0),
            rng=0,
        )
    assert result.fun < -4.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "best1bim"}, "best1bin"),
        ({"strategy": "rand2bin", "popsize": 1}, "6 members"),
        ({"mutation": (0.5, 2)}, "mutation"),
        ({"init": "sobel"}, "sobol"),
        ({"init": np.zeros((4, 2))}, "at least 5"),
        ({"updating": "later"}, "deferred"),
        ({"x0": [0, 6]}, "variable 1"),
        ({"x0": [0, 1, 2]}, "3 values"),
        ({"integrality": [1, 0, 1]}, "length 2"),
        ({"rng": 0, "seed": 0}, "only one"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)}, "one limit for each"),
        ({"func": lambda x: None}, "scalar"),
        ({"func": lambda x: (1.0, {})}, "scalar"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        de(**{"func": bowl, "bounds": BOX, **options})
