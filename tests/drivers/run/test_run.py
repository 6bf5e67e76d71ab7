import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.compat import LAPACK_CAN_HANG
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan
from jaxopt_swarm.drivers.run.programs import lower
from tests.support import assert_same_bits, python, slow, sphere

PSO = js.PSO(pop_size=20, inertia=0.7, final_inertia=0.4, cognitive=1.5, social=1.5)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def bowl_at(centre):
    return js.Problem(bowl, -5, 5, dim=3, args=(centre,))


def test_one_compilation_serves_new_arguments_coefficients_keys_and_counts(compilations):
    js.run(PSO, bowl_at(1.0), 0, steps=60, trials=5)
    compilations.clear()
    for inertia, centre, trials in [(0.6, 2.0, 7), (0.5, -1.0, 100)]:
        algorithm = PSO.replace(inertia=inertia)
        result = js.run(algorithm, bowl_at(centre), trials, steps=60, trials=trials)
        np.testing.assert_allclose(np.asarray(result.best_x), centre, atol=0.02)
    assert compilations == []


@pytest.mark.slow
def test_trials_do_not_depend_on_chunks_or_on_jit(float64):
    def run(key, **settings):
        return js.run(PSO, bowl_at(1.0), key, steps=10, trials=20, **settings).best_x

    expected = run(0)
    np.testing.assert_array_equal(run(jax.random.key(0)), expected)
    np.testing.assert_allclose(run(0, chunk_size=3), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(run)(jax.random.PRNGKey(0)), expected, rtol=1e-10)


@pytest.mark.slow
def test_vmap_over_arguments_with_a_lane_of_nan():
    def solve(centre, inertia):
        return js.run(PSO.replace(inertia=inertia), bowl_at(centre), 0, steps=60)

    result = jax.vmap(solve)(jnp.array([1.0, np.nan, -2.0]), jnp.array([0.7, 0.7, 0.5]))
    assert result.status.tolist() == [0, js.Status.NO_FINITE_VALUE, 0]
    np.testing.assert_allclose(result.best_x[::2, 0], [1, -2], atol=0.02)


def test_grad_reaches_a_value_that_the_objective_closes_over():
    def lowest(offset):
        problem = js.Problem(lambda x: sphere(x) + 3 * offset, -5, 5, dim=2)
        return js.run(PSO, problem, 0, steps=3, history=0).best_f

    assert jax.grad(lowest)(1.0) == 3


def test_jit_with_no_traced_argument():
    assert jax.jit(lambda: js.run(PSO, bowl_at(1.0), 0, steps=0).evals)() == 20


def test_history_is_bounded_and_true():
    problem = js.Problem(lambda x: -bowl(x, 1.0), -5, 5, dim=3, maximize=True)
    result = js.run(PSO, problem, 0, steps=1003, history=11, positions=True)
    history = result.history
    assert history.step.tolist() == [*range(0, 1003, 101), 1003]
    np.testing.assert_array_equal(history.evals, 20 * (history.step + 1))
    assert (np.diff(history.best_f) >= 0).all()
    assert history.best_f[-1] == result.best_f
    values = -np.sum((history.positions - 1) ** 2, axis=2)
    np.testing.assert_allclose(history.mean_f, values.mean(axis=1), rtol=1e-5, atol=1e-12)
    assert history.best_f[0] == pytest.approx(values[0].max())


def test_a_target_stops_each_trial_by_itself():
    free = js.run(PSO, bowl_at(1.0), 0, steps=30, trials=20)
    target = float(np.median(free.best_f))
    stopped = js.run(PSO, bowl_at(1.0), 0, steps=30, trials=20, target=target)
    reached = np.asarray(free.history.best_f) <= target
    last = np.where(reached.any(axis=1), reached.argmax(axis=1), 30)
    np.testing.assert_array_equal(stopped.evals, 20 * (last + 1))
    np.testing.assert_array_equal(stopped.status == js.Status.TARGET_REACHED, reached[:, -1])
    np.testing.assert_allclose(stopped.best_f, free.history.best_f[np.arange(20), last], rtol=1e-2)
    np.testing.assert_array_equal(stopped.history.evals[:, -1], stopped.evals)
    np.testing.assert_array_equal(stopped.history.step[:, -1], last)


@pytest.mark.parametrize(("trials", "target"), [(None, None), slow(None, 0.1), slow(17, None)])
def test_the_count_is_the_logged_count(trials, target):
    log = []

    def logged(x):
        jax.debug.callback(log.append, x)
        return sphere(x)

    problem = js.Problem(logged, -5, 5, dim=2)
    result = js.run(js.PSO(pop_size=6), problem, 0, max_evals=200, trials=trials, target=target)
    jax.effects_barrier()
    assert result.evals.sum() == len(log)
    assert (result.evals < 198).all() if target else (result.evals == 200).all()


@pytest.mark.slow
def test_a_list_of_unlike_problems(float64, compilations):
    calls = []

    def watched(x):
        return jax.pure_callback(
            lambda x: calls.append(x.size // 2) or np.sum(np.abs(x), axis=-1),
            jax.ShapeDtypeStruct((), x.dtype),
            x,
            vmap_method="expand_dims",
        )

    problems = [
        js.problems.get("sphere", 2, shift=1),
        js.problems.get("three_bar_truss"),
        js.Problem(lambda x: -bowl(x, 0.6), 0, 3, dim=2, integer=[True, False], maximize=True),
        js.problems.get("quartic", 2),
        js.problems.get("sphere", 2, shift=2),
        js.Problem(watched, -1, 1, dim=2),
    ]
    together = js.run(PSO, problems, 0, steps=15, trials=16)
    assert sum("advance_chunk" in name for name in compilations) == 1
    assert sum(calls) == together.evals[-1].sum(), "no trial pays for another's function"
    for index in (1, 2, 4):
        alone = js.run(PSO, problems[index], 0, steps=15)
        np.testing.assert_allclose(together.best_x[index, 0], alone.best_x, rtol=1e-9)
        np.testing.assert_allclose(together.history.mean_f[index, 0], alone.history.mean_f, 1e-9)


@pytest.mark.slow
def test_pytree_bounds_and_starts():
    problem = js.Problem(
        lambda x: bowl(x["w"], jnp.eye(2)) + (3 * x["n"] - 2) ** 2,
        {"w": -np.ones((2, 2)), "n": -100},
        {"w": 2, "n": 100},
        integer={"w": False, "n": True},
    )
    start = {"w": np.full((2, 2), 0.5), "n": 40}
    result = js.run(PSO, problem, 0, steps=150, trials=2, x0=start, positions=True)
    np.testing.assert_allclose(result.best_x["w"], [np.eye(2)] * 2, atol=0.01)
    assert result.best_x["n"].tolist() == [1, 1]
    assert result.history.positions["n"][:, 0, 0].tolist() == [40, 40]


@pytest.mark.slow
def test_every_noisy_evaluation_gets_its_own_key(float64):
    problem = js.Problem(
        lambda x, key, c: jax.random.uniform(key) + c, 0, 1, dim=1, args=(0.0,), noisy=True
    )
    # The search takes 49 of the 58 steps.
    means = js.run(PSO, problem, 0, steps=58, trials=16).history.mean_f[:, :50]
    assert len(np.unique(means)) == 16 * 50
    assert np.std(means) == pytest.approx((12 * 20) ** -0.5, rel=0.1)


@pytest.mark.slow
def test_strict_promotion_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert js.run(PSO, js.problems.get("helical_spring"), 0, steps=20, trials=2).feasible.all()


def test_progress_counts_every_trial():
    seen = []
    js.run(PSO, bowl_at(1.0), 0, steps=60, trials=40, progress=lambda *counts: seen.append(counts))
    assert seen[0] == (0, 40)
    assert seen[-1] == (40, 40)
    assert len(seen) == 4


def test_a_users_own_algorithm():
    class Jitter(js.Algorithm):
        spread: float = 0.3
        rounds: int = js.static(default=2)

        def advance(self, state, problem):
            for turn in range(self.rounds):
                noise = state.random.substream(turn).normal("noise", state.population.x.shape)
                state, members = js.evaluate(state, problem, state.leader.x + self.spread * noise)
            return state.replace(population=members)

    # Its 20 evaluations a step are counted, so the budget pays for 24 whole steps and a part.
    result = js.run(Jitter(pop_size=10), bowl_at(1.0), 0, max_evals=505, trials=3)
    assert result.evals.tolist() == [505] * 3
    assert (result.best_f < 0.02).all()


@pytest.mark.full
def test_steps_resume_in_a_new_process(tmp_path):
    setup = (
        "import jax, numpy as np, jaxopt_swarm as js\n"
        "a, p = js.GABSA(pop_size=6), js.problems.get('quartic', 3)\n"
        "state = a.init(0, p, steps=100)\n"
    )
    unbroken = (
        "for step in range(1, 101):\n"
        "    state = a.step(state, p)\n"
        "    np.savez(f'{step}.npz', *jax.tree.leaves(state))"
    )
    resume = (
        "state = jax.tree.unflatten(jax.tree.structure(state), np.load('40.npz').values())\n"
        "for _ in range(60): state = a.step(state, p)\n"
        "np.savez('end.npz', *jax.tree.leaves(state))"
    )
    for script in (unbroken, resume):
        python("-c", setup + script, cwd=tmp_path)
    assert_same_bits(*(list(np.load(tmp_path / name).values()) for name in ("end.npz", "100.npz")))


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (bowl_at(1.0), {"steps": None}, "steps= or max_evals="),
        (bowl_at(1.0), {"max_evals": 5}, "max_evals=5 does not cover the first population of 20"),
        (bowl_at(1.0), {"steps": -1}, "steps must be at least 0"),
        (bowl_at(1.0), {"steps": 10**9}, "can count up to"),
        (bowl_at(1.0), {"trials": 0}, "trials must be at least 1"),
        (bowl_at(1.0), {"trials": 10**12}, "memory.*lower trials"),
        (bowl_at(1.0), {"x0": [0, 0]}, "x0 has shape"),
        (bowl_at(1.0), {"x0": [0, 6, 0]}, "x0 has 6 for variable 1"),
        (bowl_at(1.0), {"x0": [0, np.nan, 0]}, "x0 has nan"),
        (bowl_at(1.0), {"x0": np.zeros((21, 3))}, "raise pop_size"),
        (bowl_at(1.0), {"target": np.nan}, "target is NaN"),
        (bowl_at(1.0), {"history": 0, "positions": True}, "history"),
        (sphere, {}, "must be a Problem"),
        ([], {}, "empty"),
        ([bowl_at(1.0), js.problems.get("branin")], {}, "one dimension"),
        (js.Problem(lambda x: x**2, 0, 1, dim=2), {}, "must return a scalar"),
        (js.Problem(lambda x: None, 0, 1, dim=2), {}, "returned None"),
        (js.Problem(lambda x: float(x[0]), 0, 1, dim=2), {}, "cannot be traced"),
        (js.Problem(sphere, 0, 1, dim=2, ineq=lambda x: x[0] < 1), {}, "True or False"),
        (js.Problem(sphere, -1e39, 1, dim=2), {}, "lower bound.*float32"),
    ],
)
def test_bad_calls_fail_before_compiling(problem, settings, message, compilations):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        js.run(PSO, problem, 0, **{"steps": 10, **settings})
    assert compilations == []


def test_a_population_too_large_for_memory():
    with pytest.raises(MemoryError, match="lower pop_size"):
        js.run(js.KrillHerd(pop_size=10**6), bowl_at(1.0), 0, steps=1)


@pytest.mark.full
def test_100_000_trials_fit_in_2_gb():
    done = python(
        "-c",
        "import jaxopt_swarm as js\n"
        "js.run('pso', js.problems.get('sphere', 30), 0, steps=100, trials=100_000)\n"
        "print(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))",
    )
    assert int(done.stdout) * 1024 < 2e9


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "arctan",
        "tan arcsin arccos sinh cosh tanh arcsinh arctanh exp exp2 expm1 log log2 log1p sin cos "
        "cbrt sqrt sinc reciprocal",
    ],
)
def test_the_tuned_path_computes_elementary_functions_correctly(names, dtype):
    """An arctangent is compiled in narrower vectors, so it must not vouch for the rest."""

    def assorted(xp, x):
        return sum(getattr(xp, name)(x).sum(axis=-1) for name in names.split())

    problem = js.Problem(lambda x: assorted(jnp, x), 0.1, 0.9, dim=4)
    result = js.run(js.RandomSearch(), problem, 0, steps=1, trials=16, history=0)
    expected = assorted(np, np.asarray(result.best_x, float))
    np.testing.assert_allclose(result.best_f, expected, rtol=50 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_no_chunk_hands_lapack_a_large_batch():
    """Batches of large matrices hang a two-core machine, though not every time."""
    problem = js.Problem(
        lambda x: jnp.linalg.inv(jnp.outer(x, x) + jnp.eye(40))[0, 0], 0, 1, dim=40
    )
    job = make_job("cmaes", [problem], 0, steps=1, max_evals=None)
    for chunk_size in (None, 4):
        for program in lower(job, make_plan(job, 64, chunk_size).layout):
            calls = re.findall(
                r"custom_call @lapack.*-> \(?tensor<([\dx]*)40x40x", program.as_text()
            )
            assert calls
            assert not LAPACK_CAN_HANG or set(calls) <= {"", "1x"}
