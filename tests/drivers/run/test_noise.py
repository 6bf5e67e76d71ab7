"""Under noise, `run` and `study` return a sound point and an unbiased value."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxopt_swarm as js
from jaxopt_swarm.backend.devices import as_accelerator
from tests.support import ROOT, assert_same_bits, full, slow, sphere

A, B, EFFORT = np.array([[1, 0.1], [0, 1]]), np.array([0, 0.1]), 0.1


def control_cost(gain, key):
    """Forty steps of a linear system from a random start. A start near 0 costs almost nothing."""

    def step(x, _):
        u = -gain @ x
        return A @ x + B * u, x @ x + EFFORT * u**2

    return jax.lax.scan(step, jax.random.normal(key, (2,)), None, length=40)[1].sum()


def mean_control_cost(gain):
    closed, weights = A - np.outer(B, gain), np.eye(2) + EFFORT * np.outer(gain, gain)
    powers = [np.linalg.matrix_power(closed, k) for k in range(40)]
    return sum(np.trace(power.T @ weights @ power) for power in powers)


def noisy_bowl(x, key):
    # Mixing x into the key keeps the noise of two points independent, even when they share a key.
    own = jax.random.fold_in(key, (x[0] * 1e6).astype(np.int32))
    return x @ x + jax.random.normal(own)


def assert_unbiased(values, errors, truth):
    """The standardised errors of 100 trials have a mean near 0 and a spread near 1."""
    z = np.asarray((values - truth) / errors)
    assert abs(z.mean()) < 4 / np.sqrt(z.size)
    assert 0.7 < z.std() < 1.35


def controllers(algorithm):
    """A hundred answers, and the exact mean cost of each."""
    problem = js.Problem(control_cost, -10, 10, dim=2, noisy=True)
    result = js.run(algorithm, problem, 0, max_evals=10_000, trials=100)
    return result, np.array([mean_control_cost(gain) for gain in np.asarray(result.best_x, float)])


@pytest.mark.full
@pytest.mark.parametrize("name", ["lshade", "cmaes", "hho"])
def test_the_cost_is_unbiased_when_steps_differ_in_size(name):
    result, truth = controllers(name)
    assert_unbiased(result.best_f, result.best_f_error, truth)
    assert (result.evals == 10_000).all()


@pytest.mark.parametrize("name", ["de", full("pso")])
def test_a_controller_is_near_riccatis_and_its_cost_is_unbiased(name):
    result, truth = controllers(name)
    optimum = np.trace(scipy.linalg.solve_discrete_are(A, B[:, None], np.eye(2), EFFORT))
    assert np.median(truth) < 1.05 * optimum
    assert_unbiased(result.best_f, result.best_f_error, truth)
    assert (result.evals == 10_000).all()
    np.testing.assert_array_equal(result.history.best_f[:, -1], result.best_f)
    np.testing.assert_array_equal(result.history.evals[:, -1], result.evals)


@pytest.mark.parametrize("budget", [slow({"steps": 20}), *(full({"steps": n}) for n in (0, 1))])
def test_the_count_is_the_logged_count_and_no_key_is_used_twice_at_a_point(budget):
    calls = []

    def logged(x, key):
        jax.debug.callback(lambda *call: calls.append(np.hstack(call)), x, jax.random.key_data(key))
        return noisy_bowl(x, key)

    problem = js.Problem(logged, -5, 5, dim=2, noisy=True)
    result = js.run(js.RandomSearch(pop_size=10), problem, 0, **budget)
    jax.effects_barrier()
    assert len(calls) == result.evals == 10 * (budget["steps"] + 1)
    assert len(np.unique(calls, axis=0)) == len(calls)
    assert len(result.history.best_f) == budget["steps"] + 1
    assert np.isnan(result.best_f_error) == (budget["steps"] == 0)


@pytest.mark.full
def test_a_list_mixes_noise_with_none_and_keeps_constraints_integers_and_targets():
    def hill(x, key):
        return jnp.where(jax.random.uniform(key) < 0.1, jnp.nan, -noisy_bowl(x, key))

    noisy = js.Problem(
        hill, -5, 5, dim=2, noisy=True, maximize=True, ineq=lambda x: 1 - x[0], integer=[0, 1]
    )
    plain, settings = js.Problem(sphere, -5, 5, dim=2), {"steps": 100, "trials": 100}
    both = js.run("de", [plain, noisy], 0, target=[1e-3, -1.2], **settings)
    alone = js.run("de", plain, 0, target=1e-3, **settings)
    assert_same_bits(jax.tree.map(lambda leaf: leaf[0], both.replace(best_f_error=None)), alone)
    assert np.isnan(both.best_f_error[0]).all()

    result = jax.tree.map(lambda leaf: np.asarray(leaf[1]), both)
    x = result.best_x
    assert result.feasible.all()
    assert (x[:, 0] >= 1).all()
    assert (x[:, 1] % 1 == 0).all()
    assert np.median(np.sum(x**2, axis=1)) < 1.5
    np.testing.assert_array_equal(result.status == js.Status.TARGET_REACHED, result.best_f >= -1.2)
    assert (result.evals == 5050).all()


@pytest.mark.full
def test_repairs_come_out_of_the_budget():
    problem = js.Problem(noisy_bowl, -5, 5, dim=2, noisy=True, eq=lambda x: x[1] - x[0] ** 2 - 1)
    result = js.run("de", problem, 0, max_evals=4000, trials=8)
    assert result.feasible.all()
    assert (result.evals == 4000).all()
    assert (np.diff(result.history.evals) >= 0).all()


@pytest.mark.full
def test_the_estimate_has_a_derivative():
    def value(offset):
        problem = js.Problem(lambda x, key: noisy_bowl(x, key) + offset, -5, 5, dim=2, noisy=True)
        return js.run(js.RandomSearch(), problem, 0, steps=30).best_f

    assert jax.jit(jax.grad(value))(0.0) == pytest.approx(1, rel=1e-4)


@pytest.mark.full
def test_a_study_measures_a_users_noise_and_keeps_the_papers_quartic(tmp_path):
    problems = {"mine": js.Problem(noisy_bowl, -5, 5, dim=2, noisy=True), "quartic": "quartic"}
    js.study("random_search", problems, dim=2, trials=100, steps=40, out=tmp_path)
    mine, quartic = (js.load(tmp_path).sel(problem=label).squeeze() for label in problems)
    assert_unbiased(mine.best_f, mine.best_f_error, (mine.best_x**2).sum("variable"))
    assert quartic.best_f_error.isnull().all()
    # Its noise is uniform on [0, 1), so a mean would be above 0.5.
    assert quartic.best_f.max() < 0.2


@pytest.mark.slow
def test_a_folder_of_luckiest_draws_goes_on_by_that_rule_and_says_so(tmp_path):
    """The folder was written by the second release, with two trials."""
    folder = shutil.copytree(ROOT / "tests/data/noisy_study_v2", tmp_path / "study")
    before = js.load(folder)
    problems = {"mine": js.Problem(noisy_bowl, -5, 5, dim=2, noisy=True)}
    with pytest.warns(UserWarning) as heard:  # noqa: PT030
        after = js.study("random_search", problems, trials=4, steps=40, history=0, out=folder)
    assert any("luckiest draw" in str(warning.message) for warning in heard)
    np.testing.assert_array_equal(after.best_f[..., :2], before.best_f)
    assert "best_f_error" not in after
    assert (after.best_f < -1).all()


@pytest.mark.parametrize(
    ("name", "budget"), [("pso", {"steps": 30}), slow("hho", {"max_evals": 2000})]
)
def test_idle_steps_after_the_search_do_not_change_the_answer(name, budget, float64):
    """An accelerator steps to the end of a segment, and a trial steps until its batch has ended."""
    problem = js.Problem(noisy_bowl, -5, 5, dim=2, noisy=True)
    few = js.run(name, problem, 0, trials=3, **budget)
    with as_accelerator():
        many = js.run(name, problem, 0, trials=16, **budget)
    np.testing.assert_allclose(many.best_x[:3], few.best_x, atol=1e-6)
