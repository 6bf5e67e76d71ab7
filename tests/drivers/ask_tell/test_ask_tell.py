import json

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from tests.support import EVERY_ALGORITHM, ROOT, assert_same_bits, slow

OUTSIDE = js.Problem(None, -5, 5, dim=3)
SPARROW = js.Sparrow(pop_size=10)


def bowl(x):
    return ((x - 1.5) ** 2).sum(axis=-1)


def drive(session, batches=np.inf, **measured):
    while not session.done and batches > 0:
        x, batches = session.ask(), batches - 1
        session.tell(bowl(x), **{name: function(x) for name, function in measured.items()})
    return session


@pytest.mark.full
@pytest.mark.parametrize("name", EVERY_ALGORITHM)
def test_every_algorithm_follows_the_path_of_run(name, float64):
    check_path(js.algorithms.get(name, pop_size=10))


def test_a_step_of_three_batches_follows_the_path_of_run(float64):
    check_path(SPARROW)


def check_path(algorithm):
    logged, asked = [], []
    problem = js.Problem.from_host(lambda x: logged.append(x) or bowl(x), -5, 5, dim=3)
    expected = js.run(algorithm, problem, 4, max_evals=205, history=0)
    session = js.AskTell(algorithm, OUTSIDE, 4, max_evals=205)
    while not session.done:
        asked.extend(session.ask())
        session.tell(bowl(session.ask()))
    # XLA may score the independent batches of a step in any order.
    np.testing.assert_allclose(np.sort(asked, axis=0), np.sort(logged, axis=0), 1e-8, 1e-10)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8), session.result, expected)


@pytest.mark.parametrize("batches", [0, 1, 5])
def test_a_saved_session_resumes_to_the_same_bits(batches, tmp_path):
    def begin():
        return js.AskTell(SPARROW, OUTSIDE, 0, steps=6, x0=[1, 1, 1], dtype="float64")

    paused = drive(begin(), batches)
    x = paused.ask()
    paused.save(tmp_path / "session")
    resumed = js.AskTell.load(tmp_path / "session", SPARROW, OUTSIDE)
    resumed.tell(bowl(x))
    assert_same_bits(drive(resumed).state, drive(begin()).state)
    assert resumed.result.best_f.dtype == np.float64


def test_constraints_come_from_the_problem_or_from_measurement():
    def ceiling(x):
        return x[..., 0] - 1

    computed = drive(js.AskTell("de", OUTSIDE.replace(ineq=ceiling), 0, steps=100))
    measured = drive(js.AskTell("de", OUTSIDE, 0, steps=100), g=ceiling)
    assert_same_bits(computed.state, measured.state)
    np.testing.assert_allclose(measured.result.best_x, [1, 1.5, 1.5], atol=0.02)


def test_mistakes_lose_nothing():
    session = js.AskTell(SPARROW, OUTSIDE, 0, steps=6, dtype="float64")
    with pytest.raises(RuntimeError, match="call ask"):
        session.tell([1.0])
    x = session.ask()
    with pytest.raises(ValueError, match="10 points, but f has 9"):
        session.tell(np.zeros(9))
    session.tell([None, np.nan, *bowl(x[2:])])
    assert float(session.result.best_f) == bowl(x[2:]).min()


def test_a_masked_score_is_a_failure():
    session = js.AskTell(SPARROW, OUTSIDE, 0, steps=6, dtype="float64")
    scores = np.arange(len(session.ask()), dtype=float)
    session.tell(np.ma.masked_less(scores, 3))
    assert float(session.result.best_f) == 3


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "session.npz"
    js.AskTell(SPARROW, OUTSIDE, 0, steps=6).save(path)
    with pytest.raises(ValueError, match="pop_size was 10 and is now 12"):
        js.AskTell.load(path, SPARROW.replace(pop_size=12), OUTSIDE)
    with pytest.raises(ValueError, match="problem upper"):
        js.AskTell.load(path, SPARROW, OUTSIDE.replace(upper=6))
    arrays = dict(np.load(path))
    np.savez(
        path,
        **{**arrays, "header": json.dumps({**json.loads(arrays["header"].item()), "version": 99})},
    )
    with pytest.raises(ValueError, match="upgrade"):
        js.AskTell.load(path, SPARROW, OUTSIDE)
    np.savez(path, **arrays, extra=np.array([{}], object))
    with pytest.raises(ValueError, match="damaged"):
        js.AskTell.load(path, SPARROW, OUTSIDE)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        js.AskTell.load(path, SPARROW, OUTSIDE)


@pytest.mark.parametrize("stored", ["hho_v1", slow("hho_v2"), slow("lshade_v1")])
def test_a_session_with_a_budget_hands_out_the_batch_that_it_was_saved_with(stored):
    """Its scores may be under way, so a new rule for the horizon must not move those points."""
    path = ROOT / "tests/data/budgeted_sessions" / stored
    algorithm = js.algorithms.get(stored.partition("_")[0], pop_size=6)
    session = js.AskTell.load(f"{path}.npz", algorithm, OUTSIDE)
    np.testing.assert_allclose(session.ask(), np.loadtxt(f"{path}_pending.txt"), rtol=1e-9)
    assert 200 - 6 < drive(session).state.evals <= 200


def test_a_session_of_format_1_opens():
    """Saved in the middle of its second step, with a batch handed out."""
    session = js.AskTell.load(ROOT / "tests/data/ask_tell_v1.npz", SPARROW, OUTSIDE)
    assert (session.state.step, session.state.evals, len(session.ask())) == (1, 22, 8)
    before = float(session.result.best_f)
    assert before == pytest.approx(bowl(np.asarray(session.result.best_x)))
    assert drive(session).state.evals == 82
    assert session.result.best_f < before
