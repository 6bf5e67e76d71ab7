"""Scores that come one at a time, and results measured earlier."""

import numpy as np
import pytest

import jaxopt_swarm as js
from tests.drivers.ask_tell.test_ask_tell import OUTSIDE, SPARROW, bowl, drive
from tests.support import ROOT, assert_same_bits

EARLIER = np.random.default_rng(0).uniform(-5, 5, (25, 3))


def begin(**options):
    return js.AskTell(SPARROW, OUTSIDE, 0, steps=6, **options)


def limits(x):
    return np.stack([x[..., 0], x[..., 1] - 4], axis=-1)


def test_scores_in_any_order_with_saving_in_between_give_the_same_bits(tmp_path):
    session, generator = begin(), np.random.default_rng(0)
    for _ in range(4):
        x = session.ask()
        for row in generator.permutation(len(x)):
            assert row in session.pending
            np.testing.assert_array_equal(session.ask(), x)
            session.tell(bowl(x[row]), g=limits(x[row]), index=row)
            if row % 4 == 0:
                session.save(tmp_path / "session")
                session = js.AskTell.load(tmp_path / "session", SPARROW, OUTSIDE)
        assert not len(session.pending)
    assert_same_bits(drive(session, g=limits).state, drive(begin(), g=limits).state)


def test_mistakes_in_a_half_told_batch_lose_nothing():
    session = begin()
    x = session.ask()
    session.tell(bowl(x[[7, 2]]), index=[7, 2])
    session.tell([], index=[])
    for scores, options, cause in [
        (0, {"index": 7}, "told once"),
        ([0, 0], {"index": [1, 1]}, "told once"),
        (bowl(x), {}, r"pending are \[0, 1, 3,"),
        (0, {"index": 10}, "from 0 to 9"),
        (0, {"index": -1}, "from 0 to 9"),
        (0, {"index": True}, "row numbers"),
        ([0, 0], {"index": 1}, "one score"),
        (0, {"index": 1, "g": [1.0]}, "number of constraints"),
    ]:
        with pytest.raises(ValueError, match=cause):
            session.tell(scores, **options)
    session.tell(bowl(x[session.pending]), index=session.pending)
    assert_same_bits(drive(session).state, drive(begin()).state)


@pytest.mark.parametrize("count", [1, 4, 10])
def test_earlier_results_stand_for_the_scores_of_x0(count, tmp_path):
    x0 = EARLIER[:count]
    begin(x0=x0, f0=bowl(x0)).save(tmp_path / "session")
    session = js.AskTell.load(tmp_path / "session", SPARROW, OUTSIDE)
    assert not np.isclose(session.ask()[:, None], x0).all(axis=2).any()
    assert_same_bits(drive(session).state, drive(begin(x0=x0)).state)


def test_of_many_earlier_results_the_best_feasible_ones_are_kept():
    f0, feasible = bowl(EARLIER), (limits(EARLIER) <= 0).all(axis=1)
    f0[np.where(feasible, f0, np.inf).argmin()] = np.nan
    usable = np.sort(f0[feasible])[:10]
    state = begin(x0=EARLIER, f0=f0, g0=limits(EARLIER)).state
    assert state.best_f == np.float32(usable[0])
    assert np.isin(np.float32(usable), state.population.cost).all()
    highest = js.AskTell(SPARROW, OUTSIDE.replace(maximize=True), 0, steps=6, x0=EARLIER, f0=f0)
    assert highest.result.best_f == np.float32(np.nanmax(f0))


def test_earlier_results_by_name_must_be_at_legal_points():
    lab = js.Problem(
        None, {"heat": 20, "runs": 1}, {"heat": 90, "runs": 9}, integer=["runs"], log=["heat"]
    )
    x0 = [{"heat": 55.5, "runs": 3}, {"heat": 90, "runs": 9}]
    session = js.AskTell(js.DE(pop_size=5), lab, 0, steps=2, x0=x0, f0=[-1, 4])
    session.tell([0] * len(session.ask(as_python=True)))
    assert session.result.best_x == pytest.approx(x0[0])
    for options, cause in [
        ({"x0": {"heat": 50, "runs": 2.5}, "f0": 1}, "cannot take it"),
        ({"x0": {"heat": 10, "runs": 2}, "f0": 1}, "outside its bounds"),
        ({"x0": x0, "f0": [1, 2, 3]}, "3 entries"),
        ({"f0": [1]}, "need both"),
    ]:
        with pytest.raises(ValueError, match=cause):
            js.AskTell(js.DE(pop_size=5), lab, 0, steps=2, **options)


def test_a_stored_half_told_batch_opens():
    session = js.AskTell.load(ROOT / "tests/data/ask_tell_half_told_v2.npz", SPARROW, OUTSIDE)
    assert session.pending.tolist() == [0, 1, 2, 3, 4, 6, 7]
    session.tell(np.zeros(7), index=session.pending)
    np.testing.assert_array_equal(session.state.population.cost, [3, 4, 0, 0, 0, 0, 0, 5, 0, 0])
