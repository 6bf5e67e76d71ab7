"""A budget in evaluations is spent exactly, and schedules run to their end."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.devices import as_accelerator
from tests.support import full, slow

pytestmark = pytest.mark.xdist_group("budget")
SPHERE, BUDGET = js.problems.get("sphere", 2), 1003


class Masked(js.Algorithm):
    """It scores a random share of its members, and places them at `state.progress`."""

    pop_size = 8
    share: float = 0.4

    def advance(self, state, problem):
        live = state.random.uniform("live", (self.pop_size,)) < self.share
        state, _ = js.evaluate(state, problem, state.leader.x * jnp.full((8, 1), 0.99), live=live)
        x = jnp.full_like(state.population.x, state.progress)
        return state.replace(population=state.population.replace(x=x))


def masked_run(key=0, share=0.4, **settings):
    settings = {"max_evals": BUDGET, "trials": 5, "history": 11, "positions": True, **settings}
    return js.run(Masked(share=share), SPHERE, key, **settings)


def assert_spent_evenly(result):
    history = jax.device_get(result.history)
    progress = history.positions[:, 1:, 0, 0]
    assert result.evals.tolist() == [BUDGET] * 5
    assert (progress[:, -1] == 1).all()
    np.testing.assert_allclose(progress, history.evals[:, 1:] / BUDGET, atol=0.03)
    np.testing.assert_allclose(history.evals, [np.linspace(8, BUDGET, 11)] * 5, atol=16)
    np.testing.assert_array_equal(history.best_f[:, -1], result.best_f)


@pytest.mark.parametrize("share", [0.1, 0.4, 1.0])
def test_a_masking_algorithm_spends_its_budget_and_ends_its_schedule(share):
    assert_spent_evenly(masked_run(share=share))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["jit", "accelerator", "two trials a chunk"])
def test_every_layout_takes_the_same_steps(way):
    if way == "accelerator":
        with as_accelerator():
            result = masked_run()
    else:
        result = jax.jit(masked_run)(0) if way == "jit" else masked_run(chunk_size=2)
    assert_spent_evenly(result)
    np.testing.assert_array_equal(result.history.step, masked_run().history.step)


@pytest.mark.slow
def test_reverse_mode_spends_it_too():
    def best(height):
        problem = js.Problem(lambda x: height * jnp.sum(x**2), -5, 5, dim=2)
        result = js.run(Masked(), problem, 0, max_evals=99, history=0)
        return result.best_f, result

    slope, result = jax.jit(jax.grad(best, has_aux=True))(2.0)
    assert result.evals == 99
    np.testing.assert_allclose(slope, np.sum(result.best_x**2), rtol=1e-5)


def test_tighter_steps_hold_and_end_the_schedule():
    result = masked_run(steps=150)
    assert (result.evals < BUDGET).all()
    assert (result.history.step[:, -1] == 150).all()
    assert (result.history.positions[:, -1] == 1).all()


def test_an_algorithm_that_scores_nothing_is_stopped_and_reported():
    with pytest.warns(RuntimeWarning, match="only 8 of 1,003 evaluations"):
        masked_run(share=0.0)


def test_ask_and_tell_spends_it_and_progress_never_turns_back(tmp_path):
    session, progress = js.AskTell(Masked(), SPHERE, 0, max_evals=203), []
    while not session.done:
        if len(progress) == 20:
            session.save(tmp_path / "session")
            session = js.AskTell.load(tmp_path / "session", Masked(), SPHERE)
        session.tell((session.ask() ** 2).sum(axis=1))
        progress.append(float(session.state.progress))
    assert (session.state.evals, progress[-1]) == (203, 1)
    assert progress == sorted(progress)
    assert progress[len(progress) // 2] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "algorithm",
    [
        js.PSO(pop_size=6),
        slow(js.HHO(pop_size=6)),
        full(js.LSHADE(pop_size=12)),
        full(js.CMAES()),
        full(js.Polished(js.PSO(pop_size=6), optax.lbfgs())),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_a_built_in_algorithm_spends_it(algorithm):
    result = js.run(algorithm, SPHERE, 0, max_evals=BUDGET, trials=5)
    assert result.evals.tolist() == result.history.evals[:, -1].tolist() == [BUDGET] * 5
    assert (np.diff(result.history.evals) >= 0).all()
