"""The ways to rule the library out: its off switch, its fallback, and JAX's debugging flags."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.drivers.run import programs
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan
from tests.support import full, slow

pytestmark = pytest.mark.xdist_group("plain")
PSO = js.PSO(pop_size=5)
BOWL = js.Problem(lambda x: jnp.sum((x - 1) ** 2), -5, 5, dim=3)
LONG_SUM = js.Problem(lambda x: jnp.sum(jnp.sin(x[0] * jnp.arange(300.0))), 0, 0.01, dim=1)


def assert_close(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), first, second)


def stepped():
    state = PSO.init(0, BOWL, steps=3)
    return PSO.step(state, BOWL).population


def asked():
    session = js.AskTell(PSO, BOWL, 0, steps=3)
    session.tell(session.ask().sum(axis=1))
    return session.ask()


DRIVERS = {
    "run": lambda: js.run(PSO, BOWL, 0, steps=6, trials=16),
    "step": stepped,
    "ask/tell": asked,
    "jit": lambda: jax.jit(lambda key: js.run("lshade", BOWL, key, max_evals=400, trials=16))(0),
    "study": lambda: js.study("gsa", BOWL, steps=4, trials=16).best_f.values,
    "argmin": lambda: js.argmin(PSO, BOWL, 0, steps=6),
}


@pytest.mark.parametrize(
    "driver", ["run", slow("step"), slow("ask/tell"), full("jit"), full("study"), full("argmin")]
)
def test_the_tuned_path_agrees_with_the_plain_one(driver, float64, monkeypatch, compilations):
    tuned = DRIVERS[driver]()
    compilations.clear()
    monkeypatch.setenv("JAXOPT_SWARM_PLAIN", "1")
    assert_close(DRIVERS[driver](), tuned)
    assert compilations, "the tuned program must not be reused"


def test_the_switch_leaves_no_trace_of_the_rewrites(monkeypatch):
    def text():
        job = make_job(PSO, [BOWL], 0, steps=3, max_evals=None)
        return "".join(p.as_text() for p in programs.lower(job, make_plan(job, 16, None).layout))

    assert "optimization_barrier" in text()
    monkeypatch.setenv("JAXOPT_SWARM_PLAIN", "1")
    assert "optimization_barrier" not in text()


def test_a_tuned_program_that_fails_gives_way_to_plain_jax(float64, monkeypatch):
    def broken(*arguments, **options):
        raise NotImplementedError

    monkeypatch.setattr(programs, "map_lanes", broken)
    with pytest.warns(RuntimeWarning, match="run by plain JAX"):
        result = js.run(PSO, BOWL, 0, steps=6, trials=16, history=2)
    assert_close(result.best_f, np.sum((result.best_x - 1) ** 2, axis=1))


@pytest.mark.parametrize("scope", ["local", slow("global")])
def test_without_jit_a_function_sees_numbers(scope):
    seen = []

    def objective(x):
        seen.append(float(x[0]))
        return jnp.sum(jnp.sin(x[0] * jnp.arange(300.0)))

    def run():
        problem = js.Problem(objective, 0, 0.01, dim=1)
        return js.run(js.RandomSearch(pop_size=3), problem, 0, max_evals=8, trials=2)

    if scope == "local":
        with jax.disable_jit():
            result = run()
    else:
        jax.config.update("jax_disable_jit", True)
        try:
            result = run()
        finally:
            jax.config.update("jax_disable_jit", False)
    assert len(seen) == result.evals.sum() == 16
    np.testing.assert_array_equal(result.best_x[:, 0], np.reshape(seen, (2, 8)).min(axis=1))


@pytest.mark.slow
def test_without_jit_an_algorithm_sees_numbers_in_a_study():
    steps = []

    class Talkative(js.Algorithm):
        def advance(self, state, problem):
            steps.append(int(state.step))
            return js.evaluate(state, problem, state.population.x / 2)[0]

    with jax.disable_jit():
        study = js.study(Talkative(pop_size=3), BOWL, steps=2, trials=2)
    assert (steps, study.evals.values.ravel().tolist()) == ([1, 2, 1, 2], [9, 9])


@pytest.mark.slow
def test_a_long_sum_in_a_local_precision():
    with jax.enable_x64():
        result = js.run(PSO, LONG_SUM, 0, steps=2, trials=2)
    assert_close(result.best_f, np.sin(np.asarray(result.best_x) * np.arange(300)).sum(axis=1))


def test_debug_nans_names_the_objective_and_lets_a_sound_one_run():
    def problem(level):
        return js.Problem(lambda x, level: x[0] + jnp.log(level), 0, 1, dim=1, args=(level,))

    with jax.debug_nans(True):
        assert js.run(js.RandomSearch(pop_size=3), problem(1.0), 0, max_evals=8).feasible
        with pytest.raises(FloatingPointError, match="objective was NaN"):
            js.run(js.RandomSearch(pop_size=3), problem(-1.0), 0, max_evals=8)
