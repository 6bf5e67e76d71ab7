"""`run` and the other drivers on functions as users write them."""

import functools
import gc
import random
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan
from tests.core.fingerprint.test_programs import root_found
from tests.support import python

pytestmark = pytest.mark.xdist_group("functions")
DE = js.DE(pop_size=12)
OFFSET = 0.0


class Model:
    target = 1.0
    weights = np.ones(2)

    def loss(self, x):
        return jnp.sum(self.weights * (x - self.target) ** 2) + OFFSET


def best(function, **settings):
    return js.run(DE, js.Problem(function, -5, 5, dim=2, **settings), 0, steps=60, history=0)


def test_a_changed_attribute_or_global_gives_the_new_answer(monkeypatch):
    model = Model()
    problem = js.Problem(model.loss, -5, 5, dim=2)
    for model.target in (1.0, 2.0):
        np.testing.assert_allclose(best(model.loss).best_x, model.target, atol=1e-2)
    monkeypatch.setitem(globals(), "OFFSET", 7.0)
    assert js.run(DE, problem, 0, steps=60, history=0).best_f == pytest.approx(7, abs=1e-3)


def test_a_wrapper_of_a_built_in_is_the_users_function():
    sphere, shift = js.problems.get("sphere", 2), np.ones(2)
    wrapper = functools.wraps(sphere.fun)(lambda x: sphere.fun(x - shift))
    for shift[:] in (1, -3):
        np.testing.assert_allclose(best(wrapper).best_x, shift, atol=1e-2)


@pytest.mark.slow
def test_threads_may_draw_their_data_before_they_run():
    def error(_):
        model = Model()
        model.target = np.random.uniform(-4, 4, 2)
        return np.abs(np.asarray(best(model.loss).best_x) - model.target).max()

    error(0)
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(error, range(40))) < 1e-2


@pytest.mark.slow
def test_a_setting_that_changes_the_functions_draws_gives_the_new_answer():
    def objective(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            assert objective(best(objective).best_x) < 1e-3


@pytest.mark.slow
def test_a_root_finder_in_the_objective_compiles_once(compilations):
    for _ in range(2):
        compilations.clear()
        js.run(js.RandomSearch(pop_size=2), js.Problem(root_found, 0, 1, dim=2), 0, steps=1)
    assert compilations == []


@pytest.mark.slow
def test_without_jit_the_users_code_sees_numbers():
    seen = []

    class Halving(js.Algorithm):
        def advance(self, state, problem):
            seen.append(int(state.step))
            return js.evaluate(state, problem, state.population.x / 2)[0]

    def objective(x):
        seen.append(float(x[0]))
        return x[0]

    problem, halving = js.Problem(objective, 0, 9, dim=1), Halving(pop_size=2)
    with jax.disable_jit():
        halving.step(halving.init(0, problem, steps=1, x0=[[8.0], [6.0]]), problem)
    assert seen == [8, 6, 1, 4, 3]


@pytest.mark.slow
def test_new_arrays_and_a_new_lambda_compile_nothing(compilations):
    model = Model()
    model.target = np.zeros(2)
    best(lambda x: model.loss(x))
    compilations.clear()
    for target in ([1, 2], [-3, 0.5]):
        model.target[:] = target
        found = best(lambda point: model.loss(point)).best_x
        np.testing.assert_allclose(np.asarray(found), target, atol=1e-2)
    assert compilations == []


@pytest.mark.slow
def test_every_driver_sees_a_change():
    model, few = Model(), js.RandomSearch(pop_size=3)
    problem = js.Problem(model.loss, -5, 5, dim=2, ineq=lambda x: x[0] - model.target[0])
    model.target = np.ones(2)
    state, session = few.init(0, problem, steps=9), js.AskTell(few, problem, 0, steps=9)
    for model.target in (np.full(2, 9.0), np.full(2, -9.0)):
        state = few.step(state, problem)
        expected = np.sum((state.population.x - model.target) ** 2, axis=1)
        np.testing.assert_allclose(state.population.cost, expected, rtol=1e-5)
        session.tell(np.zeros(len(session.ask())))
        assert ((session.state.population.violation == 0) == (model.target[0] > 0)).all()


def test_data_is_not_kept_alive():
    table = jnp.ones(5000)
    reference = weakref.ref(table)
    problem = js.Problem(lambda x, table=table: x[0] * table.sum(), 0, 1, dim=1)
    js.RandomSearch(pop_size=2).init(0, problem, steps=1)
    del table, problem
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("draw", [np.random.randn, random.random])
def test_a_function_that_draws_is_refused(draw, compilations):
    with pytest.raises(ValueError, match=r"The objective draws.*noisy=True.*from_host"):
        best(lambda x: x.sum() + draw())
    with pytest.raises(ValueError, match="ineq draws"):
        best(jnp.sum, ineq=lambda x: x[0] + draw())
    assert compilations == []


@pytest.mark.slow
def test_an_algorithm_may_read_the_problem_as_it_was_posed():
    class ToTheCentre(js.Algorithm):
        def advance(self, state, problem):
            centre = problem.args[0] + 0 * problem.evaluate(problem.lower).f * problem.integer
            return js.evaluate(state, problem, jnp.tile(centre, (self.pop_size, 1)))[0]

    problem = js.Problem(lambda x, c: jnp.sum((x - c) ** 2), -5, 5, dim=2, args=np.ones(2))
    assert js.run(ToTheCentre(pop_size=2), problem, 0, steps=1).best_f == 0


@pytest.mark.slow
def test_none_is_an_empty_node_in_bounds():
    problem = js.Problem(
        lambda x: jnp.sum((x["w"] - 0.5) ** 2),
        {"w": np.zeros(2), "b": None},
        {"w": 1, "b": None},
        integer={"w": False, "b": None},
    )
    result = js.run(DE, problem, 0, steps=0, x0={"w": [0.5, 0.5], "b": None})
    assert (problem.dim, result.best_f, result.best_x["b"]) == (2, 0, None)
    with pytest.raises(TypeError, match="real numbers"):
        js.Problem(jnp.sum, [0, None], [1, None])


def test_pandas_columns_are_arrays():
    table = pd.DataFrame({"t": [1, 2, 3], "y": pd.array([2.0, 4, 6], "Float64")}, index=[7, 5, 9])
    problem = js.Problem(
        lambda x, t, y: jnp.sum((x * t - y) ** 2), 0, 5, dim=1, args=(table.t, table.y)
    )
    assert problem.evaluate([1.0]).f == 14
    with pytest.raises(TypeError, match=r"args\[0\] is a Series that holds more than numbers"):
        problem.replace(args=(pd.Series(["1", "b"]),))


@pytest.mark.parametrize("closed_over", [False, True])
def test_shared_data_is_counted_and_held_once(closed_over):
    data = np.ones((25_000, 1000), np.float32)

    def problem(row):
        def loss(x, row, data=data):
            return jnp.sum((x - jnp.cos(data)[row, :2]) ** 2)

        return js.Problem(loss, -5, 5, dim=2, args=(row,) if closed_over else (row, data))

    job = make_job(DE, [problem(row) for row in range(3)], 0, steps=9, max_evals=None)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(job)) < 1.01 * data.size
    with as_accelerator(memory=12e9):
        assert make_plan(job, 10_000, None).layout.width == 10_000
    assert make_plan(job, 10_000, None).layout.width == 16


@pytest.mark.parametrize(("trials", "width"), [(1, 1), (3, 1), (32, 16), (100, 16), (20, 4)])
def test_costly_trials_are_not_padded(trials, width):
    def simulated(x):
        return jax.lax.fori_loop(0, 500, lambda _, y: jnp.cos(y * x), x).sum()

    job = make_job(DE, [js.Problem(simulated, 0, 1, dim=2)], 0, steps=9, max_evals=None)
    layout = make_plan(job, trials, None).layout
    assert (layout.width, layout.lanes) == (width, False)


@pytest.mark.slow
@pytest.mark.parametrize("trials", [1, 8])
def test_convolutions_keep_their_meaning(trials):
    signal = np.random.default_rng(0).normal(size=(2, 3, 9, 8)).astype("f")

    def filtered(x):
        image = jax.lax.conv(signal, x.reshape(2, 3, 2, 1), (1, 2), "SAME")
        return jnp.sum(image * jnp.arange(4)) + jnp.convolve(image.ravel(), x[:5], "valid")[3]

    problem = js.Problem(filtered, -1, 1, dim=12)
    result = js.run(js.RandomSearch(pop_size=3), problem, 0, steps=1, trials=trials, history=0)
    np.testing.assert_allclose(result.best_f, jax.vmap(filtered)(result.best_x), 1e-4, 1e-4)


SOLVES = """
import jax, jax.numpy as jnp, numpy as np, jaxopt_swarm as js
a = np.random.default_rng(0).normal(size=(3, 24, 24)).astype("f")
def f(x):
    return sum(jnp.linalg.solve(m * x[0] + 30 * jnp.eye(24), m[0] * x[1]).sum() for m in a)
result = js.run(js.DE(), js.Problem(f, -1, 1, dim=2), 0, steps=40, trials=17, chunk_size=CHUNK)
for x, value in zip(np.asarray(result.best_x), result.best_f):
    exact = sum(np.linalg.solve(m * x[0] + 30 * np.eye(24), m[0] * x[1]).sum() for m in a)
    assert abs(value - exact) < 1e-4
"""


@pytest.mark.parametrize(
    ("devices", "chunk"),
    [pytest.param(1, None, marks=pytest.mark.slow), pytest.param(4, 4, marks=pytest.mark.full)],
)
def test_an_objective_of_many_factorings_ends(devices, chunk):
    flags = f"--xla_force_host_platform_device_count={devices}"
    python("-c", SOLVES.replace("CHUNK", str(chunk)), XLA_FLAGS=flags)


def test_a_traced_value_that_a_schedule_closes_over_keeps_the_call_inline():
    def planned(first):
        swarm = js.PSO(inertia=lambda count: first / (1 + count))
        job = make_job(swarm, [js.problems.get("branin")], 0, steps=2, max_evals=None)
        return first * make_plan(job, 3, None).inline

    assert jax.grad(planned)(0.5) == 1
    assert planned(0.5) == 0


@pytest.mark.full
def test_many_large_trials_share_a_launch_in_turn(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    t = np.linspace(0, 1, 300_000, dtype="f")
    problem = js.Problem(lambda x: jnp.mean((x[0] * t + x[1] - t) ** 2), -2, 2, dim=2)
    layout = make_plan(make_job(DE, [problem], 0, steps=3, max_evals=None), 31, None).layout
    assert (layout.width, layout.sequential) == (2, True)
    together, alone = (js.run(DE, problem, 0, steps=3, trials=31, chunk_size=c) for c in (None, 1))
    np.testing.assert_allclose(together.best_f, alone.best_f, rtol=1e-4)
    assert len(np.unique(together.best_f)) == 31


@pytest.mark.slow
def test_large_rows_are_scored_a_few_at_a_time():
    t = np.linspace(0, 1, 30_000, dtype="f")
    problem = js.Problem(lambda x: jnp.mean((x[0] * t + x[1] - t) ** 2), -2, 2, dim=2)
    layout = make_plan(make_job(DE, [problem], 0, steps=3, max_evals=None), 64, None).layout
    assert (layout.width, layout.sequential) == (4, False), (
        "a block of two rows must fit four times"
    )
    members = DE.init(0, problem, steps=1).population
    x = np.asarray(members.x, float)
    np.testing.assert_allclose(members.cost, np.mean((x[:, :1] * t + x[:, 1:] - t) ** 2, 1), 1e-5)
