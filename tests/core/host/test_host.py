import math
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import ioh
import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from tests.support import assert_same_bits, python

SMALL = js.DE(pop_size=12)


def ridge(x, centre=1):
    return math.fsum(abs(value - centre) for value in x)


def solve(problem, **settings):
    return js.run(SMALL, problem, 0, max_evals=300, **settings)


def test_only_counted_points_are_sent():
    seen = []
    problem = js.Problem.from_host(lambda x: seen.append(x) or ridge(x), -5, 5, dim=2)
    result = js.run(js.LSHADE(pop_size=12), problem, 0, max_evals=300, trials=5, target=0.05)
    assert len(set(result.evals.tolist())) > 1
    assert result.evals.sum() == len(seen)
    assert all(type(x) is np.ndarray for x in seen)
    assert result.best_f.min() == np.float32(min(map(ridge, seen)))


def test_every_way_of_calling_gives_the_same_result_from_one_compilation(compilations):
    expected = solve(js.Problem.from_host(ridge, -5, 5, dim=2))
    compilations.clear()

    def rows(x, options):
        return [ridge(row, options["centre"]) for row in x]

    with ThreadPoolExecutor(2) as pool:
        for settings in ({"workers": pool}, {"workers": pool.map}, {"workers": map}):
            assert_same_bits(solve(js.Problem.from_host(ridge, -5, 5, dim=2, **settings)), expected)
    vectorized = js.Problem.from_host(rows, -5, 5, dim=2, args=({"centre": 1},), vectorized=True)
    assert_same_bits(solve(vectorized), expected)
    assert compilations == []


@pytest.mark.slow
def test_worker_processes():
    parent = os.getpid()
    problem = js.Problem.from_host(lambda x: float(os.getpid() == parent), 0, 1, dim=2, workers=2)
    assert solve(problem).history.mean_f.max() == 0


@pytest.mark.slow
def test_float64_by_a_context_keeps_every_bit():
    with jax.enable_x64(True):
        problem = js.Problem.from_host(
            lambda x: x["a"] + 1e-12, {"a": 1}, {"a": 2}, ineq=lambda x: 1.5 - x["a"]
        )
        result = jax.device_get(jax.jit(lambda key: js.run(SMALL, problem, key, steps=9))(0))
        assert result.best_f == result.best_x["a"] + 1e-12 == problem.evaluate(result.best_x).f
    assert result.feasible
    assert result.best_x["a"] >= 1.5


@pytest.mark.parametrize(
    "error", [KeyError("mesh"), KeyboardInterrupt(), StopIteration("done")], ids=repr
)
def test_an_exception_arrives_as_itself(error, caplog):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) > 30:
            raise error
        return 0.0

    problem = js.Problem.from_host(fragile, -5, 5, dim=2)
    for call in (
        solve,
        lambda p: SMALL.init(0, p, steps=1),
        lambda p: p.evaluate([0, 0]),
        lambda p: js.study(SMALL, p, trials=1, steps=1),
    ):
        with pytest.raises(type(error)) as caught:
            call(problem)
        assert caught.value is error
    assert len(calls) == 34
    assert not caplog.records


def test_replace_takes_new_host_functions_args_and_bounds():
    def best(problem):
        result = js.minimize(problem, seed=0, max_evals=300)
        assert result.success
        return pytest.approx(result.x[0], abs=1e-5)

    free = js.Problem.from_host(lambda x, c: float(x[0] - c) ** 2, [-5], [5], args=(0,))
    held = free.replace(ineq=lambda x, c: 3 - float(x[0]))
    assert (best(held), best(held.replace(ineq=None)), best(free)) == (3, 0, 0)
    assert best(held.replace(ineq=lambda x, c: [1 - x[0], x[0] - 2])) == 1
    assert best(held.replace(eq=lambda x, c: x[0] - 4, eq_tol=1e-8)) == 4
    assert best(held.replace(ineq=None, eq=held.ineq, eq_tol=1e-8, args=(5,))) == 3
    assert best(held.replace(fun=lambda x, c: -math.fsum(x))) == 5
    assert best(held.replace(args=(4,))) == 4
    assert best(held.replace(lower=3.5, upper=9)) == 3.5
    wider = free.replace(ineq=lambda x, c: x).replace(lower=[0, 0], upper=[1, 1])
    assert wider.evaluate([0.5, 1]).g.tolist() == [0.5, 1]
    with pytest.raises(ValueError, match="noisy"):
        held.replace(noisy=True)


def test_compiled_code_calls_the_replaced_functions():
    free = js.Problem.from_host(ridge, -5, 5, dim=2)
    assert_same_bits(
        solve(free.replace(ineq=lambda x: x[0]).replace(ineq=None, args=(2,))),
        solve(js.Problem.from_host(ridge, -5, 5, dim=2, args=(2,))),
    )
    score = jax.jit(lambda x: free.replace(ineq=lambda x: 3 - x[0]).evaluate(x).g)
    assert [score(np.full(2, v)).item() for v in (1.0, 2.0)] == [2, 1]


@pytest.mark.parametrize("calling", [{}, {"vectorized": True}, {"workers": lambda f, x: map(f, x)}])
def test_a_masked_value_is_nan(calling):
    def masked(x):
        return np.ma.log(x[..., 0])

    def listed(x):
        return [[value, 1.0] for value in masked(x)] if x.ndim == 2 else [masked(x), 1.0]

    problem = js.Problem.from_host(masked, [-1], [5], ineq=listed, eq=np.ma.log, **calling)
    for x, expected in ((-1, np.nan), (1, 0)):
        f, g, h, *_ = problem.evaluate([x])
        np.testing.assert_array_equal([f, *g, *h], [expected, expected, 1, expected])


def test_an_unpickled_problem_has_functions_of_its_own():
    with ThreadPoolExecutor(1) as pool:
        problem = js.Problem.from_host(ridge, -5, 5, dim=2, args=(2,), workers=pool.map)
        sent = cloudpickle.dumps(problem.replace(ineq=lambda x, centre: x - centre))
    f, g, *_ = pickle.loads(sent).evaluate([0, 1])
    assert (f, g.tolist()) == (3, [-2, -1])


@pytest.mark.slow
def test_a_problem_works_in_another_process(tmp_path):
    problem = js.Problem.from_host(
        lambda p: len(p["k"]) + p["a"], {"a": 0}, 1, choices={"k": ["xy"]}
    )
    (tmp_path / "sent").write_bytes(cloudpickle.dumps(problem))
    program = (
        "import pickle, jaxopt_swarm as js\n"
        "others = [js.Problem.from_host(sum, [0], [1]) for _ in range(3)]\n"
        "print(pickle.load(open('sent', 'rb')).evaluate({'a': 0.5, 'k': 'xy'}).f)"
    )
    assert python("-c", program, cwd=tmp_path).stdout.strip() == "2.5"


def test_a_vector_is_refused():
    with pytest.raises(ValueError, match="must return a scalar"):
        solve(js.Problem.from_host(lambda x: x, -5, 5, dim=2))


@pytest.mark.slow
def test_ioh_problems(float64):
    sphere = ioh.get_problem(1, 3, 2)
    result = js.run(SMALL, sphere, 0, max_evals=1500)
    assert result.evals == sphere.state.evaluations
    assert result.best_f == sphere.state.current_best.y == pytest.approx(sphere.optimum.y)
    one_max = ioh.get_problem(1, 1, 8, ioh.ProblemClass.PBO)
    assert js.minimize(one_max, seed=0, max_evals=600).fun == 8
