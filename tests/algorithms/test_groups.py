"""L-SRTDE and RDEx renew their newest members after each group of trials.

Commit bca9607, which made all of a step's trials together, wrote the stored work that is read here.
"""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxopt_swarm as js
from tests.algorithms.tiers import case
from tests.support import ROOT

WINNERS = [case("slow", "lsrtde"), case("full", "rdex")]


def bowl(x):
    return ((x - 1.5) ** 2).sum(axis=-1)


@pytest.mark.parametrize("name", WINNERS)
def test_the_valley_of_f4_is_followed_to_its_end(name, float64):
    """The authors' code does so in every run. Whole steps leave errors of 0.4 or more."""
    pytest.importorskip("minionpy")
    problem = js.problems.get("cec2017_f4", dim=10)
    result = js.run(name, problem, 0, trials=16, max_evals=100_000, history=0)
    assert np.all(result.best_f - problem.f_opt < 1e-8)


@pytest.mark.parametrize("name", WINNERS)
def test_a_function_in_plain_python_follows_the_same_path(name, float64):
    algorithm = js.algorithms.get(name, pop_size=40)
    host, traced = (
        js.run(algorithm, make(bowl, -5, 5, dim=3), 1, max_evals=300)
        for make in (js.Problem.from_host, js.Problem)
    )
    assert host.evals == traced.evals == 300
    np.testing.assert_allclose(host.best_x, traced.best_x, rtol=1e-9)


@pytest.mark.full
def test_the_gradient_through_groups_is_the_slope_of_their_result(float64):
    algorithm = js.LSRTDE(pop_size=40)

    @jax.jit
    def spread(width):
        problem = js.Problem(bowl, -width, width, dim=3)
        state = algorithm.init(0, problem, steps=9)
        state = jax.lax.fori_loop(0, 2, lambda _, state: algorithm.step(state, problem), state)
        return jnp.sum(state.population.x[:4])

    expected = (spread(5 + 1e-6) - spread(5 - 1e-6)) / 2e-6
    assert abs(expected) > 1e-3
    assert float(jax.grad(spread)(5.0)) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("name", WINNERS)
def test_a_stored_session_keeps_whole_steps_however_often_it_is_saved(name, tmp_path):
    stored = ROOT / f"tests/data/budgeted_sessions/{name}_v1"
    algorithm, problem = js.algorithms.get(name, pop_size=40), js.Problem(None, -5, 5, dim=3)
    js.AskTell.load(f"{stored}.npz", algorithm, problem).save(tmp_path / "again.npz")
    session = js.AskTell.load(tmp_path / "again.npz", algorithm, problem)
    np.testing.assert_allclose(session.ask(), np.loadtxt(f"{stored}_pending.txt"), atol=1e-5)
    session.tell(bowl(session.ask()))
    assert len(session.ask()) > algorithm.group_size


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*other library versions", "ignore:.*could not be shown")
def test_a_stored_study_goes_on_with_whole_steps_and_says_so(tmp_path):
    def study(**settings):
        algorithms, problems = {"winner": js.LSRTDE(pop_size=20)}, [js.problems.get("f1", dim=3)]
        return js.study(algorithms, problems, steps=4, out=tmp_path / "out", **settings)

    shutil.copytree(ROOT / "tests/data/study_of_lsrtde_v2", tmp_path / "out")
    stored = js.load(tmp_path / "out")
    for trials in (3, 4):
        with pytest.warns(UserWarning, match="'winner' .* run with group_size=None too"):
            extended = study(trials=trials)
    xr.testing.assert_equal(extended.isel(trial=slice(2)), stored)
    # This is what the stored study's own release gives for a third trial.
    assert extended.best_f.isel(trial=2).item() == pytest.approx(60.309105, rel=1e-4)
    redone = study(trials=2, redo="winner")
    assert '"group_size": 16' in redone.attrs["manifest"]
    assert (redone.best_f != stored.best_f).any()
